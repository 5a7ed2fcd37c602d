"""The lowest minimum of the elastic net's objective, which is not convex if the shape is free.

At a fixed shape a, the objective in the mean's coefficients is convex and depends on λ = alpha/a
alone. So every stationary point lies on one path in λ, along which alpha(λ) = λ·â(λ). As λ falls
the fit gets closer and â grows, at times so fast that alpha(λ) rises. The minima for a given alpha
are where alpha(λ) falls through it, and the saddles between them are where it rises.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..likelihood import MEAN, SHAPE
from ..problem import Problem
from .elastic_net import ElasticNet, NetPenalty, TypicalShape
from .solution import FAIR_TRY, Solution

# On a quadratic deviance D, d log D / d log λ ≤ 2(1 − D_min/D), and â is about 1/D. So alpha(λ)
# only falls once â is past half of its unpenalised value. Two thirds leaves a margin.
_ONLY_FALLS = 2 / 3
# The ratio of one λ of the scan to the next. Minima that are closer differ little in value.
_STEP = 1.25
# Enough steps for ten powers of ten.
_MOST_STEPS = 100
# The tolerance for points that only serve as starts.
_ROUGH = 1e-6


class _Stationary(NamedTuple):
    alpha: float
    theta: Array


def lowest_minima(
    problem: Problem,
    null: Array,
    penalty: NetPenalty,
    alphas: Sequence[float],
    maxiter: int,
    tolerance: float,
) -> Iterator[Solution]:
    """The best finite minimum at each of the falling `alphas`. `null` has the penalised at zero."""
    may_differ = problem.sizes[SHAPE] and penalty.is_penalised[problem.parts[MEAN]].any()
    free = _with_a_free_mean(problem, null, penalty, alphas[-1]) if may_differ else null
    scan = _scan(problem, null, free, penalty, alphas)
    follower = ElasticNet(problem, null, penalty)
    for alpha in alphas:
        starts = _starts(scan, alpha)
        if free is not None and problem.sizes[SHAPE] > 1:
            starts.append(free)  # Shapes that differ between rows can hold minima off the path.
        solvers = [follower, *(ElasticNet(problem, start, penalty) for start in starts)]
        found = [(solver.solve(alpha, maxiter, tolerance), solver) for solver in solvers]
        best, follower = max(found, key=lambda pair: (pair[0].converged, pair[0].value))
        yield best


def _with_a_free_mean(
    problem: Problem, null: Array, penalty: NetPenalty, alpha: float
) -> Array | None:
    """The estimate without a penalty on the mean; None if that can fit every row."""
    if problem.sizes[MEAN] >= problem.n_rows:
        return None
    others = np.arange(problem.size) >= problem.sizes[MEAN]
    of_others = NetPenalty(*(np.where(others, weights, 0.0) for weights in penalty))
    solution = ElasticNet(problem, null, of_others).solve(alpha, FAIR_TRY, _ROUGH)
    return solution.theta if solution.converged else None


def _scan(
    problem: Problem, null: Array, free: Array | None, penalty: NetPenalty, alphas: Sequence[float]
) -> list[_Stationary]:
    """Points of the path in λ, as far as alpha(λ) may rise and still reach one of `alphas`."""
    shape, found = TypicalShape(problem), []
    largest = np.inf if free is None else shape(free)
    if shape(null) > _ONLY_FALLS * largest or not alphas[0]:
        return []
    solver, strength = ElasticNet(problem, null, penalty), alphas[0] / shape(null)
    # Above this λ the estimate stays near `null`, so the scan need not begin further up.
    strength = min(strength, solver.least_alpha_for_null() / shape(null))
    for _ in range(_MOST_STEPS):
        if not (solution := solver.solve(strength, FAIR_TRY, _ROUGH, shape)).converged:
            break
        found.append(_Stationary(strength * shape(solution.theta), solution.theta))
        if shape(solution.theta) > _ONLY_FALLS * largest or strength * largest < alphas[-1]:
            break
        strength /= _STEP
    return found


def _starts(scan: list[_Stationary], alpha: float) -> list[Array]:
    """The points of the scan after which alpha(λ) falls through `alpha`, or may yet do so."""
    above = [point.alpha >= alpha for point in scan] + [False]
    starts = [point.theta for j, point in enumerate(scan) if above[j] and not above[j + 1]]
    return starts + [point.theta for point in scan[:1] if not above[0]]
