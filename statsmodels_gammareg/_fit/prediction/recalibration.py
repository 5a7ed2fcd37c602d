"""`recalibrate`: take a fit's predictive distribution from the residuals of some rows.

``_families/recalibrated.py`` has the distribution. This file chooses the rows, records what later
standard errors need, and checks that one distribution of residuals can serve all rows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._design.new_rows import checked_responses, usable_responses
from ..._families.recalibrated import ResidualDistribution, normal_scores
from ..._features import Feature
from ..._messages import UnavailableError, silenced, warn
from ..._numerics.likelihood import MEAN, SHAPE
from ..._typing import Array, Options, Table
from ..covariates import equal_bands, weighted_quantiles
from ..record import Fit, Recalibration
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
    ratios, positive = y[used] / mean[used], used & (y > 0)

    count = effective_count(fit, counts[positive]) if positive.any() else 0.0
    leverage = 0.0 if is_held_out else mean_leverage(fit)
    if count * (1 - leverage) < _FEWEST_RESIDUALS:
        raise ValueError(
            f"recalibrate needs at least {_FEWEST_RESIDUALS} positive responses beyond those that "
            f"the mean's coefficients use up, and there are {count * (1 - leverage):.0f}. Give it "
            "more rows, or keep the fitted distribution."
        )
    residuals = ResidualDistribution.of(ratios, a[used], counts[used], count, leverage)

    shares = np.where(positive, counts, 0.0) / counts[positive].sum()
    slopes = [distribution.inverse_link(k).slope for k in (MEAN, SHAPE)]
    pairs = zip(fit.family.linear, slopes, strict=False)
    centres = [distribution.gradient(name, np.where(positive, shares * s, 0)) for name, s in pairs]
    centres_array = fit.without_variance_components(np.array(centres))
    contained, design_effect = np.zeros(2), 1.0
    if is_held_out and fit.offers(Feature.INTERVALS):
        for k, slope in enumerate(slopes):
            errors = standard_errors_by_row(fit, distribution, {k: slope})[positive]
            contained[k] = shares[positive] @ errors**2
    if fit.errors.allows_dependence or fit.errors.cov_type == "survey":
        # The average log mean has the variance Var(y/μ)/n if the rows are independent.
        actual = centres_array[MEAN] @ fit.covariances_with(centres_array)[MEAN]
        size = effective_count(fit, counts[used]) * fit.spec.wnobs / counts[used].sum()
        design_effect = max(float(actual * size / np.cov(ratios, aweights=counts[used])), 1.0)

    record = Recalibration(residuals, is_held_out, centres_array, contained, design_effect)
    fit = replace(fit, recalibration=record)
    _check(fit, distribution.changed(residuals=residuals), y, counts, used)
    return fit


def _in_fitted_groups(distribution: Distribution) -> Array:
    """The rows whose random effects have been estimated, with a warning of any others."""
    is_known = np.ones(len(distribution.rows.index), dtype=bool)
    with silenced():  # The usual warning describes the predictions for new levels.
        for k in range(len(distribution.link_functions)):
            if distribution.effect_covariances:
                for design in distribution.rows.groups(k).values():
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


# --- Whether one distribution of residuals serves all rows ----------------------------------------

# The rows are compared in fifths, by the share above the 95th percentile of all their residuals.
_BANDS, _TAIL = 5, 0.05
# Real tails always differ somewhat between bands. These differences change a price materially.
_TAIL_FACTOR, _ZERO_FACTOR, _MEAN_FACTOR = 2.0, 1.5, 1.1


def _check(fit: Fit, distribution: Distribution, y: Array, counts: Array, used: Array) -> None:
    """Warn of the first clear sign that the recalibrated distributions are wrong for some rows."""
    with silenced():
        means = distribution.select("mean"), distribution.response_distribution().mean
    mean, a = distribution.mean[used], distribution.information[used]
    y, weights, is_positive = y[used], counts[used], y[used] > 0
    scores = np.full(len(y), -np.inf)
    scores[is_positive] = normal_scores((y / mean)[is_positive], a[is_positive])
    edge = weighted_quantiles(scores, weights * is_positive, 1 - _TAIL)

    note = None
    for name, values in {"prediction": mean, "shape": a}.items():
        bands = equal_bands(np.round(np.log(values), 9), weights, _BANDS)
        if fit.family.is_quasi and (span := _uneven(fit, y > 0, bands, weights, _ZERO_FACTOR)):
            note = note or (
                f"The share of positive responses runs {span} between bands of the {name}, but "
                "recalibrate gives every row the same probability of a zero. Refit with "
                "zero_formula in place of family, and recalibrate that."
            )
        if span := _uneven(fit, scores > edge, bands, weights * is_positive, _TAIL_FACTOR):
            note = note or (
                f"The share of rows above the recalibrated 95th percentile runs {span} between "
                f"bands of the {name}, so one distribution of residuals does not serve all rows. "
                "Give shape_formula the covariates of the mean, or recalibrate on the rows of each "
                "group separately. See coverage()."
            )
    predicted, implied = (weights @ values[used] for values in means)
    if note is None and not 1 / _MEAN_FACTOR < implied / predicted < _MEAN_FACTOR:
        note = (
            f"The means of the recalibrated distributions add up to {implied / predicted:.3g} "
            "times the predictions. Payments and simulated values follow those distributions, "
            "whereas predict and the estimate of predict_total do not. Compare both with the "
            "responses by actual_expected()."
        )
    if note is not None:
        warn(note, SpecificationWarning)


def _uneven(fit: Fit, event: Array, bands: Array, weights: Array, factor: float) -> str | None:
    """The range of an event's shares in the bands, if one clearly differs from the overall share.

    An event and its complement are both examined, since a factor only shows in the rarer one.
    """
    own = [at for band in range(bands.max() + 1) if (at := (bands == band) & (weights > 0)).any()]
    shares = np.array([np.average(event[at], weights=weights[at]) for at in own])
    sizes = np.array([effective_count(fit, weights[at]) for at in own])
    overall = np.average(event, weights=weights) + 0 * shares
    sides = (shares, overall), (1 - shares, 1 - overall)
    if not any(clearly_differ(seen, expected, sizes, factor).any() for seen, expected in sides):
        return None
    return f"from {100 * shares.min():.2g}% to {100 * shares.max():.3g}%"
