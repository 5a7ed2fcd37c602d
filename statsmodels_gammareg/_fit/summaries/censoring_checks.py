"""Checks of a fit to censored or truncated rows, and the counts that its summary shows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._families.gamma_distribution import GammaDistribution
from ..._messages import warn
from ..._numerics.gamma_functions import TINY
from ..._numerics.incomplete_gamma import log_probability
from ..._numerics.likelihood import MEAN
from ..._numerics.limits import TRUNCATIONS
from ..._numerics.rows import Rows
from ..._typing import Array
from ..record import Fit, saved_as

# The Kolmogorov distance that is reported. Fits to real costs that missed half of the mean exceeded
# it, and most others did not. The distance is computed on at most this many rows.
_LEAST_DISTANCE, _CHECKED_ROWS = 0.035, 20_000
# The distance must also exceed this over √n. One in a thousand samples of a known distribution
# does, and fewer do for a fitted one.
_CRITICAL_VALUE = 1.95
# Where the estimated shift was below this, the true one was under half a standard error.
_LEAST_SHIFT = 0.03
# If more than this fraction of all rows is truncated away, the data show only a tail.
_NEARLY_ALL = 0.9
# For that warning, an observed row represents at most this many truncated ones, so that a few rows
# cannot cause it.
_MOST_FOR_A_ROW = 100.0


@saved_as("row_counts")
def row_counts(fit: Fit) -> dict[str, float]:
    """How many observations are exact, censored in each way, and truncated at each end."""

    def block_sums(block: Rows) -> tuple[pd.Series]:
        limits = block.limits
        assert limits is not None
        masks = {"exact": ~limits.is_censored, **limits.censoring}
        masks |= {"truncated below": limits.floor > 0, "truncated above": limits.ceiling < np.inf}
        return (pd.Series({kind: block.counts @ mask for kind, mask in masks.items()}),)

    return {str(kind): float(n) for kind, n in fit.spec.problem.rows.sum(block_sums)[0].items()}


@saved_as("law_misfit")
def gamma_misfit(fit: Fit) -> float:
    """The Kolmogorov distance of the quantile residuals, or zero unless it is clearly too large.

    Fitted random effects make residuals too small, so such fits are not checked.
    """
    if fit.random is not None:
        return 0.0
    problem = fit.spec.problem.unconditioned().mean_and_shape()
    rows = problem.rows.head.sample(_CHECKED_ROWS)
    assert rows.limits is not None
    fitted = fit.family.inner.distribution_at(problem, fit.params, rows)
    distribution = fitted.observed_within(rows.limits)
    probabilities = special.ndtr(distribution.residuals(rows.y, "quantile"))
    order, shares = np.argsort(probabilities), rows.counts / rows.nobs
    distance = np.abs(np.cumsum(shares[order]) - shares[order] / 2 - probabilities[order]).max()
    is_clear = distance > max(_LEAST_DISTANCE, _CRITICAL_VALUE * np.sqrt(shares @ shares))
    return float(distance) if is_clear else 0.0


@saved_as("selection_shift")
def selection_shift(fit: Fit) -> float:
    """The approximate bias of the log means, if truncation thins some groups more than others.

    The likelihood takes the effects b of the observed rows to be normal. If truncated rows simply
    drop out, that distribution is weighted by the probability P(b) of being observed. To first
    order, this shifts a group's effect by its conditional variance times the slope of log P. That
    variance is about 1/n in a group of n rows, so using it as the rows' weight gives each group the
    same weight, as the intercept does.
    """
    limits = None if fit.random is None else fit.sample.limits
    if fit.random is None or limits is None or not limits.is_truncated.any():
        return 0.0
    part = fit.distribution().random_part(MEAN)
    if part is None:
        return 0.0
    problem = fit.conditional.mean_and_shape()
    rows, z = problem.rows.in_memory(), part.matrix(len(fit.sample.y))
    assert rows.limits is not None
    terms = problem.terms(fit.params)
    mean, own = terms.inverse_links[MEAN], fit.sample.informative(MEAN)
    variances = fit.random.own_covariance(z, z)[own]
    slopes = log_probability(rows.limits.floor, rows.limits.ceiling, mean.value, terms.a).by_mean
    weights = rows.counts * variances
    # The approximation fails for a mean near the end of its link's range, so the shift is bounded.
    shifts = np.clip(mean.expected(variances) * slopes, -1.0, 1.0)
    return float(weights @ shifts / max(weights.sum(), TINY))


@saved_as("unseen_share")
def truncated_share(fit: Fit) -> tuple[float, bool]:
    """The estimated fraction of all rows that truncation removes, and whether it is nearly all.

    A row that is observed with probability P represents 1/P rows, as in the Horvitz–Thompson
    estimator. In a hurdle, only the positive rows count.
    """
    is_truncated = fit.layout.extras.keys() & TRUNCATIONS
    if not (is_truncated and fit.converged and fit.spec.has_rows):  # Earlier files may lack it.
        return 0.0, False
    problem = fit.conditional.mean_and_shape()

    def block_sums(block: Rows) -> tuple[Array, Array]:
        assert block.limits is not None
        own = block[block.limits.is_truncated]
        if own.limits is None or not own.n_rows:
            return block.counts.sum(), np.zeros(2)
        gamma = fit.family.inner.distribution_at(problem, fit.params, own)
        assert isinstance(gamma, GammaDistribution)
        hidden = np.expm1(-log_probability(own.limits.floor, own.limits.ceiling, *gamma).value)
        return block.counts.sum(), own.counts @ np.c_[hidden, np.minimum(hidden, _MOST_FOR_A_ROW)]

    seen, unseen = problem.rows.sum(block_sums)
    share, robust_share = 1 - seen / (seen + unseen)
    return float(share), bool(robust_share > _NEARLY_ALL)


def censoring_notes(fit: Fit) -> Iterator[str]:
    """Why the estimates of a fit with limits may be off."""
    distance = gamma_misfit(fit) if fit.family.has_limits and fit.converged else 0.0
    if distance:
        yield (
            "The observed rows do not follow a gamma distribution: its probabilities are off by up "
            f"to {distance:.0%}. So the mean, and anything else that depends on values beyond the "
            "limits, may be far off. See plot_survival or plot_diagnostics."
        )
    share, is_nearly_all = truncated_share(fit)
    if share and not is_nearly_all:
        yield f"The fit implies that truncation hides {share:.0%} of all rows."
    yield from _truncation_warnings(fit)


def _truncation_warnings(fit: Fit) -> Iterator[str]:
    share, is_nearly_all = truncated_share(fit)
    if is_nearly_all:
        yield (
            f"The fit implies that truncation hides {share:.1%} of all rows. The mean is then an "
            "extrapolation, and can be wrong many times over if the tail is not that of a gamma "
            "distribution, as with lognormal data. If that many rows cannot be missing, model "
            "the observed rows: leave the truncation out, and fit the amount above the "
            "deductible with family=GammaQL()."
        )
    shift = selection_shift(fit) if fit.family.has_limits and fit.converged else 0.0
    if abs(shift) > _LEAST_SHIFT:
        yield (
            "The fit assumes that a group's effect has no bearing on how many of its rows are "
            "observed. If truncation has thinned or removed groups, as a deductible does, the "
            f"means may be too {'high' if shift > 0 else 'low'} by {np.expm1(abs(shift)):.0%} or "
            "more, and the variance between groups too small. Ratios of means are less affected. "
            "Explain more of that variance by other terms, or make large groups a fixed factor."
        )


def warn_of_truncation(fit: Fit) -> None:
    """Warn if truncation removes nearly all rows, or biases the random effects."""
    for note in _truncation_warnings(fit):
        warn(note, SpecificationWarning)
