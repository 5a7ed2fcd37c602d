"""Copies of what a formula takes from the caller's scope, so later changes cannot affect a fit."""

from __future__ import annotations

import copy
import io
import numbers
import pickle
import sys
import sysconfig
import types
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

_PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_TABLES = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.Categorical)
_CONTAINERS = (list, tuple, set, frozenset, dict)
# Every pickled function contains containers shorter than this, so they are not counted as data.
_LONG_CONTAINER = 24


def snapshot(value: object) -> Any:
    """A private copy. A function that cannot be imported is copied with all that it reads."""
    if isinstance(value, types.ModuleType | np.ufunc):
        return value
    # A lock or a connection cannot be copied. `fingerprint` then detects what changes it can.
    with suppress(Exception):
        if isinstance(value, _TABLES):
            return copy.deepcopy(value)
        return pickle.loads(cloudpickle.dumps(value))
    return value


def fingerprint(values: Mapping[str, object], attributes: set[str]) -> dict[str, int]:
    """Checksums of the data that `values` still share with the user's own modules."""
    found: dict[str, int] = {}
    seen: set[int] = set()
    pending = [(name, value, False, attributes) for name, value in values.items()]
    while pending:
        name, value, shared, used = pending.pop()
        if isinstance(value, (*_TABLES, *_CONTAINERS, str, numbers.Number)) or value is None:
            if shared:
                found[name] = _checksum(value)
        elif id(value) not in seen:
            seen.add(id(value))
            pending += _members(name, value, shared, used)
    return found


def _members(
    name: str, value: object, shared: bool, used: set[str]
) -> list[tuple[str, Any, bool, set[str]]]:
    """What a function, module or object can read, and whether its owner can still change it."""
    value = getattr(value, "__func__", value)
    if isinstance(value, types.FunctionType):
        if _is_installed(value.__code__.co_filename):
            return []
        used = set(_names(value.__code__))
        live = value.__globals__ is getattr(sys.modules.get(value.__module__), "__dict__", None)
        return [(n, value.__globals__[n], live, used) for n in sorted(used & {*value.__globals__})]
    module = value if isinstance(value, types.ModuleType) else None
    owner = module or sys.modules.get(getattr(value, "__module__", None) or "")
    if owner is None or _is_installed(getattr(owner, "__file__", None) or _INSTALLED[0]):
        # An installed class, such as a fitted scaler or a partial, may hold the user's values.
        if module is not None or isinstance(value, type):
            return []
        used = {key for key in getattr(value, "__dict__", ()) if shared and key[0] != "_"}
    shared = shared or module is not None or isinstance(value, type)
    own = {**vars(type(value)), **getattr(value, "__dict__", {})}
    return [(f"{name}.{n}", own[n], shared, used) for n in sorted({*used, "__call__"} & {*own})]


def _is_installed(path: str) -> bool:
    return path.startswith(_INSTALLED) or "site-packages" in path


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _checksum(value: object) -> int:
    """The same in every process, for equal data."""
    if isinstance(value, pd.Series | pd.DataFrame):
        value = [value.index, value.to_numpy()]
    elif isinstance(value, _TABLES):
        cells = np.asarray(value)
        if cells.dtype.kind in "fiub":
            return zlib.crc32(np.ascontiguousarray(cells, dtype=float).data)
        return zlib.crc32(repr(cells.tolist()).encode())
    if isinstance(value, _CONTAINERS):
        sums = [_checksum(item) for item in (value.items() if isinstance(value, dict) else value)]
        return _checksum(np.array(sums if isinstance(value, list | tuple) else sorted(sums)))
    if isinstance(value, numbers.Real):
        return zlib.crc32(repr(float(value)).encode())
    return zlib.crc32(value.encode()) if isinstance(value, str) else 0


class _Packer(cloudpickle.Pickler):
    """Notes, while it pickles, the longest table and whether any bytecode goes in."""

    longest, has_bytecode = 0, False

    def persistent_id(self, value: Any) -> None:
        is_table = isinstance(value, _TABLES) and value.ndim
        if is_table or (isinstance(value, _CONTAINERS) and len(value) > _LONG_CONTAINER):
            self.longest = max(self.longest, len(value))
        self.has_bytecode |= isinstance(value, types.CodeType)

    def reducer_override(self, value: Any) -> Any:
        """patsy forbids pickling the parts of a design, though their attributes are plain data."""
        if type(value).__module__.startswith("patsy.") and "__getstate__" in vars(type(value)):
            return object.__new__, (type(value),), vars(value)
        return super().reducer_override(value)


def pack(value: object) -> tuple[bytes, str | None]:
    """The bytes to save, and the Python that they need if they hold bytecode."""
    file = io.BytesIO()
    packer = _Packer(file, protocol=4)
    packer.dump(value)
    return file.getvalue(), _PYTHON if packer.has_bytecode else None


def longest_table(value: object) -> int:
    """The most rows of any table, array or container that saving `value` would write."""
    packer = _Packer(io.BytesIO(), protocol=4)
    with suppress(Exception):  # A value that cannot be saved puts no data into a file.
        packer.dump(value)
    return packer.longest


def unpack(packed: bytes, python: str | None, code: str) -> Any:
    """Open what `pack` made for the term `code`."""
    start = f"The formula term {code!r} calls a function that"
    if python not in (None, _PYTHON):
        raise ValueError(
            f"{start} was saved by another Python, {python}, and cannot run on {_PYTHON}. Predict "
            "there, or fit again here. A function imported from a module works on any version."
        )
    try:
        return pickle.loads(packed)
    except Exception as error:
        raise ValueError(
            f"{start} could not be loaded ({error}). Either its module cannot be imported here, "
            "or it was saved by another version of Python. Predict where it was saved, or refit."
        ) from error
