"""The recalibrated distribution of positive responses, G(F(y)).

F is the distribution function of a row's gamma distribution, and G is the empirical distribution of
F(y) over the rows that were used for the calibration. If all rows have one shape, G(F(y)) is the
distribution of the ratios r = y/μ, scaled by the new row's mean.

G is stored as quantiles of r at one reference shape. Those of any other shape have the same gamma
probabilities. Between these knots the distribution function is linear, so that probabilities,
payments and scores are sums over the knots.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .._caching import cached_property
from .._messages import warn
from .._numerics.limits import Limits
from .._numerics.quadrature.mixture_quantiles import rising_root
from .._numerics.variance_function import VarianceFunction
from .._typing import Array, Frozen
from .gamma_distribution import ACCURATE_SCORE, GammaDistribution
from .gamma_mixture import GammaMixture, MixtureForScipy

# --- The distribution of the residuals ------------------------------------------------------------

# With this many knots, neighbours are 0.04 apart on the normal scale even for a million rows.
_MOST_KNOTS = 256
# Knots are computed at shapes this far apart in log a, and are interpolated linearly between them.
# The relative error of that is about a step squared over eight, or 5e-5.
_SHAPE_STEP = 0.02
# The smallest ratio. It is that of `GammaDistribution.draw`, and is not mistaken for a zero.
_SMALLEST = 1e-290
# Residuals are moved to one shape by interpolation between this many scores, to about 1e-5.
_GRID = 4096
# The normal tail is still a float at this score.
_FARTHEST_SCORE = 37.0


def normal_scores(ratios: Array, a: Array) -> Array:
    """Φ⁻¹(F(r)), which keeps its digits where F rounds to one."""
    return GammaDistribution(np.ones(len(a)), a).residuals(ratios, "quantile")


def ratios_at_scores(scores: Array, a: Array) -> Array:
    """The inverse of `normal_scores`."""
    tail, lower = special.ndtr(-np.minimum(np.abs(scores), _FARTHEST_SCORE)), scores < 0
    ratios = np.empty(len(scores))
    ratios[lower] = special.gammaincinv(a[lower], tail[lower]) / a[lower]
    ratios[~lower] = special.gammainccinv(a[~lower], tail[~lower]) / a[~lower]
    far = np.flatnonzero((np.abs(scores) > ACCURATE_SCORE) & (ratios > _SMALLEST))

    def excess(log_ratios: Array, at: Array) -> Array:
        return normal_scores(np.exp(log_ratios), a[far[at]]) - scores[far[at]]

    with np.errstate(all="ignore"):
        ratios[far] = np.exp(rising_root(excess, np.log(ratios[far]), 1 / np.sqrt(a[far])))
    return np.maximum(ratios, _SMALLEST)


class Knots(NamedTuple):
    """Values at the knots, with a row for each of some shapes. R is the ratio y/μ."""

    ratios: Array
    limited_means: Array  # E min(R, ratio)


@dataclass(frozen=True)
class ResidualDistribution:
    """The quantiles of y/μ among positive responses, for a row whose shape is `shape`.

    `count` is the effective number of residuals, and `zero_share` the share of zeros beside them.

    A residual in a fitted group contains the error of that group's estimated effect. Without that
    error, the ratios are smaller by the factor `group_bias`, and are distributed as if the shape
    were larger by the factor `group_spread`.
    """

    probabilities: Array
    ratios: Array
    shape: float
    count: float
    zero_share: float
    group_bias: float = 1.0
    group_spread: float = 1.0

    @classmethod
    def of(
        cls, ratios: Array, a: Array, weights: Array, count: float, leverage: float
    ) -> ResidualDistribution:
        """The distribution of some rows' `ratios`, whose shapes are `a`.

        A fit is closer to its own rows than to new ones: the variance of a residual is smaller by
        the factor 1 − `leverage`. So the residuals are taken to be those of a larger shape.
        """
        zero_share = float(np.average(ratios == 0, weights=weights))
        ratios, a, weights = (values[ratios > 0] for values in (ratios, a, weights))
        shape = float(np.exp(np.average(np.log(a), weights=weights)))
        if not np.allclose(a, shape, rtol=1e-10, atol=0):
            scores = normal_scores(ratios, a)
            grid = np.linspace(scores.min(), scores.max(), _GRID)
            logs = np.log(ratios_at_scores(grid, np.full(_GRID, shape)))
            ratios = np.exp(np.interp(scores, grid, logs))

        # There is a knot between any two residuals in the tails, and there are fewer in the middle.
        if count < _MOST_KNOTS:
            ranks = np.arange(round(count) + 1)
        else:
            edge = special.ndtri(1 / count)
            spaced = special.ndtr(np.linspace(edge, -edge, _MOST_KNOTS - 2))
            ranks = np.unique(np.round(count * np.r_[0.0, spaced, 1.0]))
        probabilities = ranks / ranks[-1]
        # Each knot is the mean of the ratios whose probabilities are nearest to it. The trapezoidal
        # rule has the same weights, so the interpolated distribution keeps the mean of the ratios.
        order = np.argsort(ratios)
        shares = weights[order] / weights.sum()
        ends = np.r_[0.0, (probabilities[:-1] + probabilities[1:]) / 2, 1.0]
        below, sums = (np.r_[0.0, np.cumsum(v)] for v in (shares, shares * ratios[order]))
        knots = np.maximum.accumulate(np.diff(np.interp(ends, below, sums)) / np.diff(ends))
        return cls(probabilities, knots, shape / (1 - leverage), count, zero_share)

    def with_group_errors(self, variance: float) -> ResidualDistribution:
        """The same residuals, known to contain errors of group effects with this log `variance`.

        Such an error multiplies 1 + CV² by exp(variance). It multiplies the mean by between
        exp(variance/2) and exp(variance), since the estimate is the mode of a skewed distribution.
        """
        mean = self.knot_weights @ self.ratios
        cv_squared = self.knot_weights @ (self.ratios / mean - 1) ** 2
        # Where the error seems to explain nearly everything, a quarter of the variance is kept.
        own = max((1 + cv_squared) * np.exp(-variance) - 1, cv_squared / 4, _SMALLEST)
        bias = float(np.clip(mean, 1.0, np.exp(variance)))
        return replace(self, group_bias=bias, group_spread=float(max(cv_squared / own, 1.0)))

    @cached_property
    def knot_weights(self) -> Array:
        """The weights of the trapezoidal rule, for a mean over the distribution."""
        return np.convolve(np.diff(self.probabilities), [0.5, 0.5])

    @cached_property
    def _scores(self) -> Array:
        return normal_scores(self.ratios, np.full(len(self.ratios), self.shape))

    @cached_property
    def _by_step(self) -> dict[int, Array]:
        return {0: self.ratios}

    def knots(self, steps: Array) -> Knots:
        """The knots of the shapes that lie some whole `steps` above the reference shape."""
        known, width = self._by_step, len(self.ratios)
        new = [step for step in steps.tolist() if step not in known]
        if new:
            a = np.repeat(self.shape * np.exp(_SHAPE_STEP * np.array(new)), width)
            found = ratios_at_scores(np.tile(self._scores, len(new)), a).reshape(-1, width)
            known.update(zip(new, np.maximum.accumulate(found, axis=1), strict=True))
        ratios = np.array([known[step] for step in steps.tolist()]).reshape(-1, width)
        # E min(R, r) is the integral of the survival function up to r.
        survival = 1 - np.r_[0.0, (self.probabilities[:-1] + self.probabilities[1:]) / 2]
        return Knots(ratios, np.cumsum(np.diff(ratios, prepend=0.0) * survival, axis=1))

    def warn_if_beyond(self, lower: Array, upper: Array) -> None:
        """Warn of quantiles whose `lower` or `upper` tail is expected to hold no residual."""
        # Beside zeros, a quantile below the smallest residual lies between it and zero.
        tails = upper if self.zero_share else np.minimum(lower, upper)
        if (tails * self.count < 1 - 1e-9).any():
            warn(
                f"A quantile with the tail probability {np.nanmin(tails):.2g} lies beyond what "
                f"{self.count:.0f} residuals can show. It is given as about the most extreme "
                "residual, and the true quantile is probably farther out. Ask for a less extreme "
                "one, or recalibrate on more rows."
            )


# --- The distribution at known parameters ---------------------------------------------------------

# Shapes are limited to this many steps from the reference, which is a factor of 5e8.
_MOST_STEPS = 1000


@dataclass(frozen=True)
class RecalibratedGamma:
    """The recalibrated distribution of rows with these means and shapes, in arrays of any form."""

    fitted_mean: Array
    a: Array
    residuals: ResidualDistribution

    @cached_property
    def _interpolation(self) -> tuple[Knots, Array, Array]:
        """The knots of all shapes in use, and each row's place and fraction between two of them."""
        position = np.log(self.a / self.residuals.shape) / _SHAPE_STEP
        position = np.clip(position, -_MOST_STEPS, _MOST_STEPS)
        step = np.floor(np.nan_to_num(position)).astype(int)
        is_used = np.zeros(2 * _MOST_STEPS + 2, dtype=bool)
        is_used[step + _MOST_STEPS] = is_used[step + _MOST_STEPS + 1] = True
        knots = self.residuals.knots(np.flatnonzero(is_used) - _MOST_STEPS)
        return knots, np.cumsum(is_used)[step + _MOST_STEPS] - 1, position - step

    @property
    def _knots(self) -> Knots:
        return self._interpolation[0]

    def _at(self, table: Array, knot: Array | int = 0) -> Array:
        """Each row's entry of a table of shapes by knots, or of a vector over the shapes."""
        _, place, fraction = self._interpolation
        width = table.shape[1] if table.ndim > 1 else 1
        flat = place * width + knot
        first = table.take(flat)
        return first + fraction * (table.take(flat + width) - first)

    def _locate(self, y: Array) -> tuple[Array, Array, Array]:
        """The knot that starts the segment of `y`, its ratio, and the fraction of it below `y`."""
        ratio, knots = y / self.fitted_mean, self._knots.ratios
        last = knots.shape[1] - 2
        knot = np.zeros(np.broadcast(ratio, self.a).shape, dtype=int)
        for bit in reversed(range(last.bit_length())):  # This is a binary search in every row.
            trial = np.minimum(knot + 2**bit, last)
            knot = np.where(self._at(knots, trial) <= ratio, trial, knot)
        start, end = self._at(knots, knot), self._at(knots, knot + 1)
        with np.errstate(all="ignore"):
            fraction = np.where(ratio >= end, 1.0, np.maximum((ratio - start) / (end - start), 0.0))
        return knot, start, fraction

    def cdf(self, y: Array) -> Array:
        (knot, _, fraction), p = self._locate(y), self.residuals.probabilities
        return p[knot] + fraction * np.diff(p)[knot]

    def sf(self, y: Array) -> Array:
        return 1 - self.cdf(y)

    def ppf(self, probability: Array) -> Array:
        p, knots = self.residuals.probabilities, self._knots.ratios
        knot = np.clip(np.searchsorted(p, probability) - 1, 0, len(p) - 2)
        start, end = self._at(knots, knot), self._at(knots, knot + 1)
        fraction = (probability - p[knot]) / np.diff(p)[knot]
        return self.fitted_mean * (start + fraction * (end - start))

    def log_density(self, y: Array, limits: Limits | None = None) -> Array:
        knot, start, _ = self._locate(y)
        start, end = (self.fitted_mean * v for v in (start, self._at(self._knots.ratios, knot + 1)))
        with np.errstate(divide="ignore"):
            inside = np.log(np.diff(self.residuals.probabilities)[knot] / (end - start))
        return np.where((y < start) | (y > end), -np.inf, inside)

    def limited_mean(self, amount: Array) -> Array:
        """E min(y, amount), which is the integral of the survival function up to the amount."""
        (knot, start, fraction), p = self._locate(amount), self.residuals.probabilities
        passed = fraction * (self._at(self._knots.ratios, knot + 1) - start)
        survival = 1 - p[knot] - fraction * np.diff(p)[knot] / 2
        limited = self._at(self._knots.limited_means, knot) + passed * survival
        return np.minimum(self.fitted_mean * limited, amount)

    def layer(self, low: Array, high: Array) -> Array:
        return np.maximum(self.limited_mean(high) - self.limited_mean(low), 0.0)

    def crps(self, y: Array) -> Array:
        """y − 2 E min(Y, y) + E min(Y, Y′), where the last term is the integral of S(y)²."""
        survival = 1 - self.residuals.probabilities
        before, after = survival[:-1], survival[1:]
        squares = np.r_[1.0, (before**2 + before * after + after**2) / 3]
        smaller = self._at(np.diff(self._knots.ratios, prepend=0.0) @ squares)
        return y - 2 * self.limited_mean(y) + self.fitted_mean * smaller

    def _moment_about(self, order: int, centres: Array | float) -> Array:
        """E (R − centre)^order for each of the shapes. R is uniform within each segment."""
        deviations = self._knots.ratios - np.reshape(centres, (-1, 1))
        start, end = deviations[:, :-1], deviations[:, 1:]
        means = sum(start**j * end ** (order - j) for j in range(order + 1)) / (order + 1)
        return means @ np.diff(self.residuals.probabilities)

    def moment(self, order: int) -> Array:
        return self.fitted_mean**order * self._at(self._moment_about(order, 0.0))

    def _central_moment(self, order: int) -> Array:
        """A central moment of R. Its mean is the limited mean at the last knot."""
        return self._at(self._moment_about(order, self._knots.limited_means[:, -1]))

    @property
    def mean(self) -> Array:
        return self.moment(1)

    @property
    def variance(self) -> Array:
        return self.fitted_mean**2 * self._central_moment(2)

    @property
    def skewness(self) -> Array:
        return self._central_moment(3) / self._central_moment(2) ** 1.5

    def at_knots(self) -> Array:
        """The responses at all knots, along a new first axis."""
        knots = np.arange(len(self.residuals.ratios)).reshape(-1, *[1] * self.a.ndim)
        return self.fitted_mean * self._at(self._knots.ratios, knots)

    def draw(self, rng: np.random.Generator, size: tuple[int, ...] | None = None) -> Array:
        return self.ppf(rng.random(size or np.broadcast(self.fitted_mean, self.a).shape))

    def frozen(self) -> Frozen:
        known = RecalibratedMixture.at_known(self.fitted_mean, self.a, residuals=self.residuals)
        return known.frozen()


# --- The distribution mixed over uncertain predictors ---------------------------------------------

# If the variance of the mean's logarithm is below this fraction of a row's own, three Gauss–Hermite
# nodes mix a gamma distribution to 1e-5, and panels would only cost time.
_NARROW = 0.02


@dataclass(frozen=True)
class RecalibratedMixture(GammaMixture):
    """The recalibrated distribution, mixed over new groups or over the error of the estimates."""

    residuals: ResidualDistribution = field(kw_only=True)

    def given(self, means: Array, shapes: Array) -> RecalibratedGamma:
        """The distribution at known means, and known shapes with their weights."""
        a = VarianceFunction(self.power).expected_information(shapes, means)
        return RecalibratedGamma(means, a, self.residuals)

    @property
    def _at_the_centre(self) -> RecalibratedGamma:
        return self.given(self.mean.median_value, self.shape.median_value * self.var_weights)

    @property
    def typical(self) -> GammaDistribution:
        centre = self._at_the_centre
        return GammaDistribution(centre.fitted_mean, centre.a)

    def _given(
        self, means: Array, shapes: Array, weights: Array
    ) -> tuple[RecalibratedGamma, Array]:
        return self.given(means, shapes), weights

    def _node_counts(self) -> tuple[Array, Array]:
        is_narrow = self.mean.log_sd**2 * np.maximum(self.typical.a, 1) < _NARROW
        return np.where(self.mean.sd > 0, 3 * is_narrow, 1), super()._node_counts()[1]

    def quantile(self, score: Array) -> Array:
        found = self._at_the_centre.ppf(special.ndtr(score))
        mixed = (self.mean.sd != 0) | (self.shape.sd != 0)
        found[mixed] = GammaMixture.quantile(self[mixed], score[mixed])
        return found

    def moment(self, order: int) -> Array:
        # The amount only places the nodes of the quadrature.
        return self._average(lambda given, _: given.moment(order), self.mean.median_value)

    def draw(self, rng: np.random.Generator, rows: Array) -> Array:
        return self.given(*self.draw_parameters(rng, rows)).draw(rng)

    def frozen(self) -> Frozen:
        return _WithinResiduals(self)(np.arange(len(self.var_weights)))


class _WithinResiduals(MixtureForScipy):
    """The distribution for scipy. It warns of quantiles that the residuals cannot show."""

    mixture: RecalibratedMixture

    def _ppf(self, q: Array, row: Array) -> Array:
        self.mixture.residuals.warn_if_beyond(q, 1 - q)
        return super()._ppf(q, row)

    def _isf(self, q: Array, row: Array) -> Array:
        self.mixture.residuals.warn_if_beyond(1 - q, q)
        return super()._isf(q, row)
