"""Predictions with their uncertainty."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from .._messages import check_alpha
from .._numerics.gamma_mixture import GammaMixture
from .._numerics.likelihood import MEAN, SHAPE, ZERO
from .._numerics.links import Kernel, PowerKernel
from .._numerics.mixture_quantiles import averaged_chance, predictive_quantile
from .._numerics.normal_predictor import NormalPredictor
from .._typing import Array
from .derived import shape_correction
from .distribution import LINEAR, Distribution
from .record import Fit
from .row_variances import standard_errors_by_row

_LONGEST_SHIFT = 0.5


class PredictionTable:
    """Predictions that can state their limits."""

    predicted: Array
    se: Array
    row_labels: pd.Index
    _which: str
    with_observations = True  # whether the mean's table has the limits of an observation

    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> Array:
        raise NotImplementedError

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A table of predictions and limits; for the mean, also those of a new observation.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        """
        table = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        if self._which != "mean" or not self.with_observations:
            return pd.DataFrame(table, self.row_labels, ["predicted", "se", "ci_lower", "ci_upper"])
        table = np.hstack([table, self.conf_int(alpha, obs=True)])
        # A row that lacks only a covariate of the shape is NaN throughout too.
        table[np.isnan(table[:, 0]) | (np.isnan(table[:, 4]) & ~np.isnan(table[:, 1]))] = np.nan
        limits = ["mean_ci_lower", "mean_ci_upper", "obs_ci_lower", "obs_ci_upper"]
        return pd.DataFrame(table, self.row_labels, ["mean", "mean_se", *limits])


class PredictionResults(PredictionTable):
    """Predictions with standard errors and intervals, as returned by ``get_prediction``.

    Attributes
    ----------
    predicted, se : ndarray
        The prediction and its delta-method standard error.
    predicted_mean, se_mean : ndarray
        The same, under the names that ``GLM`` uses.
    row_labels : Index
        The index of the rows.

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
    >>> res.get_prediction({"income": [1000]}).summary_frame().round(0)
        mean  mean_se  mean_ci_lower  mean_ci_upper  obs_ci_lower  obs_ci_upper
    0  644.0      6.0          632.0          655.0         484.0         826.0
    """

    def __init__(self, fit: Fit, laws: Distribution, which: str) -> None:
        self._fit, self._laws, self._which = fit, laws, which
        self.predicted = self.predicted_mean = laws.select(which)
        self.se = self.se_mean = standard_errors_by_row(
            fit, laws, laws.slopes(which), laws.variance_slopes(which)
        )
        self.row_labels = laws.rows.index

    def _standard_error(self, slopes: Mapping[int, Array | float]) -> Array:
        return standard_errors_by_row(self._fit, self._laws, slopes)

    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> Array:
        """Lower and upper limits, one row for each prediction.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        obs : bool
            False for the predicted quantity, built on the scale of the link. True for a new
            observation, with the uncertainty of the mean and of the shape included.
        """
        check_alpha(alpha)
        if obs:
            return self._observation_limits(alpha)
        laws, which = self._laws, self._which
        reach = self._fit.reference_law.isf(alpha / 2) * np.array([-1.0, 1.0])
        if which in LINEAR:
            return self.predicted[:, None] + np.outer(self.se, reach)
        averaged = bool(laws.variance_slopes(which))
        if averaged and which == "prob-zero":
            chance = self.predicted[:, None]
            return special.expit(
                special.logit(chance) + np.outer(self.se, reach) / (chance * (1 - chance))
            )
        if len(parts := laws.slopes(which)) > 1 or averaged:
            return self.predicted[:, None] * np.exp(np.outer(self.se / self.predicted, reach))
        (k,) = parts
        eta = laws.linear(k)[:, None] + np.outer(self._standard_error({k: 1.0}), reach)
        limits = _invert(laws.kernels[k], eta, reciprocal=which == "dispersion")
        limits = 1 / (1 + 1 / limits) if k == ZERO else limits
        return np.where(np.isnan(self.predicted)[:, None], np.nan, limits)

    def _observation_limits(self, alpha: float) -> Array:
        laws = self._laws
        # Maximum likelihood overstates the shape, so the mixture is centred near its REML value.
        shift = laws.response(SHAPE).slope * (laws.design(SHAPE) @ shape_correction(self._fit))
        if self._fit.layout.smooths:
            # The step is a first-order one, and runs away along wiggles that few rows determine.
            shift = np.clip(shift, -_LONGEST_SHIFT, _LONGEST_SHIFT)
        zero = np.zeros(len(shift))
        if laws.has_hurdle:
            predictor = self._uncertain(ZERO)
            zero = averaged_chance(predictor.link, predictor.mean, predictor.sd**2)[0]
        levels = [(p - zero) / (1 - zero) for p in (alpha / 2, 1 - alpha / 2)]
        mean, shape = self._uncertain(MEAN), self._uncertain(SHAPE)
        # The error of an estimate is small, and is taken as normal on the log scale. The effects
        # of a new level need not be small, and are normal on the link's scale.
        is_new = (laws.predictor(MEAN).sd > 0) | (laws.predictor(SHAPE).sd > 0)
        known = np.where(is_new, np.nan, laws.mean), laws.a * np.exp(shift)
        spreads = [p.sd * np.abs(laws.response(k).slope) for k, p in ((MEAN, mean), (SHAPE, shape))]
        limits = np.column_stack([predictive_quantile(p, *known, *spreads) for p in levels])
        mixture = GammaMixture(mean, shape, laws.var_weights * np.exp(shift))[is_new]
        for limit, level in zip(limits.T, levels, strict=True):
            found = mixture.quantile(special.ndtri(level[is_new]))
            limit[is_new] = np.where(mixture.is_known & (level[is_new] <= 0), 0.0, found)
        return limits

    def _uncertain(self, k: int) -> NormalPredictor:
        """A linear predictor, with the error of its estimate and the spread of new levels."""
        predictor, error = self._laws.predictor(k), self._standard_error({k: 1.0})
        has_spread = self._laws.rows.random_effects == "fitted"
        return replace(predictor, sd=error if has_spread else np.hypot(error, predictor.sd))


def _invert(kernel: Kernel, eta: Array, reciprocal: bool = False) -> Array:
    """Map limits through a link; a limit beyond a power link's range becomes 0 or infinity."""
    with np.errstate(all="ignore"):
        values = kernel.respond(eta).value
        if isinstance(kernel, PowerKernel):
            values = np.where(eta <= 0, 0.0 if kernel.power > 0 else np.inf, values)
        return np.sort(1 / values if reciprocal else values, axis=1)
