"""One factor of a formula: Python code, the columns it reads, and what it has learned.

An expression keeps no rows. It keeps the values and functions that it took from the caller's
scope, and the state of each stateful transform, so it can be saved and used anywhere.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import listing, warn
from ..._typing import Array, Scope
from ..columns import column, kind_of, plain, text_advice
from ..limits import MOST_BASIS_FUNCTIONS
from . import captured
from .column_types import ColumnType
from .resolver import Resolver
from .tracing import Trace
from .transforms import BUILTINS, BSplines, is_built_in_basis, new_transform

# The captured values by name, and each transform's class with the attributes that it learned.
Memory = tuple[dict[str, Any], list[tuple[type | str, dict[str, Any] | None]]]
_PLAIN = re.compile(r"_column0|(C|factor)\(_column0(, (?!.*_column).*)?\)")


@dataclass
class Expression:
    """A factor's code. In `program`, the columns are `_column0`, `_column1` and so on.

    Without `types`, as in files of format 1, code meets floats under a fresh index, and
    `handles_missing` says whether it sees rows that lack a value.
    """

    code: str
    program: str
    columns: list[Hashable]
    memory: Memory | bytes
    types: list[ColumnType] | None = None
    whole_numbers: bool = False  # whether levels are named as integers
    handles_missing: bool = True
    hiding_steps: list[int] = field(default_factory=list)  # which turn NaN into a class
    checksums: dict[str, int] = field(default_factory=dict)
    python: str | None = None  # the one that packed `memory`, if that holds bytecode

    @classmethod
    def bind(cls, code: str, frame: pd.DataFrame, scope: Scope) -> Expression:
        """Bind code to the columns of `frame` and to the caller's `scope`."""
        names = Resolver(code, frame, scope)
        memory: Memory = names.captured, [(kind, None) for kind in names.transforms]
        expression = cls(code, ast.unparse(names.tree), names.columns, memory)
        expression.types = [expression._type_of(frame[name]) for name in names.columns]
        return expression

    def _type_of(self, values: pd.Series) -> ColumnType:
        # Levels and numbers are matched by value, however they are stored.
        loose = self.is_plain and (values.dtype.kind not in "mMO" or kind_of(values) != "time")
        return ColumnType("any") if loose else ColumnType.of(values)

    @property
    def is_plain(self) -> bool:
        """Whether the code is just a column, perhaps declared categorical."""
        return _PLAIN.fullmatch(self.program) is not None

    @property
    def opened(self) -> Memory:
        """The memory. It is opened only when needed, so a result loads without its functions."""
        if isinstance(self.memory, bytes):
            self.memory = captured.unpack(self.memory, self.python, self.code)
        assert not isinstance(self.memory, bytes)
        return self.memory

    @property
    def is_stateful(self) -> bool:
        return bool(self.opened[1])

    def packed(self) -> Expression:
        """The expression with its memory as bytes, which local functions need to be saved."""
        if isinstance(self.memory, bytes):
            return self
        memory, python = captured.pack(self.memory)
        return replace(self, memory=memory, python=python)

    def shared_checksums(self) -> dict[str, int]:
        """Checksums of what the code reads from the user's modules, which cannot be copied."""
        return captured.fingerprint(self.opened[0], set(re.findall(r"\.(\w+)", self.program)))

    def warn_if_changed(self) -> None:
        """Say so if the code no longer means what it meant at the fit."""
        now = self.shared_checksums() if self.checksums else {}
        if changed := [name for name, value in self.checksums.items() if now.get(name) != value]:
            warn(
                f"{self.code!r} reads {listing(changed)}, which has changed since the fit, so "
                "this result does not belong to the fitted model. Restore it, or fit again."
            )

    def missing(self, frame: pd.DataFrame) -> Array:
        """Which rows lack one of the columns that the code reads."""
        missing = np.zeros(len(frame), dtype=bool)
        for name in self.columns:
            missing |= is_na(column(frame, name, f"The formula term {self.code!r}"))
        return missing

    def inputs(self, frame: pd.DataFrame) -> list[pd.Series]:
        """The columns, stored as they were at the fit."""
        columns = [column(frame, name, f"The formula term {self.code!r}") for name in self.columns]
        if self.types is None:
            return [plain(values).reset_index(drop=True) for values in columns]
        return [kind.convert(values) for kind, values in zip(self.types, columns, strict=True)]

    def run(
        self, inputs: list[pd.Series], learn: Array | None = None, trace: Trace | None = None
    ) -> Any:
        """Run the code. Stateful transforms take their state from the rows in the mask `learn`."""
        try:
            return self._run(inputs, learn, trace)
        except Exception as error:
            if self.types is None and self.whole_numbers and inputs:
                # Code that indexes with a column needs its integers back.
                whole = [c.astype(int) for c in inputs if c.dtype == float and (c % 1 == 0).all()]
                if len(whole) == len(inputs):
                    return self.run(whole, learn, trace)
            raise ValueError(self._failure(error, inputs)) from error

    def _run(self, inputs: list[pd.Series], learn: Array | None, trace: Trace | None) -> Any:
        if self.program == "_column0":
            return inputs[0]
        values, transforms = self.opened
        names = {**BUILTINS, **values}
        # The code gets copies, so it cannot change the stored data.
        names |= {f"_column{i}": v if self.is_plain else v.copy() for i, v in enumerate(inputs)}
        for index in range(len(transforms)):
            names[f"_transform{index}"] = self._transform(index, learn)
        with np.errstate(all="ignore"):
            return eval(self.program, names) if trace is None else trace.run(names)

    def _transform(self, index: int, learn: Array | None) -> Callable[..., Any]:
        """A stateful transform that passes over missing values."""
        transforms = self.opened[1]

        def apply(*args: object, **options: object) -> Any:
            kind, state = transforms[index]
            transform, present = new_transform(kind), _present(args)
            if learn is not None or state is None:
                _check_width([*args[1:2], options.get("df"), options.get("degree")], kind)
                rows = present if learn is None or len(learn) != len(present) else present & learn
                transform.memorize_chunk(*_rows_of(args, rows), **options)
                transform.memorize_finish()
                # patsy forbids pickling its transforms, but their attributes are plain data.
                transforms[index] = (kind, dict(vars(transform)))
            else:
                vars(transform).update(state)
            values = transform.transform(*_rows_of(args, present), **options)
            if learn is None and isinstance(transform, BSplines) and transform.beyond:
                warn(
                    f"{self.code!r} meets {transform.beyond} values beyond the range of its knots. "
                    "Its outer polynomials go on there, and are not reliable far out."
                )
            return _with_gaps(values, present, args[0])

        return apply

    def _failure(self, error: Exception, inputs: list[pd.Series]) -> str:
        message = f"The formula term {self.code!r} could not be evaluated: {error}."
        if "^" in self.code:
            return f"{message} In Python ^ is not a power: write I(x**2)."
        if isinstance(error, TypeError):
            for values in inputs:
                if kind_of(values) == "text":
                    return f"{message} The column {values.name!r} holds text. {text_advice(values)}"
        return message


def is_na(values: pd.Series) -> Array:
    """Which cells are missing, be it as NaN, None or NA."""
    masked = values.dtype.kind == "f" and not isinstance(values.dtype, np.dtype)
    return np.asarray((plain(values) if masked else values).array.isna())


def _check_width(sizes: list[object], kind: type | str) -> None:
    """Refuse a huge ``df`` or degree before a built-in basis is made."""
    if is_built_in_basis(kind) and any(
        isinstance(n, int) and n > MOST_BASIS_FUNCTIONS for n in sizes
    ):
        raise ValueError(f"the limit is {MOST_BASIS_FUNCTIONS:,} basis functions; lower df")


def _present(args: tuple[Any, ...]) -> Array:
    count = len(args[0])
    columns = [np.asarray(pd.isna(a)).reshape(count, -1) for a in args if _has_rows(a, count)]
    return ~np.any(np.hstack([np.zeros((count, 1), dtype=bool), *columns]), axis=1)


def without_gaps(args: tuple[object, ...]) -> list[Any]:
    """A transform's arguments in the rows where none is missing."""
    return _rows_of(args, _present(args))


def _has_rows(value: Any, count: int) -> bool:
    return len(getattr(value, "shape", ())) > 0 and len(value) == count


def _rows_of(args: tuple[Any, ...], rows: Array) -> list[Any]:
    return [a[rows] if not rows.all() and _has_rows(a, len(rows)) else a for a in args]


def _with_gaps(values: Any, present: Array, like: Any) -> Any:
    """Put a transform's values back among all rows, under the index of its argument."""
    if not present.all():
        values, given = np.full((len(present), *np.shape(values)[1:]), np.nan), values
        values[present] = given
    if isinstance(values, np.ndarray) and isinstance(like, pd.Series):
        return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, index=like.index)
    return values
