"""Saving and loading. A file holds plain data and the name of `load`, its only private name."""

from __future__ import annotations

import copy
import os
import pickle
import shutil
import uuid
from functools import partial
from pathlib import Path
from typing import Any, cast

from .._families.gamma import Gamma
from .._families.hurdle import Hurdle
from .._fit.storage import Record, from_plain, to_plain
from .._messages import silenced
from .._typing import File

FORMAT_VERSION = 4
_CLASSES: dict[str, type[Saved]] = {}


class Saved:
    """A public object that is pickled as plain data."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("statsmodels_gammareg."):
            _CLASSES[cls.__name__] = cls

    def _saved_state(self) -> dict[str, Any]:
        """The records from which `_from_state` makes the object again."""
        return dict(vars(self))

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        made = cls.__new__(cls)
        vars(made).update(state)
        return made

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return load, (FORMAT_VERSION, class_key(self), to_plain(self._saved_state()))

    def __copy__(self) -> Any:
        return self._from_state(self._saved_state())


def load(version: int, key: str | type[Saved], state: object) -> Any:
    """The object that a file describes. Files name this function, so it must stay here."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This file has format version {version}, but this release of statsmodels_gammareg "
            f"reads up to {FORMAT_VERSION}. Upgrade the package."
        )
    return restored(key, cast("Record", from_plain(state, partial(_migrated, version))))


def _migrated(version: int, kind: str, record: Record) -> Record:
    """A record of an earlier format, with today's fields."""
    if version < 3 and kind in ("Layout", "Sample"):
        # There was no family, and only a hurdle had a third predictor.
        count = len(record["parts" if kind == "Layout" else "designs"])
        record["family"] = Hurdle(Gamma()) if count == 3 else Gamma()
    if version < 3 and kind == "RandomEffects":
        record["coupling"] = record.pop("reach")
    return record


def restored(key: str | type[Saved], state: dict[str, Any]) -> Any:
    """An object of the class with this key, made from its records."""
    return (_CLASSES[key] if isinstance(key, str) else key)._from_state(state)


def class_key(value: Saved) -> str | type[Saved]:
    """The key of one of our classes. A user's subclass is its own key."""
    return type(value).__name__ if type(value) in _CLASSES.values() else type(value)


def save(results: Any, target: File, remove_data: bool) -> None:
    """Write a complete file or none, and remove the rows from `results` only after that."""
    saved = copy.copy(results)
    if remove_data:
        saved.remove_data()
    if hasattr(target, "write"):
        target.write(pickle.dumps(saved, pickle.HIGHEST_PROTOCOL))
    else:
        _replace_file(Path(target), saved)
    if remove_data:
        with silenced():
            results.remove_data()


def _replace_file(path: Path, value: object) -> None:
    if path.exists() and not path.is_file():  # A pipe or a device cannot be replaced.
        path.write_bytes(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
        return
    path = path.resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except FileNotFoundError as error:
        raise FileNotFoundError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
