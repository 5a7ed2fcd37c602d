"""The log-likelihood of one row and its derivatives in the linear predictors.

This is the package's only statement of the likelihood. Every array may carry leading
dimensions, so that many parameter vectors or responses are evaluated in one call.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from .._typing import Array
from .links import Response
from .special import half_deviance, shape_terms

# The positions of the predictors.
MEAN, SHAPE, ZERO = 0, 1, 2
# The information of each row, by pair of predictors (i ≤ j). Pairs that are absent are zero.
Weights = dict[tuple[int, int], Array]


class RowTerms(Protocol):
    """A likelihood, evaluated on some rows.

    Attributes
    ----------
    kernel : the log-likelihood plus log y, which is free of the units of y.
    a : the shape of each row's gamma law, its variance weight included.
    ratio, deviance : r = y/μ and d = r − 1 − log r.
    """

    responses: Sequence[Response]
    kernel: Array
    a: Array
    ratio: Array
    deviance: Array

    def scores(self) -> tuple[Array, ...]:
        """The derivative in each linear predictor."""

    def weights(self, information: str) -> Weights:
        """The Fisher information if "expected", and minus the second derivatives if "observed".

        "separate" is the observed information without its entries between predictors.
        """


Likelihood = Callable[[Array, Sequence[Response], Array | None], RowTerms]


def _times(values: Array, factor: Array | float) -> Array:
    """Multiply, skipping the log link's factor of one."""
    return values if isinstance(factor, float) and factor == 1.0 else values * factor


class GammaTerms:
    """The gamma law with a mean and a shape. With a fixed shape, it is the quasi-likelihood."""

    def __init__(self, y: Array, responses: Sequence[Response], var_weights: Array | None) -> None:
        self.responses: Sequence[Response] = responses
        mean, shape = responses
        self.a = shape.value if var_weights is None else shape.value * var_weights
        self.ratio, self.deviance = half_deviance(y, mean.value)
        self._terms = shape_terms(self.a)
        misfit = self.a * self.deviance
        self.kernel = self._terms.norm - misfit
        self._by_log_mean = self.a * (self.ratio - 1.0)
        self._by_log_shape = self._terms.slope - misfit

    def scores(self) -> tuple[Array, ...]:
        mean, shape = self.responses
        return _times(self._by_log_mean, mean.slope), _times(self._by_log_shape, shape.slope)

    def weights(self, information: str) -> Weights:
        (mean, shape), curvature = self.responses, self._terms.curvature
        if information == "expected":
            return {
                (0, 0): _times(self.a, mean.slope**2),
                (1, 1): _times(curvature, shape.slope**2),
            }
        observed = {(0, 0): _chain(self.a * self.ratio, self._by_log_mean, mean)}
        if information != "separate":
            observed[0, 1] = _times(-self._by_log_mean, mean.slope * shape.slope)
        observed[1, 1] = _chain(curvature - self._by_log_shape, self._by_log_shape, shape)
        return observed


class BernoulliTerms:
    """Whether an event happens, given a response whose value is its odds."""

    def __init__(self, event: Array, odds: Response) -> None:
        self._odds, against = odds, 1 / (1 + odds.value)
        chance = odds.value * against
        self.kernel = np.log(np.where(event, chance, against))
        self._by_log_odds, self._variance = np.where(event, against, -chance), chance * against

    def score(self) -> Array:
        return _times(self._by_log_odds, self._odds.slope)

    def weight(self, information: str) -> Array:
        if information == "expected":
            return _times(self._variance, self._odds.slope**2)
        return _chain(self._variance, self._by_log_odds, self._odds)


class HurdleTerms:
    """A Bernoulli law for the zeros, and the gamma law for the rest. In a zero's row, `a` is 0."""

    def __init__(self, y: Array, responses: Sequence[Response], var_weights: Array | None) -> None:
        self._positive = y > 0
        mean, shape = (_only_where(self._positive, response) for response in responses[:ZERO])
        self.responses: Sequence[Response] = mean, shape, responses[ZERO]
        # A response of 2 stands in for each zero, and its terms are then multiplied away.
        self._gamma = GammaTerms(np.where(self._positive, y, 2.0), (mean, shape), var_weights)
        self._zeros = BernoulliTerms(~self._positive, responses[ZERO])
        self.kernel = self._gamma.kernel * self._positive + self._zeros.kernel
        self.a = self._gamma.a * self._positive
        self.deviance = self._gamma.deviance * self._positive
        self.ratio = self._gamma.ratio

    def scores(self) -> tuple[Array, ...]:
        return *(score * self._positive for score in self._gamma.scores()), self._zeros.score()

    def weights(self, information: str) -> Weights:
        own = {pair: w * self._positive for pair, w in self._gamma.weights(information).items()}
        return own | {(ZERO, ZERO): self._zeros.weight(information)}


def _only_where(rows: Array, response: Response) -> Response:
    """The other rows need not even lie in the link's range."""
    value, slope, curve = (v if isinstance(v, float) else np.where(rows, v, 1.0) for v in response)
    return Response(np.asarray(value), slope, curve)


def _chain(information: Array, score: Array, response: Response) -> Array:
    """Carry a second derivative from the log scale to the linear predictor."""
    if isinstance(response.curve, float):
        return information
    return information * response.slope**2 - score * response.curve
