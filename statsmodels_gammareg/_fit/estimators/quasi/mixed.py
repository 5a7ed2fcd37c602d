"""Quasi-likelihood with random terms: Laplace's fit at a known shape, in alternation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...._features import Feature
from ...._messages import Tick, no_tick
from ...._numerics.algebra.factorizations import symmetric_root
from ...._numerics.likelihood import MEAN, SHAPE
from ...._numerics.mixed.curvature import DIFFERENCE, Curvature, cheapened
from ...._numerics.mixed.effects import Effects
from ...._numerics.mixed.laplace import Mode
from ...._numerics.mixed.restricted import with_marginal_mean
from ...._numerics.mixed.search import confirm_maximum
from ...._numerics.pearson.alternation import SETTLED_IF_DEAR, Agreement, Alternation
from ...._numerics.pearson.fitted_mean import MixedMean
from ...._numerics.pearson.zero_levels import ZeroLevels
from ...._numerics.problem import Problem
from ...._numerics.resources.threads import serial_blas
from ...._numerics.solvers.constraints import Constraints, Reduction
from ...._numerics.solvers.solution import PENALISED_MAXITER, Solution, Status
from ...._typing import Array
from ...covariances.robust import CovarianceRequest
from ...covariances.whole_groups import clustered_errors
from ...record import Fit
from ...specification import Specification
from ..identifiability import undetermined_variances
from ..likelihood import as_fit_within, ended
from ..mixed.estimates import marginal_errors, with_random_effects
from ..mixed.maximum import as_solution, effects_of, final_estimate, marginal_of, search_marginal
from ..mixed.satterthwaite import with_satterthwaite
from ..smooths import penalty_diagonals
from .penalised import alternation, unpenalised_start, with_mean_penalty, with_warnings
from .plain import estimate_with_only, positives_determine, shape_errors, with_shape_errors

# Each restart follows a variance that has left zero, which seldom happens twice.
_MOST_RESTARTS = 4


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
    """The mean and the variances maximise Laplace's marginal or restricted quasi-likelihood."""
    undetermined, reduction = undetermined_variances(spec, sp), Reduction(spec.problem, constraints)
    if len(reduction.ties.values):
        spec.require(Feature.TIES)
    problem = reduction.problem
    diagonals = penalty_diagonals(spec.layout)[:, reduction.free[problem.parts[MEAN]]]
    fit_mean = _mean_fitter(effects_of(spec), reml, diagonals, sp, maxiter, tick)
    with np.errstate(all="ignore"):
        start = unpenalised_start(spec, reduction, sp)
        found, curvature = _confirmed(alternation(spec, problem, fit_mean), start, maxiter, tick)
        # The shape's errors take the effects as known. They, more than the rows' scores, make the
        # mean's coefficients vary, so the two predictors are taken to be independent.
        mean, sp = found.mean, found.mean.sp
        given = found.solution(with_mean_penalty(mean.conditional(problem), mean.penalty))
        of_variances = _variance_root(problem, given, mean.search.point, curvature)
        if reml:
            found, curvature = _with_marginal_mean(found, curvature, maxiter, tick)
        mode = found.mean.search.point
        of_model = with_shape_errors(marginal_errors(mode, curvature), given, is_linked=False)
        shares = _shape_shares(given) if request.cov_type == "cluster" else None
        errors, curvature = clustered_errors(spec, request, of_model, mode, curvature, shares)
    fit = as_fit_within(spec, reduction, found.solution(problem), errors, "laplace")
    fit = with_random_effects(replace(fit, reml=reml), mode, curvature, sp, undetermined)
    if errors is of_model:
        fit = with_satterthwaite(fit, reduction, mode, of_variances)
    return with_warnings(ended(fit, found.status))


def _with_marginal_mean(
    found: Agreement[MixedMean], curvature: Curvature, maxiter: int, tick: Tick
) -> tuple[Agreement[MixedMean], Curvature]:
    restricted = replace(found.mean.search, status=found.status)
    search, curvature = with_marginal_mean(restricted, curvature, maxiter, tick)
    mean = MixedMean(as_solution(search), search, found.mean.sp)
    return replace(found, mean=mean, status=search.status), curvature


def _mean_fitter(
    effects: Effects, reml: bool, diagonals: Array, sp: Array, maxiter: int, tick: Tick
) -> Callable[[Problem, MixedMean | None], MixedMean]:
    def fit_mean(held: Problem, last: MixedMean | None) -> MixedMean:
        marginal = marginal_of(held, effects, reml)
        near = None if last is None else (last.search, last.sp)
        search, chosen = search_marginal(marginal, diagonals, sp, maxiter, tick, near)
        return MixedMean(as_solution(search), search, chosen)

    return fit_mean


def _confirmed(
    alternation: Alternation[MixedMean], start: Array, maxiter: int, tick: Tick
) -> tuple[Agreement[MixedMean], Curvature]:
    """Confirm the maximum by its Hessian. If that moves it, the shape must follow."""
    found = alternation.run(start)
    for _ in range(_MOST_RESTARTS):
        search, curvature = confirm_maximum(replace(found.mean.search, iterations=0), maxiter, tick)
        mean = MixedMean(as_solution(search), search, found.mean.sp)
        if found.status is not Status.CONVERGED:
            return replace(found, mean=mean), curvature
        if search.point is found.mean.search.point or not mean.solution.converged:
            return replace(found, mean=mean, status=search.status), curvature
        found = alternation.run(found.params, mean)
    return replace(found, mean=mean, status=Status.STALLED), curvature


def _shape_shares(given: Solution) -> Array | None:
    """Each row's share of the error of the shape's coefficients, if there are any."""
    if not given.problem.sizes[SHAPE]:
        return None
    rows = given.problem.rows.in_memory()
    return rows.counts[:, None] * shape_errors(given).shares(rows)


def _variance_root(problem: Problem, given: Solution, mode: Mode, curvature: Curvature) -> Array:
    """A root of the covariance of the shape's coefficients and of Λ, for degrees of freedom.

    The shape's is that of normal errors, as in a GLM's F test: heavy tails widen the numerator of a
    t statistic along with its denominator. The `curvature` is at a known shape, and along each axis
    of the shape Λ follows by a Newton step.
    """
    size, cheap = len(mode.theta), cheapened(mode)
    filled = problem.with_responses(mode.marginal.problem.rows.head.y)  # with any stand-ins
    shape, root = problem.parts[SHAPE], curvature.root
    columns = [np.pad(root[size:], [(problem.sizes[SHAPE], 0), (0, 0)])]
    covariance = shape_errors(given).if_normal if problem.sizes[SHAPE] else np.empty((0, 0))
    if not np.isfinite(covariance).all():
        return covariance
    for axis in symmetric_root(covariance).T:
        step = np.r_[np.zeros(size), axis]
        held = filled.holding(SHAPE, (given.params + DIFFERENCE * step)[shape])
        moved = replace(cheap.marginal, problem=held).at(cheap.parameters, cheap.u)
        rise = (np.nan if moved is None else moved.gradient) - cheap.gradient
        columns.append(np.r_[problem.theta(step)[shape], root[size:] @ (rise @ root) / DIFFERENCE])
    return np.column_stack(columns)


def estimate_or_nan(problem: Problem, effects: Effects, start: Array, reml: bool) -> Array | float:
    """The coefficients for other rows."""
    if not positives_determine(problem):
        return np.nan
    none = np.empty((0, problem.sizes[MEAN])), np.empty(0)
    found = Alternation(
        problem,
        _mean_fitter(effects, reml, *none, PENALISED_MAXITER, no_tick),
        is_penalised=True,
        tolerance=SETTLED_IF_DEAR,
        zero_levels=ZeroLevels(effects.terms, problem.rows.head.y),
    ).run(estimate_with_only(problem, np.ones(problem.size, bool)))
    of_mean = final_estimate(replace(found.mean.search, status=found.status))
    return np.r_[of_mean, found.gamma] if np.ndim(of_mean) else np.nan
