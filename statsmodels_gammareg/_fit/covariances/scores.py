"""The error of a finished fit, to first order, as a linear function of its rows' scores.

With U the total score and V the inverse information, the coefficients are off by V·U. Two families
add to that. The Pearson estimate of a shape also moves with the mean's coefficients, and all
coefficients move with an estimated Tweedie power. The jackknife and the AR(1) covariance work with
V·U and the power's error, and use this module for the rest.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._numerics.covariance import Covariance, LowRankCovariance
from ..._numerics.likelihood import SHAPE
from ..._numerics.pearson import ShapeCovariance
from ..._numerics.sandwich import TOO_MANY_LEVELS
from ..._typing import Array
from ..record import Fit, PowerErrors, StandardErrors, described
from .estimated_power import ALLOWS_FOR_POWER, power_scores


class Linearisation:
    """`bread` is V, the inverse of the given `information` with any penalty and constraints."""

    def __init__(self, fit: Fit, information: str) -> None:
        self.fit, self.problem = fit, fit.problem.unconditioned()
        self.rows, self.terms = self.problem.rows.in_memory(), self.problem.terms(fit.params)
        self.bread = fit.inverse_information(information)
        if isinstance(self.bread, LowRankCovariance):
            raise ValueError(TOO_MANY_LEVELS)
        self._of_shape = None
        if fit.family.is_quasi and self.problem.sizes[SHAPE]:
            self._of_shape = ShapeCovariance(self.problem, fit.params, self.bread)

    def power_errors(self) -> Array | None:
        """What one observation from each row adds to the error of an estimated power.

        With σ and m as in ``estimated_power.py``, it is σ² times the score along the profile
        likelihood. That score is uncorrelated with U, and σ²m is the power's `with_params`.
        """
        power = self.fit.errors.power
        if power is None:
            return None
        own = power_scores(self.fit.family, self.rows.y, self.terms, self.rows.var_weights)
        pairs = zip(self.rows.designs, self.problem.parts, self.terms.scores(), strict=True)
        through_params = sum((x @ power.with_params[part]) * score for x, part, score in pairs)
        return power.standard_error**2 * own + through_params

    def of_estimates(self, errors: Array) -> Array:
        """Map columns of V·U, followed by any error of the power, to errors of the estimates."""
        power = self.fit.errors.power
        if self._of_shape is not None:
            return self._of_shape.of_sandwich(Covariance(errors)).root
        if power is None:
            return errors
        moves = np.r_[power.with_params / power.standard_error**2, 0.0]
        return errors + np.outer(moves, errors[-1])

    def described(
        self, root: Array, cov_type: str, what: str, df: float | None = None, **details: object
    ) -> StandardErrors:
        """The standard errors for a root of the covariance of the coefficients and any power."""
        size, fit = self.problem.size, self.fit
        errors = described(Covariance(root[:size]), cov_type, what, df, **details)
        if fit.errors.power is None:
            return errors
        errors.details["description"] = f"{errors.details['description']} {ALLOWS_FOR_POWER}"
        power = PowerErrors(float(np.linalg.norm(root[-1])), root[:size] @ root[-1], np.empty(0))
        return replace(errors, of_model=fit.errors.of_model, power=power)


def has_estimate(fit: Fit) -> bool:
    return fit.converged and fit.covariance.is_finite


def without_estimate(fit: Fit, cov_type: str) -> StandardErrors:
    """The standard errors of a fit that is not at a maximum."""
    unknown = Covariance(np.full((len(fit.params), 1), np.nan))
    return described(unknown, cov_type, "do not exist, since the fit has found no maximum")
