"""Covariances of the estimate, each returned as a root L with covariance L · L′.

A root keeps the standard errors of predictions accurate on ill-conditioned designs, where
x′Vx cancels.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._typing import Array
from .blocks import cross_product, sum_blocks
from .climb import Solution
from .linalg import cholesky, invert_upper
from .problem import ALL, Problem


def inverse_information_root(solution: Solution, information: str) -> Array:
    """A root of the inverse information of the coefficients; NaN if there is none."""
    problem, theta = solution.problem, solution.theta
    matrix = solution.information.get(information)
    if matrix is None:
        matrix = problem.evaluate(theta, information).information
    factor = cholesky(matrix, safe=True)
    if factor is None and (changed := problem.whitened(theta)) is not None:
        problem, theta = changed
        factor = cholesky(problem.evaluate(theta, information).information)
    if factor is None:
        return np.full((problem.size, problem.size), np.nan)
    return problem.basis @ invert_upper(factor)


def row_scores(problem: Problem, params: Array, block: slice = ALL) -> Array:
    """The score of one observation from each row, in the coefficients."""
    x, z, rows = problem.unconditioned().rows(params, block)
    by_mean, by_shape = rows.scores()
    return np.hstack([x * by_mean[:, None], z * by_shape[:, None]])


def independent_meat(problem: Problem, params: Array, root: Array) -> Array:
    """The sum of outer products of the scores, after whitening them with `root`."""

    def block_sums(block: slice) -> tuple[Array]:
        scores = row_scores(problem, params, block) @ root
        return (cross_product(scores, problem.weigh(np.ones(len(scores)), block), scores),)

    return sum_blocks(problem.n_rows, block_sums)[0]


def cluster_meat(scores: Array, codes: Array) -> Array:
    """The sum of outer products of each cluster's total score."""
    membership = sparse.csr_matrix((np.ones(len(codes)), (codes, np.arange(len(codes)))))
    totals = membership @ scores
    return totals.T @ totals


def serial_meat(scores: Array, maxlags: int, kernel: Callable[[int], Array]) -> Array:
    """The Newey–West sum of the scores' autocovariances."""
    meat = np.zeros((scores.shape[1],) * 2)
    for lag, weight in enumerate(kernel(maxlags)[: len(scores)]):
        product = scores[lag:].T @ scores[: len(scores) - lag]
        meat += weight * (product + product.T if lag else product)
    return meat
