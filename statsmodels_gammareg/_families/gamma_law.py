"""The law of a positive response whose mean and shape are known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from .._numerics.gamma_functions import half_deviance, shape_terms
from .._numerics.limits import Limits
from .._numerics.quadrature.mixture_quantiles import mixture_quantile
from .._typing import Array, Frozen, Seed
from .gamma_residuals import RESIDUALS, of_mean_and_shape
from .seen_law import SeenLaw, seen_log_density


class GammaLaw(NamedTuple):
    """A gamma law for each row, with shape `a`."""

    mean: Array
    a: Array

    def cdf(self, y: Array) -> Array:
        return special.gammainc(self.a, y * self.a / self.mean)

    def sf(self, y: Array) -> Array:
        return special.gammaincc(self.a, y * self.a / self.mean)

    @property
    def variance(self) -> Array:
        return self.mean**2 / self.a

    def log_density(self, y: Array, limits: Limits | None = None) -> Array:
        if limits is not None:
            exact = self.log_density(np.where(limits.is_censored, 1.0, y))
            return seen_log_density(exact, *self, limits)
        return shape_terms(self.a).norm - self.a * half_deviance(y, self.mean)[1] - np.log(y)

    def frozen(self) -> Frozen:
        return stats.gamma(self.a, scale=self.mean / self.a)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...] | None = None) -> Array:
        # At a tiny shape a draw can underflow, and would then pass for a zero.
        return np.maximum(rng.standard_gamma(self.a, size), 1e-290) * (self.mean / self.a)

    def seen_within(self, limits: Limits) -> SeenLaw:
        return SeenLaw(*self, limits)

    def residuals(self, y: Array, kind: str, rng: Seed = None) -> Array:
        return RESIDUALS[kind](y, self.mean, self.a)

    def residuals_by_predictor(self, y: Array) -> list[Array]:
        return of_mean_and_shape(self.residuals(y, "quantile"))

    def pooled_quantile(self, probability: Array, weights: Array) -> Array:
        is_known = np.isfinite(self.mean + self.a + weights).all(axis=0)
        found, rows = np.where(is_known, 0.0, np.nan), is_known & (probability > 0)
        log_means, shapes, weights = (v.T[rows] for v in (np.log(self.mean), self.a, weights))
        found[rows] = mixture_quantile(probability[rows], log_means, shapes, weights)
        return found

    def crps(self, y: Array) -> Array:
        """Scheuerer and Möller's (2015) form, in which P(a + 1, x) = P(a, x) − xᵃe⁻ˣ/Γ(a + 1)."""
        mean, a = self
        ratio, deviance = half_deviance(y, mean)
        density = np.where(y > 0, np.exp(shape_terms(a).norm - a * np.abs(deviance)), 0.0)
        spread = special.poch(a, 0.5) / np.sqrt(np.pi)
        below = special.gammainc(a, a * ratio)
        return (y - mean) * (2 * below - 1) + mean * (2 * density - spread) / a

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
