"""The log-likelihood of one row and its derivatives in the two linear predictors.

This is the package's only statement of the likelihood. Every array may carry leading
dimensions, so that many parameter vectors or responses are evaluated in one call.
"""

from __future__ import annotations

from typing import NamedTuple

from .._typing import Array
from .links import Response
from .special import half_deviance, shape_terms


class Weights(NamedTuple):
    """The 2 × 2 information of each row; `cross` is None where it vanishes."""

    mean: Array
    cross: Array | None
    shape: Array


def _times(values: Array, factor: Array | float) -> Array:
    """Multiply, skipping the log link's factor of one."""
    return values if isinstance(factor, float) and factor == 1.0 else values * factor


class Rows:
    """Likelihood terms of rows with the given means and shapes.

    Attributes
    ----------
    a : the shape of each row's law, its variance weight included.
    ratio, deviance : r = y/μ and d = r − 1 − log r.
    kernel : the log-likelihood plus log y, which is free of the units of y.
    """

    def __init__(
        self, y: Array, mean: Response, shape: Response, var_weights: Array | None = None
    ) -> None:
        self.mean, self.shape = mean, shape
        self.a = shape.value if var_weights is None else shape.value * var_weights
        self.ratio, self.deviance = half_deviance(y, mean.value)
        self._terms = shape_terms(self.a)
        misfit = self.a * self.deviance
        self.kernel = self._terms.norm - misfit
        self._by_log_mean = self.a * (self.ratio - 1.0)
        self._by_log_shape = self._terms.slope - misfit

    def scores(self) -> tuple[Array, Array]:
        """Derivatives in the mean's and in the shape's linear predictor."""
        return (
            _times(self._by_log_mean, self.mean.slope),
            _times(self._by_log_shape, self.shape.slope),
        )

    def expected(self) -> Weights:
        """The Fisher information."""
        return Weights(
            _times(self.a, self.mean.slope**2),
            None,
            _times(self._terms.curvature, self.shape.slope**2),
        )

    def observed(self) -> Weights:
        """Minus the second derivatives."""
        return Weights(
            _chain(self.a * self.ratio, self._by_log_mean, self.mean),
            _times(-self._by_log_mean, self.mean.slope * self.shape.slope),
            _chain(self._terms.curvature - self._by_log_shape, self._by_log_shape, self.shape),
        )

    def weights(self, information: str) -> Weights:
        """The information by name, "expected" or "observed"."""
        return self.expected() if information == "expected" else self.observed()


def _chain(information: Array, score: Array, response: Response) -> Array:
    """Carry a second derivative from the log scale to the linear predictor."""
    if isinstance(response.curve, float):
        return information
    return information * response.slope**2 - score * response.curve
