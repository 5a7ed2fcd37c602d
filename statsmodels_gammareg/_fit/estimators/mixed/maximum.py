"""The search for a marginal or restricted maximum: for a fit, and again for its tests."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._messages import Tick, no_tick
from ...._numerics.mixed.effects import Effects
from ...._numerics.mixed.laplace import Marginal
from ...._numerics.mixed.restricted import Restricted, marginal_mean
from ...._numerics.mixed.search import Search, maximize_marginal, resumed, with_smoothness
from ...._numerics.problem import Problem
from ...._numerics.resources.threads import serial_blas
from ...._numerics.smoothing.selection import smooth_start
from ...._numerics.solvers.constraints import Constraints
from ...._numerics.solvers.reml import log_volume
from ...._numerics.solvers.solution import PENALISED_MAXITER, Solution, Status
from ...._typing import Array
from ...specification import Specification


def effects_of(spec: Specification) -> Effects:
    return Effects(spec.random_designs)


def marginal_of(
    problem: Problem, effects: Effects, reml: bool, ties: Constraints | None = None
) -> Marginal:
    """What a mixed fit maximises. A search keeps the `ties` across predictors as they start."""
    marginal = (Restricted if reml else Marginal).of(problem, effects)
    if ties is None or not len(ties.values):
        return marginal
    return marginal.holding(ties.matrix @ problem.params(np.eye(problem.size)).T)


def search_marginal(
    marginal: Marginal,
    diagonals: Array,
    sp: Array,
    maxiter: int,
    tick: Tick,
    near: tuple[Search, Array] | None = None,
) -> tuple[Search, Array]:
    """The maximum, with each `sp` that is NaN chosen. `near` has both for a similar problem."""
    free, sp, search = np.isnan(sp), sp.copy(), None
    fixed = sp[~free] @ diagonals[~free]
    if near is not None:
        last, sp = replace(near[0], iterations=0), near[1].copy()
        search = resumed(last, marginal.with_penalty(sp @ diagonals), maxiter, tick)
    if search is None or search.status is Status.STALLED:
        theta, rho = smooth_start(marginal.problem, diagonals[free], fixed)
        sp[free] = np.exp(rho)
        search = maximize_marginal(marginal.with_penalty(sp @ diagonals), theta, maxiter, tick)
    if free.any():
        search, sp[free] = with_smoothness(search, diagonals[free], fixed, sp[free], maxiter, tick)
    return search, sp


def as_solution(search: Search) -> Solution:
    mode = search.point
    problem = mode.marginal.problem
    return Solution(problem, mode.theta, mode.log_likelihood, search.status, search.iterations)


@serial_blas
def refit_mixed(marginal: Marginal, params: Array, held: Array | None = None) -> Solution:
    """The maximum from these coefficients, with the entries of Λ that are not NaN `held`.

    A restricted value is on a scale that depends only on the span of the mean's design.
    """
    problem = marginal.problem
    with np.errstate(all="ignore"):
        search = maximize_marginal(marginal, problem.theta(params), PENALISED_MAXITER, held=held)
    solution = as_solution(search)
    solution.value += log_volume(problem) if isinstance(marginal, Restricted) else 0.0
    return solution


def final_estimate(search: Search) -> Array | float:
    """The coefficients that a fit would report after this search; NaN if it has failed."""
    if search.status is Status.CONVERGED and isinstance(search.point.marginal, Restricted):
        search = marginal_mean(search, PENALISED_MAXITER, no_tick)
    return as_solution(search).params if search.status is Status.CONVERGED else np.nan
