"""Choose all smoothing parameters together, by Newton's method on their logarithms."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import TypeVar

import numpy as np

from ..._messages import Tick, no_tick
from ..._typing import Array
from ..algebra.factorizations import inverse_root
from ..covariance import Covariance
from ..solvers.bfgs import bfgs_update
from ..solvers.line_search import line_search
from ..solvers.solution import MAXITER, Status
from .criterion import Criterion

C = TypeVar("C", bound=Criterion)

# Gradients at which the search stops, and at which it may if no step gains. Half an effective
# degree of freedom is a gradient of about ¼.
_LEVEL, _NEARLY_LEVEL = 1e-5, 2e-3
# mgcv's limit on a step in ρ.
_LONGEST_STEP = 5.0
# The criterion of a term with less edf than this levels off like exp(−ρ). Newton's steps then have
# a length near one, and it would take a dozen of them to reach the straight line.
_NEARLY_STRAIGHT, _NEARLY_ONE = 0.05, 0.8
# The error of the criterion that comes from the inner fit's.
_NOISE = 1e-7
# The least curvature of a flat direction; it only keeps the step finite.
_FLAT = 1e-9
# Past gradients say something of the curvature here if they are among the last few, were taken
# within this distance in ρ, and show at least this share of the curvature that is expected.
_RECENT, _NEARBY, _CREDIBLE = 4, 0.7, 0.2


def half_penalised(information: Array, diagonals: Array) -> Array:
    """The ρ at which a term's median penalty equals its information, which halves its freedom."""
    return np.array([np.median(np.log(information[d > 0].mean() / d[d > 0])) for d in diagonals])


def maximize_criterion(
    point: C, move: Callable[[C, Array], C | None], maxiter: int, tick: Tick = no_tick
) -> tuple[C, Status, int]:
    """The best point, and how the search ended. `move` gives the criterion a step in ρ away."""
    path: list[tuple[Array, Array]] = []
    for iteration in range(maxiter + 1):
        if point.has_vanishing_means:
            return point, Status.VANISHING, iteration
        gradient, hessian = point.derivatives
        if not np.isfinite(hessian).all():
            return point, Status.STALLED, iteration
        path.append((point.rho, gradient))
        steepest = np.abs(gradient).max()
        if steepest < _LEVEL:
            return point, Status.CONVERGED, iteration
        if iteration == maxiter:
            break
        if (found := _along(point, _step(point, _curvature(hessian, path)), move)) is None:
            status = Status.CONVERGED if steepest < _NEARLY_LEVEL else Status.STALLED
            return point, status, iteration
        point = found[0]
        tick(1)
    return point, Status.MAXITER, maxiter


def _along(point: C, step: Array, move: Callable[[C, Array], C | None]) -> tuple[C, float] | None:
    return line_search(
        lambda share: move(point, share * step),
        lambda trial: trial.value - point.value,
        slope=0.0,  # A step that is stretched towards a straight line keeps no promise.
        noise=_NOISE + 1e-14 * abs(point.value),
        tries=8,
    )


def _curvature(hessian: Array, path: list[tuple[Array, Array]]) -> Array:
    """Minus the Hessian, made positive definite and corrected along the last short steps.

    The Hessian lacks some terms. Where the criterion is flat they matter, and uncorrected steps
    swing about the maximum; BFGS updates from the gradients on the `path` supply them.
    """
    values, vectors = np.linalg.eigh(-hessian)
    root = vectors / np.sqrt(np.maximum(np.abs(values), _FLAT))
    for (before, first), (after, second) in pairwise(path[-_RECENT:]):
        step, fall = np.linalg.solve(root, after - before), (first - second) @ root
        is_nearby = np.abs(path[-1][0] - before).max() < _NEARBY
        if is_nearby and fall @ step > _CREDIBLE * (step @ step) > 0:
            root = bfgs_update(root, step, fall)
    factor = np.linalg.inv(root)
    return factor.T @ factor


def _step(point: Criterion, curvature: Array) -> Array:
    gradient = point.derivatives[0]
    step, moving = np.zeros(len(gradient)), np.abs(gradient) > _LEVEL / 10
    step[moving] = np.linalg.solve(curvature[np.ix_(moving, moving)], gradient[moving])
    step[(point.wiggly_edf < _NEARLY_STRAIGHT) & (step > _NEARLY_ONE)] = _LONGEST_STEP - 1
    return step * min(1.0, _LONGEST_STEP / np.abs(step).max())


def smoothness_for_quadratic(
    information: Array, score: Array, diagonals: Array, fixed: Array, start: Array
) -> Criterion:
    """The best smoothness for the log-likelihood score′θ − ½ θ′·information·θ."""

    def at(rho: Array) -> Criterion:
        penalties = np.exp(rho)[:, None] * diagonals
        total = fixed + penalties.sum(axis=0)
        covariance = Covariance(inverse_root(information + np.diag(total)))
        params, log_det = covariance.times(score), -2 * np.linalg.slogdet(covariance.root)[1]
        return Criterion(rho, penalties, total, params, score @ params / 2, covariance, log_det)

    # Far out the criterion is level, so a term that starts there could never bend again.
    start = np.minimum(start, half_penalised(information.diagonal(), diagonals) + 2 * _LONGEST_STEP)
    return maximize_criterion(at(start), lambda point, step: at(point.rho + step), MAXITER)[0]
