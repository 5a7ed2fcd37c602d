"""The covariance of the shape's coefficients after a REML fit without random terms.

It is the inverse curvature of the Cox–Reid likelihood, ℓ − ½ log |X′WX|. Let h be the leverages, H
the hat matrix of the weighted mean design, and Z the shape's design times the slope of log α. The
expected information is then that of maximum likelihood, less Z′diag(h)Z − ½ Z′(H∘H)Z (Smyth 2002).
For one large shape, that leaves (n − p)/2 in place of n/2.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from ..._numerics.algebra.bordered import square
from ..._numerics.algebra.cross_products import assemble
from ..._numerics.algebra.factorizations import stacked_qr
from ..._numerics.covariance import Covariance, inverse_information
from ..._numerics.likelihood import MEAN, SHAPE
from ..._numerics.problem import Problem
from ..._numerics.rows import Rows
from ..._numerics.solvers.reml import log_det_gradient
from ..._numerics.solvers.solution import Solution
from ..._typing import Array
from ..record import StandardErrors

# The step of a central difference, in standard errors. It leaves an error of about its square.
_STEP = 1e-4
# If the whole correction is below this share of the information, the part of it that takes two
# passes for each coefficient changes no standard error by more than half a percent.
_SMALL_CORRECTION = 0.005


def with_restricted_shape(errors: StandardErrors, solution: Solution) -> StandardErrors:
    """The model-based `errors` of maximum likelihood, corrected for a REML `solution`."""
    problem, covariance = solution.problem.mean_and_shape(), errors.covariance
    if not (solution.converged and problem.sizes[SHAPE] and covariance.is_finite):
        return errors
    shape, params = problem.parts[SHAPE], solution.params[: problem.size]
    # Along the columns of this root, the information that maximum likelihood has is the identity.
    root = stacked_qr([covariance.root_at(shape).T], problem.sizes[SHAPE]).T
    is_expected = errors.details["information"] == "expected"
    of_mean = covariance if is_expected else inverse_information(solution, "expected")
    products = _leverage_products(problem, params, of_mean)
    by_slope, by_link_curvature = (root.T @ product @ root / 2 for product in products)
    # The Hessian of ½ log |X′WX| is ½ Z′(diag(h) − H∘H)Z, plus a term in the link's curvature. As
    # the rows of H∘H add up to h, the first part vanishes if all rows share one shape.
    hessian = by_link_curvature
    if not problem.has_one_shape and np.linalg.norm(by_slope, 2) > _SMALL_CORRECTION:
        hessian = _log_det_hessian(problem, params, root)
    # The observed information at the REML estimate already lacks what the mean's fit has used.
    change = -(by_slope + hessian - by_link_curvature) if is_expected else hessian
    values, vectors = np.linalg.eigh(np.eye(len(root)) + change)
    widening = (vectors / np.sqrt(np.where(values > 0, values, np.nan))) @ vectors.T
    of_shape = linalg.solve_triangular(root.T, (root @ widening).T, check_finite=False).T
    others = len(solution.params) - shape.stop
    blocks = [sparse.identity(shape.start), of_shape, sparse.identity(others)]
    description = f"{errors.details['description']} The shape's are those of the REML likelihood."
    return replace(
        errors,
        covariance=covariance.mapped(sparse.csr_array(sparse.block_diag(blocks))),
        details={**errors.details, "description": description},
    )


def _leverage_products(problem: Problem, params: Array, covariance: Covariance) -> list[Array]:
    """Σ h·zz′ over the rows, times the squared slope of log α, and times its curvature."""
    problem, mean = problem.unconditioned(), problem.parts[MEAN]

    def block_sums(block: Rows) -> list[Array]:
        terms, (x, z) = problem.terms(params, block), block.designs
        weights = block.weigh(terms.weights("expected")[MEAN, MEAN])
        leverages = weights * covariance.of_rows(x, mean, x, mean)
        _, slope, curvature = terms.inverse_links[SHAPE]
        return [square(assemble([z], {(0, 0): leverages * v})) for v in (slope**2, curvature)]

    return problem.rows.sum(block_sums)


def _log_det_hessian(problem: Problem, params: Array, root: Array) -> Array:
    """The second derivatives of ½ log |X′WX| along the columns of `root`, with the mean held."""
    shape = problem.parts[SHAPE]

    def gradient(step: Array) -> Array:
        moved = params + np.pad(step, (shape.start, 0))
        covariance = inverse_information(Solution.given(problem, moved), "expected")
        return log_det_gradient(problem.unconditioned(), moved, covariance)[shape] @ root

    differences = np.array([gradient(_STEP * axis) - gradient(-_STEP * axis) for axis in root.T])
    return (differences + differences.T) / (4 * _STEP)
