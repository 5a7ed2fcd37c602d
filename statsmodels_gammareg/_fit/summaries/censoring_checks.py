"""What a summary says of censored and truncated rows: their numbers, and reasons for doubt."""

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

# Fits to real costs that missed half of the mean were further off than this, and most others less.
_PLAIN_DISTANCE, _JUDGED_ROWS = 0.035, 20_000
# Times 1/√n, it is passed by one in a thousand samples of a known distribution, and fewer of a
# fitted one.
_BY_CHANCE = 1.95
# Where the estimated shift was below this, the true one was under half a standard error.
_PLAIN_SHIFT = 0.03
# With more than nine rows hidden for each that is seen, the data shows only a tail.
_NEARLY_ALL = 0.9
# For that warning, one row stands for at most this many hidden rows, so that no few rows decide it.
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
    """Kolmogorov's distance of the quantile residuals if that is plainly not zero, and else zero.

    Fitted random effects make residuals too small, so such fits are not judged.
    """
    if fit.random is not None:
        return 0.0
    problem = fit.spec.problem.unconditioned().mean_and_shape()
    rows = problem.rows.head.sample(_JUDGED_ROWS)
    assert rows.limits is not None
    distribution = fit.family.inner.distribution_at(problem, fit.params, rows).observed_within(
        rows.limits
    )
    probabilities = special.ndtr(distribution.residuals(rows.y, "quantile"))
    order, shares = np.argsort(probabilities), rows.counts / rows.nobs
    distance = np.abs(np.cumsum(shares[order]) - shares[order] / 2 - probabilities[order]).max()
    is_plain = distance > max(_PLAIN_DISTANCE, _BY_CHANCE * np.sqrt(shares @ shares))
    return float(distance) if is_plain else 0.0


@saved_as("selection_shift")
def selection_shift(fit: Fit) -> float:
    """About how far the log means are off, if truncation has thinned some groups more than others.

    The likelihood gives the effects b of the seen rows their normal distribution. If hidden rows
    just drop out, that distribution is weighted by the probability P(b) to be seen, which to first
    order moves a group's effect by its conditional variance times the slope of log P. That variance
    is about 1/n in a group of n rows, so as a row's weight it counts groups alike, as the intercept
    does.
    """
    if fit.random is None or (limits := fit.sample.limits) is None or not limits.is_truncated.any():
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
    # The first order fails for a mean near the end of its link's range, whose shift has no bound.
    shifts = np.clip(mean.expected(variances) * slopes, -1.0, 1.0)
    return float(weights @ shifts / max(weights.sum(), TINY))


@saved_as("unseen_share")
def unseen_share(fit: Fit) -> tuple[float, bool]:
    """The share of all rows that the fit takes truncation to hide, and whether it is nearly all.

    A row that is seen with probability P stands for 1/P rows, as in the Horvitz–Thompson estimator.
    Of a hurdle, only the positive rows count.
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


def limit_notes(fit: Fit) -> Iterator[str]:
    """Why the estimates of a fit with limits may be off."""
    if fit.family.has_limits and fit.converged and (distance := gamma_misfit(fit)):
        yield (
            "The rows that were seen do not follow a gamma distribution: its probabilities are "
            f"off by up to {distance:.0%}. So the mean, and all else beyond the limits, may be "
            "far off. See plot_survival or plot_diagnostics."
        )
    share, is_nearly_all = unseen_share(fit)
    if share and not is_nearly_all:
        yield f"The fit implies that truncation hides {share:.0%} of all rows."
    yield from _truncation_warnings(fit)


def _truncation_warnings(fit: Fit) -> Iterator[str]:
    share, is_nearly_all = unseen_share(fit)
    if is_nearly_all:
        yield (
            f"The fit implies that truncation hides {share:.1%} of all rows. "
            "The mean is then an extrapolation, and a tail that is not the gamma's, such as the "
            "lognormal's, makes it wrong many times over. If so many are not hidden, model the "
            "rows that were seen: leave the truncation out, and fit the amount above a deductible "
            "with family=GammaQL()."
        )
    shift = selection_shift(fit) if fit.family.has_limits and fit.converged else 0.0
    if abs(shift) > _PLAIN_SHIFT:
        yield (
            "The fit assumes that a group's effect has no bearing on how many of its rows are "
            "seen. If truncation has thinned or removed groups, as a deductible does, the means "
            f"may be too {'high' if shift > 0 else 'low'} by {np.expm1(abs(shift)):.0%} or more, "
            "and the groups' spread too small. Ratios suffer less. Explain more of that spread by "
            "other terms, or make large groups a fixed factor."
        )


def warn_of_truncation(fit: Fit) -> None:
    """The rows that are hidden are not known, so no fit can allow for them."""
    for note in _truncation_warnings(fit):
        warn(note, SpecificationWarning)
