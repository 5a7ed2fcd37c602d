"""The Tweedie family: the compound Poisson–gamma distribution, with Var y = μᵖ/(wα), 1 < p < 2.

Solvers see it at a known power. `_fit/estimators/power.py` estimates the power.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
from scipy import special

from .._caching import cached_property
from .._features import Feature, refusal
from .._numerics.gamma_functions import TINY
from .._numerics.likelihood import MEAN, SHAPE
from .._numerics.limits import Limits
from .._numerics.link_functions import InverseLink
from .._numerics.problem import Problem
from .._numerics.quadrature.normal_predictor import NormalPredictor
from .._numerics.solvers.start_values import mean_and_shape_start
from .._numerics.tweedie_series import log_series
from .._numerics.variance_function import VarianceFunction
from .._typing import Array
from .gamma import GammaTerms, MeanAndShape
from .interface import ROBUST_ADVICE, Dual, Parameters, Quantity
from .quasi import check_zeros
from .tweedie_distribution import KnownTweedie, NonzeroMixture, TweedieMixture

# The search for the power starts in the middle of its range, far from the spurious maxima that
# rounded data has near 1.
START_POWER = 1.5
# The step of a central difference in the power, as a fraction of its distance from 1 or 2. The
# error of the series, divided by this step, is then below 1e-6.
_STEP = 1e-4
# With this rate, `shape_information` is within a factor of about two of the true one.
_FASTEST_FADING = 1.5


class TweedieTerms(GammaTerms):
    """ℓ = −a·d + S − log y, with the series S of ``_numerics/tweedie_series.py``; a zero has no S.

    S is free of μ, so the derivatives in log μ are those of the quasi-likelihood. It depends on α
    through log ν = log α + …, so the score in log α is S′ − a·d, and minus its derivative a·d − S″.
    """

    def __init__(
        self,
        y: Array,
        inverse_links: Sequence[InverseLink],
        var_weights: Array | None,
        power: float,
    ) -> None:
        self.inverse_links, self._variance_function = inverse_links, VarianceFunction(power)
        mean, shape = inverse_links
        weighted = shape.value if var_weights is None else shape.value * var_weights
        self.a = self._variance_function.expected_information(weighted, mean.value)
        self.ratio, self.deviance = self._variance_function.relative_deviance(y, mean.value)
        self._by_log_mean = self.a * (self.ratio - 1.0)

        y, weighted = np.broadcast_arrays(y, weighted)
        positive, series = np.flatnonzero(y > 0), np.zeros((3, y.size))
        claims = weighted.take(positive) * y.take(positive) ** (2 - power) / (2 - power)
        series[:, positive] = log_series(np.log(claims), power)
        value, slope, curvature = series.reshape(3, *y.shape)
        misfit = self.a * self.deviance
        self.log_likelihood, self._by_log_shape = value - misfit, slope - misfit
        self._observed_in_shape = misfit - curvature

    @cached_property
    def shape_information(self) -> Array:  # type: ignore[override]
        """An approximation of the expected information in log α, which has no closed form.

        With few claims, y shows their number, and the information is λ/(p − 1). With many, y is
        nearly normal, and it is ½. The first limit fades as the density's peaks for each number of
        claims do, by exp(−2π²(p − 1)λ), but at most at a rate that was fitted to simulations.
        """
        power = self._variance_function.power
        claims = self.a / (2 - power)
        faded = -np.expm1(-claims * min(2 * np.pi**2 * (power - 1), _FASTEST_FADING))
        return (1 - faded) * claims / (power - 1) + faded * -np.expm1(-claims) / 2

    def _information_in_logs(self) -> tuple[Array, ...]:
        of_mean = self._variance_function.observed_information(self.a, self.ratio)
        return of_mean, -self._by_log_mean, self._observed_in_shape

    def covariances_with(self, other: GammaTerms) -> NoReturn:
        raise refusal(Feature.MODIFIED_PROFILE, "tweedie")


@dataclass(frozen=True)
class TweedieFamily(MeanAndShape):
    """The Tweedie distribution. Its `power` is None until a fit has estimated it."""

    power: float | None
    estimates_power: bool = False

    plotted_residuals = ("quantile", "pearson", "deviance", "response")
    takes_zeros = has_exact_zeros = fits_zeros_by_the_mean = True
    fisher = "observed"  # as in glmmTMB

    @property
    def cases(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("tweedie", "estimated power") if self.estimates_power else ("tweedie",)

    @property
    def variance_function(self) -> VarianceFunction:
        return VarianceFunction(self.power or START_POWER)

    def with_power(self, power: float) -> TweedieFamily:
        return replace(self, power=float(power))

    def around(self) -> tuple[TweedieFamily, TweedieFamily, float]:
        """The family at a slightly lower and a slightly higher power, and their difference."""
        power = self.variance_function.power
        step = _STEP * min(power - 1, 2 - power)
        return self.with_power(power - step), self.with_power(power + step), 2 * step

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        both = MEAN, SHAPE
        return {
            **super().quantities,
            "var": Quantity(self._variance, both, depends_on_power=True),
            "prob-zero": Quantity(self._zero, both, is_probability=True, depends_on_power=True),
            "mean-nonzero": Quantity(self._mean_nonzero, both, depends_on_power=True),
        }

    def _nonzero(self, predictors: Sequence[NormalPredictor], var_weights: Array) -> NonzeroMixture:
        power = self.variance_function.power
        return NonzeroMixture(predictors[MEAN], predictors[SHAPE], var_weights, power)

    def _zero(self, p: Parameters) -> Dual:
        zeros = self._nonzero([p.varying(MEAN), p.varying(SHAPE)], p.var_weights).zeros
        # The floor keeps the logit of the probability finite, for its confidence limits.
        return Dual(np.maximum(np.exp(zeros.log_probability), TINY), lambda: zeros.derivatives)

    def _mean_nonzero(self, p: Parameters) -> Dual:
        zeros = self._nonzero([p.varying(MEAN), p.varying(SHAPE)], p.var_weights).zeros
        positive = Dual(zeros.complement, lambda: {k: -v for k, v in zeros.derivatives.items()})
        return p.moment(MEAN, 1) / positive

    @property
    def notes(self) -> tuple[str, ...]:
        note = (
            "The response has a Tweedie distribution: it is the sum of a Poisson number of gamma "
            "amounts, and is zero if there are none. Mean describes all rows, zeros included."
        )
        return (*super().notes, note)

    def variance_advice(self, harm: str | None) -> str:
        quasi = f"family=GammaQL(var_power={self.variance_function.power:.2f})"
        if harm:
            return f"{harm} Refit with {quasi}, which assumes no distribution."
        return f"{ROBUST_ADVICE}; or with {quasi}."

    def check_responses(self, y: Array, name: str) -> None:
        check_zeros(y, f"The response {name!r}", self.variance_function.power)

    def terms(
        self,
        y: Array,
        inverse_links: Sequence[InverseLink],
        var_weights: Array | None,
        limits: Limits | None,
    ) -> TweedieTerms:
        return TweedieTerms(y, inverse_links, var_weights, self.variance_function.power)

    def start_values(self, problem: Problem) -> Array:
        return mean_and_shape_start(problem)

    def distribution(self, parameters: Sequence[Array], var_weights: Array | float) -> KnownTweedie:
        power = self.variance_function.power
        return KnownTweedie.of(parameters[MEAN], parameters[SHAPE] * var_weights, power)

    def mixture(self, predictors: Sequence[NormalPredictor], var_weights: Array) -> TweedieMixture:
        nonzero = self._nonzero(predictors, var_weights)
        log_zero, positive, _ = nonzero.zeros
        return TweedieMixture(np.exp(log_zero), positive, nonzero, log_zero)

    def predictive_quantile(
        self,
        probability: Array,
        predictors: Sequence[NormalPredictor],
        var_weights: Array,
        is_wide: Array,
    ) -> Array:
        nonzero = self._nonzero(predictors, var_weights)
        beyond = (1 - probability) / nonzero.zeros.complement
        return np.where(beyond >= 1, 0.0, nonzero.quantile(-special.ndtri(beyond)))
