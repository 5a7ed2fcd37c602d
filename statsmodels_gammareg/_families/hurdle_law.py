"""The law of a response that is zero, or else drawn from another law."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._numerics.limits import Limits
from .._typing import Array, Seed
from .gamma_residuals import uniform_draws
from .hurdle_distribution import HurdleDistribution
from .interface import KnownLaw, Law, Residuals


@dataclass(frozen=True)
class HurdleLaw:
    """`zero` and `positive` add up to one, but each keeps its own digits when it is small."""

    zero: Array
    positive: Array
    inner: Law

    def log_density(self, y: Array, limits: Limits | None = None) -> Array:
        inner = self.inner.log_density(np.where(y == 0, 1.0, y), limits)
        return np.where(y == 0, np.log(self.zero), np.log(self.positive) + inner)

    def layer(self, low: Array, high: Array) -> Array:
        return self.positive * self.inner.layer(low, high)

    def crps(self, y: Array) -> Array:
        """With X from the inner law, E|Y − y| = πy + (1 − π)E|X − y|, and

        ½ E|Y − Y′| = π(1 − π)E X + (1 − π)²·½ E|X − X′|. The inner score at 0 is E X − ½ E|X − X′|.
        """
        inner = self.inner.crps(y) - self.zero * self.inner.crps(np.zeros(len(y)))
        return self.zero * y + self.positive * inner

    def frozen(self) -> HurdleDistribution:
        return HurdleDistribution(self.zero, self.inner.frozen())


@dataclass(frozen=True)
class HurdleResiduals:
    """Those of zeros, and of positive values that `inner` measures."""

    zero: Array
    positive: Array
    inner: Residuals

    @property
    def mean(self) -> Array:
        return self.positive * self.inner.mean

    @property
    def variance(self) -> Array:
        return self.positive * (self.inner.variance + self.zero * self.inner.mean**2)

    def residuals(self, y: Array, kind: str, rng: Seed = None) -> Array:
        positive = np.where(y > 0, y, np.nan)
        if kind in ("response", "pearson"):
            # The inner residual knows what a censored row stands for.
            gap = self.inner.residuals(positive, "response") + self.zero * self.inner.mean
            gap = np.where(y == 0, -self.mean, gap)
            return gap if kind == "response" else gap / np.sqrt(self.variance)
        inner = self.inner.residuals(positive, kind, rng)
        if kind != "quantile":
            return inner
        # Each tail is taken from its own end, so that neither is lost to rounding.
        lower = self.zero + self.positive * special.ndtr(inner)
        log_upper = np.log(self.positive) + special.log_ndtr(-inner)
        of_positive = np.where(lower < 0.5, special.ndtri(lower), -special.ndtri_exp(log_upper))
        return np.where(y == 0, special.ndtri(self.zero * uniform_draws(rng, len(y))), of_positive)

    def residuals_by_predictor(self, y: Array) -> list[Array]:
        inner = self.inner.residuals_by_predictor(np.where(y > 0, y, np.nan))
        return [*inner, np.where(y == 0, self.positive, -self.zero)]


@dataclass(frozen=True)
class KnownHurdleLaw(HurdleLaw, HurdleResiduals):
    """A hurdle's law with known parameters."""

    inner: KnownLaw

    def draw(self, rng: np.random.Generator, size: tuple[int, ...] | None = None) -> Array:
        values = self.inner.draw(rng, size)
        # Unlike a comparison, the step function keeps the NaN of a row without a law.
        return values * np.heaviside(self.positive - rng.random(values.shape), 0.0)

    def seen_within(self, limits: Limits) -> HurdleResiduals:
        return HurdleResiduals(self.zero, self.positive, self.inner.seen_within(limits))

    def pooled_quantile(self, probability: Array, weights: Array) -> Array:
        """A positive value comes from a draw in proportion to that draw's chance of one."""
        shares = weights * self.positive
        positive = shares.sum(axis=0)
        return self.inner.pooled_quantile(1 - (1 - probability) / positive, shares / positive)
