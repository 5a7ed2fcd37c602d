"""The right side of a formula, as learned from the training rows and applied to any others."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._report import listing, warn
from .._typing import Array
from .coding import Coding
from .expression import Expression
from .factors import Categories, Value, is_missing, known_codes, read_value


class Block(Protocol):
    """Penalised columns that follow the ordinary ones; `penalty` is diagonal."""

    label: str
    factors: tuple[str, ...]
    penalty: Array

    def columns(self, values: Mapping[str, Value]) -> Array:
        """The block's columns on the given rows."""


def evaluate(
    expression: Expression,
    frame: pd.DataFrame,
    rows: Array,
    *,
    learn: bool = False,
    categorical: bool | None = None,
) -> Value:
    """A factor's value on the rows that the mask `rows` selects.

    Plain code sees every row, as it does in statsmodels and R, so that a lag keeps its meaning.
    Stateful transforms, and code that fails on missing values, see the selected rows alone.
    """
    if not rows.all() and not expression.is_stateful:
        try:
            return read_value(expression.evaluate(frame), expression, len(frame), categorical)[rows]
        except ValueError:
            pass
    selected = frame if rows.all() else frame.loc[rows, expression.columns]
    return read_value(expression.evaluate(selected, learn), expression, len(selected), categorical)


def reads_other_rows(
    expression: Expression, frame: pd.DataFrame, rows: Array, value: Value
) -> bool:
    """Whether a row's value changes when the row is evaluated alone, as with ``x - x.mean()``."""
    if expression.is_column:
        return False
    positions = np.flatnonzero(rows)
    for index in {0, len(positions) // 2, len(positions) - 1}:
        try:
            raw = expression.evaluate(frame.iloc[[positions[index]]])
            alone = read_value(raw, expression, 1, isinstance(value, Categories))
        except (ValueError, TypeError):
            return False
        if isinstance(alone, Categories) and isinstance(value, Categories):
            if alone.recode(value.levels)[0][0] != value.codes[index]:
                return True
        elif not np.allclose(np.ravel(np.asarray(alone)), np.ravel(np.asarray(value)[index]), 1e-6):
            return True
    return False


@dataclass
class Recipe:
    """How to build one design matrix from a frame. It holds no training rows."""

    formula: str
    expressions: dict[str, Expression]
    levels: dict[str, list[Any]]
    coding: Coding
    blocks: list[Block] = field(default_factory=list)
    open_levels: frozenset[str] = frozenset()  # factors that may meet new levels
    context_bound: frozenset[str] = frozenset()  # factors that read other rows

    @property
    def variables(self) -> list[Any]:
        """The columns of the data that the design reads."""
        return list(dict.fromkeys(c for e in self.expressions.values() for c in e.columns))

    def reads(self, code: str) -> list[Any]:
        """The columns of the data that one factor reads."""
        return self.expressions[code].columns

    def is_factor(self, name: Any) -> bool:
        """Whether the design turns a column of the data into categories."""
        return any(name in self.reads(code) for code in self.levels)

    def is_random(self, name: Any) -> bool:
        """Whether a column of the data enters as a random effect alone."""
        return all(code in self.open_levels for code in self.levels if name in self.reads(code))

    def assemble(self, values: Mapping[str, Value], n_rows: int) -> Array:
        """The design matrix for factor values without gaps."""
        position = len(self.coding.names)
        out = np.empty((n_rows, position + sum(len(b.penalty) for b in self.blocks)), order="F")
        self.coding.fill(values, out)
        for block in self.blocks:
            out[:, position : position + len(block.penalty)] = block.columns(values)
            position += len(block.penalty)
        return out

    def values(self, frame: pd.DataFrame) -> tuple[dict[str, Value], Array]:
        """Each factor on the complete rows of `frame`, and the mask of those rows."""
        complete = np.ones(len(frame), dtype=bool)
        for expression in self.expressions.values():
            complete &= ~expression.missing(frame)
        if not complete.any():
            return {}, complete
        values = {
            code: evaluate(expression, frame, complete, categorical=code in self.levels)
            for code, expression in self.expressions.items()
        }
        defined = np.ones(complete.sum(), dtype=bool)
        for code, value in values.items():
            if (undefined := is_missing(value)).any():
                message = f"{code!r} is undefined in {undefined.sum()} rows, which give NaN."
                warn(message, ValueWarning)
                defined &= ~undefined
        complete[complete] = defined
        return {code: self._as_learned(code, v[defined]) for code, v in values.items()}, complete

    def fitted_values(self, source: pd.DataFrame, positions: Array | None) -> dict[str, Value]:
        """Each factor on the fitted rows, which are at `positions` in the caller's data."""
        kept, order = np.unique(
            np.arange(len(source)) if positions is None else positions, return_inverse=True
        )
        rows = np.zeros(len(source), dtype=bool)
        rows[kept] = True
        return {
            code: evaluate(expression, source, rows, categorical=code in self.levels)[order]
            for code, expression in self.expressions.items()
        }

    def _as_learned(self, code: str, value: Value) -> Value:
        if not isinstance(value, Categories):
            if np.isinf(value).any():
                raise ValueError(f"{code!r} is infinite in some new rows. Correct or drop them.")
            return value
        if code in self.open_levels:
            return value
        codes = known_codes(value, self.levels[code], self.expressions[code], "the fitted data")
        return Categories(codes, self.levels[code])

    def matrix(self, frame: pd.DataFrame) -> Array:
        """The design of new rows, with NaN in each row that lacks a value."""
        if self.context_bound:
            warn(
                f"{listing(sorted(self.context_bound))} depends on the other rows of the data, "
                "and is computed afresh from the new rows. Use center(), standardize(), or a "
                "column computed beforehand.",
                ValueWarning,
            )
        values, complete = self.values(frame)
        width = len(self.coding.names) + sum(len(block.penalty) for block in self.blocks)
        if len(frame) and complete.all():
            return self.assemble(values, len(frame))
        out = np.full((len(frame), width), np.nan)
        if complete.any():
            out[complete] = self.assemble(values, int(complete.sum()))
        return out
