"""The hurdle family: a zero has the probability π, and a positive response another family.

π has its own linear predictor. The file has the distribution that users get, the distributions and
residuals that the package uses, and the likelihood with the family itself.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.genmod.families import links
from statsmodels.genmod.families.links import Link

from .._messages import check_choice
from .._numerics.likelihood import MEAN, SHAPE, Weights
from .._numerics.limits import Limits
from .._numerics.link_functions import (
    CLogLogOddsLink,
    InverseLink,
    LinkFunction,
    LogLink,
    ProbitOddsLink,
)
from .._numerics.problem import Problem
from .._numerics.quadrature.normal_predictor import NormalPredictor
from .._numerics.solvers.start_values import LinearPart
from .._typing import Array, Frozen, LinkLike, Seed
from .gamma_distribution import uniform_draws
from .interface import (
    ROBUST_ADVICE,
    Dual,
    Family,
    KnownDistribution,
    Parameters,
    Quantity,
    Residuals,
    ResponseDistribution,
)

# --- The distribution that `get_distribution` returns ---------------------------------------------


class HurdleDistribution:
    """The fitted distribution of a hurdle model, with the methods of a frozen scipy distribution.

    Attributes
    ----------
    prob_zero : ndarray
        The probability of a zero in each row.
    nonzero : frozen scipy distribution
        The distribution of the positive values: a gamma, or for a new group a gamma mixture.

    Examples
    --------
    >>> data = {"y": [0, 0, 1.0, 2, 3, 6]}
    >>> fitted = gammareg("y ~ 1", data, zero_formula="~ 1").fit().get_distribution({"y": [0]})
    >>> fitted.cdf(0).round(3), fitted.mean().round(3)
    (array([0.333]), array([2.]))
    """

    def __init__(self, prob_zero: Array, nonzero: Frozen) -> None:
        self.prob_zero, self.nonzero = prob_zero, nonzero

    @property
    def _prob_nonzero(self) -> Array:
        return 1 - self.prob_zero

    def _mixed(self, counts_zeros: Array | bool, of_nonzero: Array) -> Array:
        return np.where(counts_zeros, self.prob_zero, 0.0) + self._prob_nonzero * of_nonzero

    def cdf(self, x: ArrayLike) -> Array:
        """The probability of at most `x`."""
        return self._mixed(np.asarray(x) >= 0, self.nonzero.cdf(x))

    def sf(self, x: ArrayLike) -> Array:
        """The probability of more than `x`."""
        return self._mixed(np.asarray(x) < 0, self.nonzero.sf(x))

    def logpdf(self, x: ArrayLike) -> Array:
        """The log density of a positive `x`, or the log probability of a zero."""
        of_nonzero = np.log1p(-self.prob_zero) + self.nonzero.logpdf(x)
        return np.where(np.asarray(x) == 0, np.log(self.prob_zero), of_nonzero)

    def pdf(self, x: ArrayLike) -> Array:
        """The density of a positive `x`, or the probability of a zero."""
        return np.exp(self.logpdf(x))

    def ppf(self, q: ArrayLike) -> Array:
        """The quantile, which is zero up to the probability of a zero."""
        q = np.asarray(q, dtype=float)
        among_nonzero = np.maximum(q - self.prob_zero, 0) / self._prob_nonzero
        # Rounding error must not take a valid probability past one.
        among_nonzero = np.where(q == 1, 1.0, np.minimum(among_nonzero, 1))
        return self.nonzero.ppf(np.where((q < 0) | (q > 1), np.nan, among_nonzero))

    def isf(self, q: ArrayLike) -> Array:
        """The value that is exceeded with probability `q`."""
        q = np.asarray(q, dtype=float)
        return self.nonzero.isf(np.where(q > 1, np.nan, np.minimum(q / self._prob_nonzero, 1)))

    def median(self) -> Array:
        """The median."""
        return self.ppf(0.5)

    def interval(self, confidence: float) -> tuple[Array, Array]:
        """The equal-tailed interval with the probability `confidence`."""
        return self.ppf((1 - confidence) / 2), self.isf((1 - confidence) / 2)

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        random_state: Seed | np.random.RandomState = None,
    ) -> Array:
        """Random draws. The last axis of `size` runs over the rows."""
        rng = random_state
        if not isinstance(rng, np.random.RandomState):
            rng = np.random.default_rng(rng)
        return self._draw(size, rng)

    def _draw(
        self, size: int | tuple[int, ...] | None, rng: np.random.Generator | np.random.RandomState
    ) -> Array:
        values = self.nonzero.rvs(size, rng)
        return np.where(rng.random(np.shape(values)) < self.prob_zero, 0.0, values)

    def moment(self, order: int) -> Array:
        """The mean of y to the power `order`."""
        return self._mixed(order == 0, self.nonzero.moment(order))

    def mean(self) -> Array:
        """The mean."""
        return self._prob_nonzero * self.nonzero.mean()

    def var(self) -> Array:
        """The variance."""
        between = self.prob_zero * self.nonzero.mean() ** 2
        return self._prob_nonzero * (self.nonzero.var() + between)

    def std(self) -> Array:
        """The standard deviation."""
        return np.sqrt(self.var())


# --- The mixture of zeros and positive values -----------------------------------------------------


@dataclass(frozen=True)
class ZeroMixture:
    """A zero with the probability `zero`, and otherwise a value from the `inner` distribution.

    `positive` is 1 − `zero`. Both are stored, so that either is accurate when it is small.
    """

    zero: Array
    positive: Array
    inner: ResponseDistribution

    def log_density(self, y: Array, limits: Limits | None = None) -> Array:
        inner = self.inner.log_density(np.where(y == 0, 1.0, y), limits)
        return np.where(y == 0, np.log(self.zero), np.log(self.positive) + inner)

    def layer(self, low: Array, high: Array) -> Array:
        return self.positive * self.inner.layer(low, high)

    def crps(self, y: Array) -> Array:
        """The continuous ranked probability score, from that of the inner distribution.

        With X from that distribution, E|Y − y| = πy + (1 − π)E|X − y|, and
        ½ E|Y − Y′| = π(1 − π)E X + (1 − π)²·½ E|X − X′|. The inner score at 0 is E X − ½ E|X − X′|.
        """
        inner = self.inner.crps(y) - self.zero * self.inner.crps(np.zeros(len(y)))
        return self.zero * y + self.positive * inner

    def frozen(self) -> HurdleDistribution:
        return HurdleDistribution(self.zero, self.inner.frozen())


@dataclass(frozen=True)
class HurdleResiduals:
    """The residuals of a hurdle, given those of its positive part, `inner`."""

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
            # Starting from the inner residual gives a censored row its conditional mean.
            raw = self.inner.residuals(positive, "response") + self.zero * self.inner.mean
            raw = np.where(y == 0, -self.mean, raw)
            return raw if kind == "response" else raw / np.sqrt(self.variance)
        inner = self.inner.residuals(positive, kind, rng)
        if kind != "quantile":
            return inner
        # Both tails are computed directly, to avoid rounding error.
        lower = self.zero + self.positive * special.ndtr(inner)
        log_upper = np.log(self.positive) + special.log_ndtr(-inner)
        of_positive = np.where(lower < 0.5, special.ndtri(lower), -special.ndtri_exp(log_upper))
        return np.where(y == 0, special.ndtri(self.zero * uniform_draws(rng, len(y))), of_positive)

    def residuals_by_predictor(self, y: Array) -> list[Array]:
        inner = self.inner.residuals_by_predictor(np.where(y > 0, y, np.nan))
        return [*inner, np.where(y == 0, self.positive, -self.zero)]


@dataclass(frozen=True)
class KnownZeroMixture(ZeroMixture, HurdleResiduals):
    """The distribution of a hurdle with known parameters."""

    inner: KnownDistribution

    @property
    def skewness(self) -> Array:
        """By the law of total cumulance over the indicator of a zero, at an inner mean of one."""
        variance = self.inner.variance / self.inner.mean**2
        between = self.zero * (3 * variance + self.zero - self.positive)
        third = self.positive * (self.inner.skewness * variance**1.5 + between)
        return third / (self.positive * (variance + self.zero)) ** 1.5

    def draw(self, rng: np.random.Generator, size: tuple[int, ...] | None = None) -> Array:
        values = self.inner.draw(rng, size)
        # Unlike a comparison, the step function keeps the NaN of a row without a prediction.
        return values * np.heaviside(self.positive - rng.random(values.shape), 0.0)

    def observed_within(self, limits: Limits) -> HurdleResiduals:
        return HurdleResiduals(self.zero, self.positive, self.inner.observed_within(limits))

    def pooled_quantile(self, probability: Array, weights: Array) -> Array:
        """Among the positive values, each posterior draw is weighted by its 1 − π."""
        shares = weights * self.positive
        positive = shares.sum(axis=0)
        return self.inner.pooled_quantile(1 - (1 - probability) / positive, shares / positive)


# --- The likelihood and the family ----------------------------------------------------------------

# The position of the zero predictor. Its inverse link gives the odds of a zero.
ZERO = 2
_LINKS: dict[str, tuple[type[Link], LinkFunction]] = {
    "logit": (links.Logit, LogLink()),
    "probit": (links.Probit, ProbitOddsLink()),
    "cloglog": (links.CLogLog, CLogLogOddsLink()),
}
# The prior is weak: two standard deviations take even odds to 1 in 20,000. It still gives a finite
# estimate to a level without zeros, whose likelihood has no maximum.
_PRIOR_SD = 5.0
# The inner family is evaluated at a placeholder for each zero, and the result is discarded. This
# value is far from the placeholder mean of one, near which `half_deviance` is slower.
_PLACEHOLDER = 2.0


class HurdleTerms:
    """ℓ = log π for a zero, and log(1 − π) plus the inner ℓ for the rest. A zero's `a` is 0.

    In the log odds the score is 1 − π or −π, and both informations are π(1 − π).
    """

    def __init__(
        self,
        inner: Family,
        y: Array,
        inverse_links: Sequence[InverseLink],
        var_weights: Array | None,
        limits: Limits | None,
    ) -> None:
        self._positive, self._odds = y > 0, inverse_links[ZERO]
        own = [_only_where(self._positive, inverse_link) for inverse_link in inverse_links[:ZERO]]
        self.inverse_links: Sequence[InverseLink] = *own, self._odds
        self.inner = inner.terms(
            np.where(self._positive, y, _PLACEHOLDER), own, var_weights, limits
        )
        rest = 1 / (1 + self._odds.value)
        probability = self._odds.value * rest
        self._by_log_odds = np.where(self._positive, -probability, rest)
        self._variance = probability * rest
        of_zeros = np.log(np.where(self._positive, rest, probability))
        self.log_likelihood = self._without_zeros(self.inner.log_likelihood) + of_zeros
        self.a, self.deviance = map(self._without_zeros, (self.inner.a, self.inner.deviance))
        self.ratio = self.inner.ratio

    def _without_zeros(self, values: Array) -> Array:
        # This is several times as fast as np.where, and the placeholders keep every value finite.
        return values * self._positive

    def _joined(self, inner: Weights, own: Array) -> Weights:
        return {pair: self._without_zeros(w) for pair, w in inner.items()} | {(ZERO, ZERO): own}

    def scores(self) -> tuple[Array, ...]:
        return *map(self._without_zeros, self.inner.scores()), self._odds.score(self._by_log_odds)

    def weights(self, information: str) -> Weights:
        if information == "expected":
            own = self._odds.expected(self._variance)
        else:
            own = self._odds.observed(self._variance, self._by_log_odds)
        return self._joined(self.inner.weights(information), own)

    def covariances_with(self, other: HurdleTerms) -> tuple[Weights, list[Array]]:
        """Both scores and ℓ − ℓ̃ are linear in the indicator of a zero, of variance π(1 − π)."""
        with_scores, with_ratio = self.inner.covariances_with(other.inner)
        own, odds = self._odds.score(self._variance), other.inverse_links[ZERO]
        of_zeros = own * np.log(self._odds.value / odds.value)
        with_ratio = [*map(self._without_zeros, with_ratio), of_zeros]
        return self._joined(with_scores, odds.score(own)), with_ratio


def _only_where(rows: Array, inverse_link: InverseLink) -> InverseLink:
    """Put ones outside the mask `rows`, where the values need not lie in the link's range."""
    value, *slopes = (v if isinstance(v, float) else np.where(rows, v, 1.0) for v in inverse_link)
    return InverseLink(np.asarray(value), *slopes)


@dataclass(frozen=True)
class Hurdle(Family):
    """A zero with the probability π, and otherwise a response of the `positive` family."""

    positive: Family

    odds = (ZERO,)
    plotted_residuals = ("quantile",)
    row_kinds = "positive responses", "zeros"
    takes_zeros = has_exact_zeros = True

    def __post_init__(self) -> None:
        inner = self.positive
        vars(self).update(
            cases=("hurdle", *inner.cases),
            predictors=(*inner.predictors, "zero"),
            prior_sds=(*inner.prior_sds, _PRIOR_SD),
            multiplied={"mean-nonzero": MEAN, "shape": SHAPE},
            is_exponential_family=inner.is_exponential_family,
            has_limits=inner.has_limits,
            fisher=inner.fisher,
        )

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        inner = self.positive.quantities
        probability = Quantity(lambda p: p.probabilities(ZERO)[0], (ZERO,), is_probability=True)
        return {
            **inner,
            "mean": Quantity(self._mean, (*inner["mean"].predictors, ZERO)),
            "var": Quantity(self._variance, (*inner["var"].predictors, ZERO)),
            "prob-zero": probability,
            "mean-nonzero": inner["mean"],
        }

    @property
    def notes(self) -> tuple[str, ...]:
        note = "Mean and Shape describe the positive values, and Zero the probability of a zero."
        return (*self.positive.notes, note)

    def __reduce__(self) -> tuple[type[Hurdle], tuple[Family]]:
        return Hurdle, (self.positive,)

    def _mean(self, p: Parameters) -> Dual:
        return p.probabilities(ZERO)[1] * self.positive.quantities["mean"].of(p)

    def _variance(self, p: Parameters) -> Dual:
        """By the law of total variance, (1 − π)(V + π·m²) for the inner mean m and variance V."""
        mean, variance = (self.positive.quantities[name].of(p) for name in ("mean", "var"))
        zero, positive = p.probabilities(ZERO)
        return positive * (variance + zero * mean * mean)

    @property
    def inner(self) -> Family:
        return self.positive

    def on_response_scale(self, k: int, values: Array) -> Array:
        return values / (1 + values) if k == ZERO else values

    def parameter_label(self, k: int, response: str) -> str:
        if k == ZERO:
            return "Probability of a zero"
        return self.positive.parameter_label(k, f"{response} if positive")

    def informative(self, y: Array, k: int) -> Array | slice:
        return slice(None) if k == ZERO else y > 0

    def check_responses(self, y: Array, name: str) -> None:
        if y.all():
            raise ValueError(
                f"The response {name!r} has no zeros, so there is no hurdle to fit. Leave "
                "zero_formula out."
            )
        if not y.any():
            raise ValueError(
                f"The response {name!r} has no positive values, so it has no gamma part. Check the "
                "subset."
            )

    def variance_advice(self, harm: str | None) -> str:
        if self.has_limits:
            return self.positive.variance_advice(harm)
        # At the default power, smooth and random terms can diverge in a region of zeros.
        quasi = "family=GammaQL(var_power=1.5) in place of zero_formula"
        if harm:
            return f"{harm} For the mean, refit with {quasi}, which assumes no distribution."
        return f"{ROBUST_ADVICE}; or with {quasi}."

    def resolve_links(self, given: Sequence[LinkLike | None]) -> list[Link]:
        link = "logit" if given[ZERO] is None else given[ZERO]
        name = link if isinstance(link, str) else type(link).__name__.lower()
        check_choice("link_zero", name, _LINKS)
        return [*self.positive.resolve_links(given[:ZERO]), _LINKS[name][0]()]

    def link_functions(self, links: Sequence[Link]) -> tuple[LinkFunction, ...]:
        _, of_zero = _LINKS[type(links[ZERO]).__name__.lower()]
        return *self.positive.link_functions(links[:ZERO]), of_zero

    def terms(
        self,
        y: Array,
        inverse_links: Sequence[InverseLink],
        var_weights: Array | None,
        limits: Limits | None,
    ) -> HurdleTerms:
        return HurdleTerms(self.positive, y, inverse_links, var_weights, limits)

    def start_values(self, problem: Problem) -> Array:
        rows, zero = problem.rows.in_memory(), LinearPart(problem, ZERO)
        odds = np.asarray(rows.counts[rows.y == 0].sum() / rows.counts[rows.y > 0].sum())
        inner = self.positive.start_values(problem.mean_and_shape())
        return np.concatenate([inner, zero.project(zero.link.apply(odds))])

    def distribution(
        self, parameters: Sequence[Array], var_weights: Array | float
    ) -> KnownZeroMixture:
        positive = 1 / (1 + parameters[ZERO])
        inner = self.positive.distribution(parameters[:ZERO], var_weights)
        return KnownZeroMixture(parameters[ZERO] * positive, positive, inner)

    def mixture(
        self, predictors: Sequence[NormalPredictor], var_weights: Array
    ) -> ResponseDistribution:
        zero = predictors[ZERO].probability().value
        return ZeroMixture(zero, 1 - zero, self.positive.mixture(predictors[:ZERO], var_weights))

    def predictive_quantile(
        self,
        probability: Array,
        predictors: Sequence[NormalPredictor],
        var_weights: Array,
        is_wide: Array,
    ) -> Array:
        zero = predictors[ZERO].probability().value
        inner = (probability - zero) / (1 - zero)
        return self.positive.predictive_quantile(inner, predictors[:ZERO], var_weights, is_wide)
