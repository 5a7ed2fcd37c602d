"""The elastic net of a quasi-likelihood.

The mean's objective is taken at a typical dispersion of one, as in a GLM: with a constant shape it
is convex, and alpha means what it does in glum. The shape's penalises its pseudo-likelihood.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...._numerics.dispersion import MeanFit
from ...._numerics.likelihood import MEAN, SHAPE
from ...._numerics.pearson.alternation import Alternation
from ...._numerics.pearson.equation import pooled_shape, pseudo_problem, solve_pearson
from ...._numerics.pearson.fitted_mean import ShrunkMean
from ...._numerics.problem import Problem
from ...._numerics.solvers.elastic_net import ElasticNet, NetPenalty, TypicalShape, unpenalised_gain
from ...._numerics.solvers.newton import SETTLED
from ...._numerics.solvers.solution import Solution
from ...._typing import Array
from ..alpha_path import Tracer
from ..elastic_net import checked_start
from .plain import estimate_with_only


def _of_part(penalty: NetPenalty, problem: Problem, k: int) -> NetPenalty:
    return NetPenalty(*(weights[problem.parts[k]] for weights in penalty))


def _solve(
    problem: Problem,
    penalty: NetPenalty,
    alpha: float,
    start: Array,
    maxiter: int,
    tolerance: float,
) -> Solution:
    of_mean, of_shape = (_of_part(penalty, problem, k) for k in (MEAN, SHAPE))

    def fit_mean(held: Problem, last: ShrunkMean | None) -> ShrunkMean:
        beta = start[problem.parts[MEAN]] if last is None else last.params
        solver = ElasticNet(held, beta, of_mean)
        solution = solver.solve(alpha * TypicalShape(held)(beta), maxiter, tolerance)
        return ShrunkMean(solution, solver.ridge)

    def fit_shape(pseudo: Problem, gamma: Array | None) -> Solution:
        if not (alpha and of_shape.is_penalised.any()):
            return solve_pearson(pseudo, gamma)
        if not (pooled := pooled_shape(pseudo)).converged:
            return pooled
        gamma = pooled.params if gamma is None else gamma
        return ElasticNet(pseudo, gamma, of_shape).solve(alpha, maxiter, tolerance)

    with np.errstate(all="ignore"):
        found = Alternation(problem, fit_mean, fit_shape, tolerance=np.sqrt(tolerance)).run(start)
    return found.solution(problem)


def minimize_net(
    problem: Problem, penalty: NetPenalty, free: Array, start: Array | None, maxiter: int
) -> Solution:
    """The estimate, sought from the fit of the `free` coefficients or from a `start`."""
    start = estimate_with_only(problem, free) if start is None else checked_start(problem, start)
    return _solve(problem, penalty, 1.0, start, maxiter, SETTLED)


@dataclass(frozen=True)
class QuasiTracer(Tracer):
    """Its grid is always one of alphas, and its score the mean quasi-deviance."""

    score_name = "deviance"

    def null(self, problem: Problem) -> Array:
        return estimate_with_only(problem, ~self.penalty.is_penalised)

    def solutions(
        self, problem: Problem, grid: Array, start: Array, tolerance: float
    ) -> Iterator[Solution]:
        for alpha in grid:
            solution = _solve(problem, self.penalty, alpha, start, self.maxiter, tolerance)
            start = solution.theta
            yield solution

    def polished(self, problem: Problem, value: float, start: Array) -> Solution:
        return _solve(problem, self.penalty, value, start, self.maxiter, SETTLED)

    def alphas(self, grid: Array, path: Array) -> Array:
        return grid.copy()

    def top(self, problem: Problem) -> float:
        null, (mean, shape) = self.null(problem), problem.parts
        held = problem.holding(SHAPE, null[shape])
        solver = ElasticNet(held, null[mean], _of_part(self.penalty, problem, MEAN))
        of_mean = solver.least_alpha_for_null() / TypicalShape(held)(null[mean])
        # The leverages are those of the unpenalised columns alone.
        fitted = ShrunkMean(Solution.given(held.unconditioned(), null[mean]), 0 * null[mean])
        pseudo = pseudo_problem(problem, fitted, null[shape])
        solver = ElasticNet(pseudo, null[shape], _of_part(self.penalty, problem, SHAPE))
        return max(of_mean, solver.least_alpha_for_null())

    def score(self, whole: Problem, test: Problem, params: Array) -> float:
        """A zero's deviance is measured from the mean of all responses, which frees it of units."""
        rows = whole.rows.in_memory()
        origin = np.average(rows.y, weights=rows.prior_weights)
        with np.errstate(all="ignore"):
            deviance = MeanFit(test, params).deviance_from(origin)
        return float(np.nan_to_num(deviance / test.nobs, nan=np.inf, posinf=np.inf))

    def gain(self, problem: Problem, params: Array) -> float:
        mean, shape = problem.parts
        return unpenalised_gain(problem.holding(SHAPE, params[shape]), params[mean])
