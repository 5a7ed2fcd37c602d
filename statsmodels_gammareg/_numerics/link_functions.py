"""Links as the likelihood needs them: a positive value and the derivatives of its logarithm.

Working with log μ and log α keeps every weight free of the units of y.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special
from statsmodels.genmod.families.links import Link

from .._typing import Array


class InverseLink(NamedTuple):
    """An inverse link at η: its value (NaN outside the support) and two derivatives of its log.

    The methods carry derivatives in the log of the value over to η, by the chain rule.
    """

    value: Array
    slope: Array | float
    curvature: Array | float

    def score(self, by_log: Array) -> Array:
        return by_log if self._is_log else by_log * self.slope

    def expected(self, information: Array) -> Array:
        return information if self._is_log else information * self.slope**2

    def observed(self, information: Array, by_log: Array) -> Array:
        if self._is_log:
            return information
        return information * self.slope**2 - by_log * self.curvature

    @property
    def _is_log(self) -> bool:
        """Only the log link has a constant slope, which is one."""
        return isinstance(self.slope, float)


class LinkFunction(Protocol):
    """The methods of a link that the solvers use."""

    def apply(self, value: Array) -> Array:
        """Map a value to the linear predictor."""

    def inverse(self, eta: Array) -> InverseLink:
        """Map a linear predictor back."""


@dataclass(frozen=True)
class LogLink:
    """η = log(value), with no clipping."""

    def apply(self, value: Array) -> Array:
        return np.log(value)

    def inverse(self, eta: Array) -> InverseLink:
        return InverseLink(np.exp(eta), 1.0, 0.0)


@dataclass(frozen=True)
class PowerLink:
    """η = value ** power, on η > 0."""

    power: float

    def apply(self, value: Array) -> Array:
        return value**self.power

    def inverse(self, eta: Array) -> InverseLink:
        eta = np.where(eta > 0, eta, np.nan)
        slope = 1.0 / (self.power * eta)
        return InverseLink(eta ** (1.0 / self.power), slope, -slope / eta)


@dataclass(frozen=True)
class BoundedLogLink:
    """log(value) = bound − log(1 + exp(bound − η))."""

    bound: float

    def apply(self, value: Array) -> Array:
        log_value = np.log(value)
        return log_value - np.log(-np.expm1(log_value - self.bound))

    def inverse(self, eta: Array) -> InverseLink:
        used, left = special.expit(eta - self.bound), special.expit(self.bound - eta)
        return InverseLink(np.exp(self.bound) * used, left, -left * used)


@dataclass(frozen=True)
class ProbitOddsLink:
    """The inverse link gives the odds of the probability Φ(η). The logit link is `LogLink`."""

    def apply(self, value: Array) -> Array:
        return special.ndtri(value / (1 + value))

    def inverse(self, eta: Array) -> InverseLink:
        eta = np.clip(eta, -35, 35)  # Further out, Φ underflows.
        below, above = special.ndtr(eta), special.ndtr(-eta)
        density = np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi)
        left, right = density / below, density / above
        return InverseLink(below / above, left + right, (left + right) * (right - left - eta))


@dataclass(frozen=True)
class CLogLogOddsLink:
    """The inverse link gives the odds of the probability 1 − exp(−exp(η))."""

    def apply(self, value: Array) -> Array:
        return np.log(np.log1p(value))

    def inverse(self, eta: Array) -> InverseLink:
        hazard = np.exp(np.clip(eta, -600, 6.4))  # The odds then lie within exp(±600).
        odds, slope = np.expm1(hazard), hazard / -np.expm1(-hazard)
        return InverseLink(odds, slope, slope * (1 - hazard / odds))


@dataclass(frozen=True, eq=False)
class GeneralLink:
    """Any object with statsmodels' link methods."""

    link: Link

    def apply(self, value: Array) -> Array:
        return np.asarray(self.link(value), dtype=float)

    def inverse(self, eta: Array) -> InverseLink:
        flat, link = np.ravel(eta), self.link
        value = np.asarray(link.inverse(flat), dtype=float)
        value = np.where(value > 0, value, np.nan)
        slope = link.inverse_deriv(flat) / value
        curvature = link.inverse_deriv2(flat) / value - slope**2
        return InverseLink(*(part.reshape(np.shape(eta)) for part in (value, slope, curvature)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, GeneralLink):
            return NotImplemented
        return type(self.link) is type(other.link) and vars(self.link) == vars(other.link)


def can_saturate(link: LinkFunction) -> bool:
    """Whether the value may level off as η grows, so that the best fit lies at infinity."""
    return isinstance(link, BoundedLogLink | GeneralLink)
