"""The gamma distribution with a known mean μ and shape a.

This file has its residuals, its censored and truncated form, and its probabilities, scores and
expected payments.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from .._numerics.gamma_functions import TINY, half_deviance, shape_terms
from .._numerics.incomplete_gamma import LogProbability, log_probability, score_covariances
from .._numerics.limits import Limits
from .._numerics.quadrature.mixture_quantiles import mixture_quantile
from .._typing import Array, Frozen, Seed

# --- Residuals ------------------------------------------------------------------------------------

# Beyond this deviance residual, scipy's incomplete gamma function may underflow. For large shapes
# it loses its lower tail from 4.5 on.
ACCURATE_SCORE = 4.0
# The default seed is an unusual one. If it were the seed that simulated the data, the randomised
# residuals would not be uniform.
_SEED = 7_140_923_561


def uniform_draws(rng: Seed, count: int) -> Array:
    """Uniform draws in (0, 1] for randomised quantile residuals (Dunn and Smyth 1996)."""
    return 1 - np.random.default_rng(_SEED if rng is None else rng).random(count)


def mean_and_shape_residuals(residuals: Array) -> list[Array]:
    """Residuals for the mean, and their absolute values, in which a wrong shape shows."""
    return [residuals, np.abs(residuals)]


def _response(y: Array, mean: Array, a: Array) -> Array:
    return y - mean


def _pearson(y: Array, mean: Array, a: Array) -> Array:
    return (y / mean - 1) * np.sqrt(a)


def _deviance(y: Array, mean: Array, a: Array) -> Array:
    return np.sign(y - mean) * np.sqrt(2 * a * half_deviance(y, mean)[1])


def _log(y: Array, mean: Array, a: Array) -> Array:
    ratio, deviance = half_deviance(y, mean)
    terms = shape_terms(a)
    log_ratio = np.where(ratio < TINY, -1 - deviance, np.log(np.maximum(ratio, TINY)))
    return (a * log_ratio + terms.slope) / np.sqrt(terms.curvature + a)


def _quantile(y: Array, mean: Array, a: Array) -> Array:
    ratio, deviance = half_deviance(y, mean)
    x, far = a * ratio, 2 * a * deviance > ACCURATE_SCORE**2
    residuals = np.empty(len(y))
    below, above = ~far & (ratio <= 1), ~far & ~(ratio <= 1)
    residuals[below] = special.ndtri(special.gammainc(a[below], x[below]))
    residuals[above] = -special.ndtri(special.gammaincc(a[above], x[above]))
    low, high = far & (ratio < 1), far & (ratio > 1)
    residuals[low] = special.ndtri_exp(log_probability(0.0, y[low], mean[low], a[low]).value)
    log_upper = log_probability(y[high], np.inf, mean[high], a[high]).value
    residuals[high] = -special.ndtri_exp(log_upper)
    return residuals


RESIDUALS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "response": _response,
    "pearson": _pearson,
    "deviance": _deviance,
    "log": _log,
    "quantile": _quantile,
}


# --- Censored and truncated rows ------------------------------------------------------------------


def observed_log_density(exact: Array, mean: Array, a: Array, limits: Limits) -> Array:
    """Each row's log-likelihood, given its log density `exact` without the limits."""
    censored = _log_probability_where(limits.is_censored, *limits.interval, mean, a)
    seen = _log_probability_where(limits.is_truncated, limits.floor, limits.ceiling, mean, a)
    return np.where(limits.is_censored, censored, exact) - seen


def _log_probability_where(rows: Array, *arguments: Array, otherwise: float = 0.0) -> Array:
    rows, *arrays = np.broadcast_arrays(rows, *arguments)
    found = np.full(rows.shape, otherwise)
    found[rows] = log_probability(*(array[rows] for array in arrays)).value
    return found


@dataclass(frozen=True)
class ObservedGamma:
    """The residuals of rows with `limits`. The mean and variance are the truncated ones."""

    whole_mean: Array
    a: Array
    limits: Limits

    @cached_property
    def _observable(self) -> LogProbability:
        return log_probability(self.limits.floor, self.limits.ceiling, self.whole_mean, self.a)

    @property
    def mean(self) -> Array:
        """The truncated mean. The score of an interval in log μ is the mean of a(y/μ − 1) there."""
        return self.whole_mean * (1 + self._observable.by_mean / self.a)

    @property
    def variance(self) -> Array:
        return score_covariances(self._observable, self.a)[0] * (self.whole_mean / self.a) ** 2

    def residuals(self, y: Array, kind: str, rng: Seed = None) -> Array:
        """A censored row gets the conditional mean of its residual, or a draw for "quantile"."""
        limits, a = self.limits, self.a
        is_missing, is_limited = np.isnan(y), limits.is_censored | limits.is_truncated
        plain = RESIDUALS[kind](np.where(limits.is_censored, np.nan, y), self.whole_mean, a)
        by_kind: dict[str, Callable[[], Array | float]] = {
            "response": lambda: self._expected(y) - self.mean,
            "pearson": lambda: (self._expected(y) - self.mean) / np.sqrt(self.variance),
            "log": lambda: self._log_residuals(plain),
            "quantile": lambda: self._quantile_residuals(rng),
            # The deviance is measured from a perfect fit, which a row with limits need not have.
            "deviance": lambda: np.nan,
        }
        with np.errstate(all="ignore"):
            return np.where(is_limited & ~is_missing, by_kind[kind](), plain)

    @cached_property
    def _censored(self) -> LogProbability:
        """The log probability of each censored row's interval, and zero for an exact row."""
        (low, high), is_censored = self.limits.interval, self.limits.is_censored
        ends = np.where(is_censored, low, 0.0), np.where(is_censored, high, np.inf)
        return log_probability(*ends, self.whole_mean, self.a)

    def _expected(self, y: Array) -> Array:
        within = self.whole_mean * (1 + self._censored.by_mean / self.a)
        return np.where(self.limits.is_censored, within, y)

    def _log_residuals(self, plain: Array) -> Array:
        """Residuals of log y. The two scores add up to a(log r + B), which `plain` standardises."""
        known, seen, a = self._censored, self._observable, self.a
        exact = plain * np.sqrt(shape_terms(a).curvature + a)
        total = np.where(self.limits.is_censored, known.by_mean + known.by_shape, exact)
        of_mean, shared, of_shape = score_covariances(seen, a)
        return (total - seen.by_mean - seen.by_shape) / np.sqrt(of_mean + 2 * shared + of_shape)

    def _quantile_residuals(self, rng: Seed) -> Array:
        """Randomised quantile residuals.

        Both tails are computed directly, to avoid rounding error.
        """
        limits, share = self.limits, uniform_draws(rng, len(self.a))
        low, high = limits.interval
        own = np.where(limits.is_censored, self._censored.value, -np.inf)
        tails = []
        for start, end, part in ((limits.floor, low, share), (high, limits.ceiling, 1 - share)):
            arguments = start, end, self.whole_mean, self.a
            beyond = _log_probability_where(start < end, *arguments, otherwise=-np.inf)
            tail = np.logaddexp(beyond, np.log(part) + own) - self._observable.value
            # A value that was rounded to its truncation point is ranked as the most extreme of the
            # sample.
            tails.append(np.where(tail == -np.inf, np.log(0.5 / len(tail)), tail))
        lower, upper = tails
        return np.where(lower < upper, special.ndtri_exp(lower), -special.ndtri_exp(upper))

    def residuals_by_predictor(self, y: Array) -> list[Array]:
        return mean_and_shape_residuals(self.residuals(y, "quantile"))


# --- The distribution itself ----------------------------------------------------------------------


class GammaDistribution(NamedTuple):
    """A gamma distribution for each row, with shape `a`."""

    mean: Array
    a: Array

    def cdf(self, y: Array) -> Array:
        return special.gammainc(self.a, y * self.a / self.mean)

    def sf(self, y: Array) -> Array:
        return special.gammaincc(self.a, y * self.a / self.mean)

    @property
    def variance(self) -> Array:
        return self.mean**2 / self.a

    @property
    def skewness(self) -> Array:
        return 2 / np.sqrt(self.a)

    def log_density(self, y: Array, limits: Limits | None = None) -> Array:
        if limits is not None:
            exact = self.log_density(np.where(limits.is_censored, 1.0, y))
            return observed_log_density(exact, *self, limits)
        return shape_terms(self.a).norm - self.a * half_deviance(y, self.mean)[1] - np.log(y)

    def frozen(self) -> Frozen:
        return stats.gamma(self.a, scale=self.mean / self.a)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...] | None = None) -> Array:
        # At a tiny shape a draw can underflow, and would then be mistaken for a zero.
        return np.maximum(rng.standard_gamma(self.a, size), 1e-290) * (self.mean / self.a)

    def observed_within(self, limits: Limits) -> ObservedGamma:
        return ObservedGamma(*self, limits)

    def residuals(self, y: Array, kind: str, rng: Seed = None) -> Array:
        return RESIDUALS[kind](y, self.mean, self.a)

    def residuals_by_predictor(self, y: Array) -> list[Array]:
        return mean_and_shape_residuals(self.residuals(y, "quantile"))

    def pooled_quantile(self, probability: Array, weights: Array) -> Array:
        is_known = np.isfinite(self.mean + self.a + weights).all(axis=0)
        found, rows = np.where(is_known, 0.0, np.nan), is_known & (probability > 0)
        log_means, shapes, weights = (v.T[rows] for v in (np.log(self.mean), self.a, weights))
        found[rows] = mixture_quantile(probability[rows], log_means, shapes, weights)
        return found

    def crps(self, y: Array) -> Array:
        """The form of Scheuerer and Möller (2015), with P(a + 1, x) = P(a, x) − xᵃe⁻ˣ/Γ(a + 1)."""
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
