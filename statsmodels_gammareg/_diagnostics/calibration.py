"""Calibration and ranking: actual against expected, the coverage of quantiles, the Gini index."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._design.clusters import labels_by
from .._design.columns import kind_of, to_numbers
from .._design.new_rows import NewRows, usable_responses
from .._features import Feature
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
# A tail holds few rows, so the coverage has wider bands.
_COVERAGE_BANDS = 5
# Responses are taken to be tied with a value of the distribution within this relative distance.
_TIED = 1e-9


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
    expected, var_weights = (
        np.asarray(predicted(fit, distribution, "mean")),
        distribution.var_weights,
    )
    y, counts, used = usable_responses(distribution.rows, endog, expected + var_weights, purpose)
    weights = counts * var_weights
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
    outcomes = _outcomes(fit, distribution, endog, "the comparison")
    y, expected, weights, counts, used, scale = outcomes
    keys = _keys(distribution.rows, by, bins, used, expected, weights)
    sums = pd.DataFrame({"weight": weights, "actual": weights * y, "expected": weights * expected})
    groups = sums.groupby(keys, dropna=False, observed=True)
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


def _keys(
    rows: NewRows, by: Any, bins: int | None, used: Array, expected: Array, weights: Array
) -> list[pd.Series]:
    """The groups of the `used` rows: the levels or bands of `by`, else bands of the prediction."""
    check_count("bins", _BANDS if bins is None else bins, 2, MOST_REPEATS)
    if by is None:
        return [pd.Series(1 + equal_bands(expected, weights, bins or _BANDS), name="band")]
    return [_banded(own[used], weights, bins).reset_index(drop=True) for own in labels_by(rows, by)]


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


def coverage(
    fit: Fit, distribution: Distribution, endog: Any, q: ArrayLike, by: Any, bins: int | None
) -> tuple[pd.DataFrame, Array]:
    """The shares of responses at or below their quantiles, and the effective number of rows.

    The table's first row is for all rows, and the others are for the groups.
    """
    fit.require(Feature.COVERAGE)
    levels = np.atleast_1d(np.asarray(q, dtype=float))
    if levels.ndim > 1 or not levels.size or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"q must be probabilities between 0 and 1, such as 0.99, not {q!r}.")
    expected, rows = distribution.select("mean"), distribution.rows
    y, counts, used = usable_responses(rows, endog, expected + distribution.a, "the coverage")
    # A value that has a probability of its own, such as zero, counts with the part of that
    # probability that lies below the level (Czado, Gneiting and Held 2009).
    frozen = distribution.predictive_distribution().frozen()
    below = np.where(y > 0, frozen.cdf(y * (1 - _TIED)), 0.0)[used, None]
    up_to = frozen.cdf(y * (1 + _TIED))[used, None]
    shares = np.clip((levels - below) / np.maximum(up_to - below, 1e-300), 0, 1)

    counts = counts[used]
    if bins is None and by is None:
        bins = _COVERAGE_BANDS
    keys = _keys(rows, by, bins, used, expected[used], counts)
    sums = pd.DataFrame(counts[:, None] * np.c_[counts, np.ones(len(counts)), shares])
    sums = sums.groupby(keys, dropna=False, observed=True).sum()
    overall = [("all", *[""] * (len(keys) - 1))] if len(keys) > 1 else ["all"]
    index = pd.Index([*overall, *sums.index]).set_names(sums.index.names)
    squares, weight, *covered = np.vstack([sums.sum(), sums]).T
    table = pd.DataFrame(np.c_[weight, (covered / weight).T], index, ["weight", *levels.tolist()])
    return table, weight**2 / squares if fit.layout.is_sampled else weight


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
