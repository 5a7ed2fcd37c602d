"""The responses of rows that are scored, with their limits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._features import Feature, refusal
from .._numerics.limits import LIMITS, Limits
from .._typing import Array, ArrayLike
from .checks import check_response
from .limit_checks import check_limits
from .new_rows import NewRows


class Responses(NamedTuple):
    """`y` is NaN in a row that lacks a value or a limit."""

    y: Array
    limits: Limits | None


def seen_responses(rows: NewRows, endog: ArrayLike | None, zeros: bool) -> Responses:
    """Checked responses. Exact `zeros` may be allowed."""
    y, layout, given = rows.response(endog), rows.layout, _limits_of(rows)
    for values in given.values():
        y = np.where(np.isnan(values), np.nan, y)
    known = ~np.isnan(y)
    check_response(y[known], layout.response, rows.index[known], zeros or bool(given))
    if (limits := Limits.of(y, given)) is not None:
        known &= (limits.high > 0) | (not zeros)
        passed = {name: v if isinstance(v, str) else None for name, v in rows.extras.items()}
        own = {name: values[known] for name, values in given.items()}
        check_limits(layout.family, y[known], own, layout.extras | passed, rows.index[known])
    return Responses(y, limits)


def refuse_limits(rows: NewRows, endog: ArrayLike | None) -> None:
    """For what would take a limit for a value. A limit that is missing may be one too."""
    if given := _limits_of(rows):
        limits = seen_responses(rows, endog, zeros=True).limits
        assert limits is not None
        is_unknown = np.isnan(list(given.values())).any(axis=0) & ~np.isnan(rows.response(endog))
        if (limits.is_censored | limits.is_truncated | is_unknown).any():
            raise refusal(Feature.EXACT_RESPONSES, "censored")


def _limits_of(rows: NewRows) -> dict[str, Array]:
    return {name: values for name in LIMITS if (values := rows.extra(name)) is not None}
