"""The information about the coefficients that is left once the effects have taken their share.

With C = A′WX, the effects move against the coefficients by M = H⁻¹C. So the coefficients reach the
predictors through X − A·M, and their information is K = X′WX − C′M.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._caching import cached_property
from ..._typing import Array
from ..algebra.bordered import square
from ..algebra.cross_products import assemble
from ..algebra.factorizations import inverse_root
from ..algebra.operations import Matrix, sparse_product
from ..likelihood import MEAN
from .conditional import Derivatives
from .laplace import Marginal, Mode
from .precision import Precision


@dataclass(frozen=True)
class Elimination:
    """Of the coefficients of the first `n_parts` predictors. `loadings` and W are by row."""

    marginal: Marginal
    loadings: list[Array]
    derivatives: Derivatives
    precision: Precision
    n_parts: int

    @classmethod
    def expected(cls, mode: Mode) -> Elimination:
        """Of all coefficients, by the expected information."""
        (rows, loadings, added), marginal = mode.on_rows, mode.marginal
        found = marginal.precision(mode.conditional.effects, mode.loadings, mode.expected)
        kind = marginal.problem.family.fisher
        by_row = mode.expected if rows is mode.conditional else rows.derivatives(added, kind)
        return cls(marginal, loadings, by_row, found or mode.precision, len(added))

    @cached_property
    def designs(self) -> list[Matrix]:
        problem = self.marginal.problem
        return problem.working(problem.rows.in_memory())[: self.n_parts]

    @cached_property
    def _shared(self) -> Array:
        """C."""
        effects, blocks = self.marginal.effects, []
        for k, x in enumerate(self.designs):
            weights = {j: self.derivatives.weight(j, k) for j in effects.predictors}
            if any(map(np.ndim, weights.values())):
                blocks.append(sparse_product(effects.weighted(self.loadings, weights).T, x))
            else:
                blocks.append(np.zeros((effects.size, x.shape[1])))
        return np.hstack(blocks)

    @cached_property
    def absorbed(self) -> Array:
        """M."""
        return self.precision.solve(self._shared) if self._shared.size else self._shared

    @cached_property
    def information(self) -> Array:
        """K."""
        weights = {
            pair: w for pair, w in self.derivatives.weights.items() if max(pair) < self.n_parts
        }
        return square(assemble(self.designs, weights)) - self._shared.T @ self.absorbed

    @property
    def penalised(self) -> Array:
        """K with the penalty of the smooths."""
        return self.information + np.diag(self.marginal.penalty[: len(self.information)])

    @cached_property
    def root(self) -> Array:
        """A root of the inverse of that."""
        return inverse_root(self.penalised)

    def along(self, step: Array) -> tuple[Array, Array]:
        """How a `step` in the coefficients moves u, and the predictors with it."""
        parts, of_effects = self.marginal.problem.parts, self.absorbed @ -step
        of_predictors = self.marginal.effects.times(self.loadings, of_effects, len(parts))
        for k, x in enumerate(self.designs):
            of_predictors[k] += x @ step[parts[k]]
        return of_effects, of_predictors

    def axes(self) -> Iterator[tuple[Array, Array]]:
        """Those moves along each column of the `root`."""
        return map(self.along, self.root.T)

    def mean_variances(self, mode: Mode) -> Array:
        """The variance of each row's fitted predictor of the mean.

        Given the coefficients it is A·H⁻¹·A′, and they add their own covariance.
        """
        # The plain mode's, since a joint one would add the coefficients' share too.
        variances = Mode.covariances(mode, self.precision)[1][MEAN, MEAN]
        if mode.conditional.effects is not self.marginal.effects:
            variances = variances[self.marginal.effects.cells]
        for _, of_predictors in self.axes():
            variances += of_predictors[MEAN] ** 2
        return variances
