"""The variance function V(μ), in Var y = V(μ)/a, and all that follows from it alone.

Here a = wα is a row's shape times its variance weight, and r = y/μ. The quasi-likelihood, the
deviance and the Pearson residuals need nothing else of the response (Wedderburn 1974), so code that
serves a quasi-likelihood takes them from its family's `VarianceFunction`.
"""

from __future__ import annotations

from dataclasses import dataclass

from .._typing import Array
from .gamma_functions import half_deviance


@dataclass(frozen=True)
class VarianceFunction:
    """V(μ) = μ², the variance function of the gamma distribution."""

    power = 2

    def __call__(self, mean: Array) -> Array:
        return mean**self.power

    def half_deviance(self, y: Array, mean: Array) -> tuple[Array, Array]:
        """Return r, and d = ∫ (y − t)/V(t) dt from μ to y. The quasi-likelihood is Q = −a·d."""
        return half_deviance(y, mean)

    def expected_information(self, a: Array, mean: Array) -> Array:
        """The expected information in log μ, a·μ²/V(μ). The score is that times r − 1."""
        return a

    def observed_information(self, a: Array, mean: Array, ratio: Array) -> Array:
        """Minus the second derivative of Q in log μ."""
        return a * ratio

    def pearson_residuals(self, y: Array, mean: Array) -> Array:
        """(y − μ)/√V(μ), which is not scaled by the shape or the weight."""
        return y / mean - 1

    def pearson_slopes(self, y: Array, mean: Array) -> Array:
        """The derivatives of `pearson_residuals` in log μ."""
        return -y / mean
