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
    y, layout = rows.response(endog), rows.layout
    given = {name: values for name in LIMITS if (values := rows.extra(name)) is not None}
    for values in given.values():
        y = np.where(np.isnan(values), np.nan, y)
    known = ~np.isnan(y)
    check_response(y[known], layout.response, rows.index[known], zeros or bool(given))
    limits = Limits.of(y, given)
    if limits is not None and zeros and not layout.family.odds:
        known &= limits.high > 0
    own = {name: values[known] for name, values in given.items()}
    columns = layout.extras | {n: v if isinstance(v, str) else None for n, v in rows.extras.items()}
    check_limits(layout.family, y[known], own, columns, rows.index[known])
    return Responses(y, limits)


def exact_responses(rows: NewRows, endog: ArrayLike | None) -> Array:
    """The same, for what cannot allow for limits."""
    y, limits = seen_responses(rows, endog, zeros=True)
    if limits is not None and (limits.is_censored | limits.is_truncated).any():
        raise refusal(Feature.EXACT_RESPONSES, "censored")
    return y
