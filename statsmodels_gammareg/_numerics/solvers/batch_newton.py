"""Many small maximisations at once, for several starts or for many simulated responses.

On small data Python's overhead exceeds the arithmetic. So one pass over the rows takes a damped
Newton step for every search.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..problem import Problem, Sums
from ..resources import row_blocks

# The number of likelihood terms that one pass evaluates.
_BATCH_CELLS = 32768
# Without a change of coordinates, the normal equations fail once shapes differ by this factor.
_SHAPE_RANGE = 1e12
# A search that ends this far below the best log-likelihood is not worth finishing.
FAR_BELOW = 100.0
# Damped steps from a distant start need about forty iterations.
_MOST_STEPS = 80
# The Levenberg damping: its first value, and its factors after a successful and a failed step.
_DAMPING, _LESS, _MORE = 0.1, 1 / 5, 6.0


class Endpoints(NamedTuple):
    """Where each search ended, and whether it converged or its shape diverged."""

    theta: Array
    value: Array
    converged: Array
    runaway: Array


def maximize_many(problem: Problem, thetas: Array, known: Array | None = None) -> Endpoints:
    """Search from each row of `thetas`. If the response is a matrix, use its matching row.

    The problem should be whitened, because steps are damped towards the identity matrix. A search
    is abandoned once it reaches the quadratic region around a maximum that is already `known`.
    """
    pieces = []
    with np.errstate(all="ignore"):
        for chunk in row_blocks(len(thetas), max(1, _BATCH_CELLS // problem.n_rows)):
            pieces.append(_maximize_chunk(_with_responses(problem, chunk), thetas[chunk], known))
    return Endpoints(*(np.concatenate(field) for field in zip(*pieces, strict=True)))


def _with_responses(problem: Problem, which: slice | Array) -> Problem:
    y = problem.rows.head.y
    return problem if y.ndim == 1 else problem.with_responses(y[which])


def _maximize_chunk(problem: Problem, thetas: Array, known: Array | None) -> Endpoints:
    point = problem.evaluate(thetas.copy(), "observed")
    limit = _SHAPE_RANGE * np.nanmin(point.max_shape, initial=1e8)
    damping = np.full(len(thetas), _DAMPING)
    converged = np.zeros(len(thetas), dtype=bool)
    for _ in range(_MOST_STEPS):
        alive = np.isfinite(point.value) & (point.max_shape < limit) & (damping < 1e12)
        if known is not None:
            difference = point.theta - known
            distance = np.einsum("ij,ij->i", difference, difference)
            # That region is within three standard errors, where the score is about −difference.
            alive &= (distance > 9) | (
                np.sum((point.score + difference) ** 2, axis=1) > 0.25 * distance
            )
        active = np.flatnonzero(alive & ~converged)
        if not active.size:
            break
        here = Sums(*(field[active] for field in point))
        step = _damped_steps(here, damping[active], problem.parts)
        slope = np.einsum("ij,ij->i", step, here.score)
        trial = _with_responses(problem, active).evaluate(here.theta + step, "observed")
        better = (slope > 0) & (trial.value - here.value > 0.05 * slope)
        better &= (trial.max_shape < 100 * here.max_shape) & _finite(trial.information)
        for field, new in zip(point, trial, strict=True):
            field[active[better]] = new[better]
        converged[active] = (np.abs(slope) < 1e-9 * problem.nobs) & (damping[active] < 1)
        raised = np.maximum(damping[active] * _MORE, _DAMPING * _LESS)
        damping[active] = np.where(better, damping[active] * _LESS, raised)
    return Endpoints(point.theta, point.value, converged, point.max_shape >= limit)


def _finite(matrices: Array) -> Array:
    return np.isfinite(matrices.sum(axis=(-1, -2)))


def _damped_steps(point: Sums, damping: Array, parts: tuple[slice, ...]) -> Array:
    """The Levenberg step, with each predictor damped by its own block of the information."""
    matrices = point.information.copy()
    size = matrices.shape[-1]
    for part in parts:
        matrices[:, part, part] *= 1 + damping[:, None, None]
    ridge = damping[:, None] ** 2 + 1e-14 * np.abs(matrices.diagonal(axis1=1, axis2=2)) + 1e-30
    matrices[:, range(size), range(size)] += ridge
    try:
        return np.linalg.solve(matrices, point.score[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return point.score / (1 + ridge)
