"""The pilot sample of a Dask frame: random rows, plus rows of every level and every extreme.

Rows are drawn by a hash of their values, so the sample does not depend on the partitioning.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.util import hash_array, hash_pandas_object

from ..._typing import Array
from .. import checks
from ..columns import to_vector
from ..formula.column_types import ColumnType
from ..formula.expression import Expression, is_na
from ..formula.factors import Categories, Value, evaluate, is_missing
from ..from_formula import read_extra
from .tasks import Contents, DaskFrame, run_pass

# This is enough for knots, start values and plots, and is about one block of a pass.
RANDOM_ROWS = 20_000
# Each level puts some rows into the pilot, which must stay in memory.
_MOST_CELLS = 300_000


class Drawn(NamedTuple):
    """Rows in the order of their hash `keys`, with each one's cell by term, and completeness."""

    frame: pd.DataFrame
    keys: Array
    cells: dict[str, Array]
    whole: Array


@dataclass(frozen=True)
class FirstPass:
    """The first pass: checks a partition and draws from it, before anything has been learned."""

    expressions: dict[str, Expression]
    responses: list[str]
    terms: list[tuple[str, ...]]
    categorical: Mapping[str, bool]
    extras: list[tuple[str, str]]  # each argument with its column
    zeros: bool
    missing: str

    def __call__(self, part: pd.DataFrame, number: int) -> Drawn | None:
        part = self._complete_rows(part)
        if not len(part):
            return None
        values, whole = self._values(part), ~part.isna().any(axis=1).to_numpy()
        for value in values.values():
            whole &= ~is_missing(value)
        vectors = [(name, read_extra(at, name, part, None)) for name, at in self.extras]
        complete = {code: v[whole] for code, v in values.items()}
        self._check(part.index[whole], complete, [(name, v[whole]) for name, v in vectors])
        # Zeros, rows of weight zero and incomplete rows cannot represent the others of their level.
        responses = [values.get(code) for code in self.responses]
        sides = [y > 0 for y in responses if isinstance(y, np.ndarray)]
        kind = _joint([whole, *sides, *(v > 0 for name, v in vectors if name == "freq_weights")])
        labels = {
            code: hash_array(np.array([*map(str, v.levels), ""], object))[v.codes]
            for code, v in values.items()
            if isinstance(v, Categories)
        }
        crossed = sorted({tuple(c for c in term if c in labels) for term in [(), *self.terms]})
        cells = {":".join(term): _joint([kind, *(labels[c] for c in term)]) for term in crossed}
        return _thinned(Drawn(part, _keys(part), cells, whole))

    def _complete_rows(self, part: pd.DataFrame) -> pd.DataFrame:
        plain = [name for e in self.expressions.values() if e.is_plain for name in e.columns]
        missing_rows = {
            name: is_na(part[name]) for name in [*plain, *(at for _, at in self.extras)]
        }
        complete = checks.complete_rows(missing_rows, len(part), self.missing)
        return part if complete.all() else part[complete]

    def _values(self, part: pd.DataFrame) -> dict[str, Value]:
        """The factors that need no learning. The second pass checks the others."""
        values = {}
        for code, expression in self.expressions.items():
            if not expression.is_stateful:
                with suppress(*() if expression.is_plain else (ValueError,)):
                    loose = replace(expression, types=[ColumnType("any")] * len(expression.columns))
                    values[code] = evaluate(loose, part, categorical=self.categorical.get(code))
        return values

    def _check(
        self, index: pd.Index, values: Mapping[str, Value], vectors: list[tuple[str, Array]]
    ) -> None:
        check_values(index, values, self.responses, self.zeros)
        for (name, vector), (_, column) in zip(vectors, self.extras, strict=True):
            try:
                checks.check_extra(vector, name, index)
            except ValueError as error:
                raise ValueError(f"In the column {column!r}, {error}") from None


def check_values(
    index: pd.Index, values: Mapping[str, Value], responses: Sequence[str], zeros: bool
) -> None:
    for code, value in values.items():
        if code in responses:
            checks.check_response(to_vector(value, code), code, index, zeros)
        elif not isinstance(value, Categories):
            checks.check_factor(value, code, index)


def _joint(columns: Sequence[Array]) -> Array:
    total = np.zeros(len(columns[0]), dtype=np.uint64)
    for values in columns:
        total = total * np.uint64(1_000_003) + values.astype(np.uint64)
    return total


def _keys(part: pd.DataFrame) -> Array:
    keys = hash_pandas_object(part, index=False).to_numpy()
    if np.diff(np.sort(keys)).all():
        return keys
    copies = pd.Series(keys).groupby(keys, sort=False).cumcount().to_numpy()
    return np.where(copies > 0, hash_array(_joint([keys, copies])), keys)


def _thinned(drawn: Drawn) -> Drawn:
    """Keep the rows with the smallest keys, overall and by cell, and each column's extremes."""
    keys, keep = drawn.keys, np.zeros(len(drawn.keys), dtype=bool)
    first = np.argpartition(keys, min(RANDOM_ROWS, len(keys) - 1))[:RANDOM_ROWS]
    keep[first] = True
    for term, cells in drawn.cells.items():
        codes, distinct = pd.factorize(cells)
        if len(distinct) > _MOST_CELLS:
            raise ValueError(f"{term!r} has over {_MOST_CELLS:,} levels. Leave out an identifier.")
        enough = int(np.clip(RANDOM_ROWS // len(distinct), 3, 30))
        short = np.flatnonzero((np.bincount(codes[first], minlength=len(distinct)) < enough)[codes])
        short = short[np.argsort(keys[short])]
        keep[short[pd.Series(short).groupby(codes[short]).cumcount().to_numpy() < enough]] = True
    numbers = drawn.frame.select_dtypes("number", "timedelta")
    for _, column in numbers.items() if drawn.whole.any() else ():
        values = np.where(drawn.whole, column.to_numpy(float, na_value=np.nan), np.nan)
        for tied in (np.flatnonzero(values == end(values)) for end in (np.nanmin, np.nanmax)):
            keep[tied[keys[tied].argmin()]] = True
    rows = np.flatnonzero(keep)[np.argsort(keys[keep])]
    kept_cells = {term: cells[rows] for term, cells in drawn.cells.items()}
    return Drawn(drawn.frame.iloc[rows], keys[rows], kept_cells, drawn.whole[rows])


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Frames end to end. Categories that differ between them are joined and sorted."""
    types = {}
    for name in frames[0].select_dtypes("category"):
        own = [pd.Categorical(frame[name]) for frame in frames]
        if not all(values.categories.equals(own[0].categories) for values in own):
            if own[0].ordered:
                raise ValueError(
                    f"The ordered categories of {name!r} differ between partitions. Give it one "
                    "CategoricalDtype."
                )
            joined = reduce(pd.Index.union, (values.categories for values in own))
            types[name] = pd.CategoricalDtype(joined)
    as_objects = dict.fromkeys(types, object)
    return pd.concat([frame.astype(as_objects).astype(types) for frame in frames])


def _merged(parts: list[Drawn]) -> Drawn:
    terms = dict.fromkeys(term for part in parts for term in part.cells)
    cells = {t: np.concatenate([p.cells.get(t, p.cells[""]) for p in parts]) for t in terms}
    keys = np.concatenate([part.keys for part in parts])
    whole = np.concatenate([part.whole for part in parts])
    return _thinned(Drawn(stacked([part.frame for part in parts]), keys, cells, whole))


def draw_pilot(frame: DaskFrame, first_pass_of: FirstPass) -> tuple[pd.DataFrame, Contents]:
    """The pilot sample, random rows first, and the contents that later passes must match."""
    contents, drawn = run_pass(frame, first_pass_of, _merged)
    if drawn is None:
        raise ValueError("No rows are left to fit: the data is empty, or each row lacks a value.")
    return drawn.frame, contents
