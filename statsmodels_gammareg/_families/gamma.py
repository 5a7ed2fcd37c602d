"""The gamma family: a mean μ and a shape α, with Var y = μ²/(wα)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
from scipy import special
from statsmodels.genmod.families.links import Link

from .._numerics.gamma_functions import half_deviance, shape_terms
from .._numerics.likelihood import MEAN, SHAPE, Weights
from .._numerics.limits import Limits
from .._numerics.link_functions import InverseLink, LinkFunction
from .._numerics.problem import Problem
from .._numerics.quadrature.mixture_quantiles import predictive_quantile
from .._numerics.quadrature.normal_predictor import NormalPredictor
from .._numerics.solvers.start_values import mean_and_shape_start
from .._typing import Array, LinkLike
from .gamma_distribution import RESIDUALS, GammaDistribution
from .gamma_mixture import GammaMixture
from .interface import ROBUST_ADVICE, Dual, Family, Parameters, Quantity, ResponseDistribution
from .link_choice import function_of, resolve_link


class GammaTerms:
    """ℓ = A(a) − a·d − log y, with a = wα, r = y/μ and d = r − 1 − log r.

    A, B = A′ and C = −B′ are those of `shape_terms`. As dr/d log μ = −r, the scores in log μ and
    log α are a(r − 1) and aB − a·d. Minus their derivatives are a·r, −a(r − 1) and
    a²C − (aB − a·d), whose means are a, 0 and a²C. With a fixed shape, ℓ is the quasi-likelihood.
    """

    def __init__(
        self, y: Array, inverse_links: Sequence[InverseLink], var_weights: Array | None
    ) -> None:
        self.inverse_links = inverse_links
        mean, shape = inverse_links
        self.a = shape.value if var_weights is None else shape.value * var_weights
        self.ratio, self.deviance = half_deviance(y, mean.value)
        self._by_log_mean = self.a * (self.ratio - 1.0)
        norm, slope, self.shape_information = shape_terms(self.a)
        misfit = self.a * self.deviance
        self.log_likelihood = norm - misfit
        self._by_log_shape = slope - misfit

    def scores(self) -> tuple[Array, ...]:
        mean, shape = self.inverse_links
        return mean.score(self._by_log_mean), shape.score(self._by_log_shape)

    def _information_in_logs(self) -> tuple[Array, ...]:
        """The observed information: in log μ, between log μ and log α, and in log α."""
        return self.a * self.ratio, -self._by_log_mean, self.shape_information - self._by_log_shape

    def weights(self, information: str) -> Weights:
        mean, shape = self.inverse_links
        if information == "expected":
            of_shape = shape.expected(self.shape_information)
            return {(MEAN, MEAN): mean.expected(self.a), (SHAPE, SHAPE): of_shape}
        of_mean, shared, of_shape = self._information_in_logs()
        observed = {(MEAN, MEAN): mean.observed(of_mean, self._by_log_mean)}
        if information != "separate":
            observed[MEAN, SHAPE] = shape.score(mean.score(shared))
        observed[SHAPE, SHAPE] = shape.observed(of_shape, self._by_log_shape)
        return observed

    def covariances_with(self, other: GammaTerms) -> tuple[Weights, list[Array]]:
        """The covariances that r* needs, with the values of `other` marked by a tilde.

        Its log-likelihood is ℓ̃ = −(ã/μ̃)·y + ã·log y plus a constant, so its scores and ℓ − ℓ̃ are
        linear in y and log y. Our score in log μ has the covariance μ with y, and 1 with log y. Our
        score in log α has none with y, and aC with log y.
        """
        (mean, shape), (other_mean, other_shape) = self.inverse_links, other.inverse_links
        difference = other.a * (mean.value / other_mean.value - 1)
        of_shapes = self.shape_information * other.a / self.a
        with_scores = {
            (MEAN, MEAN): mean.score(other_mean.score(difference + other.a)),
            (MEAN, SHAPE): mean.score(other_shape.score(-difference)),
            (SHAPE, SHAPE): shape.score(other_shape.score(of_shapes)),
        }
        with_ratio = [mean.score(difference), shape.score(self.shape_information - of_shapes)]
        return with_scores, with_ratio


class MeanAndShape(Family):
    """The base of the families with a mean μ and a shape α, whatever their distribution."""

    predictors: tuple[str, ...] = "mean", "shape"
    # The prior is weak: one standard deviation is a factor of 22,000 in the mean, and of 150 in the
    # shape.
    prior_sds: tuple[float, ...] = 10.0, 5.0
    multiplied = MappingProxyType({"mean": MEAN, "shape": SHAPE})
    is_exponential_family = True

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        return {
            "mean": Quantity(lambda p: p.moment(MEAN, 1), (MEAN,)),
            "shape": Quantity(lambda p: p.moment(SHAPE, 1), (SHAPE,)),
            "dispersion": Quantity(lambda p: p.moment(SHAPE, -1), (SHAPE,)),
            "var": Quantity(self._variance, (MEAN, SHAPE)),
        }

    def _variance(self, p: Parameters) -> Dual:
        """The mean of the variance V(μ)/(wα), plus the variance of the mean."""
        within = p.moment(MEAN, self.variance_function.power) * p.moment(SHAPE, -1)
        return within * Dual(1 / p.var_weights) + p.variance(MEAN)

    @property
    def notes(self) -> tuple[str, ...]:
        variance = f"Var(y) = mean^{self.variance_function.power:.4g} / shape"
        return (f"shape = 1/dispersion: {variance}, so a larger shape means less spread.",)

    def variance_advice(self, harm: str | None) -> str:
        if harm:
            return f"{harm} Refit with family=GammaQL(), which assumes no distribution."
        return f"{ROBUST_ADVICE}; or with family=GammaQL()."

    def resolve_links(self, given: Sequence[LinkLike | None]) -> list[Link]:
        pairs = zip(given, self.arguments("link"), strict=True)
        return [resolve_link("log" if link is None else link, name) for link, name in pairs]

    def link_functions(self, links: Sequence[Link]) -> tuple[LinkFunction, ...]:
        return tuple(map(function_of, links))


@dataclass(frozen=True)
class Gamma(MeanAndShape):
    """The gamma distribution."""

    cases = ("gamma",)
    plotted_residuals = ("quantile", *(kind for kind in RESIDUALS if kind != "quantile"))

    def terms(
        self,
        y: Array,
        inverse_links: Sequence[InverseLink],
        var_weights: Array | None,
        limits: Limits | None,
    ) -> GammaTerms:
        return GammaTerms(y, inverse_links, var_weights)

    def start_values(self, problem: Problem) -> Array:
        return mean_and_shape_start(problem)

    def distribution(
        self, parameters: Sequence[Array], var_weights: Array | float
    ) -> GammaDistribution:
        return GammaDistribution(parameters[MEAN], parameters[SHAPE] * var_weights)

    def mixture(
        self, predictors: Sequence[NormalPredictor], var_weights: Array
    ) -> ResponseDistribution:
        mixture = GammaMixture(predictors[MEAN], predictors[SHAPE], var_weights)
        return mixture if any(p.sd.any() for p in predictors) else mixture.typical

    def predictive_quantile(
        self,
        probability: Array,
        predictors: Sequence[NormalPredictor],
        var_weights: Array,
        is_wide: Array,
    ) -> Array:
        mixture = GammaMixture(predictors[MEAN], predictors[SHAPE], var_weights)
        narrow, wide, found = mixture[~is_wide], mixture[is_wide], np.empty(len(is_wide))
        with np.errstate(all="ignore"):
            # A small uncertainty is nearly normal on the log scale, which needs far fewer nodes.
            sds = narrow.mean.log_sd, narrow.shape.log_sd
            found[~is_wide] = predictive_quantile(probability[~is_wide], *narrow.typical, *sds)
            found[is_wide] = wide.quantile(special.ndtri(probability[is_wide]))
            return np.where(mixture.is_known & (probability <= 0), 0.0, found)
