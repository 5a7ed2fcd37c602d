"""The backtracking line search that every solver shares."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._typing import T

# The Armijo constant: a step must achieve this fraction of the gain that the slope predicts
# (Nocedal and Wright 2006, eq. 3.4).
_SUFFICIENT_GAIN = 0.01
# The fraction of the slope that may remain after a step (their eq. 3.7b).
_SLOPE_LEFT = 0.9
# A step that is still too long after a few tries is usually so by powers of ten.
_SHRINK, _GENTLE_TRIES, _SHRINK_FAST = 0.4, 6, 0.1


def line_search(
    move: Callable[[float], T | None],
    gain: Callable[[T], float],
    slope: float,
    noise: float,
    tries: int,
    slope_at: Callable[[T], float] | None = None,
    least_slope: float = -np.inf,
) -> tuple[T, float] | None:
    """The first point along a step that is sufficiently higher, and its fraction of the step.

    Parameters
    ----------
    move : the point at a fraction of the step; None if it is not allowed.
    gain : how much higher a point is than the start.
    slope : the derivative along the whole step, at the start. Zero accepts any gain.
    noise : the rounding error of a gain.
    slope_at : the same derivative at a point. Near a maximum, gains are lost in rounding long
        before slopes are, so the slope decides there. Without it, a tie is accepted.
    least_slope : give up once the step would gain less than this.
    """
    fraction = 1.0
    for attempt in range(tries):
        point = move(fraction)
        if point is not None:
            rise = gain(point)
            if abs(rise) <= noise:
                is_higher = slope_at is None or abs(slope_at(point)) < _SLOPE_LEFT * slope
            else:
                is_higher = rise > _SUFFICIENT_GAIN * fraction * slope
            if is_higher:
                return point, fraction
        if fraction * slope < least_slope:
            break
        fraction *= _SHRINK if attempt < _GENTLE_TRIES else _SHRINK_FAST
    return None
