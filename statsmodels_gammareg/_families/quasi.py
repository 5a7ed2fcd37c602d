"""The quasi-likelihood family, which assumes a mean and a variance but no distribution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from .._features import Feature, refusal
from .._numerics.likelihood import MEAN, SHAPE, Weights
from .._numerics.limits import Limits
from .._numerics.link_functions import InverseLink
from .._numerics.pearson import PearsonTerms
from .._numerics.problem import Problem
from .._numerics.quadrature.normal_predictor import NormalPredictor
from .._numerics.solvers.start_values import mean_and_shape_start
from .._numerics.variance_function import VarianceFunction
from .._typing import Array, Seed
from .gamma import MeanAndShape
from .gamma_distribution import mean_and_shape_residuals


class QuasiTerms:
    """The quasi-likelihood Q = −a·d (Wedderburn 1974), with a and d as in `VarianceFunction`.

    It is maximised only at a known shape. The shape's score is that of the Pearson equation, and
    the information omits the derivative of each score in the other predictor.
    """

    def __init__(
        self,
        y: Array,
        inverse_links: Sequence[InverseLink],
        var_weights: Array | None,
        variance_function: VarianceFunction,
    ) -> None:
        self.inverse_links, self._variance_function = inverse_links, variance_function
        mean, shape = inverse_links
        weighted = shape.value if var_weights is None else shape.value * var_weights
        self.a = variance_function.expected_information(weighted, mean.value)
        self.ratio, self.deviance = variance_function.relative_deviance(y, mean.value)
        self.log_likelihood = -self.a * self.deviance
        self._by_log_mean = self.a * (self.ratio - 1.0)
        squared_residuals = self._by_log_mean * (self.ratio - 1.0)  # (y − μ)²/Var y
        self._pearson = PearsonTerms(shape, squared_residuals)

    def scores(self) -> tuple[Array, ...]:
        return self.inverse_links[MEAN].score(self._by_log_mean), self._pearson.score()

    def weights(self, information: str) -> Weights:
        mean = self.inverse_links[MEAN]
        if information == "expected":
            of_mean = mean.expected(self.a)
        else:
            observed = self._variance_function.observed_information(self.a, self.ratio)
            of_mean = mean.observed(observed, self._by_log_mean)
        return {(MEAN, MEAN): of_mean, (SHAPE, SHAPE): self._pearson.weight(information)}

    def covariances_with(self, other: QuasiTerms) -> NoReturn:
        raise refusal(Feature.MODIFIED_PROFILE, "quasi")


def check_zeros(y: Array, subject: str, power: float) -> None:
    """Refuse a response that has only zeros, or any zero if the variance `power` is above 2."""
    if not y.any():
        raise ValueError(
            f"{subject} is zero in every row, so it has no positive mean to fit. Check the subset."
        )
    if power > 2 and not y.all():
        raise ValueError(
            f"{subject} has zeros, which var_power={power:g} does not allow. Above 2, the "
            "quasi-likelihood of a zero rises without limit as its mean falls, and outweighs all "
            "other rows. Use a var_power of at most 2, such as 1.5, or fit the positive rows alone."
        )


class NoDistribution:
    """Takes the place of a distribution, and refuses every request that needs one."""

    def log_density(self, y: Array, limits: Limits | None = None) -> NoReturn:
        raise refusal(Feature.SCORING_RULES, "quasi")

    def crps(self, y: Array) -> NoReturn:
        raise refusal(Feature.SCORING_RULES, "quasi")

    def layer(self, low: Array, high: Array) -> NoReturn:
        raise refusal(Feature.PAYMENT, "quasi")

    def frozen(self) -> NoReturn:
        raise refusal(Feature.DISTRIBUTION, "quasi")

    def draw(self, rng: np.random.Generator, size: tuple[int, ...] | None = None) -> NoReturn:
        raise refusal(Feature.SIMULATION, "quasi")

    def pooled_quantile(self, probability: Array, weights: Array) -> NoReturn:
        raise refusal(Feature.OBSERVATION_INTERVALS, "quasi")


@dataclass(frozen=True)
class Moments(NoDistribution):
    """The mean and the variance of a response, which are all that the family assumes."""

    mean: Array
    shape: Array  # with the variance weight
    variance_function: VarianceFunction

    @property
    def variance(self) -> Array:
        return self.variance_function(self.mean) / self.shape

    @property
    def skewness(self) -> Array:
        """That of an exponential family with this variance function, which is p times the CV."""
        return self.variance_function.power * np.sqrt(self.variance) / self.mean

    def observed_within(self, limits: Limits) -> NoReturn:
        raise refusal(Feature.LIMITS, "quasi")

    def residuals(self, y: Array, kind: str, rng: Seed = None) -> Array:
        if kind == "quantile":
            raise refusal(Feature.DISTRIBUTION_RESIDUALS, "quasi")
        if kind == "log":
            raise refusal(Feature.LOG_RESIDUALS, "quasi")
        if kind == "response":
            return y - self.mean
        if kind == "pearson":
            return self.variance_function.pearson_residuals(y, self.mean) * np.sqrt(self.shape)
        if self.variance_function.power >= 2:  # The deviance of a zero is then infinite.
            y = np.where(y > 0, y, np.nan)
        half_deviance = self.variance_function.half_deviance(y, self.mean)
        return np.sign(y - self.mean) * np.sqrt(2 * self.shape * half_deviance)

    def residuals_by_predictor(self, y: Array) -> list[Array]:
        return mean_and_shape_residuals(self.residuals(y, "pearson"))


@dataclass(frozen=True)
class Quasi(MeanAndShape):
    """Responses that are positive or zero, of which only Var y = μᵖ/(wα) is assumed."""

    power: float = 2.0

    cases = ("quasi",)
    plotted_residuals = ("pearson", "response")
    takes_zeros = has_exact_zeros = fits_zeros_by_the_mean = True
    is_quasi = True
    # As in mgcv. Under heavy tails, the observed information is dominated by a few rows.
    information = "expected"

    @property
    def variance_function(self) -> VarianceFunction:
        return VarianceFunction(self.power)

    @property
    def notes(self) -> tuple[str, ...]:
        note = (
            "GammaQL assumes only the mean and that variance, so there is no log-likelihood or "
            "AIC. The shape is the Pearson estimate."
        )
        return (*super().notes, note)

    def check_responses(self, y: Array, name: str) -> None:
        check_zeros(y, f"The response {name!r}", self.power)

    def terms(
        self,
        y: Array,
        inverse_links: Sequence[InverseLink],
        var_weights: Array | None,
        limits: Limits | None,
    ) -> QuasiTerms:
        return QuasiTerms(y, inverse_links, var_weights, self.variance_function)

    def start_values(self, problem: Problem) -> Array:
        return mean_and_shape_start(problem, shape=problem.unit_shape)

    def distribution(self, parameters: Sequence[Array], var_weights: Array | float) -> Moments:
        return Moments(parameters[MEAN], parameters[SHAPE] * var_weights, self.variance_function)

    def mixture(self, predictors: Sequence[NormalPredictor], var_weights: Array) -> NoDistribution:
        return NoDistribution()

    def predictive_quantile(
        self,
        probability: Array,
        predictors: Sequence[NormalPredictor],
        var_weights: Array,
        is_wide: Array,
    ) -> NoReturn:
        raise refusal(Feature.OBSERVATION_INTERVALS, "quasi")
