"""The type that a column had in the fit, to which the same column of new data is converted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandas.api import types

from ..._messages import listing
from ..columns import kind_of, to_numbers

_NUMBERS = ("integer", "float")
_WORDS = {
    "integer": "whole numbers",
    "float": "numbers",
    "boolean": "True and False",
    "text": "text",
    "category": "categories",
    "date": "dates",
    "datetime": "dates or times",
    "timedelta": "durations",
    "other": "other objects",
}


@dataclass(frozen=True)
class ColumnType:
    """The type of a column: a kind from `_WORDS`, or "any" for no conversion, and its details."""

    kind: str
    categories: list[object] | None = None
    ordered: bool = False
    zone: object = None
    unit: str | None = None

    @classmethod
    def of(cls, values: pd.Series) -> ColumnType:
        kind = _fine_kind(values)
        if kind == "category":
            return cls(kind, values.cat.categories.tolist(), bool(values.cat.ordered))
        if kind not in ("datetime", "timedelta"):
            return cls(kind, unit=str(values.dtype) if kind == "other" else None)
        times = _as_times(values, kind)
        return cls(kind, zone=getattr(times.dtype, "tz", None), unit=times.dt.unit)

    def switched(self, old: str, new: str) -> ColumnType:
        """The same type, but of kind `new` if it was `old`."""
        return replace(self, kind=new) if self.kind == old else self

    def convert(self, values: pd.Series) -> pd.Series:
        """The column in this type; an error if that would take guesswork or lose something."""
        if self.kind == "any":
            return values
        if self.kind == "category":
            return self._categories(values)
        if kind_of(values) == "category":
            values = values.astype(object)
        if values.isna().all() and self.kind != "other":
            values = pd.Series(None, values.index, object, values.name)
        elif not self._accepts(values):
            raise self._refusal(values, _WORDS[_fine_kind(values)])
        if self.kind in (*_NUMBERS, "boolean"):
            return self._numbers(values)
        if self.kind == "text":
            cells = values.to_numpy(dtype=object, na_value=np.nan)
            return pd.Series(cells, values.index, object, values.name)
        return values if self.kind == "other" else self._times(values)

    def _accepts(self, values: pd.Series) -> bool:
        kind = _fine_kind(values)
        if self.kind in (*_NUMBERS, "boolean"):
            return kind in (*_NUMBERS, "boolean")
        if self.kind in ("date", "datetime"):
            return kind in ("date", "datetime", "text")
        return kind == self.kind and (kind != "other" or str(values.dtype) == self.unit)

    def _refusal(self, values: pd.Series, found: str) -> ValueError:
        return ValueError(
            f"The formula reads the column {values.name!r} as {_WORDS[self.kind]}, as at the fit, "
            f"but it now holds {found}, such as {listing(values.dropna().iloc[:1])}. Convert it."
        )

    def _numbers(self, values: pd.Series) -> pd.Series:
        floats = to_numbers(values, repr(values.name))
        missing = np.isnan(floats)
        if self.kind == "float":
            return pd.Series(floats, values.index, name=values.name)
        if self.kind == "boolean":
            wrong = ~missing & (floats != 0) & (floats != 1)
            if wrong.any():
                raise self._refusal(values[wrong], "other numbers")
            flags = pd.arrays.BooleanArray(floats == 1, missing) if missing.any() else floats == 1
            return pd.Series(flags, values.index, name=values.name)
        wrong = ~missing & (np.isinf(floats) | (floats != np.round(floats)))
        if wrong.any():
            raise self._refusal(values[wrong], "fractions")
        if (np.abs(floats) >= 2**63).any():
            return values
        return values.astype("Int64" if missing.any() else "int64")

    def _categories(self, values: pd.Series) -> pd.Series:
        known = pd.Index(self.categories, tupleize_cols=False)
        if kind_of(values) == "category" and values.cat.categories.equals(known):
            return values.cat.as_ordered() if self.ordered else values.cat.as_unordered()
        cells = values.astype(object)
        codes = known.astype(object).get_indexer(cells)
        unseen = (codes < 0) & cells.notna().to_numpy()
        if unseen.any():
            alike = (kind_of(cells) == "text") == (kind_of(known.to_series()) == "text")
            if self.ordered or not alike:
                raise self._refusal(values[unseen], f"values other than {listing(known)}")
            known = known.append(pd.Index(cells[unseen].unique().tolist(), tupleize_cols=False))
            codes = known.astype(object).get_indexer(cells)
        categories = pd.Categorical.from_codes(codes, known, self.ordered)
        return pd.Series(categories, values.index, name=values.name)

    def _times(self, values: pd.Series) -> pd.Series:
        try:
            times = _as_times(values, self.kind)
        except (ValueError, TypeError) as error:
            raise self._refusal(values, "text that is not one ISO 8601 format") from error
        zone = getattr(times.dtype, "tz", None)
        if times.notna().any() and (zone is None) != (self.zone is None):
            found = "times without a time zone" if zone is None else "times with a time zone"
            raise self._refusal(values, found)
        if self.zone is not None:
            times = (times.dt.tz_localize if zone is None else times.dt.tz_convert)(self.zone)
        if self.kind == "date":
            return times.dt.date
        return times.dt.as_unit(self.unit or "us")


def _fine_kind(values: pd.Series) -> str:
    kind = kind_of(values)
    if isinstance(values.dtype, pd.PeriodDtype | pd.IntervalDtype):
        return "other"
    if kind != "time":
        return kind
    if values.dtype.kind in "mM":
        return "timedelta" if values.dtype.kind == "m" else "datetime"
    inferred = types.infer_dtype(values.dropna()).removesuffix("64")
    return inferred if inferred in _WORDS else "other"


def _as_times(values: pd.Series, kind: str) -> pd.Series:
    is_native = isinstance(values.dtype, np.dtype) and values.dtype.kind in "mM"
    if is_native or isinstance(values.dtype, pd.DatetimeTZDtype):
        return values
    cells = values.astype(object).where(values.notna(), None)
    if kind == "timedelta":
        return pd.to_timedelta(cells)
    if kind_of(cells) == "text":
        return pd.to_datetime(cells, format="ISO8601")
    zone = next((getattr(cell, "tzinfo", None) for cell in cells.dropna()), None)
    times = pd.to_datetime(cells, utc=zone is not None)
    return times if zone is None else times.dt.tz_convert(zone)
