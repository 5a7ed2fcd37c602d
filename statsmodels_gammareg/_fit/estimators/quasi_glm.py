"""The quasi-likelihood estimate of a mean, for statsmodels' GLM."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._design.checks import is_sound
from ..._families.quasi import Quasi
from ..._messages import listing, warn
from ..._numerics.algebra.operations import cross_product, dense
from ..._numerics.algebra.rank import aliased_columns
from ..._numerics.covariance import Covariance, inverse_information
from ..._numerics.likelihood import MEAN, SHAPE
from ..._numerics.link_functions import LinkFunction, LogLink
from ..._numerics.problem import Predictor, Problem
from ..._numerics.resources.threads import serial_blas
from ..._numerics.rows import Rows
from ..._numerics.sandwich import Sandwich
from ..._numerics.solvers.maximize import maximize
from ..._numerics.solvers.newton import local_maximum
from ..._numerics.solvers.solution import Solution, Status
from ..._typing import Array
from ..covariances.robust import MISSPECIFICATION, CovarianceRequest, standard_errors
from ..record import StandardErrors, described
from ..specification import Specification
from .convergence import falling_rows


class QuasiEstimate(NamedTuple):
    """The coefficients, the inverse of X′WX, and the search, whose own ones `lift` maps to them."""

    params: Array
    unscaled_cov: Array
    solution: Solution
    lift: Array


def quasi_problem(rows: Rows, link: LinkFunction) -> Problem:
    """The quasi-likelihood at shape one, of the rows that count."""
    counted = rows if rows.counts.all() else rows[rows.counts > 0]
    return Problem(counted, (Predictor(link), Predictor(LogLink())), Quasi()).fixing(SHAPE, 1.0)


@serial_blas
def fit_quasi(
    rows: Rows, link: LinkFunction, names: list[str], start: Array | None, maxiter: int
) -> QuasiEstimate:
    """As in GLM, collinear columns share their effect in the way that has the least norm."""
    problem = quasi_problem(rows, link)
    design = dense(problem.rows.head.designs[MEAN])
    expansion: Array
    lift: Array
    if is_sound(design, names, "mean", pd.RangeIndex(len(design))):
        expansion = lift = np.eye(len(names))
    else:
        dropped, shares = aliased_columns(design)
        kept = np.delete(np.arange(len(names)), dropped)
        expansion = np.eye(len(names))[kept]
        expansion[:, dropped] = shares.toarray()
        problem, lift = problem.keeping(MEAN, kept), np.linalg.pinv(expansion)
    solution = None
    if start is not None:
        solution = local_maximum(problem, problem.theta(expansion @ start), maxiter, warm=True)
    if solution is None or solution.status is Status.STALLED:
        solution = maximize(problem, maxiter)
    params, root = lift @ solution.params, lift @ inverse_information(solution, "expected").root
    # GLM.fit_constrained asks for no steps, to get results at its own estimate.
    if not solution.converged and (maxiter > 0 or start is None):
        cause = _cause(solution, design * params, names)
        warn(f"The fit did not converge: {cause} The estimates are not valid.", ConvergenceWarning)
    return QuasiEstimate(params, root @ root.T, solution, lift)


@serial_blas
def null_means(rows: Rows, link: LinkFunction) -> Array:
    """The means with an intercept alone, beside the offset; NaN if there is no such fit."""
    solution = maximize(quasi_problem(rows, link).intercept_only(MEAN))
    offset = 0.0 if rows.offsets[MEAN] is None else rows.offsets[MEAN]
    eta = np.full(rows.n_rows, solution.params[0] if solution.converged else np.nan) + offset
    return link.inverse(eta).value


@serial_blas
def robust_errors(
    found: QuasiEstimate, spec: Specification, request: CovarianceRequest
) -> StandardErrors:
    """A sandwich covariance of the coefficients of a GLM, whose rows `spec` has."""
    if request.cov_type in ("HC2", "HC3"):
        errors = _by_leverage(found.solution, request.cov_type)
    else:
        errors = standard_errors(found.solution, spec, request)
    return replace(errors, covariance=Covariance(found.lift @ errors.covariance.root))


def _by_leverage(solution: Solution, cov_type: str) -> StandardErrors:
    """MacKinnon and White (1985): squared scores over 1 − h, or over its square."""
    problem, rows = solution.problem, solution.problem.rows.in_memory()
    x, every = rows.designs[MEAN], slice(None)
    weights = problem.terms(solution.theta).weights("expected")[MEAN, MEAN]
    rest = 1 - weights * inverse_information(solution, "expected").of_rows(x, every, x, every)
    if count := np.count_nonzero(rest < 1e-9):
        raise ValueError(
            f"{cov_type} divides by one less the leverage, which is zero in {count} rows, such as "
            "the only row of a level. Merge such levels, or use 'HC1'."
        )
    sandwich = Sandwich(problem, solution.params, inverse_information(solution, "observed"))
    scores = dense(sandwich.scores(rows))
    meat = cross_product(scores, rows.counts / rest ** (1 if cov_type == "HC2" else 2), scores)
    return described(sandwich.of_whitened(meat), cov_type, MISSPECIFICATION.format(cov_type))


def _cause(solution: Solution, shares: Array, names: list[str]) -> str:
    if (falling := falling_rows(solution)).any():
        sizes = np.abs(shares[falling]).max(axis=0)
        return (
            f"the mean of {falling.sum()} rows falls to zero through "
            f"{listing(np.array(names)[sizes > 0.2 * sizes.max()])}, as "
            "it does in a group that has only zeros. No finite estimate exists: merge that group "
            "with another, or drop it."
        )
    if solution.status is Status.MAXITER:
        return "raise maxiter."
    return "the mean has reached the bound of its link. Use the log link."
