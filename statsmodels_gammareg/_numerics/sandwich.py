"""Sandwich covariances, from sums of products of the rows' scores."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from .._typing import Array
from .algebra.bordered import Symmetric, assemble, plus_diagonal, square
from .algebra.factorizations import symmetric_root
from .algebra.operations import as_coded, cross_product, dense
from .covariance import Covariance, LowRankCovariance
from .problem import Problem
from .rows import Rows

# The scores of the rows. They are whitened by the bread if the design is dense, and otherwise
# sparse.
Scores: TypeAlias = Array | sparse.csr_array

TOO_MANY_LEVELS = (
    "With a factor of thousands of levels, the robust covariances are 'HC0', 'HC1' and one-way "
    "'cluster'. Use one of those."
)


def row_scores(problem: Problem, theta: Array, block: Rows) -> Scores:
    """The score of one observation from each row, in the problem's working coordinates."""
    pairs = zip(problem.working(block), problem.terms(theta, block).scores(), strict=True)
    if problem.is_coded:
        blocks = [as_coded(x).as_sparse().multiply(s[:, None]) for x, s in pairs]
        return sparse.csr_array(sparse.hstack(blocks))
    return np.hstack([dense(x) * s[:, None] for x, s in pairs])


class Sandwich:
    """The covariance bread · meat · bread, where the meat is a sum of products of `scores`.

    Any penalty matrix is added to the meat, so that intervals still allow for the smoothing bias.
    """

    def __init__(self, problem: Problem, params: Array, bread: Covariance, held: int = 0) -> None:
        self._held = held  # the number of constraints
        self.problem, self.theta, self.bread = problem, problem.theta(params), bread
        self._penalty = problem.penalty.root**2 if problem.penalty else np.zeros(problem.size)
        self._root = problem.theta(bread.root.T).T

    def correction(self, clusters: int | None = None) -> float:
        """The usual small-sample factor, for independent rows or for this number of clusters."""
        nobs, size = self.problem.nobs, np.count_nonzero(self._penalty == 0) - self._held
        if nobs <= size or clusters == 1:
            raise ValueError(
                "A small-sample correction needs more rows than coefficients, and several "
                "clusters. Use 'HC0'."
            )
        factor = 1.0 if clusters is None else clusters / (clusters - 1) * (1 - 1 / nobs)
        return factor * nobs / (nobs - size)

    def scores(self, block: Rows) -> Scores:
        scores = row_scores(self.problem, self.theta, block)
        return scores if self.problem.is_coded else scores @ self._root

    def independent_meat(self) -> Symmetric:
        """The sum of the outer products of the rows' scores."""
        problem = self.problem

        def block_sums(block: Rows) -> tuple[Symmetric]:
            if not problem.is_coded:
                scores = dense(self.scores(block))
                weights = None if block.freq_weights is None else block.weigh_variances(np.ones(1))
                return (cross_product(scores, weights, scores),)
            by_part = enumerate(problem.terms(self.theta, block).scores())
            pairs = itertools.combinations_with_replacement(by_part, 2)
            products = {(i, j): block.weigh_variances(s * t) for (i, s), (j, t) in pairs}
            return (assemble(problem.working(block), products),)

        return problem.rows.sum(block_sums)[0]

    def whitened(self, meat: Symmetric | sparse.csr_array) -> Array:
        """The meat in coordinates where the bread is the identity."""
        if isinstance(self.bread, LowRankCovariance):
            raise ValueError(TOO_MANY_LEVELS)
        return self._root.T @ (meat @ self._root) if self.problem.is_coded else square(meat)

    def around(self, meat: Symmetric) -> Covariance:
        """The covariance for a meat that has the pattern of the information."""
        if not isinstance(self.bread, LowRankCovariance):
            return self.of_whitened(self.whitened(meat))
        meat = plus_diagonal(meat, self._penalty)
        own = sparse.csr_array(sparse.diags(np.sqrt(meat.diagonal())))
        return self._low_rank(meat @ self._root, own)

    def around_totals(self, totals: Scores) -> Covariance:
        """The covariance for the meat totals′ · totals."""
        if not isinstance(self.bread, LowRankCovariance):
            return self.of_whitened(self.whitened(totals.T @ totals))
        if self._penalty.any():
            totals = sparse.csr_array(sparse.vstack([totals, sparse.diags(np.sqrt(self._penalty))]))
        return self._low_rank(totals.T @ (totals @ self._root), sparse.csr_array(totals.T))

    def of_whitened(self, meat: Array) -> Covariance:
        root = self.bread.root
        return Covariance(root @ symmetric_root(meat + (root.T * self._penalty) @ root))

    def _low_rank(self, meat_root: Array, own: sparse.csr_array) -> Covariance:
        assert isinstance(self.bread, LowRankCovariance)
        return self.bread.around(meat_root, self._root.T @ meat_root, own)


def cluster_totals(scores: Scores, codes: Array, counts: Array) -> Scores:
    """Each cluster's total score."""
    return sparse.csr_array((counts, (codes, np.arange(len(codes))))) @ scores


def serial_meat(
    scores: Scores, maxlags: int, kernel: Callable[[int], Array], series: Array | None
) -> Scores:
    """The Newey–West sum of the scores' autocovariances, within each of the `series`."""
    count, weights = scores.shape[0], kernel(maxlags)
    meat = weights[0] * (scores.T @ scores)
    for lag, weight in enumerate(weights[1:count], 1):
        later = np.arange(lag, count)
        later = later if series is None else later[series[later] == series[later - lag]]
        product = scores[later, :].T @ scores[later - lag, :]
        meat = meat + weight * (product + product.T)
    return meat
