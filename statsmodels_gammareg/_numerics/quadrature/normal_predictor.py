"""A normally distributed linear predictor, as for a new group, and means of its inverse link."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._typing import Array, Index
from ..link_functions import LinkFunction, LogLink, PowerLink
from ..resources import row_blocks
from .mixture_quantiles import normal_rule

# The ends of the panels of a quadrature, in standard deviations. With eight points in each, a
# normal density is integrated to about 1e-8, also after a log link has shifted it by up to 3.
PANEL_ENDS = np.array([-12.0, -7.5, -3.5, 0.0, 3.5, 7.5, 12.0])
_POINTS, _POINT_WEIGHTS = special.roots_legendre(8)
# The normal density underflows beyond this many standard deviations.
_FARTHEST = 38.0
# If fewer than this fraction of groups lie outside a link's range, a mean changes by less than 1%.
NEGLIGIBLE_SHARE = 1e-4

# This many Gauss–Hermite nodes give a logistic-normal mean to about 1e-5 for an sd of 3.
_PROBABILITY_NODES = 65


class Average(NamedTuple):
    """A mean over a normal η, and its derivatives in the mean and in the variance of η."""

    value: Array
    by_mean: Array
    by_variance: Array


def panel_rule(ends: Array) -> tuple[Array, Array]:
    """Gauss–Legendre points and weights between the sorted `ends` along the last axis."""
    low, half = ends[..., :-1, None], np.diff(ends)[..., None] / 2
    flat = (*ends.shape[:-1], -1)
    return (low + half * (1 + _POINTS)).reshape(flat), (half * _POINT_WEIGHTS).reshape(flat)


@dataclass(frozen=True)
class NormalPredictor:
    """η ~ N(mean, sd²) in each row, given that the inverse of `link` is positive there."""

    link: LinkFunction
    mean: Array
    sd: Array

    def __getitem__(self, rows: Index) -> NormalPredictor:
        return NormalPredictor(self.link, self.mean[rows], self.sd[rows])

    @property
    def median_value(self) -> Array:
        """The inverse link at the centre."""
        return self.link.inverse(self.mean).value

    @property
    def log_sd(self) -> Array:
        """The standard deviation of the logarithm of the inverse link, to first order."""
        return self.sd * np.abs(self.link.inverse(self.mean).slope)

    @property
    def edge(self) -> Array:
        """The standard score at which the link's range begins."""
        if not isinstance(self.link, PowerLink):
            return np.full(len(self.mean), -_FARTHEST)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.maximum(-self.mean / self.sd, -_FARTHEST)

    @property
    def share_outside(self) -> Array:
        """The probability that the untruncated normal η lies outside the link's range."""
        return special.ndtr(self.edge)

    def nodes(self, cuts: Array | None = None) -> tuple[Array, Array]:
        """Values of η and their weights, rows by nodes. Panels also end at the values `cuts`."""
        mean, sd = self.mean[:, None], self.sd[:, None]
        if not self.sd.any():
            return mean, np.ones(mean.shape)
        ends = np.tile(PANEL_ENDS, (len(mean), 1))
        if cuts is not None:
            ends = np.hstack([ends, np.nan_to_num((self.link.apply(cuts) - mean) / sd)])
        scores, weights = panel_rule(np.sort(np.clip(ends, self.edge[:, None], _FARTHEST)))
        return self.within_range(scores, weights * np.exp(-(scores**2) / 2))

    def within_range(self, scores: Array, weights: Array) -> tuple[Array, Array]:
        """η at standard scores, and weights that add up to one over those in the link's range."""
        eta = self.mean[:, None] + self.sd[:, None] * scores
        if isinstance(self.link, LogLink):
            return eta, np.broadcast_to(weights / weights.sum(axis=-1, keepdims=True), eta.shape)
        inside = np.isfinite(self.link.inverse(eta).value)
        weights = np.where(inside, weights, 0.0)
        return np.where(inside, eta, self.mean[:, None]), weights / weights.sum(axis=1)[:, None]

    def lacks_moment(self, power: float) -> Array:
        """The rows in which E[value^power] is dominated by the pole of η^(−order) at zero."""
        order = -power / self.link.power if isinstance(self.link, PowerLink) else 0.0
        return (self.share_outside > NEGLIGIBLE_SHARE**order) & (order > 0)

    def moment(self, power: float) -> Average:
        """E[value^power], where the value is the inverse link."""
        if isinstance(self.link, LogLink):  # The value is lognormal.
            value = np.exp(power * self.mean + (power * self.sd) ** 2 / 2)
            return Average(value, power * value, power**2 * value / 2)
        totals = np.empty((3, len(self.mean)))
        with np.errstate(all="ignore"):
            for rows in row_blocks(len(self.mean), 4096):
                eta, weights = self[rows].nodes()
                values, slope, curvature = self.link.inverse(eta)
                terms = weights * values**power
                # For a normal η, d E f / d mean = E f′, and d E f / d variance = E f″ / 2.
                factors = 1.0, power * slope, power * (power * slope**2 + curvature) / 2
                totals[:, rows] = [np.sum(terms * factor, axis=1) for factor in factors]
        return Average(*np.where(self.lacks_moment(power), np.nan, totals))

    def probability(self) -> Average:
        """E[p], where the inverse link gives the odds of p."""
        totals = np.zeros((3, len(self.mean)))
        for node, weight in zip(*normal_rule(_PROBABILITY_NODES), strict=True):
            # The clip keeps the odds finite, where p is 0 or 1 to all digits.
            eta = np.clip(self.mean + self.sd * node, -300, 300)
            odds, slope, curvature = self.link.inverse(eta)
            p, q = odds / (1 + odds), 1 / (1 + odds)
            # In the log odds, p′ = pq and p″ = pq(q − p).
            second = p * q * (curvature + (q - p) * slope**2)
            totals += weight * np.array([p, p * q * slope, second / 2])
        return Average(*totals)

    def draw(self, rng: np.random.Generator | np.random.RandomState, rows: Array) -> Array:
        """One η for each of the positions `rows`."""
        uniform = 1 - rng.random(len(rows))
        scores = -special.ndtri(uniform * special.ndtr(-self.edge[rows]))
        return self.mean[rows] + self.sd[rows] * scores
