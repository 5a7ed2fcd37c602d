"""Checks on the flags and limits of censored and truncated responses."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._families.interface import Family
from .._messages import listing, warn
from .._numerics.limits import FLAGS, LIMITS, Limits, matched_to_responses
from .._typing import Array
from .checks import where
from .columns import TextError, as_series, kind_of, to_pandas

HURDLE_TRUNCATION = (
    "The truncation applies to the positive part alone, and the zero part describes only the "
    "observed rows. So the overall mean and the payments ignore how often truncation removed a "
    "row. Use which='mean-nonzero', or fit the positive rows alone."
)
# Other software reads a missing limit as "no limit". Dropping such rows biases the fit.
_NO_LIMIT = {
    "upper": "For no upper limit give inf, and for an exact row the response.",
    "truncated_below": "For no truncation give 0.",
    "truncated_above": "For no truncation give inf.",
    **dict.fromkeys(FLAGS, "For a row that is not censored give False."),
}
_NO_RESPONSE = {
    "upper": "Give the lower end of the interval as the response, or 0 if there is none.",
    "left_censored": "Give the detection limit as their response.",
    "right_censored": "Give the value that they are known to exceed as their response.",
}
# A mask of the rows at fault, what is wrong with them, and the way out.
Fault = tuple[Array, str, str]


def check_limit_type(values: Any, name: str, label: str) -> None:
    """Refuse text as a flag, and a boolean as a limit, which would be read as 0 and 1."""
    if name not in LIMITS:
        return
    values = to_pandas(values)
    cells = as_series(values if isinstance(values, pd.Series) else np.ravel(values))
    if kind_of(cells) == "category":
        cells = cells.astype(object)
    if name in FLAGS and kind_of(cells) == "text":
        raise TextError(
            f"{label} must be boolean or 0/1, but holds text such as "
            f"{listing(cells.dropna().unique(), 3)}. Pass a comparison that is true of the "
            "censored rows, such as data.capped == 'yes'."
        )
    if name not in FLAGS and kind_of(cells) == "boolean":
        raise ValueError(
            f"{label} holds True and False, but must give the limit itself, on the scale of the "
            "response. Only right_censored and left_censored are flags."
        )


def count_lost_limits(
    lacks_response: Array, extras: Mapping[str, Array], other_missing: Iterable[Array]
) -> dict[tuple[str, str], int]:
    """Count the rows that are dropped for a missing "limit", or for a missing censored "response".

    Rows in any mask of `other_missing` lack a covariate too, and are not counted.
    """
    counts: dict[tuple[str, str], int] = {}
    has_covariates = ~np.any([np.zeros(len(lacks_response), dtype=bool), *other_missing], axis=0)
    for name in (name for name in LIMITS if name in extras):
        is_missing = np.isnan(extras[name])
        counts["limit", name] = int(np.sum(is_missing & ~lacks_response & has_covariates))
        if name in _NO_RESPONSE:
            is_censored = extras[name] == 1 if name in FLAGS else np.isfinite(extras[name])
            lost = is_censored & lacks_response & has_covariates
            counts["response", name] = int(lost.sum())
    return counts


def warn_of_lost_limits(counts: Mapping[tuple[str, str], int]) -> None:
    """Warn of what `count_lost_limits` has found."""
    for (lacking, name), count in counts.items():
        if count and lacking == "limit":
            warn(f"{count} rows have a missing value of {name}, and are dropped. {_NO_LIMIT[name]}")
        elif count:
            warn(
                f"{count} rows are censored by {name} and have no response, so they are dropped, "
                f"which biases the fit. {_NO_RESPONSE[name]}"
            )


def check_limits(
    family: Family,
    y: Array,
    extras: Mapping[str, Array],
    columns: Mapping[str, str | None],
    index: pd.Index,
) -> None:
    """Refuse limits that no response can have. `columns` has the name of each, if it has one."""
    limits = Limits.of(y, extras)
    if limits is None:
        return
    given = matched_to_responses(y, {name: extras[name] for name in LIMITS if name in extras})
    names = {n: n if columns.get(n) is None else f"{n}={columns[n]!r}" for n in given}
    faults = (
        *_of_values(given, names),
        *_of_censoring(y, given, names),
        *_of_zeros(y, limits, names, has_hurdle=bool(family.odds)),
        *_of_truncation(y, given, limits, names),
    )
    for rows, fault, way_out in faults:
        if rows.any():
            raise ValueError(f"{fault} in {where(rows, index)}. {way_out}")


def _of_values(given: Mapping[str, Array], names: Mapping[str, str]) -> Iterator[Fault]:
    for name, values in given.items():
        yield (
            np.isnan(values),
            f"{names[name]} is missing (NaN)",
            "Fill it in, or pass missing='drop' to leave those rows out.",
        )
        if name in FLAGS:
            yield (
                (values != 0) & (values != 1),
                f"{names[name]} must be boolean or 0/1, but is neither",
                "Pass a comparison, such as data.status == 1 or data.paid >= data.limit.",
            )
        else:
            yield (
                values < 0,
                f"{names[name]} is negative",
                "No response is below 0, so give 0 instead.",
            )


def _of_censoring(
    y: Array, given: Mapping[str, Array], names: Mapping[str, str]
) -> Iterator[Fault]:
    right, left = (given.get(name, np.zeros(1)) == 1 for name in FLAGS)
    one_kind = "A row is censored in one way. For an interval, use upper alone."
    if given.keys() >= {*FLAGS}:
        yield right & left, f"Both {names[FLAGS[0]]} and {names[FLAGS[1]]} are set", one_kind
    upper = given.get("upper")
    if upper is None:
        return
    yield (
        upper < y,
        f"{names['upper']} is below the response",
        "The response is the lower end of the interval. An exact row has upper equal to it.",
    )
    for flag, rows in zip(FLAGS, (right & (upper < np.inf), left), strict=True):
        if flag in given:
            yield rows & (upper > y), f"Both {names[flag]} and {names['upper']} are set", one_kind


def _of_zeros(
    y: Array, limits: Limits, names: Mapping[str, str], has_hurdle: bool
) -> Iterator[Fault]:
    below = "For a positive value below a limit, give the limit as the response, and left_censored."
    if has_hurdle:
        censors = " or ".join(names[name] for name in (*FLAGS, "upper") if name in names)
        yield (
            (y == 0) & limits.is_censored,
            f"With a hurdle a zero is exact, but {censors} censors one",
            below,
        )
    else:
        yield (
            limits.high == 0,
            "The response is zero and is not censored, which a gamma distribution does not allow,",
            f"{below} For true zeros, pass zero_formula=.",
        )


def _of_truncation(
    y: Array, given: Mapping[str, Array], limits: Limits, names: Mapping[str, str]
) -> Iterator[Fault]:
    """An interval may reach beyond a truncation, as long as some of it lies within."""
    is_exact, is_band = ~limits.is_censored, given.get("upper", y) > y
    below = np.where(is_exact, y < limits.floor, limits.high <= limits.floor)
    above = np.where(is_exact, y > limits.ceiling, limits.low >= limits.ceiling)
    outside = {
        "truncated_below": ("below", below | (~is_band & (y < limits.floor))),
        "truncated_above": ("above", above | (y > limits.ceiling)),
    }
    for name, (side, rows) in outside.items():
        if name in given:
            yield (
                rows,
                f"The response lies {side} {names[name]}",
                "Such a row cannot have been observed. Give the response and its limits on the "
                "same scale, such as the whole loss and not the payment, or drop those rows.",
            )
    if given.keys() >= outside.keys():
        ends = " and ".join(names[name] for name in outside)
        yield (
            limits.floor >= limits.ceiling,
            f"{ends} leave no interval between them",
            "Correct or drop those rows.",
        )
