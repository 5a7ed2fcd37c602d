"""The value of a factor on some rows: numbers, or codes of levels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._report import listing, warn
from .._typing import Array
from .columns import kind_of, to_numbers
from .expression import Coded, Expression


@dataclass(frozen=True)
class Categories:
    """Positions in `levels`; −1 is missing. `declared` is False for plain text."""

    codes: Array
    levels: list[Any]
    contrast: Any = None
    declared: bool = True

    def __getitem__(self, rows: Any) -> Categories:
        return replace(self, codes=self.codes[rows])

    def __len__(self) -> int:
        return len(self.codes)

    def without_unused(self) -> Categories:
        used = np.bincount(self.codes, minlength=len(self.levels)) > 0
        levels = [level for level, keep in zip(self.levels, used, strict=True) if keep]
        return replace(self, codes=(np.cumsum(used) - 1)[self.codes], levels=levels)

    def recode(self, levels: list[Any]) -> tuple[Array, list[Any]]:
        """Codes in terms of other levels (−1 where absent), and the levels that those lack."""
        position = {level: index for index, level in enumerate(levels)}
        table = np.array([position.get(level, -1) for level in self.levels] + [-1])
        codes = table[self.codes]
        return codes, [self.levels[i] for i in np.unique(self.codes[codes < 0]) if i >= 0]


Value = Array | Categories


def read_value(raw: Any, expression: Expression, n_rows: int, categorical: bool | None) -> Value:
    """Interpret what an expression returned; `categorical` is None if that is still open."""
    data = raw.data if isinstance(raw, Coded) else raw
    if np.ndim(data) == 0 or len(data) != n_rows:
        raise ValueError(
            f"The formula term {expression.code!r} must give one value for each of the {n_rows} "
            "rows. Check that it names a column of the data."
        )
    if categorical is None:
        numeric = np.ndim(data) > 1 or kind_of(pd.Series(data)) in ("integer", "float", "time")
        categorical = isinstance(raw, Coded) or not numeric
    if categorical:
        return _categories(
            raw if isinstance(raw, Coded) else Coded(raw), expression, raw is not data
        )
    return to_numbers(data, repr(expression.code))


def _categories(coded: Coded, expression: Expression, in_c: bool) -> Categories:
    values = pd.Series(coded.data)
    if kind_of(values) == "category":
        found = Categories(values.cat.codes.to_numpy(int), values.cat.categories.tolist())
    else:
        codes, uniques = pd.factorize(values)
        found = Categories(codes, uniques.tolist(), declared=in_c)
        if expression.whole_numbers and all(_is_whole(level) for level in found.levels):
            found = replace(found, levels=[int(level) for level in found.levels])
        order = _sorted(found.levels)
        found = replace(found, codes=found.recode(order)[0], levels=order)
    if coded.levels is not None:
        codes = known_codes(found, list(coded.levels), expression, "its levels= argument")
        found = replace(found, codes=codes, levels=list(coded.levels))
    return replace(found, contrast=coded.contrast)


def _is_whole(level: Any) -> bool:
    return isinstance(level, float) and level.is_integer()


def _sorted(levels: list[Any]) -> list[Any]:
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=str)


def known_codes(value: Categories, levels: list[Any], expression: Expression, where: str) -> Array:
    """Codes in terms of `levels`, which must hold every level in use."""
    codes, unseen = value.recode(levels)
    if unseen:
        raise ValueError(
            f"{expression.code!r} has the level {listing(unseen)}, not seen in {where}. "
            f"The known levels are {listing(levels)}. Recode or drop those rows."
        )
    return codes


def is_missing(value: Value) -> Array:
    """Which rows have no value."""
    if isinstance(value, Categories):
        return value.codes < 0
    return np.isnan(value) if value.ndim == 1 else np.any(np.isnan(value), axis=1)


def check_levels(value: Categories, code: str, nobs: float) -> None:
    """Catch numbers read as text, and identifiers, before they become a huge design."""
    count = len(value.levels)
    text = pd.Series([level for level in value.levels if isinstance(level, str)], dtype=object)
    looks_numeric = (
        len(text) > 0 and text.str.fullmatch(r"\W*\d[\d.,'\s]*([eE]\W?\d+)?\W*").mean() >= 0.6
    )
    advice = (
        "If it should be numeric, read the file with the right decimal=, thousands= and "
        "na_values=, or convert it with pd.to_numeric."
    )
    if (count >= 8 and count > 0.6 * nobs) or (count > 2000 and count > 0.1 * nobs):
        raise ValueError(
            f"{code!r} is categorical or text with {count} levels in {nobs:g} rows, too many to "
            f"give each a coefficient. {advice} If it is an identifier, leave it out."
        )
    if value.declared:
        return
    if looks_numeric:
        warn(
            f"{code!r} is text that looks numeric ({listing(text, 3)}), and is fitted as "
            f"{count} categories. {advice} If it is categorical, write C({code}).",
            ValueWarning,
        )
    elif (alike := text.str.strip().str.casefold().duplicated(keep=False)).any():
        warn(
            f"{code!r} has levels that differ only in spaces or case: {listing(text[alike])}. "
            f"Clean them with .str.strip(), or write C({code}) to keep them apart.",
            ValueWarning,
        )
