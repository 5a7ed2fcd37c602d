"""The autocorrelation of a fit's Pearson residuals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._design.time_series import read_series
from .._fit.record import Fit
from .._messages import MOST_REPEATS, check_alpha, check_count
from .._numerics.ar1 import autocorrelations
from .residuals import residuals


def autocorrelation_table(
    fit: Fit, time: Any, groups: Any, lags: int | None, alpha: float
) -> tuple[pd.DataFrame, str]:
    """The estimate and its confidence limits at each lag that has pairs, and a lag in words."""
    check_alpha(alpha)
    series = read_series(time, groups, fit.sample)
    values = residuals(fit, "pearson")[fit.sample.counted][series.order]
    if lags is None:  # This is the default of R's and statsmodels' acf.
        lags = int(10 * np.log10(len(values)))
    check_count("lags", lags, 1, MOST_REPEATS)
    estimates, pairs = autocorrelations(values, series.gaps, lags)
    at = np.flatnonzero(pairs)
    estimates, pairs = estimates[at], pairs[at]
    # Bartlett's (1946) variance, for a series whose correlation ends before the lag in question.
    earlier = np.cumsum(estimates**2) - estimates**2
    margins = stats.norm.isf(alpha / 2) * np.sqrt((1 + 2 * earlier) / pairs)
    columns = {
        "estimate": estimates,
        "lower": np.maximum(estimates - margins, -1.0),
        "upper": np.minimum(estimates + margins, 1.0),
        "pairs": pairs,
    }
    return pd.DataFrame(columns, pd.Index(at + 1, name="lag")), series.step
