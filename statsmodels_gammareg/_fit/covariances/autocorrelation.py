"""Covariances that allow for autocorrelation: in one series, within panels, or in their sums."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.sandwich_covariance import kernel_dict

from ..._design.clusters import fitted_values
from ..._design.columns import kind_of
from ..._design.sample import Sample
from ..._messages import MOST_REPEATS, check_choice, check_count, warn
from ..._numerics.sandwich import Sandwich, cluster_totals, serial_meat
from ..._typing import Array
from ..record import StandardErrors, described


def hac_standard_errors(
    sandwich: Sandwich, sample: Sample, cov_type: str, options: Mapping[str, Any]
) -> StandardErrors:
    """The Newey–West or the Driscoll–Kraay covariance, with statsmodels' defaults."""
    rows = sandwich.problem.rows.in_memory()
    series: Array | None = None
    clusters: int | None = None
    units = 0
    if cov_type == "hac-groupsum":
        periods = _periods(options, sample, cov_type)
        scores = cluster_totals(sandwich.scores(rows), periods, rows.counts)
        clusters, units = len(np.unique(periods)), int(np.sum(np.diff(periods) < 0)) + 1
    elif cov_type == "hac-panel":
        if rows.freq_weights is not None:
            raise ValueError("A panel has one row per time, so no freq_weights. Use 'cluster'.")
        order, series = _panels(options, sample)
        scores, clusters = sandwich.scores(rows[order]), len(np.unique(series))
        units = clusters
    elif options.get("time") is not None:
        # Lags count the distinct times. Rows that share a time are summed, as they have no order.
        ranks = pd.factorize(_times(options["time"], sample), sort=True)[0]
        scores = cluster_totals(sandwich.scores(rows), ranks, rows.counts)
    else:
        _warn_if_unsorted(sample.index)
        scores = sandwich.scores(rows.one_each("A HAC covariance"))
    lags = options["maxlags"]
    if lags is None:  # This is the Newey–West rule, as in statsmodels.
        lags = int(4 * (scores.shape[0] / 100) ** (2 / 9))
    check_count("maxlags", lags, 0, MOST_REPEATS)
    meat = sandwich.whitened(serial_meat(scores, lags, _kernel(options), series))
    if np.linalg.eigvalsh(meat)[0] < -1e-10 * np.trace(meat):
        raise ValueError("This kernel gives a negative variance. Use kernel='bartlett'.")
    default = {"hac-panel": "hac", "hac-groupsum": "cluster"}.get(cov_type)
    correction = options.get("use_correction", default)
    if correction:
        meat *= sandwich.correction(clusters if str(correction).startswith("c") else None)
    what = f"are robust to autocorrelation ({lags} lags)"
    if options.get("time") is None:
        what += ". They take the rows to be in order of time; if not, give 'time' in cov_kwds"
    df = units - 1 if units > 1 and options.get("df_correction") is not False else None
    return described(sandwich.of_whitened(meat), cov_type, what, df, maxlags=lags)


def _kernel(options: Mapping[str, object]) -> Callable[[int], Array]:
    kernel = options.get("weights_func", options.get("kernel", "bartlett"))
    if callable(kernel):
        return kernel
    check_choice("kernel", kernel, kernel_dict)
    return kernel_dict[kernel]


def _times(given: object, sample: Sample) -> pd.Series:
    """The time of each row with positive weight."""
    time = fitted_values(given, sample, "time").iloc[sample.counted]
    if kind_of(time) == "text" and isinstance(time.iloc[0], str):
        warn(
            f"time is text such as {time.iloc[0]!r}, which is put in alphabetical order. Convert "
            "it with pd.to_datetime, or to numbers."
        )
    return time


def _warn_if_unsorted(index: pd.Index) -> None:
    is_time = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    if is_time and not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        warn(
            "A HAC covariance takes the rows to be in order of time, but the dates of their index "
            "are not. Sort the data, or pass cov_kwds={'time': data.index, ...}."
        )


def _periods(options: Mapping[str, object], sample: Sample, cov_type: str) -> Array:
    """Each row's period, counted from zero.

    Integer times keep their gaps, unless those dominate.
    """
    if options.get("time") is None:
        raise ValueError(f"cov_type={cov_type!r} needs cov_kwds={{'time': ...}}.")
    time = _times(options["time"], sample)
    ranks = pd.factorize(time, sort=True)[0]
    if kind_of(time) == "integer" and time.max() - time.min() <= 2 * len(time):
        return (time - time.min()).to_numpy(dtype=int)
    return ranks


def _panels(options: Mapping[str, object], sample: Sample) -> tuple[Array, Array]:
    """An order of the rows by panel and time, and the panel of each row in that order."""
    if options.get("groups") is None:
        periods = _periods(options, sample, "hac-panel")
        return np.arange(len(periods)), np.r_[0, np.cumsum(np.diff(periods) < 0)]
    panels = pd.factorize(fitted_values(options["groups"], sample, "groups"))[0]
    timed = options.get("time") is not None
    times = _periods(options, sample, "hac-panel") if timed else np.arange(len(panels))
    order = np.lexsort([times, panels])
    return order, panels[order]
