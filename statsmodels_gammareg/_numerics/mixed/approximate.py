"""A cheap stand-in for the precision of thousands of crossed effects.

The Schur complement S is dense, but each of its entries between two levels is small beside its
diagonal. So its diagonal blocks give log |H| nearly, and precondition conjugate gradients, which
give H⁻¹·v exactly. The gradient of that log determinant is the usual one, with the inverse of the
blocks for S⁻¹.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..._compat import conjugate_gradients
from ..._typing import Array
from .precision import Blocks, Precision, inverse_roots, products, sums_by_pair

# Relative residuals. A Newton step is corrected by the next, but differences of gradients are not.
_FOR_A_STEP, _FOR_A_GRADIENT = 1e-4, 1e-10


class ApproximatePrecision(Precision):
    """Each level outside the largest grouping is a clump of its own."""

    def _factor_schur(self, blocks: Blocks) -> None:
        pattern, self.clumps, self.shared_roots = self.pattern, [], []
        for j, grouping in enumerate(pattern.groupings[1:], 1):
            taken = products(blocks[0, j].swapaxes(1, 2), self._ratios[0, j])
            own = blocks[j, j] - sums_by_pair(pattern.pairs[0, j].right, taken, grouping.levels)
            self.clumps.append(grouping.positions(np.arange(grouping.levels)) - pattern.inner)
            self.shared_roots.append(inverse_roots(own))
        self._border, self._corner = pattern.border(blocks).T, pattern.corner(blocks)
        self._preconditioner = self.schur_inverse()

    def newton_step(self, gradient: Array) -> Array:
        return self._solve(gradient, lambda rest: self._iterated(rest, _FOR_A_STEP))

    def _solve_schur(self, right: Array) -> Array:
        return self._iterated(right, _FOR_A_GRADIENT)

    def _iterated(self, right: Array, tolerance: float) -> Array:
        def times(v: Array) -> Array:
            return self._corner @ v - self._border @ (self.ratios @ v)

        schur = LinearOperator(self._corner.shape, times, dtype=float)
        solved = [conjugate_gradients(schur, v, self._preconditioner, tolerance) for v in right.T]
        return np.column_stack(solved)
