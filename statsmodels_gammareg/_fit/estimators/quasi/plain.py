"""The quasi-likelihood fit of ordinary terms, and the standard errors of any quasi fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from ...._features import Feature
from ...._messages import Tick, no_tick
from ...._numerics.algebra.rank import has_full_rank
from ...._numerics.covariance import Covariance, inverse_information
from ...._numerics.likelihood import MEAN, SHAPE
from ...._numerics.pearson.alternation import SETTLED_IF_DEAR, SETTLED_SHAPE, Agreement, Alternation
from ...._numerics.pearson.errors import ShapeErrors
from ...._numerics.pearson.fitted_mean import FittedMean
from ...._numerics.problem import Penalty, Problem
from ...._numerics.resources.threads import serial_blas
from ...._numerics.solvers.constraints import Constraints, Reduction
from ...._numerics.solvers.maximize import is_large, maximize, refit
from ...._numerics.solvers.solution import Solution, Status
from ...._typing import Array
from ...covariances.robust import CovarianceRequest, standard_errors
from ...record import Fit, StandardErrors
from ...specification import Specification
from ..likelihood import recorded
from ..optimizers import solve
from .zeros import refuse_zero_cells


def alternate(
    problem: Problem, first: Callable[[Problem], Solution] = maximize
) -> Agreement[FittedMean]:
    """Solve both equations. `first` fits the mean at the first shape."""

    def fit_mean(held: Problem, last: FittedMean | None) -> FittedMean:
        return FittedMean(first(held) if last is None else refit(held, last.params))

    with np.errstate(all="ignore"):
        tolerance = SETTLED_IF_DEAR if is_large(problem) else SETTLED_SHAPE
        return Alternation(problem, fit_mean, tolerance=tolerance).run()


def estimate_with_only(problem: Problem, free: Array) -> Array:
    """The estimate with all but the `free` coefficients at zero."""
    params = np.zeros(problem.size)
    params[free] = alternate(problem.with_only(free)).params
    return params


@serial_blas
def fit_free(
    spec: Specification,
    request: CovarianceRequest,
    start: Array | None = None,
    method: str = "irls",
    maxiter: int | None = None,
    reml: bool = False,
    options: Mapping[str, object] | None = None,
    tick: Tick = no_tick,
) -> Fit:
    """The arguments are those of `fit_likelihood`. The table of features has refused `reml`."""
    problem = spec.problem
    refuse_zero_cells(spec, problem)
    of_mean = None if start is None else start[problem.parts[MEAN]]
    steering = method, maxiter, options or {}, tick
    solution = alternate(problem, lambda held: solve(held, of_mean, *steering)).solution(problem)
    return recorded(spec, solution, plain_errors(solution, spec, request), method)


@serial_blas
def fit_constrained(
    spec: Specification,
    constraints: Constraints,
    request: CovarianceRequest,
    start: Array | None,
    maxiter: int,
    tick: Tick,
) -> Fit:
    """The same under constraints, each of which is within one predictor."""
    reduction, problem = Reduction(spec.problem, constraints), spec.problem
    if len(reduction.ties.values):
        spec.require(Feature.TIES)
    refuse_zero_cells(spec, reduced := reduction.problem)
    of_mean = None if start is None else start[reduction.free][reduced.parts[MEAN]]
    found = alternate(reduced, lambda held: solve(held, of_mean, "irls", maxiter, {}, tick))
    params = reduction.all_params(found.params)
    solution = Solution(problem, problem.theta(params), np.nan, found.status, found.iterations)
    inverse = partial(reduction.inverse_information, params)
    errors = plain_errors(solution, spec, request, inverse, reduced.sizes[MEAN])
    return replace(recorded(spec, solution, errors, "irls"), params=params, constraints=constraints)


def positives_determine(problem: Problem) -> bool:
    """Whether the positive responses determine the mean, and all rows the shape."""
    rows = problem.rows.head
    designs = rows.designs[MEAN][rows.y > 0], rows.designs[SHAPE]
    return problem.penalty is not None or all(map(has_full_rank, designs))


def estimate_or_nan(problem: Problem, start: Array, reml: bool) -> Array | float:
    """The estimate from some of the rows, which may no longer determine it."""
    if not positives_determine(problem):
        return np.nan
    mean, penalty = problem.parts[MEAN], problem.penalty

    def fit_mean(held: Problem, last: FittedMean | None) -> FittedMean:
        own = None if penalty is None else Penalty(penalty.root[mean], penalty.centre[mean])
        return FittedMean(refit(replace(held, penalty=own), start[mean]))

    with np.errstate(all="ignore"):
        free = replace(problem, penalty=None)
        found = Alternation(free, fit_mean, is_penalised=penalty is not None).run(start)
    return found.params if found.status is Status.CONVERGED else np.nan


def plain_errors(
    solution: Solution,
    spec: Specification,
    request: CovarianceRequest,
    inverse: Callable[[str], Covariance] | None = None,
    free: int | None = None,
) -> StandardErrors:
    """A GLM's errors for the mean, and a sandwich for the shape.

    Under constraints, `inverse` gives the inverse of either information, and `free` counts the
    mean's free coefficients.
    """
    problem, inverse = solution.problem, cache(inverse or partial(inverse_information, solution))
    # As in a GLM, small-sample factors count the coefficients of the mean alone.
    uncounted = problem.size - (problem.sizes[MEAN] if free is None else free)
    errors = standard_errors(solution, spec, request, inverse, uncounted)
    if not problem.sizes[SHAPE]:
        return errors
    if request.cov_type != "nonrobust":
        with np.errstate(all="ignore"):
            of_shape = ShapeErrors(problem, solution.params, inverse("observed"))
        return replace(errors, covariance=of_shape.of_sandwich(errors.covariance))
    of_mean = errors.covariance.mapped(sparse.eye(problem.sizes[MEAN], problem.size))
    return with_shape_errors(replace(errors, covariance=of_mean), solution, inverse)


def shape_errors(
    solution: Solution, inverse: Callable[[str], Covariance] | None = None
) -> ShapeErrors:
    inverse = inverse or partial(inverse_information, solution)
    # With effects held, the observed information need not be definite under every link.
    bread = observed if (observed := inverse("observed")).is_finite else inverse("expected")
    return ShapeErrors(solution.problem, solution.params, bread)


def with_shape_errors(
    of_mean: StandardErrors,
    solution: Solution,
    inverse: Callable[[str], Covariance] | None = None,
    is_linked: bool = True,
) -> StandardErrors:
    """The mean's errors under the model, with a sandwich for the shape."""
    if not solution.problem.sizes[SHAPE]:
        return of_mean
    with np.errstate(all="ignore"):
        covariance = shape_errors(solution, inverse).beside(of_mean.covariance, is_linked)
    description = f"{of_mean.details['description']} Those of the shape are a sandwich's."
    details = {**of_mean.details, "description": description}
    return replace(of_mean, covariance=covariance, details=details)
