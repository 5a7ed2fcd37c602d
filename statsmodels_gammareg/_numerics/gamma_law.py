"""The law of a positive response whose mean and shape are known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array
from . import residuals


class GammaLaw(NamedTuple):
    """A gamma law for each row, with shape `a`."""

    mean: Array
    a: Array

    def cdf(self, y: Array) -> Array:
        return special.gammainc(self.a, y * self.a / self.mean)

    def sf(self, y: Array) -> Array:
        return special.gammaincc(self.a, y * self.a / self.mean)

    def log_density(self, y: Array) -> Array:
        return residuals.log_density(y, self.mean, self.a)

    def crps(self, y: Array, zero: Array | float) -> Array:
        """The ranked probability score, where the response is zero with chance `zero`."""
        return residuals.crps(y, self.mean, self.a, zero)

    def limited_mean(self, amount: Array) -> Array:
        """E min(y, amount)."""
        return self._losses_below(amount) + self._paid_in_full(amount)

    def layer(self, low: Array, high: Array) -> Array:
        """E[min(y, high) − min(y, low)], taken from the nearer tail so that nothing cancels."""
        below, above = self._losses_below, self._losses_above
        at_low, at_high = self._paid_in_full(low), self._paid_in_full(high)
        from_below = (below(high) + at_high) - (below(low) + at_low)
        from_above = (above(low) - at_low) - (above(high) - at_high)
        return np.maximum(np.where(high < self.mean, from_below, from_above), 0.0)

    def _losses_below(self, amount: Array) -> Array:
        """E[y; y < amount]. Weighted by y, a gamma density is that of shape a + 1."""
        return self.mean * special.gammainc(self.a + 1, amount * self.a / self.mean)

    def _losses_above(self, amount: Array) -> Array:
        return self.mean * special.gammaincc(self.a + 1, amount * self.a / self.mean)

    def _paid_in_full(self, amount: Array) -> Array:
        return np.where(np.isinf(amount), 0.0, amount) * self.sf(amount)
