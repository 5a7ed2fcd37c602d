"""Quasi-likelihood with penalised terms: the usual fit at a known shape, in alternation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...._messages import Tick, warn
from ...._numerics.likelihood import MEAN
from ...._numerics.pearson.alternation import SETTLED_IF_DEAR, Alternation, M
from ...._numerics.pearson.fitted_mean import GroupEffects, SmoothMean
from ...._numerics.problem import Problem
from ...._numerics.resources.threads import serial_blas
from ...._numerics.smoothing.criterion import penalised
from ...._numerics.smoothing.selection import Selection
from ...._numerics.solvers.constraints import Reduction
from ...._typing import Array
from ...covariances.robust import CovarianceRequest
from ...record import Fit, described
from ...specification import Specification
from ..identifiability import undetermined_variances, with_undetermined
from ..likelihood import recorded
from ..smooths import BAYESIAN, penalty_diagonals, with_smoothing
from .plain import estimate_with_only, plain_errors, with_shape_errors
from .zeros import refuse_zero_cells, zero_level_notes, zero_levels_of


def unpenalised_start(spec: Specification, reduction: Reduction, sp: Array) -> Array:
    """The fit without the penalised terms, whose residuals hold all that those could absorb.

    From a larger shape, a group can absorb one huge response and the alternation settles there.
    """
    free = ~np.concatenate([part.penalised for part in spec.layout.parts])
    unreached = (sp != 0) @ penalty_diagonals(spec.layout) == 0
    refuse_zero_cells(spec, reduction.problem.with_only(unreached[reduction.free]))
    return estimate_with_only(reduction.problem, free[reduction.free])


def alternation(
    spec: Specification, problem: Problem, fit_mean: Callable[[Problem, M | None], M]
) -> Alternation[M]:
    layout = spec.layout
    smooths = [layout.smooths[name].at for name in layout.groups if name in layout.smooths]

    def group_effects(mean: M) -> GroupEffects:
        # A smooth's effects have the variance 1/sp.
        own = [(mean.params[at, None], 1 / mean.penalty[at[:1], None]) for at in smooths]
        return mean.group_effects() + own

    return Alternation(
        problem,
        fit_mean,
        is_penalised=True,
        tolerance=SETTLED_IF_DEAR,
        zero_levels=zero_levels_of(spec),
        group_effects=group_effects,
    )


def with_warnings(fit: Fit) -> Fit:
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
        start = unpenalised_start(spec, Reduction(spec.problem, None), sp)
        found = alternation(spec, spec.problem, fit_mean).run(start)
    solution = found.solution(with_mean_penalty(spec.problem, found.mean.penalty))
    errors = with_shape_errors(described(found.mean.covariance, "Bayesian", BAYESIAN), solution)
    fit = recorded(spec, solution, errors, "laml")
    if request.cov_type != "nonrobust":
        if solution.problem.is_at_hand:  # The scores balance only with any stand-ins for zeros.
            y = found.mean.solution.problem.rows.head.y
            solution = replace(solution, problem=solution.problem.with_responses(y))
        errors = plain_errors(solution, spec, request)
    fit = with_smoothing(fit, found.mean.point, sp, errors, unconditional)
    return with_warnings(with_undetermined(fit, undetermined))


def with_mean_penalty(problem: Problem, of_mean: Array) -> Problem:
    return penalised(problem, np.pad(of_mean, (0, problem.size - len(of_mean))))
