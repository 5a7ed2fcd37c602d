"""The Kaplan–Meier estimate of the survival curve, and the curve that a fit expects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from statsmodels.duration.survfunc import SurvfuncRight

from .._families.recalibrated import RecalibratedGamma, ResidualDistribution
from .._fit.record import Fit
from .._messages import UnavailableError
from .._numerics.incomplete_gamma import log_probability
from .._numerics.limits import Limits
from .._typing import Array

# The steps of the fitted curve, and the rows at risk that each step averages over. A plot cannot
# show more.
_STEPS, _MOST_AT_RISK = 100, 2000
# The curve starts where this many rows are at risk. One event then moves it by 3%.
_ENOUGH_AT_RISK = 30


class Curves(NamedTuple):
    """The Kaplan–Meier estimate with 95% limits, `marks` at censored rows, and the fitted curve.

    Each field but `band` is a pair of arrays: responses, and the probabilities of exceeding them.
    """

    estimate: Array
    band: Array
    marks: Array
    fitted: Array


class _Durations(NamedTuple):
    """Rows that are censored on the right and truncated below, in `sign` times the response."""

    sign: int
    entry: Array
    time: Array
    is_exact: Array
    counts: Array


def survival_curves(fit: Fit, groups: list[Array]) -> list[Curves]:
    """The curves of each group, which is given as the positions of its rows."""
    sample, distribution = fit.sample, fit.distribution()
    limits = sample.limits or Limits.exact(sample.y)
    sign = _direction(limits[np.concatenate(groups)])
    found = []
    for group in groups:
        own = limits[group]
        entry, time = (own.floor, own.low) if sign > 0 else (-own.ceiling, -own.high)
        start = _start(entry, time, sample.counts[group])
        rows, kept = group[time >= start], time >= start
        seen = np.maximum(entry[kept], start), time[kept], ~own.is_censored[kept]
        durations = _Durations(sign, *seen, sample.counts[rows])
        mean, a = distribution.mean[rows], distribution.a[rows]
        fitted = _expected(durations, mean, a, distribution.residuals)
        curves = Curves(*_kaplan_meier(durations), fitted)
        found.append(curves if sign > 0 else _reversed(curves))
    return found


def _direction(limits: Limits) -> int:
    """One for right-censored responses, and −1 for left-censored ones, whose sign is reversed."""
    is_exact = ~limits.is_censored
    if (is_exact | (limits.high == np.inf)).all() and (limits.ceiling == np.inf).all():
        return 1
    if (is_exact | (limits.low == 0)).all() and not limits.floor.any():
        return -1
    raise UnavailableError(
        "The Kaplan–Meier estimate needs rows that are censored on the right and truncated "
        "below, or the reverse. With intervals or limits on both sides, use plot_diagnostics."
    )


def _start(entry: Array, time: Array, counts: Array) -> float:
    """The first entry with enough rows at risk. Before it, one event can take the curve to zero."""
    points, place = np.unique(np.r_[entry, time], return_inverse=True)
    entered, left = (np.bincount(at, counts, len(points)) for at in np.split(place, 2))
    at_risk = np.cumsum(entered - left) + left
    return points[np.argmax(at_risk >= min(_ENOUGH_AT_RISK, at_risk.max() / 2))]


def _reversed(curves: Curves) -> Curves:
    def of(pairs: Array) -> Array:
        return np.array([-pairs[0], 1 - pairs[1]])

    return Curves(of(curves.estimate), 1 - curves.band, of(curves.marks), of(curves.fitted))


def _kaplan_meier(rows: _Durations) -> tuple[Array, Array, Array]:
    # In statsmodels a row is at risk only after its entry.
    entry = np.minimum(rows.entry, np.nextafter(rows.time, -np.inf))
    with np.errstate(all="ignore"):
        curve = SurvfuncRight(rows.time, rows.is_exact, entry, freq_weights=rows.counts)
        probability, events, at_risk = curve.surv_prob, curve.n_events, curve.n_risk
        probability = np.where(np.cumsum(events >= at_risk) > 0, 0.0, probability)  # and not 1e-16
        # Greenwood standard errors on the scale of log(−log S). With weights, statsmodels' own
        # differ.
        errors = np.sqrt(np.cumsum(events / (at_risk * (at_risk - events)))) / -np.log(probability)
        band = np.where(
            probability > 0, probability ** np.exp(np.outer([1.96, -1.96], errors)), 0.0
        )
    times = np.r_[_first_shown(rows), curve.surv_times, rows.time.max()]
    steps = np.r_[0 : len(probability) + 1, len(probability)]
    probability, band = np.r_[1.0, probability][steps], np.c_[[1.0, 1.0], band][:, steps]
    censored = np.unique(rows.time[~rows.is_exact])
    marks = censored, probability[np.searchsorted(times, censored, "right") - 1]
    return np.array([times, probability]), band, np.array(marks)


def _first_shown(rows: _Durations) -> float:
    first = rows.entry.min()
    return rows.time.min() if np.isinf(first) else first


def _expected(
    rows: _Durations, mean: Array, a: Array, residuals: ResidualDistribution | None
) -> Array:
    """The expected survival curve of the rows at risk, by the Ederer II method.

    Each step is the average fitted probability that a row at risk survives it. The plain average of
    the rows' curves is not what Kaplan–Meier estimates, if the limits depend on the covariates.
    """
    grid = np.linspace(_first_shown(rows), rows.time.max(), _STEPS)
    grid = np.union1d(grid, np.quantile(rows.time, np.linspace(0, 1, _STEPS)))
    if residuals is not None:  # A recalibrated fit has no limits, so the plain average is right.
        at = np.arange(0, len(mean), 1 + len(mean) // _MOST_AT_RISK)
        survival = RecalibratedGamma(mean[at], a[at], residuals).sf(grid[:, None])
        return np.array([grid, np.average(survival, axis=1, weights=rows.counts[at])])
    factors = np.ones(len(grid))
    for j, step in enumerate(zip(np.r_[rows.entry.min(), grid[:-1]], grid, strict=True)):
        at_risk = np.flatnonzero((rows.entry <= step[0]) & (rows.time > step[0]))
        at = at_risk[:: 1 + len(at_risk) // _MOST_AT_RISK]
        if len(at):
            ends = np.abs(step)[:, None]
            low, high = (ends, np.inf) if rows.sign > 0 else (0.0, ends)
            before, after = log_probability(low, high, mean[at], a[at]).value
            factors[j] = np.average(np.exp(after - before), weights=rows.counts[at])
    return np.array([grid, np.cumprod(factors)])
