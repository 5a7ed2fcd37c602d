"""BFGS, for objectives whose Hessian is expensive: the restricted and the marginal likelihood.

The inverse of minus the Hessian is stored as root · root′, so it stays positive definite. Steps are
taken in the coordinates that `root` whitens, where the squared gradient is the Newton decrement.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from ..._messages import Tick, no_tick
from ..._typing import Array
from .line_search import line_search
from .solution import Status

# The usual update needs a curvature along the step of at least this, in whitened coordinates.
_LEAST_CURVATURE = 1e-8
# This many tries shorten a step by fifteen powers of ten.
_TRIES = 20

Point = TypeVar("Point", bound="SmoothPoint")


class SmoothPoint(Protocol):
    """An objective at one point. `noise` is the rounding error of its `value`."""

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Array: ...

    @property
    def noise(self) -> float: ...

    def moved(self: Point, step: Array) -> Point | None:
        """The objective a step away; None where it is not defined."""


@dataclass(frozen=True)
class SearchState(Generic[Point]):
    """The state of a BFGS search, from which it can be continued."""

    point: Point
    root: Array
    status: Status = Status.MAXITER
    iterations: int = 0


def bfgs_update(root: Array, step: Array, fall: Array) -> Array:
    """The root after a `step` s over which the gradient fell by y, both in whitened coordinates.

    There the inverse is I, and its update is (I − sy′/s′y)(I − ys′/s′y) + ss′/s′y (Nocedal and
    Wright 2006, eq. 6.17). Multiplying out shows that to be MM′ for
    M = I + s(s/√(s′y·s′s) − y/s′y)′.
    """
    curvature, length = step @ fall, step @ step
    if curvature > _LEAST_CURVATURE * length:
        return root + np.outer(root @ step, step / np.sqrt(curvature * length) - fall / curvature)
    # The objective is convex along s, so M = I + ss′/s′s lengthens the next step in that direction.
    return root + np.outer(root @ step, step / length)


def maximize_bfgs(
    start: SearchState[Point], maxiter: int, tolerance: float, floor: float, tick: Tick = no_tick
) -> SearchState[Point]:
    """Iterate until the decrement is below `tolerance`, or below `floor` if no step improves."""
    point, root, iterations = start.point, start.root, start.iterations
    while True:
        gradient = point.gradient @ root
        decrement = gradient @ gradient
        if not decrement >= tolerance:
            status = Status.CONVERGED if np.isfinite(decrement) else Status.STALLED
            break
        if iterations >= maxiter:
            status = Status.MAXITER
            break
        found = _line_search(point, root @ gradient)
        if found is None:
            status = Status.CONVERGED if decrement < floor else Status.STALLED
            break
        point, share = found
        root = bfgs_update(root, share * gradient, gradient - point.gradient @ root)
        iterations += 1
        tick(1)
    return SearchState(point, root, status, iterations)


def _line_search(point: Point, step: Array) -> tuple[Point, float] | None:
    return line_search(
        lambda share: point.moved(share * step),
        lambda trial: trial.value - point.value,
        float(step @ point.gradient),
        point.noise,
        _TRIES,
        lambda trial: float(step @ trial.gradient),
    )
