"""Calibration and ranking: actual against expected by band or by column, and the Gini index."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._design.clusters import row_labels
from .._design.columns import check_index, column, has_index, kind_of, to_numbers, to_pandas
from .._design.new_rows import NewRows, counts_of, refuse_limits, usable, warn_of_absent
from .._fit.covariates import equal_bands
from .._fit.prediction.distribution import Distribution
from .._fit.prediction.outputs import predicted
from .._fit.record import Fit
from .._messages import MOST_REPEATS, check_count, silenced
from .._numerics.likelihood import MEAN
from .._numerics.link_functions import LogLink
from .._numerics.rows import are_exposures
from .._typing import Array

# The default bands are deciles.
_BANDS = 10


class _Outcomes(NamedTuple):
    """Responses and predictions in the rows `used`, which have a weight and a prediction.

    `weights` are the product of the frequency and variance weights. If the variance weights are the
    exposures, the responses are totals over them. `actual` and `expected` are then divided by
    `scale`, the exposure, so that it counts only once.
    """

    actual: Array
    expected: Array
    weights: Array
    counts: Array
    used: Array
    scale: Array | None


def _outcomes(fit: Fit, distribution: Distribution, endog: Any, purpose: str) -> _Outcomes:
    refuse_limits(distribution.rows, endog)
    y = distribution.rows.response(endog)
    expected = np.asarray(predicted(fit, distribution, "mean"))
    counts = counts_of(distribution.rows)
    if "var_weights" in fit.layout.extras and distribution.rows.extra("var_weights") is None:
        warn_of_absent("var_weights")
    weights = counts * distribution.var_weights
    used = usable(np.isfinite(y + expected + weights) | (counts == 0), purpose) & (counts > 0)
    if (y[used] < 0).any() or not used.any():
        raise ValueError(
            f"Responses must be positive or zero for {purpose}, and some row must have a weight."
        )
    y, expected, scale = y[used], expected[used], None
    if _weights_are_exposures(distribution, used):
        scale = distribution.var_weights[used]
        y, expected = y / scale, expected / scale
    return _Outcomes(y, expected, weights[used], counts[used], used, scale)


def _weights_are_exposures(distribution: Distribution, used: Array) -> bool:
    """Whether the variance weights are proportional to exposure=, or to exp(offset)."""
    weights, exposure = distribution.var_weights[used], distribution.rows.extra("exposure")
    if exposure is not None and are_exposures(weights, np.log(exposure[used])):
        return True
    is_log = isinstance(distribution.link_functions[MEAN], LogLink)
    offsets = np.broadcast_to(distribution.offset(MEAN), len(used))[used]
    return is_log and are_exposures(weights, offsets)


def actual_expected(
    fit: Fit, distribution: Distribution, endog: Any, by: Any, bins: int | None
) -> pd.DataFrame:
    """Weighted means of responses and predictions, their ratio, and the "se" of the difference."""
    check_count("bins", _BANDS if bins is None else bins, 2, MOST_REPEATS)
    outcomes = _outcomes(fit, distribution, endog, "the comparison")
    y, expected, weights, counts, used, scale = outcomes
    if by is None:
        keys = [pd.Series(1 + equal_bands(expected, weights, bins or _BANDS), name="band")]
    else:
        keys = [_banded(own[used], weights, bins) for own in _columns(distribution.rows, by)]
    sums = pd.DataFrame({"weight": weights, "actual": weights * y, "expected": weights * expected})
    groups = sums.groupby([key.reset_index(drop=True) for key in keys], dropna=False, observed=True)
    table, own = groups.sum(), groups.transform("sum")
    # The standard error comes from the residuals, so that it holds whatever the variance is.
    centred = y - expected - (own.actual - own.expected) / own.weight
    # A cell without claims has constant residuals, so the model's variance is a lower bound.
    variances = _variances(distribution)[used] / (1.0 if scale is None else scale**2)
    copies = 1.0 if fit.layout.is_sampled else counts  # Only frequencies are independent rows.
    of_rows = pd.DataFrame(np.c_[centred**2, variances] * (weights**2 / copies)[:, None])
    squares = of_rows.groupby(groups.ngroup()).sum().max(axis=1).to_numpy()
    table[["actual", "expected"]] = table[["actual", "expected"]].div(table.weight, axis=0)
    return table.assign(ratio=table.actual / table.expected, se=np.sqrt(squares) / table.weight)


def _variances(distribution: Distribution) -> Array:
    """The variance of each row under the model; zero if the rows lack what the shape reads."""
    try:
        with silenced():
            return np.nan_to_num(distribution.select("var"))
    except ValueError:
        return np.zeros(len(distribution.rows.index))


def _columns(rows: NewRows, by: Any) -> list[pd.Series]:
    """One name, a list of names, or a value for each row."""
    table = rows.tables.get(MEAN) if rows.sample is None else rows.sample.source
    frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame()
    are_names = isinstance(by, list) and by and all(isinstance(name, str) for name in by)
    if not (are_names and (len(by) != len(rows.index) or set(by) <= set(frame))):
        by = [by]
    given = (own if pd.api.types.is_list_like(own) else column(frame, own, "by=") for own in by)
    if rows.sample is not None:
        return [row_labels(own, rows.sample, "by") for own in given]
    return [_of_new_rows(rows, own) for own in given]


def _of_new_rows(rows: NewRows, given: Any) -> pd.Series:
    values = pd.Series(to_pandas(given))
    if (has_index(given) and rows.user_index) or len(values) != len(rows.index):
        check_index("by", values.index, "exog", rows.index)
    return values


def _banded(values: pd.Series, weights: Array, bins: int | None) -> pd.Series:
    """A numeric column as bands of equal weight, named by their ranges.

    Whole numbers may be codes, and are cut only if `bins` is given.
    """
    if kind_of(values) not in ("float", "integer") or values.nunique() <= (bins or _BANDS):
        return values
    x = to_numbers(values, repr(values.name))
    if bins is None and not (x[np.isfinite(x)] % 1).any():
        return values
    known, codes = ~np.isnan(x), np.full(len(x), -1)
    codes[known] = equal_bands(x[known], weights[known], bins or _BANDS)
    ends = pd.Series(x[known]).groupby(codes[known]).agg(["min", "max"])
    ranges = pd.IntervalIndex.from_arrays(ends["min"], ends["max"], closed="both")
    return pd.Series(pd.Categorical.from_codes(codes, ranges, ordered=True), name=values.name)


def gini(fit: Fit, distribution: Distribution, endog: Any, normalize: bool) -> float:
    """The Gini index of the responses, or with an exposure of the rates, ranked by prediction."""
    y, expected, weights, _, used, scale = _outcomes(fit, distribution, endog, "the Gini index")
    if scale is None:
        exposure = distribution.rows.extra("exposure")
        if exposure is not None:
            scale = exposure[used]
            y, expected, weights = y / scale, expected / scale, weights * scale
    if not y.any() or (normalize and not np.ptp(y)):
        raise ValueError("The responses are all the same, so there is nothing to rank.")
    best = _concentration(y, y, weights) if normalize else 1.0
    return _concentration(y, expected, weights) / best


def _concentration(y: Array, keys: Array, weights: Array) -> float:
    """One minus twice the area under the Lorenz curve, which is straight along tied rows."""
    order = np.argsort(keys)
    # Equal rates differ by rounding once they have been multiplied by exposures and divided again.
    ties = np.r_[0, np.cumsum(np.diff(keys[order]) > 1e-12 * keys[order][1:])]
    shares, amounts = (np.bincount(ties, v[order]) / v.sum() for v in (weights, weights * y))
    return float(1 - shares @ (2 * np.cumsum(amounts) - amounts))
