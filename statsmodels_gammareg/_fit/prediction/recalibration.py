"""`recalibrate`: take a fit's predictive distribution from the residuals of some rows.

``_families/recalibrated.py`` has the distribution. This file chooses the residuals, records what
later standard errors need, and checks that one distribution of residuals can serve all rows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._design.new_rows import checked_responses, usable_responses
from ..._families.recalibrated import ResidualDistribution, normal_scores
from ..._features import Feature
from ..._messages import UnavailableError, silenced, warn
from ..._numerics.gamma_functions import TINY
from ..._numerics.likelihood import MEAN, SHAPE
from ..._numerics.mixed.precision import sums_by_pair
from ..._typing import Array, Options, Table
from ..covariates import equal_bands, weighted_quantiles
from ..record import Fit, Recalibration
from ..summaries.fit_statistics import design_effect
from ..summaries.tail_check import clearly_differ, effective_count, mean_leverage
from .distribution import Distribution
from .intervals import standard_errors_by_row

# With fewer residual degrees of freedom, not even the 5th and 95th percentiles can be shown.
_FEWEST_RESIDUALS = 20


def recalibrated(fit: Fit, exog: Table | None, endog: ArrayLike | None, options: Options) -> Fit:
    """The fit with the distribution of the residuals of `exog`, or by default of its own rows."""
    fit = replace(fit.require(Feature.RECALIBRATION), recalibration=None, derived=dict(fit.derived))
    for name in options.keys() & {"random_effects", "exclude"}:
        raise TypeError(f"recalibrate takes no {name}: residuals are those of the whole model.")
    if not fit.converged:
        raise ValueError("The fit did not converge, so its residuals are not those of an estimate.")
    if exog is None and fit.spec.partitions is not None:
        raise UnavailableError(
            "On Dask, recalibrate needs rows in memory. Pass some, such as "
            "data.sample(frac=0.01).compute()."
        )
    distribution = fit.distribution(exog, **options)
    is_held_out = distribution.rows.sample is None
    checked_responses(distribution.rows, endog, fit.family.has_exact_zeros)
    is_known = _in_fitted_groups(distribution)
    mean, a = distribution.mean, distribution.information
    y, counts, used = usable_responses(distribution.rows, endog, mean + a, "the recalibration")
    used &= is_known
    positive = used & (y > 0)
    count = effective_count(fit, counts[positive]) if positive.any() else 0.0
    leverage = 0.0 if is_held_out else mean_leverage(fit, with_groups=False)
    if count * (1 - leverage) < _FEWEST_RESIDUALS:
        raise ValueError(
            f"recalibrate needs at least {_FEWEST_RESIDUALS} positive responses beyond those that "
            f"the mean's coefficients use up, and there are {count * (1 - leverage):.0f}. Give it "
            "more rows, or keep the fitted distribution."
        )

    # The variances of the errors in log μ and log α that the residuals contain.
    contained, shares = np.zeros(2), np.where(positive, counts, 0.0) / counts[positive].sum()
    slopes = {k: distribution.inverse_link(k).slope for k in (MEAN, SHAPE)}
    if not is_held_out:
        factors, variances = _without_own_effect(distribution, y, counts, used)
        mean, contained[MEAN] = mean * factors, shares @ variances
    elif fit.offers(Feature.INTERVALS):
        for k, slope in slopes.items():
            errors = standard_errors_by_row(fit, distribution, {k: slope})
            contained[k] = shares[positive] @ errors[positive] ** 2
    residuals = ResidualDistribution.of((y / mean)[used], a[used], counts[used], count, leverage)
    if distribution.rows.groups(MEAN):
        residuals = residuals.with_group_errors(contained[MEAN])

    centres = [
        distribution.gradient(name, np.where(positive, shares * slopes[k], 0.0))
        for name, k in fit.family.linear.items()
        if k in slopes
    ]
    of_estimates = fit.without_variance_components(np.array(centres))
    record = Recalibration(residuals, is_held_out, of_estimates, contained, design_effect(fit))
    fit = replace(fit, recalibration=record)
    note = _uneven_residuals(fit, y[used], mean[used], a[used], counts[used])
    note = note or _other_means(distribution.changed(residuals=residuals), counts, used)
    if note:
        warn(note, SpecificationWarning)
    return fit


# --- Residuals beside random effects --------------------------------------------------------------


def _in_fitted_groups(distribution: Distribution) -> Array:
    """The rows whose random effects have been estimated, with a warning of any others."""
    is_known = np.ones(len(distribution.rows.index), dtype=bool)
    for k in range(len(distribution.link_functions)) if distribution.effect_covariances else ():
        with silenced():  # The usual warning describes the predictions for new levels.
            designs = distribution.rows.groups(k).values()
        for design in designs:
            is_known &= design.codes < design.levels
    cause = "The residual of a row in a new group includes that group's unknown effect."
    if not is_known.any():
        raise ValueError(
            f"All these rows are in new groups. {cause} Hold out rows of the fitted groups, or "
            "call recalibrate() without rows."
        )
    if not is_known.all():
        warn(f"{(~is_known).sum()} rows are left out of the recalibration. {cause}")
    return is_known


def _without_own_effect(
    distribution: Distribution, y: Array, counts: Array, used: Array
) -> tuple[Array, Array]:
    """How each fitted mean changes if its row is left out of the estimates of the random effects.

    Returns the factor, and the variance of the log mean that the other rows leave. A small group's
    effect absorbs a large response, so that its own residuals hide the tail.

    Let s² be the variance of the row's effects in log μ, and W the other rows' information about
    them. Without the row's score a(r − 1), log μ falls by the u that solves
    W(eᵘ − 1) + u/s² = a(r − 1). That is exact for one random intercept under the log link.
    """
    factors, variances, prior = np.ones(len(y)), np.zeros(len(y)), np.zeros(len(y))
    at = np.flatnonzero(used & ((y > 0) | distribution.family.fits_zeros_by_the_mean))
    a, ratios = distribution.information[at], y[at] / distribution.mean[at]
    observed = np.maximum(distribution.family.variance_function.observed_information(a, ratios), 0)
    slopes = np.broadcast_to(distribution.inverse_link(MEAN).slope, len(y))[at, None]
    for name, design in distribution.rows.groups(MEAN).items():
        cov, z = distribution.effect_covariances[name].cov, design.values[at] * slopes
        if np.isinf(cov).any():  # These effects are unpenalised, and count as coefficients.
            continue
        squares = (counts[at] * observed)[:, None, None] * z[:, :, None] * z[:, None, :]
        information = sums_by_pair(design.codes[at], squares, design.levels)
        # This form of (Σ⁻¹ + information)⁻¹ also holds for a singular Σ.
        posterior = np.linalg.solve(np.eye(len(cov)) + cov @ information, cov[None])
        own = np.einsum("ia,iab,ib->i", z, posterior[design.codes[at]], z)
        variances[at] += own / (1 - np.minimum(counts[at], 1) * observed * own)
        prior[at] += np.einsum("ia,ab,ib->i", z, cov, z)
    varies = variances[at] > 0
    at, scores = at[varies], (np.minimum(counts[at], 1) * a * (ratios - 1))[varies]
    others = np.maximum(prior[at] / variances[at] - 1, TINY)  # This is W·s².
    total = prior[at] * scores + others
    factors[at] = np.exp(special.wrightomega(np.log(others) + total).real - total)
    return factors, variances


# --- Whether one distribution of residuals serves all rows ----------------------------------------

# The rows are compared in fifths, by the share above the 95th percentile of all their residuals.
_BANDS, _TAIL = 5, 0.05
# Real data always differs somewhat between bands. These factors change a price materially.
_TAIL_FACTOR, _ZERO_FACTOR, _MEAN_FACTOR = 2.0, 1.5, 1.2


def _uneven_residuals(fit: Fit, y: Array, mean: Array, a: Array, counts: Array) -> str | None:
    """What to say if the zeros or the upper tail clearly differ between bands of the rows."""
    is_positive, scores = y > 0, np.full(len(y), -np.inf)
    scores[is_positive] = normal_scores((y / mean)[is_positive], a[is_positive])
    is_large = scores > weighted_quantiles(scores, counts * is_positive, 1 - _TAIL)
    for name, values in {"prediction": mean, "shape": a}.items():
        bands = equal_bands(np.round(np.log(values), 9), counts, _BANDS)
        if fit.family.is_quasi and (span := _span(fit, ~is_positive, bands, counts, _ZERO_FACTOR)):
            return (
                f"The share of zeros runs {span} between bands of the {name}, but a recalibrated "
                "quasi-likelihood fit gives every row the same probability of a zero. Refit with "
                "zero_formula in place of family, and recalibrate that."
            )
        if span := _span(fit, is_large, bands, counts * is_positive, _TAIL_FACTOR):
            return (
                f"The share of rows above the recalibrated 95th percentile runs {span} between "
                f"bands of the {name}, so one distribution of residuals does not serve all rows. "
                "If actual_expected() shows that the mean is off in some bands, give it smooth "
                "terms. Otherwise model the shape, or pass each band's rows to recalibrate "
                "separately. See coverage()."
            )
    return None


def _span(fit: Fit, event: Array, bands: Array, weights: Array, factor: float) -> str | None:
    """The range of an event's shares in the bands, if one clearly differs from the overall share.

    An event and its complement are both examined, since a factor only shows in the rarer one.
    """
    own = [at for band in range(bands.max() + 1) if (at := (bands == band) & (weights > 0)).any()]
    shares = np.array([np.average(event[at], weights=weights[at]) for at in own])
    sizes = np.array([effective_count(fit, weights[at]) for at in own])
    overall = np.full(len(own), np.average(event, weights=weights))
    sides = (shares, overall), (1 - shares, 1 - overall)
    if not any(clearly_differ(seen, expected, sizes, factor).any() for seen, expected in sides):
        return None
    return f"from {100 * shares.min():.2g}% to {100 * shares.max():.3g}%"


def _other_means(distribution: Distribution, counts: Array, used: Array) -> str | None:
    """What to say if the means of the recalibrated distributions are far from the predictions."""
    with silenced():
        means = distribution.response_distribution().mean, distribution.select("mean")
    implied, predicted = (counts[used] @ values[used] for values in means)
    if 1 / _MEAN_FACTOR < implied / predicted < _MEAN_FACTOR:
        return None
    return (
        f"The means of the recalibrated distributions add up to {implied / predicted:.3g} times "
        "the predictions. Payments and simulated values follow those distributions, whereas "
        "predict and the estimate of predict_total do not. Check the predictions on held-out rows "
        "with actual_expected()."
    )
