"""The uncertainty of a shape from Pearson's equation, which depends on moments that no model gives.

Let U and u be the scores of the mean and of the shape, and V and J⁻¹ the inverses of their observed
informations. Then β̂ − β ≈ V·U. The residuals move with β̂, so γ̂ − γ ≈ J⁻¹(u + B(β̂ − β)), where B is
the derivative of u in β. Unlike that of U in γ, it does not average to zero.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..._caching import cached_property
from ..._typing import Array
from ..algebra.factorizations import symmetric_root
from ..algebra.operations import cross_product
from ..covariance import Covariance
from ..likelihood import MEAN, SHAPE
from ..problem import Problem
from ..rows import Rows


class ShapeErrors:
    """At an estimate, given the block-diagonal `bread` that has V and J⁻¹."""

    def __init__(self, problem: Problem, params: Array, bread: Covariance) -> None:
        self._problem, self._params, self._bread = problem.unconditioned(), params, bread
        self._shape = np.arange(problem.size)[problem.parts[SHAPE]]
        root = bread.root_at(self._shape)
        self.if_normal = root @ root.T  # J⁻¹, which is the covariance of γ̂ under normal errors
        # J⁻¹B: how the shape's coefficients move with the mean's.
        self._through_mean = self.if_normal @ self._derivative()

    def _derivative(self) -> Array:
        """B. In log μ, the derivative of ½(1 − a(r − 1)²) is a·r(r − 1)."""
        problem, params = self._problem, self._params

        def block_sums(block: Rows) -> tuple[Array]:
            terms = problem.terms(params, block)
            mean, shape = terms.inverse_links
            weights = shape.score(mean.score(terms.a * terms.ratio * (terms.ratio - 1)))
            return (cross_product(block.designs[SHAPE], block.weigh(weights), block.designs[MEAN]),)

        return problem.rows.sum(block_sums)[0]

    @cached_property
    def by_mean_score(self) -> Array:
        """(J⁻¹B·V)′: how the shape's coefficients move with the mean's score."""
        padded = np.pad(self._through_mean.T, [(0, len(self._shape)), (0, 0)])
        return self._bread.times(padded)[self._problem.parts[MEAN]]

    def of_sandwich(self, sandwich: Covariance) -> Covariance:
        """The covariance of the estimate, from that of V·U and J⁻¹u."""
        of_mean, of_shape = (sparse.identity(size) for size in self._problem.sizes)
        return sandwich.mapped(sparse.bmat([[of_mean, None], [self._through_mean, of_shape]]))

    def beside(self, of_mean: Covariance, is_linked: bool = True) -> Covariance:
        """The joint covariance that keeps the mean's as it is, and has a sandwich for the shape's.

        If `is_linked`, the mean's is the inverse of its information. The shape then has the
        covariance K·V with it, K being that with the mean's score.
        """
        own, slopes = self._moments()
        slopes = slopes if is_linked else 0 * slopes
        explained = slopes @ of_mean.times(slopes.T)
        if not np.isfinite(own + explained).all():
            return Covariance(np.full((len(self._params), of_mean.root.shape[1]), np.nan))
        # A sample's K can imply a squared correlation above one, beside the model's V.
        excess = np.linalg.eigvals(np.linalg.pinv(own, hermitian=True) @ explained).real.max(
            initial=1
        )
        lift = sparse.vstack([sparse.identity(slopes.shape[1]), slopes / np.sqrt(excess)])
        rest = symmetric_root(own - explained / excess)
        return of_mean.mapped(lift).plus(np.pad(rest, [(slopes.shape[1], 0), (0, 0)]))

    def shares(self, block: Rows) -> Array:
        """The share of γ̂ − γ that one observation from each row has."""
        x, z = block.designs
        of_mean, of_shape = self._problem.terms(self._params, block).scores()
        return (z @ self.if_normal) * of_shape[:, None] + (x @ self.by_mean_score) * of_mean[
            :, None
        ]

    def _moments(self) -> list[Array]:
        """The sums of products of those shares: with themselves, and with the rows' U."""

        def block_sums(block: Rows) -> tuple[Array, Array]:
            shares, of_mean = (
                self.shares(block),
                self._problem.terms(self._params, block).scores()[MEAN],
            )
            own = cross_product(shares, block.freq_weights, shares)
            return own, cross_product(shares, block.weigh(of_mean), block.designs[MEAN])

        return self._problem.rows.sum(block_sums)
