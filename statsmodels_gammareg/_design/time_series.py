"""The order in time of the fitted rows, and the gaps between neighbours in a series."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._messages import as_text, listing
from .._typing import Array
from .checks import check_finite
from .clusters import fitted_values, named, read_groups
from .columns import kind_of, to_vector
from .sample import Sample

# Times lie on a grid if each gap is within this fraction of a step of a whole number of steps. It
# admits the 23 and 25 hours of the days on which clocks change.
_OFF_THE_GRID = 0.05
# A grid whose step is this many times shorter than the median gap is only the times' rounding.
_SPARSEST_GRID = 10
# Monthly dates fall within this many days of each other in the month, as the months' ends do.
_SAME_DAY = 3
_SECONDS = {"day": 86_400, "hour": 3600, "minute": 60, "second": 1}


class TimeSeries(NamedTuple):
    """`order` sorts the rows with positive weight by series, and within each by time.

    `gaps` has the number of steps from each sorted row to the next, which is infinite between two
    series. They are whole numbers if the times lie on a grid. `step` is the step in words.
    """

    order: Array
    gaps: Array
    step: str


def read_series(time: Any, groups: Any, sample: Sample) -> TimeSeries:
    """Read the times, and the labels of separate series if there are several."""
    values = fitted_values(time, sample, "time").iloc[sample.counted]
    name = named(values, "time")
    if "freq_weights" in sample.extras and (sample.counts[sample.counted] != 1).any():
        raise ValueError(
            "A series has one observation at each time, so freq_weights must be 0 or 1. Give a row "
            "that is an average var_weights, or use cov_type='cluster' or 'HAC'."
        )
    times, unit = _as_numbers(values, name)
    ways = [] if groups is None else [codes for codes, _ in read_groups(groups, sample)]
    order = np.lexsort([times, *ways])
    gaps = np.diff(times[order])
    for codes in ways:
        gaps[np.diff(codes[order]) != 0] = np.inf
    if not gaps.all():
        repeated = values.iloc[order[1:][gaps == 0]].drop_duplicates()
        advice = "Give groups, which tells separate series apart" if not ways else "Check groups"
        raise ValueError(
            f"{name} is repeated within a series, at {listing(map(as_text, repeated), 3)}. "
            f"{advice}, or average the rows that share a time."
        )
    within = gaps[np.isfinite(gaps)]
    if not len(within):
        raise ValueError("No series has two rows, so there is no autocorrelation. Check groups.")
    step = float(np.median(within[within < 1.5 * within.min()]))
    is_on_grid = np.abs(within / step - np.rint(within / step)).max() < _OFF_THE_GRID
    if is_on_grid and np.median(within) <= _SPARSEST_GRID * step:
        return TimeSeries(order, np.rint(gaps / step), _in_words(step, unit))
    step = float(np.median(within))
    return TimeSeries(order, gaps / step, _in_words(step, unit))


def _as_numbers(values: pd.Series, name: str) -> tuple[Array, str]:
    """The times as numbers, and their unit. Monthly, quarterly and yearly dates count months."""
    if kind_of(values) == "category":
        values = values.astype(values.cat.categories.dtype)
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if kind_of(values) == "text":
        raise ValueError(
            f"{name} is text such as {values.iloc[0]!r}, which does not say how far apart the "
            "times are. Convert it with pd.to_datetime, or to numbers."
        )
    if kind_of(values) != "time":
        numbers = to_vector(values, name)
        check_finite(numbers, name, values.index)
        return numbers, "unit"
    if values.dtype.kind != "m":
        values = pd.to_datetime(values)
        months = (12 * values.dt.year + values.dt.month).to_numpy(float)
        if np.ptp(values.dt.day.to_numpy()) <= _SAME_DAY and values.nunique() == len(
            np.unique(months)
        ):
            return months, "month"
    return (values - values.min()).dt.total_seconds().to_numpy(float), "second"


def _in_words(step: float, unit: str) -> str:
    if unit == "second":
        unit = next((name for name, seconds in _SECONDS.items() if step >= seconds), unit)
        step /= _SECONDS[unit]
    return f"{step:.4g} {unit}{'' if step == 1 else 's'}"
