"""The variance function V(μ) = μᵖ, in Var y = V(μ)/(wα), and all that follows from it alone.

The quasi-likelihood, the deviance and the Pearson residuals need nothing else of the response
(Wedderburn 1974), so code that serves a quasi-likelihood takes them from its family's
`VarianceFunction`.

Unless p is 2, the shape α has units. Solvers therefore work with two quantities that have none: the
ratio r = y/μ, and a = wα·μ²⁻ᵖ, which is the squared mean over the variance. For p = 2, a is the
shape of the row's gamma distribution.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .gamma_functions import half_deviance

# Within this distance of log r = 0, the closed form of the deviance has lost a quarter of its
# digits, and four terms of its series have lost none.
_CLOSE = 1e-4


def box_cox(log_x: Array, power: float) -> Array:
    """(x^power − 1)/power, which tends to log x as the power tends to zero."""
    return np.expm1(power * log_x) / power if power else log_x


@dataclass(frozen=True)
class VarianceFunction:
    """V(μ) = μᵖ. The power is 1 for Poisson counts, 2 for the gamma, 3 for the inverse Gaussian."""

    power: float = 2.0

    def __call__(self, mean: Array) -> Array:
        return mean**self.power

    def unit_shape(self, mean: float) -> float:
        """The shape at which the standard deviation equals this mean."""
        return mean ** (self.power - 2)

    def expected_information(self, shape: Array, mean: Array) -> Array:
        """a, the expected information in log μ, given wα as `shape`. The score is a(r − 1)."""
        return shape if self.power == 2 else shape * mean ** (2 - self.power)

    def observed_information(self, a: Array, ratio: Array) -> Array:
        """Minus the derivative of that score, in which a·r grows as μ¹⁻ᵖ, and a as μ²⁻ᵖ."""
        return a * ratio if self.power == 2 else a * ((self.power - 1) * ratio + (2 - self.power))

    def relative_deviance(self, y: Array, mean: Array) -> tuple[Array, Array]:
        """Return r, and d = ∫ (r − t)/tᵖ dt from 1 to r. The quasi-likelihood is Q = −a·d.

        For p < 2 a zero has d = 1/(2 − p). For p = 2 its d is infinite, and a finite value is
        returned that differs from it by a term free of μ.
        """
        if self.power == 2:
            return half_deviance(y, mean)
        p, q, ratio = self.power, 2 - self.power, y / mean
        is_zero = y == 0
        log_ratio = np.log(ratio + 2 * is_zero)  # The placeholder of a zero is replaced below.
        # The two forms are equal. Each divides by zero at one end of the range from 1 to 2.
        if p < 1.5:
            deviance = (ratio * box_cox(log_ratio, 1 - p) - (ratio - 1)) / q
        else:
            deviance = (ratio - 1 - box_cox(log_ratio, q)) / (p - 1)
        is_close = np.abs(log_ratio) < _CLOSE
        if is_close.any():
            # In x = log r, the coefficient of xᵏ/k! is 1 + q + … + qᵏ⁻².
            x = log_ratio[is_close]
            higher = (1 + q) / 6 + x * ((1 + q + q**2) / 24 + x * (1 + q) * (1 + q**2) / 120)
            deviance[is_close] = x * x * (1 / 2 + x * higher)
        return ratio, np.where(is_zero, 1 / q if q > 0 else np.inf, deviance)

    def half_deviance(self, y: Array, mean: Array) -> Array:
        """Half the unit deviance of a GLM, ∫ (y − t)/V(t) dt from μ to y, which is μ²⁻ᵖ·d."""
        return self.expected_information(self.relative_deviance(y, mean)[1], mean)

    def pearson_residuals(self, y: Array, mean: Array) -> Array:
        """(y − μ)/√V(μ), which is not scaled by the shape or the weight."""
        relative = y / mean - 1
        return relative if self.power == 2 else relative * mean ** (1 - self.power / 2)
