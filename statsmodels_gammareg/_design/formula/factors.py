"""The value of a factor on some rows: numbers, or codes of levels."""

from __future__ import annotations

import re
import string
import unicodedata
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import listing, warn
from ..._typing import Array, Index
from ..columns import as_series, kind_of, text_advice, to_numbers
from .expression import Expression, Trace
from .transforms import Coded

_LIKE_A_NUMBER = r"\W*\d[\d.,'\s]*([eE]\W?\d+)?\W*"
_QUOTES = '"“”\u200b\ufeff'  # with the invisible marks that pasted text carries
_IGNORED_ASCII = str.maketrans("", "", string.whitespace + '".,;:')


@dataclass(frozen=True)
class Categories:
    """Positions in `levels`; −1 is missing. `declared` is False for plain text."""

    codes: Array
    levels: list[Any]
    contrast: Any = None
    declared: bool = True
    is_ordered: bool = False

    def __getitem__(self, rows: Index) -> Categories:
        return replace(self, codes=self.codes[rows])

    def __len__(self) -> int:
        return len(self.codes)

    def without_unused(self) -> Categories:
        used = np.bincount(self.codes, minlength=len(self.levels)) > 0
        if used.all():
            return self
        levels = [level for level, keep in zip(self.levels, used, strict=True) if keep]
        return replace(self, codes=(np.cumsum(used) - 1)[self.codes], levels=levels)

    def recode(self, levels: list[Hashable]) -> tuple[Array, list[Any]]:
        """Codes in terms of other levels (−1 where absent), and the levels that those lack."""
        if levels == self.levels:
            return self.codes, []
        position = {level: index for index, level in enumerate(levels)}
        table = np.array([position.get(level, -1) for level in self.levels] + [-1])
        codes = table[self.codes]
        return codes, [self.levels[i] for i in np.unique(self.codes[codes < 0]) if i >= 0]


Value = Array | Categories


def evaluate(
    expression: Expression,
    frame: pd.DataFrame,
    rows: Array | None = None,
    *,
    learn: bool = False,
    categorical: bool | None = None,
) -> Value:
    """A factor's value on every row of `frame`; stateful transforms may `learn` from `rows`.

    Code sees every row, as it does in statsmodels and R, so that a lag keeps its meaning. If it
    fails, it is run on the rows with no missing input, and then on those among the mask `rows`.
    """
    inputs, everything = expression.inputs(frame), np.ones(len(frame), dtype=bool)
    rows = everything if rows is None else rows

    def on(kept: Array) -> Value:
        if not kept.any():
            return _expanded(Categories(np.empty(0, int), []) if categorical else np.empty(0), kept)
        given = inputs if kept.all() else [_unmasked(values[kept]) for values in inputs]
        learned_from = rows[kept] if learn else None
        return _expanded(_run(expression, given, int(kept.sum()), learned_from, categorical), kept)

    if expression.handles_missing or not expression.is_stateful:
        with suppress(ValueError):
            value = on(everything)
            return value if expression.handles_missing else _blank(value, expression.missing(frame))
    complete = ~expression.missing(frame)
    if not (complete <= rows).all():
        with suppress(ValueError):
            return on(complete)
    return on(complete & rows)


def _unmasked(values: pd.Series) -> pd.Series:
    """Before pandas 2.2, nullable integers cannot index an array even when none is missing."""
    nullable = isinstance(values.dtype, pd.Int64Dtype) and not values.hasnans
    return values.astype("int64") if nullable else values


def _run(
    expression: Expression,
    inputs: list[pd.Series],
    n_rows: int,
    learn: Array | None,
    categorical: bool | None,
) -> Value:
    trace = Trace(expression.program) if expression.hiding_steps else None
    raw = expression.run(inputs, learn, trace)
    value = read_value(raw, expression, n_rows, categorical)
    if inputs:
        _check_order(raw.data if isinstance(raw, Coded) else raw, inputs[0].index, expression)
    if trace is None:
        return value
    sources = [s for step in expression.hiding_steps for s in trace.sources(step, n_rows)]
    return _blank(value, trace.missing(sources, n_rows))


def _check_order(raw: object, index: pd.Index, expression: Expression) -> None:
    """Refuse values that pandas has reordered. A default index says nothing about the order."""
    if expression.types is None or not isinstance(raw, pd.Series | pd.DataFrame):
        return
    aligned = any(isinstance(v, pd.Series | pd.DataFrame) for v in expression.opened[0].values())
    fresh = raw.index.equals(pd.RangeIndex(len(raw))) and not aligned
    looks_up = re.search(r"\.i?loc\[|\w\[_column|reindex", expression.program)
    if raw.index.equals(index) or fresh or looks_up:
        return
    raise ValueError(
        f"The formula term {expression.code!r} returns its rows under another index or in another "
        "order than the data's. Use .transform() after groupby, or compute the column beforehand."
    )


def _expanded(value: Value, kept: Array) -> Value:
    """Expand values of the kept rows to all rows, with the others missing."""
    if kept.all() and len(kept):
        return value
    cells = value.codes if isinstance(value, Categories) else value
    whole = np.full((len(kept), *cells.shape[1:]), -1 if isinstance(value, Categories) else np.nan)
    whole[kept] = cells
    return replace(value, codes=whole) if isinstance(value, Categories) else whole


def _blank(value: Value, rows: Array) -> Value:
    return _expanded(value[~rows], ~rows) if rows.any() else value


def read_value(raw: Any, expression: Expression, n_rows: int, categorical: bool | None) -> Value:
    """Interpret what an expression returned. If `categorical` is None, its type decides."""
    data = raw.data if isinstance(raw, Coded) else raw
    if not pd.api.types.is_list_like(data) or len(data) != n_rows:
        raise ValueError(
            f"The formula term {expression.code!r} must give one value for each of the {n_rows} "
            "rows. Check that it names a column of the data."
        )
    if categorical is None:
        numeric = np.ndim(data) > 1 or kind_of(as_series(data)) in ("integer", "float", "time")
        categorical = isinstance(raw, Coded) or not numeric
    if categorical:
        in_c = isinstance(raw, Coded)
        return _categories(raw if in_c else Coded(raw), expression, in_c)
    return to_numbers(data, repr(expression.code))


def _categories(coded: Coded, expression: Expression, in_c: bool) -> Categories:
    values = as_series(coded.data)
    if kind_of(values) == "category":
        levels, is_ordered = values.array.categories.tolist(), bool(values.array.ordered)
        found = Categories(values.array.codes, levels, is_ordered=is_ordered)
    else:
        codes, uniques = pd.factorize(values)
        found = Categories(codes, uniques.tolist(), declared=in_c or "astype" in expression.code)
        order = _sorted(found.levels)
        found = replace(found, codes=compact(found.recode(order)[0], len(order)), levels=order)
    if expression.whole_numbers and all(map(_is_whole, found.levels)):
        found = replace(found, levels=[int(level) for level in found.levels])
    if coded.levels is not None:
        codes = known_codes(found, list(coded.levels), expression, "its levels= argument")
        found = replace(found, codes=codes, levels=list(coded.levels))
    return replace(found, contrast=coded.contrast)


def compact(codes: Array, count: int) -> Array:
    """Codes in the narrowest type that holds them."""
    return codes.astype(np.min_scalar_type(-count - 1), copy=False)


def _is_whole(level: object) -> bool:
    return isinstance(level, float) and level.is_integer()


def _sorted(levels: list[Hashable]) -> list[Any]:
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=str)


def known_codes(
    value: Categories, levels: list[Hashable], expression: Expression, where: str
) -> Array:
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
    if count < 8 and _are_plainly_distinct(value.levels):
        return
    text = pd.Series([level for level in value.levels if isinstance(level, str)], dtype=object)
    looks_numeric = len(text) > 0 and text.str.fullmatch(_LIKE_A_NUMBER).mean() >= 0.6
    if (count >= 8 and count > 0.6 * nobs) or (count > 2000 and count > 0.1 * nobs):
        advice = f"If it should be numeric: {text_advice(text)}" if looks_numeric else ""
        raise ValueError(
            f"{code!r} is categorical or text with {count} levels in {nobs:g} rows, too many to "
            "give each a coefficient. If it is an identifier, leave it out or make it a random "
            f"effect. {advice}".strip()
        )
    if looks_numeric and not value.declared:
        warn(
            f"{code!r} is text that looks numeric ({listing(text, 3)}), and is fitted as {count} "
            f"categories. If it is categorical, write C({code}). Otherwise: {text_advice(text)}"
        )
    else:
        warn_of_lookalikes(value.levels, code, None if value.declared else f"write C({code})")


def warn_of_lookalikes(levels: Iterable[Hashable], name: str, to_keep_apart: str | None) -> None:
    """Warn of text labels that differ only by a probable typing error.

    `to_keep_apart` says how to declare that they are distinct. If it is None they are declared so,
    and only differences that cannot be seen are reported.
    """
    text = [level for level in levels if isinstance(level, str)]
    whole = "\0".join(text)
    if whole.isascii():  # This quick check matters with many thousands of identifiers.
        bare = whole.lower().translate(_IGNORED_ASCII).split("\0")
        if len(set(bare)) == len(bare):
            return
    alike = _sharing(text, partial(unicodedata.normalize, "NFC"))
    if alike:
        warn(
            f"{name!r} has levels that differ only in their Unicode form: {listing(alike)}. "
            "Merge them with .str.normalize('NFC')."
        )
        return
    alike = [] if to_keep_apart is None else _sharing(text, _folded)
    if alike:
        warn(
            f"{name!r} has levels that differ only in spaces, case, Unicode form or stray "
            f"punctuation: {listing(alike)}. Clean them with .str.strip(), .str.lower() and "
            f".str.normalize('NFKC'), or {to_keep_apart} to keep them apart."
        )


def _sharing(labels: list[str], key: Callable[[str], str]) -> list[str]:
    """The labels whose key another has too."""
    keys = list(map(key, labels))
    counts = Counter(keys)
    return [label for label, own in zip(labels, keys, strict=True) if counts[own] > 1]


def _are_plainly_distinct(levels: list[Hashable]) -> bool:
    """A quick check, which saves small fits the overhead of pandas."""
    text = [level for level in levels if isinstance(level, str)]
    return len(set(map(_folded, text))) == len(text) and all(level[:1].isalpha() for level in text)


def _folded(level: str) -> str:
    """A label without case, extra spaces or stray punctuation. Signs, as in "A+", are kept."""
    text = " ".join(unicodedata.normalize("NFKC", level).casefold().split())
    return text.lstrip(_QUOTES + " ").rstrip(_QUOTES + ".,;: ") or text
