"""Quasi-likelihood with smooth or random terms: the usual fit at a known shape, in alternation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...._messages import Tick, warn
from ...._numerics.likelihood import MEAN
from ...._numerics.mixed.search import Curvature, confirm_maximum
from ...._numerics.pearson.alternation import SETTLED_IF_DEAR, Agreement, Alternation, M
from ...._numerics.pearson.fitted_mean import GroupEffects, MixedMean, SmoothMean
from ...._numerics.problem import Problem
from ...._numerics.resources.threads import serial_blas
from ...._numerics.smoothing.criterion import penalised
from ...._numerics.smoothing.selection import Selection
from ...._numerics.solvers.solution import Status
from ...._typing import Array
from ...covariances.robust import CovarianceRequest
from ...record import Fit, described
from ...specification import Specification
from ..identifiability import undetermined_variances, with_undetermined
from ..likelihood import recorded
from ..mixed import as_solution, effects_of, marginal_errors, search_marginal, with_random_effects
from ..smooths import BAYESIAN, penalty_diagonals, with_smoothing
from .plain import estimate_with_only, plain_errors, with_shape_errors
from .zeros import refuse_zero_cells, zero_level_notes, zero_levels_of

# Each restart follows a variance that has left zero, which seldom happens twice.
_MOST_RESTARTS = 4


def _start(spec: Specification, sp: Array) -> Array:
    """The fit without the penalised terms, whose residuals hold all that those could absorb.

    From a larger shape, a group can absorb one huge response and the alternation settles there.
    """
    free = ~np.concatenate([part.penalised for part in spec.layout.parts])
    unreached = (sp != 0) @ penalty_diagonals(spec.layout) == 0
    refuse_zero_cells(spec, spec.problem.with_only(unreached))
    return estimate_with_only(spec.problem, free)


def _alternation(spec: Specification, fit_mean: Callable[[Problem, M | None], M]) -> Alternation[M]:
    layout = spec.layout
    smooths = [layout.smooths[name].at for name in layout.groups if name in layout.smooths]

    def group_effects(mean: M) -> GroupEffects:
        # A smooth's effects have the variance 1/sp.
        own = [(mean.params[at, None], 1 / mean.penalty[at[:1], None]) for at in smooths]
        return mean.group_effects() + own

    return Alternation(
        spec.problem,
        fit_mean,
        is_penalised=True,
        tolerance=SETTLED_IF_DEAR,
        zero_levels=zero_levels_of(spec),
        group_effects=group_effects,
    )


def _with_warnings(fit: Fit) -> Fit:
    for note, misleads in zero_level_notes(fit):
        if misleads:
            warn(note)
    return fit


@serial_blas
def fit_smooths(
    spec: Specification,
    request: CovarianceRequest,
    sp: Array,
    unconditional: bool,
    maxiter: int,
    tick: Tick,
) -> Fit:
    """The smoothing parameters that are NaN are chosen."""
    diagonals, free = penalty_diagonals(spec.layout)[:, spec.layout.slices[MEAN]], np.isnan(sp)
    undetermined, fixed = undetermined_variances(spec, sp), sp[~free] @ diagonals[~free]

    def fit_mean(held: Problem, last: SmoothMean | None) -> SmoothMean:
        near = None if last is None else last.point
        point = Selection(held, diagonals[free], fixed, near).run(maxiter, tick)
        return SmoothMean(point.solution, point)

    with np.errstate(all="ignore"):
        found = _alternation(spec, fit_mean).run(_start(spec, sp))
    solution = found.solution(_penalised(spec.problem, found.mean.penalty))
    errors = with_shape_errors(described(found.mean.covariance, "Bayesian", BAYESIAN), solution)
    fit = recorded(spec, solution, errors, "laml")
    if request.cov_type != "nonrobust":
        if solution.problem.is_at_hand:  # The scores balance only with any stand-ins for zeros.
            y = found.mean.solution.problem.rows.head.y
            solution = replace(solution, problem=solution.problem.with_responses(y))
        errors = plain_errors(solution, spec, request)
    fit = with_smoothing(fit, found.mean.point, sp, errors, unconditional)
    return _with_warnings(with_undetermined(fit, undetermined))


def _penalised(problem: Problem, of_mean: Array) -> Problem:
    return penalised(problem, np.pad(of_mean, (0, problem.size - len(of_mean))))


@serial_blas
def fit_mixed(spec: Specification, sp: Array, maxiter: int, tick: Tick) -> Fit:
    """The mean and the variances maximise Laplace's marginal quasi-likelihood."""
    diagonals = penalty_diagonals(spec.layout)[:, spec.layout.slices[MEAN]]
    effects, undetermined = effects_of(spec), undetermined_variances(spec, sp)

    def fit_mean(held: Problem, last: MixedMean | None) -> MixedMean:
        near = None if last is None else (last.search, last.sp)
        search, chosen = search_marginal(held, effects, diagonals, sp, maxiter, tick, near)
        return MixedMean(as_solution(search), search, chosen)

    with np.errstate(all="ignore"):
        found, curvature = _confirmed(_alternation(spec, fit_mean), _start(spec, sp), maxiter, tick)
    mean, mode = found.mean, found.mean.search.point
    # The shape's sandwich takes the effects as known. They, more than the rows' scores, make the
    # mean's coefficients vary, so the two predictors are taken to be independent.
    given = found.solution(_penalised(mean.conditional(spec.problem), mean.penalty))
    errors = with_shape_errors(marginal_errors(mode, curvature), given, is_linked=False)
    fit = recorded(spec, given, errors, "laplace")
    return _with_warnings(with_random_effects(fit, mode, curvature, mean.sp, undetermined))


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
