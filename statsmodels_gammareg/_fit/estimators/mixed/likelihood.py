"""The fit that maximises the marginal likelihood, or the restricted one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._messages import Tick, silenced
from ...._numerics.algebra.rank import has_full_rank
from ...._numerics.likelihood import MEAN, SHAPE
from ...._numerics.mixed.curvature import Curvature
from ...._numerics.mixed.effects import Effects
from ...._numerics.mixed.laplace import Mode
from ...._numerics.mixed.restricted import with_marginal_mean
from ...._numerics.mixed.search import Search, confirm_maximum, maximize_marginal
from ...._numerics.problem import Problem
from ...._numerics.resources.threads import serial_blas
from ...._numerics.smoothing.criterion import penalised
from ...._numerics.solvers.constraints import Constraints, Reduction
from ...._numerics.solvers.maximize import first_maximum, is_determined
from ...._numerics.solvers.reml import determines_shape
from ...._numerics.solvers.solution import PENALISED_MAXITER, Solution, Status, runs_away
from ...._typing import Array
from ...covariances.robust import CovarianceRequest
from ...covariances.whole_groups import clustered_errors
from ...record import Fit
from ...specification import Specification
from ..censoring import slides_on
from ..identifiability import undetermined_variances, unpenalised_design
from ..likelihood import as_fit_within, ended
from ..smooths import penalty_diagonals
from .estimates import marginal_errors, with_random_effects
from .maximum import as_solution, effects_of, final_estimate, marginal_of, search_marginal
from .satterthwaite import with_satterthwaite

# A row whose leverage is this near one is fitted exactly: it has a thousandth of a residual.
_EXACT = 1e-3


@serial_blas
def fit_mixed(
    spec: Specification,
    request: CovarianceRequest,
    sp: Array,
    reml: bool,
    constraints: Constraints | None,
    maxiter: int,
    tick: Tick,
) -> Fit:
    """Smoothing parameters that are NaN are chosen. Constraints exclude those, and `reml`."""
    undetermined, reduction = undetermined_variances(spec, sp), Reduction(spec.problem, constraints)
    with np.errstate(all="ignore"):
        search, curvature, sp = _maximum(spec, reduction, sp, reml, maxiter, tick)
        mode, solution = search.point, as_solution(search)
        solution.status = _status(mode, search.status)
        of_model = marginal_errors(mode, curvature)
        errors, curvature = clustered_errors(spec, request, of_model, mode, curvature)
    fit = replace(as_fit_within(spec, reduction, solution, errors, "laplace"), reml=reml)
    fit = with_random_effects(fit, mode, curvature, sp, undetermined)
    if reml and errors is of_model:
        others = np.r_[solution.problem.parts[SHAPE], len(mode.theta) : len(mode.parameters)]
        fit = with_satterthwaite(fit, reduction, mode, curvature.root[others])
    return ended(fit, Status.UNDETERMINED if _lacks_a_shape(fit, solution) else solution.status)


def _maximum(
    spec: Specification, reduction: Reduction, sp: Array, reml: bool, maxiter: int, tick: Tick
) -> tuple[Search, Curvature, Array]:
    problem, chooses = reduction.problem, np.isnan(sp).any()
    marginal = marginal_of(problem, effects_of(spec), reml, reduction.ties)
    if len(reduction.ties.values):
        start = reduction.ties.nearest(reduction.maximize(None, maxiter, tick).params)
        search = maximize_marginal(marginal, problem.theta(start), maxiter, tick)
    else:
        diagonals = penalty_diagonals(spec.layout)[:, reduction.free]
        search, sp = search_marginal(marginal, diagonals, sp, maxiter, tick)
    # The steps that chose the smoothness do not count against maxiter.
    done = search.iterations if chooses else 0
    search = replace(search, iterations=search.iterations - done)
    search, curvature = confirm_maximum(search, maxiter, tick)
    if reml:
        search, curvature = with_marginal_mean(search, curvature, maxiter, tick)
    return replace(search, iterations=done + search.iterations), curvature, sp


def estimate_or_nan(problem: Problem, effects: Effects, start: Array, reml: bool) -> Array | float:
    """The coefficients for other rows or responses, from a `start` near them."""
    if not is_determined(problem):
        return np.nan
    marginal = marginal_of(problem, effects, reml)
    search = maximize_marginal(marginal, problem.theta(start), PENALISED_MAXITER)
    return final_estimate(replace(search, status=_status(search.point, search.status)))


def _status(mode: Mode, status: Status) -> Status:
    """How the search ended, unless the likelihood has no maximum at all."""
    problem = mode.marginal.problem
    without_effects = penalised(problem, mode.marginal.penalty[: problem.size])
    if problem.family.odds and first_maximum(without_effects).status is Status.SEPARATED:
        return Status.SEPARATED  # Random effects cannot undo it.
    if problem.family.has_limits and _is_hidden(mode):
        return Status.HIDDEN
    # Rounding ends the search to an infinite shape: it stalls, or even looks like a maximum.
    largest = mode.conditional.largest_shape(mode.added)
    if problem.sizes[SHAPE] and runs_away(largest, stuck=status is not Status.CONVERGED):
        return Status.UNBOUNDED
    return status


def _is_hidden(mode: Mode) -> bool:
    """Whether the fixed terms would slide on, with the effects as they are."""
    problem, added = mode.marginal.problem, mode.on_rows[2]
    rows, is_free = problem.rows.in_memory(), mode.marginal.penalty[: problem.size] == 0
    # Given their effects, rows in bands may all fit, though the marginal likelihood has a shape.
    is_free[problem.parts[SHAPE]] &= not problem.has_one_shape
    offsets = tuple(b if o is None else o + b for o, b in zip(rows.offsets, added, strict=True))
    given_effects = replace(problem, rows=replace(rows, offsets=offsets))
    return slides_on(given_effects, problem.params(mode.theta), is_free)


def _lacks_a_shape(fit: Fit, solution: Solution) -> bool:
    """Whether a coefficient of the shape rests only on rows that are fitted exactly."""
    # If the fixed terms fit them, the restricted likelihood is flat, and any point passes for its
    # maximum. A penalised column fits no row exactly.
    is_restricted = fit.reml and fit.smoothing is None
    if is_restricted and not determines_shape(solution.problem.mean_and_shape()):
        return True
    # With one shape for all rows, only the effects can have made the likelihood unbounded.
    is_suspect = solution.status is Status.UNBOUNDED and solution.problem.has_one_shape
    return (fit.converged or is_suspect) and _shape_runs_away(fit)


def _shape_runs_away(fit: Fit) -> bool:
    """Whether the effects fit so many rows exactly that the others do not determine the shape.

    With few rows for each level, the marginal likelihood can level off at an infinite shape.
    """
    assert fit.random is not None
    distribution, rows = fit.distribution(), np.arange(fit.spec.nobs)[fit.sample.informative(SHAPE)]
    if (part := distribution.random_part(MEAN)) is None or not fit.layout.parts[SHAPE].names:
        return False
    with silenced():  # Of rows without weight, which are not among `rows`.
        slope = distribution.inverse_link(MEAN).slope
        weights = (fit.sample.counts * distribution.a * slope**2)[rows]
    # A row's leverage is at most 1 − 1/(1 + weight · z′Σz). The mean's terms come first.
    spread = sum(
        np.einsum("ij,ij->i", term.values[rows] @ estimate.cov, term.values[rows])
        for term, estimate in zip(fit.sample.designs[MEAN].random, fit.random.terms, strict=False)
    )
    if not (weights * spread > 1 / _EXACT).any():
        return False
    z = part.matrix(fit.spec.nobs)[rows, :]
    free = (1 - weights * fit.random.own_covariance(z, z) > _EXACT) | (fit.sample.counts[rows] >= 2)
    if not free.any():
        return True
    return not has_full_rank(unpenalised_design(fit.spec, SHAPE, rows[free]))
