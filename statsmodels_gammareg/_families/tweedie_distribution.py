"""The Tweedie distribution, as a probability of a zero and a distribution of the positive values.

The notation is that of ``_numerics/tweedie_series.py``. Given j ≥ 1 claims, y is gamma with the
mean jμ/λ and the shape js. So a probability or a payment is a Poisson average of the gamma's own.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._caching import cached_property
from .._features import Feature, refusal
from .._numerics.gamma_functions import TINY
from .._numerics.likelihood import MEAN, SHAPE
from .._numerics.limits import Limits
from .._numerics.quadrature.mixture_quantiles import nodes_needed, normal_rule
from .._numerics.resources import row_blocks
from .._numerics.tweedie_series import claim_counts, log_poisson, log_series
from .._numerics.variance_function import VarianceFunction
from .._typing import Array, Frozen, Seed
from .gamma_distribution import GammaDistribution, mean_and_shape_residuals, uniform_draws
from .gamma_mixture import GammaMixture
from .hurdle import HurdleDistribution, ZeroMixture
from .interface import Derivatives
from .quasi import Moments

# --- The positive values, at known parameters -----------------------------------------------------

# The integral of the characteristic function is cut where its integrand is exp(−30) of its peak.
_CUT = 30.0
# numpy draws Poisson numbers up to 9e18. At this mean their relative spread is only 1e-9.
_MOST_CLAIMS = 1e18


@dataclass(frozen=True)
class Nonzero:
    """The distribution of y given y > 0. `mean` is that of all y, and `shape` is wα."""

    mean: Array
    shape: Array
    power: float

    @property
    def claim_shape(self) -> float:
        return (2 - self.power) / (self.power - 1)

    def claims_at(self, mean: Array) -> Array:
        """The Poisson mean at this shape and any mean: λ at μ, and ν at y."""
        return self.shape * mean ** (2 - self.power) / (2 - self.power)

    @cached_property
    def claims(self) -> Array:
        return self.claims_at(self.mean)

    @cached_property
    def probability(self) -> Array:
        """P(y > 0)."""
        return -np.expm1(-self.claims)

    def _over_claims(self, quantity: Callable[..., Array], peak: Array, *amounts: Array) -> Array:
        """Average a method of `GammaDistribution` over the numbers of claims near `peak`."""
        arrays = np.broadcast_arrays(peak, self.mean, self.claims, self.probability, *amounts)
        peak, mean, claims, probability, *own = (np.ravel(values) for values in arrays)
        found = np.full(len(peak), np.nan)
        for rows, j, step in claim_counts(peak, self.power, spread=1.0):
            totals = GammaDistribution(j * (mean / claims)[rows, None], j * self.claim_shape)
            weights = np.exp(log_poisson(j, claims[rows, None]) - np.log(probability[rows, None]))
            values = quantity(totals, *(amount[rows, None] for amount in own))
            found[rows] = step * np.sum(weights * values, axis=1)
        return found.reshape(arrays[0].shape)

    # A probability that includes the mean comes from numbers of claims near λ. That of a tail comes
    # from numbers near the ν of the tail's end.

    def cdf(self, y: Array) -> Array:
        peak = self.claims_at(np.minimum(y, self.mean))
        return np.minimum(self._over_claims(GammaDistribution.cdf, peak, y), 1.0)

    def sf(self, y: Array) -> Array:
        peak = self.claims_at(np.maximum(y, self.mean))
        return np.minimum(self._over_claims(GammaDistribution.sf, peak, y), 1.0)

    def layer(self, low: Array, high: Array) -> Array:
        peak = self.claims_at(np.maximum(np.where(np.isinf(low), 0.0, low), self.mean))
        return self._over_claims(GammaDistribution.layer, peak, low, high)

    def limited_mean(self, amount: Array) -> Array:
        return self._over_claims(GammaDistribution.limited_mean, self.claims, amount)

    def log_density(self, y: Array, limits: Limits | None = None) -> Array:
        deviance = VarianceFunction(self.power).relative_deviance(y, self.mean)[1]
        log_claims = np.log(self.claims_at(y))
        series = log_series(np.ravel(log_claims), self.power)[0].reshape(log_claims.shape)
        misfit = (2 - self.power) * self.claims * deviance
        return series - misfit - np.log(y) - np.log(self.probability)

    def crps(self, y: Array) -> Array:
        return y - 2 * self.limited_mean(y) + self._smaller_of_two

    @cached_property
    def _smaller_of_two(self) -> Array:
        """E min(Y, Y′), from the characteristic function.

        Any X has E|X| = (2/π) ∫ (1 − Re φ(t))/t² dt. Let g(t) = 1 − Re (1 − it)⁻ˢ be that numerator
        for a claim of scale one. With zeros included, E Y is then (2/π) ∫ λg/t² dt, and Y − Y′ has
        φ = exp(−2λg). So E Y − ½ E|Y − Y′| = (1/π) ∫ (2λg − 1 + exp(−2λg))/t² dt.
        """
        s, claims = self.claim_shape, self.claims
        # The trapezoidal rule in log t converges exponentially, once it resolves the waves of g.
        step = 0.25 / np.sqrt(1 + s)
        largest = np.max(claims, initial=1.0, where=np.isfinite(claims))
        t = np.exp(np.arange(-_CUT / 3 - np.log((1 + largest) * (1 + s)), _CUT, step))
        decay, angle = -s / 2 * np.log1p(t * t), s * np.arctan(t)
        g = 2 * np.exp(decay) * np.sin(angle / 2) ** 2 - np.expm1(decay)
        integrals = np.empty(len(claims))
        for rows in row_blocks(len(claims), 1 + 2**16 // len(t)):
            x = 2 * claims[rows, None] * g
            integrals[rows] = (x + np.expm1(-x)) @ (step / t)
        return integrals * self.mean / (np.pi * claims * s) / self.probability**2

    def as_mixture(self) -> NonzeroMixture:
        return NonzeroMixture.at_known(self.mean, self.shape, power=self.power)

    def frozen(self) -> Frozen:
        return self.as_mixture().frozen()

    def draw_with_zeros(
        self, rng: np.random.Generator | np.random.RandomState, size: tuple[int, ...] | None = None
    ) -> Array:
        """Draws from the whole Tweedie distribution."""
        claims = np.minimum(self.claims, _MOST_CLAIMS)
        counts = rng.poisson(np.nan_to_num(claims), size)
        # At a tiny shape a draw can underflow, and would then be mistaken for a zero.
        totals = np.maximum(rng.standard_gamma(counts * self.claim_shape), 1e-290 * (counts > 0))
        return totals * (self.mean / (claims * self.claim_shape))


# --- The positive values of a new group -----------------------------------------------------------

# With this many Gauss–Hermite nodes, the probability of a zero is right to 1e-4 or better while the
# standard deviation of log λ is below 2.
_MOST_NODES = 65


class Zeros(NamedTuple):
    """log P(y = 0), P(y > 0), and the derivatives of P(y = 0)."""

    log_probability: Array
    complement: Array
    derivatives: Derivatives


@dataclass(frozen=True)
class NonzeroMixture(GammaMixture):
    """The positive values, mixed over the predictors. Each group counts with its own P(y > 0)."""

    @cached_property
    def zeros(self) -> Zeros:
        """The mean of f = exp(−λ) over the groups, with its derivatives.

        In log λ, which is (2 − p) log μ + log α plus a constant, f′ = −λf and f″ = (λ − 1)λf. The
        mean over a normal predictor has the derivatives E f′ in its mean, and ½ E f″ in its
        variance.
        """
        predictors = self.mean, self.shape
        # The factor 16 asks for more digits than the 1e-5 of `nodes_needed`, for the derivatives.
        widest = [np.fmax.reduce(own.log_sd, initial=0.0) for own in predictors]
        counts = [min(int(nodes_needed(16 * sd**2)), _MOST_NODES) if sd else 1 for sd in widest]
        found = np.empty((6, len(self.var_weights)))
        for rows in row_blocks(found.shape[1], 1 + 2**16 // math.prod(counts)):
            with np.errstate(all="ignore"):
                found[:, rows] = self._zeros_in(rows, *counts)
        derivatives = {(k, "mean"): found[2 + 2 * k] for k in (MEAN, SHAPE)}
        derivatives |= {(k, "variance"): found[3 + 2 * k] for k in (MEAN, SHAPE) if counts[k] > 1}
        return Zeros(found[0], found[1], derivatives)

    def _zeros_in(self, rows: slice, mean_count: int, shape_count: int) -> list[Array]:
        """The fields of `zeros`, from arrays of rows × nodes of the mean × nodes of the shape."""
        mean_eta, of_means = self.mean[rows].within_range(*normal_rule(mean_count))
        shape_eta, of_shapes = self.shape[rows].within_range(*normal_rule(shape_count))
        mean = self.mean.link.inverse(mean_eta[:, :, None])
        shape = self.shape.link.inverse(shape_eta[:, None, :])
        weights, nodes = of_means[:, :, None] * of_shapes[:, None, :], (1, 2)
        given = Nonzero(mean.value, shape.value * self.var_weights[rows, None, None], self.power)
        log_zero = special.logsumexp(np.log(weights) - given.claims, axis=nodes)
        found = [log_zero, np.sum(weights * given.probability, axis=nodes)]
        first = -weights * given.claims * np.exp(-given.claims)
        for exponent, (_, slope, curvature) in ((2 - self.power, mean), (1.0, shape)):
            second = first * exponent * ((1 - given.claims) * exponent * slope**2 + curvature)
            found += [np.sum(first * exponent * slope, axis=nodes), np.sum(second, axis=nodes) / 2]
        return found

    @property
    def _at_the_centre(self) -> Nonzero:
        shape = self.shape.median_value * self.var_weights
        return Nonzero(self.mean.median_value, shape, self.power)

    @property
    def typical(self) -> GammaDistribution:
        """A gamma distribution with about the mean and the variance of the positive values."""
        given = self._at_the_centre
        a = np.maximum((2 - self.power) * given.claims, given.claim_shape / (1 + given.claim_shape))
        return GammaDistribution(given.mean / given.probability, a)

    def moment(self, order: int) -> Array:
        return super().moment(order) / (self.zeros.complement if order else 1.0)

    def draw(self, rng: np.random.Generator, rows: Array) -> Array:
        return self[rows].quantile(rng.standard_normal(len(rows)))

    def _given(self, means: Array, shapes: Array, weights: Array) -> tuple[Nonzero, Array]:
        components = Nonzero(means, shapes, self.power)
        weights = weights * components.probability
        return components, weights / weights.sum(axis=1, keepdims=True)

    def _node_counts(self) -> tuple[Array, Array]:
        """Each node costs a whole sum over claims, so Gauss–Hermite nodes serve where they can.

        A probability changes over about 1/√a in log μ. In log α, the size of a claim changes too,
        whose logarithm has a standard deviation of about 1/√s.
        """
        given = self._at_the_centre
        a = (2 - self.power) * given.claims
        of_mean = nodes_needed(4 * np.nan_to_num(self.mean.log_sd**2 * np.maximum(a, 1)))
        of_mean = np.where(of_mean > _MOST_NODES, 0, of_mean)
        of_shape = nodes_needed(4 * np.nan_to_num(self.shape.log_sd) ** 2 * (1 + given.claim_shape))
        of_shape = np.minimum(of_shape, _MOST_NODES)
        return np.where(self.mean.sd > 0, of_mean, 1), np.where(self.shape.sd > 0, of_shape, 1)


# --- The whole distribution -----------------------------------------------------------------------


class TweedieDistribution(HurdleDistribution):
    """The fitted distribution of a Tweedie model, with the methods of a frozen scipy distribution.

    Attributes
    ----------
    prob_zero : ndarray
        The probability of a zero in each row.
    nonzero : frozen scipy distribution
        The distribution of the positive values.

    Examples
    --------
    >>> data = {"y": [0, 0, 1.0, 2, 3, 6]}
    >>> res = gammareg("y ~ 1", data, family=Tweedie(var_power=1.3)).fit()
    >>> fitted = res.get_distribution({"y": [0]})
    >>> fitted.cdf(0).round(3), fitted.mean().round(3)
    (array([0.337]), array([2.]))
    """

    def __init__(self, nonzero: NonzeroMixture) -> None:
        super().__init__(np.exp(nonzero.zeros.log_probability), nonzero.frozen())
        self._mixture = nonzero

    @property
    def _prob_nonzero(self) -> Array:
        return self._mixture.zeros.complement

    def logpdf(self, x: ArrayLike) -> Array:
        """The log density of a positive `x`, or the log probability of a zero."""
        is_zero = np.asarray(x) == 0
        of_nonzero = np.log(self._prob_nonzero) + self.nonzero.logpdf(np.where(is_zero, -1.0, x))
        return np.where(is_zero, self._mixture.zeros.log_probability, of_nonzero)

    def _draw(
        self, size: int | tuple[int, ...] | None, rng: np.random.Generator | np.random.RandomState
    ) -> Array:
        rows = np.arange(len(self.prob_zero))
        rows = np.broadcast_to(rows, len(rows) if size is None else size)
        mean, shape = self._mixture.draw_parameters(rng, rows.ravel())
        return Nonzero(mean, shape, self._mixture.power).draw_with_zeros(rng).reshape(rows.shape)


@dataclass(frozen=True)
class TweedieMixture(ZeroMixture):
    """The distribution of a new group. With many claims `zero` underflows, but not its log."""

    inner: NonzeroMixture | Nonzero
    log_zero: Array

    def log_density(self, y: Array, limits: Limits | None = None) -> Array:
        inner = self.inner.log_density(np.where(y == 0, 1.0, y))
        return np.where(y == 0, self.log_zero, np.log(self.positive) + inner)

    def frozen(self) -> TweedieDistribution:
        inner = self.inner
        return TweedieDistribution(inner.as_mixture() if isinstance(inner, Nonzero) else inner)


@dataclass(frozen=True)
class KnownTweedie(TweedieMixture):
    """The Tweedie distribution with known parameters."""

    inner: Nonzero

    @classmethod
    def of(cls, mean: Array, shape: Array, power: float) -> KnownTweedie:
        mean, shape = np.broadcast_arrays(mean, shape)
        inner = Nonzero(mean, shape, power)
        return cls(np.exp(-inner.claims), inner.probability, inner, -inner.claims)

    @property
    def _moments(self) -> Moments:
        return Moments(self.mean, self.inner.shape, VarianceFunction(self.inner.power))

    @property
    def mean(self) -> Array:
        return self.inner.mean

    @property
    def variance(self) -> Array:
        return self._moments.variance

    @property
    def skewness(self) -> Array:
        return self._moments.skewness

    def draw(self, rng: np.random.Generator, size: tuple[int, ...] | None = None) -> Array:
        return self.inner.draw_with_zeros(rng, size)

    def residuals(self, y: Array, kind: str, rng: Seed = None) -> Array:
        if kind == "log":
            raise refusal(Feature.LOG_RESIDUALS, "tweedie")
        if kind != "quantile":
            return self._moments.residuals(y, kind)
        # Each residual comes from the smaller of its two tails, to avoid rounding error.
        upper = self.positive * self.inner.sf(np.where(y > 0, y, np.nan))
        lower = self.zero + self.positive * self.inner.cdf(np.where(upper > 0.5, y, np.nan))
        found = np.where(upper > 0.5, special.ndtri(lower), -special.ndtri(upper))
        # Where a tail underflows, the deviance residual is within a percent of the quantile one.
        found = np.where(np.fmin(lower, upper) < TINY, self.residuals(y, "deviance"), found)
        of_zeros = special.ndtri_exp(self.log_zero + np.log(uniform_draws(rng, len(y))))
        return np.where(y == 0, of_zeros, found)

    def residuals_by_predictor(self, y: Array) -> list[Array]:
        return mean_and_shape_residuals(self.residuals(y, "quantile"))

    def observed_within(self, limits: Limits) -> NoReturn:
        raise refusal(Feature.LIMITS, "tweedie")

    def pooled_quantile(self, probability: Array, weights: Array) -> NoReturn:
        raise refusal(Feature.POSTERIOR, "tweedie")
