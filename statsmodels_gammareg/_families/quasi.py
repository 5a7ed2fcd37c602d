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
from .._typing import Array, Seed
from .gamma import MeanAndShape, MeanTerms
from .gamma_distribution import RESIDUALS, mean_and_shape_residuals


class QuasiTerms(MeanTerms):
    """The quasi-likelihood Q = −a·d, the part of the gamma ℓ with the mean (Wedderburn 1974).

    It is maximised only at a known shape. The shape's score is that of the Pearson equation, and
    the information omits the derivative of each score in the other predictor.
    """

    def __init__(
        self, y: Array, inverse_links: Sequence[InverseLink], var_weights: Array | None
    ) -> None:
        super().__init__(y, inverse_links, var_weights)
        self.log_likelihood = -self.a * self.deviance
        self._pearson = PearsonTerms(inverse_links[SHAPE], self._by_log_mean * (self.ratio - 1.0))

    def scores(self) -> tuple[Array, ...]:
        return self.inverse_links[MEAN].score(self._by_log_mean), self._pearson.score()

    def weights(self, information: str) -> Weights:
        mean = self.inverse_links[MEAN]
        if information == "expected":
            of_mean = mean.expected(self.a)
        else:
            of_mean = mean.observed(self.a * self.ratio, self._by_log_mean)
        return {(MEAN, MEAN): of_mean, (SHAPE, SHAPE): self._pearson.weight(information)}

    def covariances_with(self, other: QuasiTerms) -> NoReturn:
        raise refusal(Feature.MODIFIED_PROFILE, "quasi")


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
    a: Array

    @property
    def variance(self) -> Array:
        return self.mean**2 / self.a

    def observed_within(self, limits: Limits) -> NoReturn:
        raise refusal(Feature.LIMITS, "quasi")

    def residuals(self, y: Array, kind: str, rng: Seed = None) -> Array:
        if kind in ("quantile", "log"):
            raise refusal(Feature.DISTRIBUTION_RESIDUALS, "quasi")
        # The deviance of a zero is infinite.
        known = np.where(y > 0, y, np.nan) if kind == "deviance" else y
        return RESIDUALS[kind](known, self.mean, self.a)

    def residuals_by_predictor(self, y: Array) -> list[Array]:
        return mean_and_shape_residuals(self.residuals(y, "pearson"))


@dataclass(frozen=True)
class Quasi(MeanAndShape):
    """Responses that are positive or zero, of which only Var y = μ²/(wα) is assumed."""

    cases = ("quasi",)
    plotted_residuals = ("pearson", "response")
    notes = (
        *MeanAndShape.notes,
        "GammaQL assumes only the mean and that variance, so there is no log-likelihood or AIC. "
        "The shape is the Pearson estimate.",
    )
    takes_zeros = True
    has_likelihood = False
    # As in mgcv. Under heavy tails, the observed information is dominated by a few rows.
    information = "expected"

    def check_responses(self, y: Array, name: str) -> None:
        if not y.any():
            raise ValueError(
                f"The response {name!r} is zero in every row, so it has no positive mean to fit. "
                "Check the subset."
            )

    def terms(
        self,
        y: Array,
        inverse_links: Sequence[InverseLink],
        var_weights: Array | None,
        limits: Limits | None,
    ) -> QuasiTerms:
        return QuasiTerms(y, inverse_links, var_weights)

    def start_values(self, problem: Problem) -> Array:
        return mean_and_shape_start(problem, shape=1.0)

    def distribution(self, parameters: Sequence[Array], var_weights: Array | float) -> Moments:
        return Moments(parameters[MEAN], parameters[SHAPE] * var_weights)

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
