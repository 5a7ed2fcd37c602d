"""A gamma law as it shows in rows that are censored or truncated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._numerics.gamma_functions import shape_terms
from .._numerics.incomplete_gamma import LogChance, log_chance, score_covariances
from .._numerics.limits import Limits
from .._typing import Array, Seed
from .gamma_residuals import RESIDUALS, of_mean_and_shape, uniform_draws


def seen_log_density(exact: Array, mean: Array, a: Array, limits: Limits) -> Array:
    """Each row's log-likelihood, given the log density that it would have if it were `exact`."""
    censored = _log_chance_where(limits.is_censored, *limits.interval, mean, a)
    seen = _log_chance_where(limits.is_truncated, limits.floor, limits.ceiling, mean, a)
    return np.where(limits.is_censored, censored, exact) - seen


def _log_chance_where(rows: Array, *arguments: Array, otherwise: float = 0.0) -> Array:
    rows, *arrays = np.broadcast_arrays(rows, *arguments)
    found = np.full(rows.shape, otherwise)
    found[rows] = log_chance(*(array[rows] for array in arrays)).value
    return found


@dataclass(frozen=True)
class SeenLaw:
    """The residuals of rows with `limits`. Its moments are those of the truncated law."""

    whole_mean: Array
    a: Array
    limits: Limits

    @cached_property
    def _seen(self) -> LogChance:
        return log_chance(self.limits.floor, self.limits.ceiling, self.whole_mean, self.a)

    @property
    def mean(self) -> Array:
        """The score in log μ is a(y/μ − 1), and that of an interval is its mean there."""
        return self.whole_mean * (1 + self._seen.by_mean / self.a)

    @property
    def variance(self) -> Array:
        return score_covariances(self._seen, self.a)[0] * (self.whole_mean / self.a) ** 2

    def residuals(self, y: Array, kind: str, rng: Seed = None) -> Array:
        """A censored row has the mean of its residual over its interval, or a draw from it."""
        limits, a = self.limits, self.a
        is_missing, is_limited = np.isnan(y), limits.is_censored | limits.is_truncated
        plain = RESIDUALS[kind](np.where(limits.is_censored, np.nan, y), self.whole_mean, a)
        by_kind: dict[str, Callable[[], Array | float]] = {
            "response": lambda: self._expected(y) - self.mean,
            "pearson": lambda: (self._expected(y) - self.mean) / np.sqrt(self.variance),
            "log": lambda: self._log_residuals(plain),
            "quantile": lambda: self._quantile_residuals(rng),
            # It measures from a perfect fit, which a row with limits need not have.
            "deviance": lambda: np.nan,
        }
        with np.errstate(all="ignore"):
            return np.where(is_limited & ~is_missing, by_kind[kind](), plain)

    @cached_property
    def _known(self) -> LogChance:
        """Of each censored row's interval. An exact row has the whole line."""
        (low, high), is_censored = self.limits.interval, self.limits.is_censored
        ends = np.where(is_censored, low, 0.0), np.where(is_censored, high, np.inf)
        return log_chance(*ends, self.whole_mean, self.a)

    def _expected(self, y: Array) -> Array:
        within = self.whole_mean * (1 + self._known.by_mean / self.a)
        return np.where(self.limits.is_censored, within, y)

    def _log_residuals(self, plain: Array) -> Array:
        """The two scores add up to a(log r + B), which `plain` has over its standard deviation."""
        known, seen, a = self._known, self._seen, self.a
        exact = plain * np.sqrt(shape_terms(a).curvature + a)
        total = np.where(self.limits.is_censored, known.by_mean + known.by_shape, exact)
        of_mean, shared, of_shape = score_covariances(seen, a)
        return (total - seen.by_mean - seen.by_shape) / np.sqrt(of_mean + 2 * shared + of_shape)

    def _quantile_residuals(self, rng: Seed) -> Array:
        """Each tail is taken from its own end, so that neither is lost to rounding."""
        limits, share = self.limits, uniform_draws(rng, len(self.a))
        low, high = limits.interval
        own = np.where(limits.is_censored, self._known.value, -np.inf)
        tails = []
        for start, end, part in ((limits.floor, low, share), (high, limits.ceiling, 1 - share)):
            law = start, end, self.whole_mean, self.a
            beyond = _log_chance_where(start < end, *law, otherwise=-np.inf)
            tail = np.logaddexp(beyond, np.log(part) + own) - self._seen.value
            # A value that is rounded to its truncation point gets the place of the most extreme.
            tails.append(np.where(tail == -np.inf, np.log(0.5 / len(tail)), tail))
        lower, upper = tails
        return np.where(lower < upper, special.ndtri_exp(lower), -special.ndtri_exp(upper))

    def residuals_by_predictor(self, y: Array) -> list[Array]:
        return of_mean_and_shape(self.residuals(y, "quantile"))
