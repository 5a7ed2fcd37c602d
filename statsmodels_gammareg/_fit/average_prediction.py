"""The average of a prediction over rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._design.other_rows import counts_of, usable
from .._messages import check_alpha
from .._typing import Array
from .distribution import Distribution
from .posterior_prediction import over_draws
from .prediction import PredictionTable
from .record import Fit


class AveragePrediction(PredictionTable):
    """What ``get_prediction(average=True)`` returns: one row, with the usual attributes."""

    def __init__(self, fit: Fit, laws: Distribution, which: str, agg_weights: Any) -> None:
        self._fit = fit
        self._which = "average"
        self.row_labels = pd.RangeIndex(1)
        self._draws = None
        values = laws.select(which)
        shares = _shares(laws, values, agg_weights)
        used = shares != 0
        if fit.posterior is not None:
            self._draws = _over_posterior(laws, which, shares, fit.posterior.pooled)
            average, error = self._draws.mean(), self._draws.std(ddof=1)
        else:
            average, error = shares[used] @ values[used], _error(fit, laws, which, shares)
        self.predicted = self.predicted_mean = np.array([average])
        self.se = self.se_mean = np.array([error])

    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> Array:
        """Limits of coverage 1 − `alpha`. They take the rows' covariates as fixed."""
        check_alpha(alpha)
        if obs:
            raise ValueError("An average has no interval for an observation. Use simulate().")
        if self._draws is not None:
            return np.quantile(self._draws, [[alpha / 2, 1 - alpha / 2]])
        return self.predicted + self._fit.reference_law.isf(alpha / 2) * np.outer(self.se, [-1, 1])


def _shares(laws: Distribution, values: Array, agg_weights: Any) -> Array:
    """As in statsmodels, `agg_weights` multiply the predictions and are not normalised."""
    rows, counts = laws.rows, counts_of(laws.rows)
    weights = np.ones(len(counts))
    if agg_weights is not None:
        weights = rows.numbers(agg_weights, "agg_weights")
    known = usable(np.isfinite(values + counts + weights) | (counts == 0), "the average")
    return np.where(known, counts * weights, 0.0) / counts[known].sum()


def _error(fit: Fit, laws: Distribution, which: str, shares: Array) -> float:
    variance = np.sum(fit.root_of(laws.gradient(which, shares)[None]) ** 2)
    if laws.rows.random_effects == "fitted":
        for k, slope in laws.slopes(which).items():
            variance += laws.new_groups(k).variance_of_sum(np.where(shares != 0, shares * slope, 0))
    return float(np.sqrt(variance))


def _over_posterior(laws: Distribution, which: str, shares: Array, draws: Array) -> Array:
    def block_total(block: Distribution) -> Array:
        own = shares[block.block]
        return block.select(which)[:, own != 0] @ own[own != 0, None]

    return over_draws(laws, draws, block_total).sum(axis=1)
