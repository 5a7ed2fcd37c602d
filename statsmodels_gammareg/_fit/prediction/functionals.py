"""Quantiles and expected payments as predicted quantities, with their standard errors.

Both are functionals of the predictive distribution, which for a new group is a mixture. Their
derivatives are central differences, so that one method serves every family.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special
from statsmodels.tools.sm_exceptions import DomainWarning

from ..._caching import cached_property
from ..._families.interface import Derivatives, Dual, Quantity
from ..._features import Feature
from ..._messages import silenced, warn
from ..._numerics.likelihood import MEAN, SHAPE
from ..._numerics.quadrature.mixture_quantiles import normal_rule
from ..._numerics.quadrature.normal_predictor import NormalPredictor
from ..._numerics.resources import row_blocks
from ..._typing import Array, Options, swapped
from ..record import Fit
from .distribution import Distribution
from .intervals import PredictionResults, without_common_error

# The step of a difference in a log parameter. Its error, the step squared, is about that of the
# mixtures' quadrature divided by the step.
_STEP = 1e-3
# A recalibrated distribution is linear between its knots, so a step must span about one of them.
_RECALIBRATED_STEP = 0.05


class Functional(Distribution, ABC):
    """Rows whose one predicted quantity, `which`, is a functional of their distributions."""

    which: ClassVar[str]
    is_bounded = False

    def __init__(self, fit: Fit, distribution: Distribution) -> None:
        vars(self).update(vars(distribution.changed()))
        self._recalibration = fit.recalibration

    @abstractmethod
    def _evaluate(self) -> Array:
        """The quantity in each row of the block, and for each posterior draw."""

    @abstractmethod
    def errors_from_residuals(self) -> Array:
        """The standard error of each row that is due to the sampling error of the residuals."""

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        every = tuple(range(len(self.link_functions)))
        dual = Dual(self._values, lambda: self._derivatives)
        flags = {"depends_on_power": True, "is_bounded": self.is_bounded}
        return {self.which: Quantity(lambda _: dual, every, **flags)}

    @cached_property
    def _values(self) -> Array:
        return self._evaluate()

    @cached_property
    def _derivatives(self) -> Derivatives:
        found: Derivatives = {}
        step = _STEP if self.residuals is None else _RECALIBRATED_STEP
        for k, own in enumerate(self.predictors):
            # A narrow distribution needs a step in its mean that is small beside its spread.
            spread = np.sqrt(1 / self.information + own.log_sd**2) if k == MEAN else np.inf
            shift = np.minimum(step, 0.05 * spread) / np.abs(self.inverse_link(k).slope)
            ends = (replace(own, mean=own.mean + sign * shift) for sign in (-1, 1))
            found[k, "mean"] = self._difference(k, *ends) / (2 * shift)
            if self.new_groups(k):
                ends = (replace(own, sd=own.sd * np.exp(sign * 5 * step)) for sign in (-1, 1))
                span = np.where(own.sd > 0, 20 * step * own.sd**2, np.inf)
                found[k, "variance"] = self._difference(k, *ends) / span
        return found

    def _difference(self, k: int, *ends: NormalPredictor) -> Array:
        """The change between two values of a predictor. Far in a tail, its log is more linear."""
        predictors = tuple(self.predictors)
        with silenced(), np.errstate(all="ignore"):  # The quantity has given any warnings.
            moved = (self.with_predictors(swapped(predictors, k, end)) for end in ends)
            below, above = (own.select(self.which) for own in moved)
            in_logs = self._values * np.log(above / below)
        return np.where(np.isfinite(in_logs), in_logs, above - below)

    def gradients(self, which: str, shares: sparse.csr_array) -> sparse.csr_array:
        """The gradients of sums, less the error that `without_common_error` takes from rows."""
        gradients = super().gradients(which, shares)
        if self._recalibration is None:
            return gradients
        slopes, centres = self.slopes(which), self._recalibration.centres
        in_logs = np.column_stack([slopes[k] / self.inverse_link(k).slope for k in (MEAN, SHAPE)])
        centres = np.pad(centres, [(0, 0), (0, gradients.shape[1] - centres.shape[1])])
        return gradients - sparse.csr_array(shares @ in_logs @ centres)

    @property
    def _sample_size(self) -> float:
        """The number of independent residuals that would be as informative as those in use."""
        assert self._recalibration is not None
        return self._recalibration.residuals.count / self._recalibration.design_effect

    @property
    def _zero_share(self) -> float:
        """The share of zeros, if its error is that of the residuals and not of a hurdle's fit."""
        assert self.residuals is not None
        return 0.0 if self.family.odds else self.residuals.zero_share

    @cached_property
    def prob_zero(self) -> Array:
        return self.predictive_distribution().frozen().cdf(0.0)


# --- Quantiles ------------------------------------------------------------------------------------

# The slope of the quantile function is taken over this many standard errors on each side, which is
# the range that a 95% confidence interval spans.
_SPAN = 1.96


class Quantiles(Functional):
    """The quantile of each row at the probability `q`."""

    which = "quantile"

    def __init__(self, fit: Fit, distribution: Distribution, q: object) -> None:
        super().__init__(fit.require(Feature.QUANTILES), distribution)
        if not isinstance(q, Real) or not 0 < float(q) < 1:
            raise ValueError(
                f"which='quantile' needs q, one probability between 0 and 1 such as 0.99, not "
                f"{q!r}. For several quantiles at once, use get_distribution(...).ppf."
            )
        self.q = float(q)

    def at(self, probability: Array | float) -> Array:
        return self.predictive_distribution().frozen().ppf(probability)

    def _evaluate(self) -> Array:
        return self.at(self.q)

    def errors_from_residuals(self) -> Array:
        """The binomial standard error of the probability, times the quantile function's slope."""
        positive = 1 - self.prob_zero
        above = np.minimum((1 - self.q) / positive, 1.0)  # among the positive values
        variance = above * (1 - above + self._zero_share * above) / self._sample_size
        error = positive * np.sqrt(variance)
        # A tail quantile is much nearer to linear in the logit of q than in q.
        margin = _SPAN * error / (self.q * (1 - self.q))
        low, high = (special.expit(special.logit(self.q) + side * margin) for side in (-1, 1))
        with silenced():
            return (self.at(np.minimum(high, 1 - 1e-12)) - self.at(low)) / (2 * _SPAN)

    def variance_from_residuals(self, shares: Array) -> float:
        """All rows take their quantile from about the same residuals, so their errors add up."""
        if self.residuals is None:
            return 0.0
        used = shares != 0
        return float(shares[used] @ self.errors_from_residuals()[used]) ** 2


# --- Expected payments ----------------------------------------------------------------------------

# A layer that fewer residuals reach has a relative standard error of more than 80%.
_FEWEST_IN_A_LAYER = 3
# Gauss–Hermite nodes for the effect of a new group. They only serve a standard error.
_GROUP_NODES = 9


class Payments(Functional):
    """E[min(y, limit) − min(y, deductible)], or its mean given that y exceeds `given_above`."""

    which = "payment"

    def __init__(
        self,
        fit: Fit,
        distribution: Distribution,
        deductible: ArrayLike = 0.0,
        limit: ArrayLike = np.inf,
        given_above: ArrayLike | None = None,
    ) -> None:
        super().__init__(fit.require(Feature.PAYMENT), distribution)
        numbers = self.rows.numbers
        self.low, self.high = numbers(deductible, "deductible"), numbers(limit, "limit")
        if (self.low < 0).any() or (self.high < self.low).any():
            raise ValueError(
                "Amounts must satisfy 0 <= deductible <= limit; the limit is on the loss."
            )
        self.threshold = None if given_above is None else numbers(given_above, "given_above")
        if self.threshold is not None and ((self.threshold < 0) | np.isinf(self.threshold)).any():
            raise ValueError(
                "given_above is the amount that a loss exceeds: finite, and at least 0."
            )
        self.is_bounded = not np.isinf(self.high).any()

    @property
    def _start(self) -> Array:
        """The amount from which the payment depends on the distribution."""
        start = self.low if self.threshold is None else np.maximum(self.low, self.threshold)
        return start[self.block]

    def _evaluate(self) -> Array:
        distribution, start = self.predictive_distribution(), self._start
        low, high = self.low[self.block], self.high[self.block]
        paid = distribution.layer(start, np.maximum(high, start))
        if self.residuals is not None:
            self._warn_if_beyond(distribution.frozen().sf(start) / (1 - self.prob_zero))
        if self.threshold is None:
            return paid
        # Each reported loss is paid in full from the deductible up to the threshold.
        reported = distribution.frozen().sf(self.threshold[self.block])
        count = np.atleast_2d(reported == 0).any(axis=0).sum()
        if count:
            warn(
                f"In {count} rows the probability of exceeding given_above is zero, so the payment "
                "for a reported loss is NaN. Check its unit, or lower it.",
                DomainWarning,
            )
        return np.minimum(high, start) - low + paid / np.where(reported > 0, reported, np.nan)

    def _warn_if_beyond(self, reached: Array) -> None:
        assert self.residuals is not None
        count = np.count_nonzero(reached * self.residuals.count < _FEWEST_IN_A_LAYER)
        if count:
            warn(
                f"In {count} of {len(reached)} rows, the layer lies beyond what "
                f"{self.residuals.count:.0f} residuals can show: fewer than {_FEWEST_IN_A_LAYER} "
                "of them reach it. Those payments are probably too low, and are zero beyond the "
                "largest residual. Recalibrate on more rows, or price a lower layer."
            )

    def _influences(self) -> Iterator[tuple[slice, Array]]:
        """For blocks of rows, the influence of a residual at each knot on each row's payment."""
        assert self.residuals is not None
        mixture, weights = self.recalibrated_mixture(self.predictors), self.residuals.knot_weights
        mean, shapes = mixture.mean, mixture.shape.median_value * mixture.var_weights
        rule, positive = normal_rule(_GROUP_NODES if mean.sd.any() else 1), 1 - self.prob_zero
        for rows in row_blocks(len(positive), 1024):
            paid = reported = np.zeros((len(weights), 1))
            eta, of_nodes = mean[rows].within_range(*rule)
            for means, share in zip(mean.link.inverse(eta).value.T, of_nodes.T, strict=True):
                y = mixture.given(means, shapes[rows]).at_knots()
                counts = share * (1.0 if self.threshold is None else y > self.threshold[rows])
                paid = paid + counts * (
                    np.clip(y, self.low[rows], self.high[rows]) - self.low[rows]
                )
                reported = reported + counts
            if self.threshold is None:
                yield rows, positive[rows] * paid
            else:  # This is the linearisation of a ratio of two means.
                with np.errstate(all="ignore"):
                    yield rows, (paid - self._values[rows] * reported) / (weights @ reported)

    def _variance_of(self, influences: Array) -> Array:
        assert self.residuals is not None
        weights = self.residuals.knot_weights
        mean = weights @ influences
        variance = weights @ (influences - mean) ** 2 + self._zero_share * mean**2
        return variance / self._sample_size

    def errors_from_residuals(self) -> Array:
        variances = [self._variance_of(values) for _, values in self._influences()]
        return np.sqrt(np.concatenate([np.empty(0), *variances]))

    def variance_from_residuals(self, shares: Array) -> float:
        if self.residuals is None:
            return 0.0
        sums = (np.nan_to_num(values) @ shares[rows] for rows, values in self._influences())
        return float(self._variance_of(np.sum(list(sums), axis=0)))


# --- The choice between them, and their confidence limits -----------------------------------------

_ARGUMENTS = {"quantile": ("q",), "payment": ("deductible", "limit", "given_above")}


def distribution_for(
    fit: Fit, which: str, exog: object, transform: bool, options: Options
) -> Distribution:
    """The rows of a prediction. The `options` of a quantile or a payment are among theirs."""
    options = dict(options)
    given = {
        quantity: {name: options.pop(name) for name in names if name in options}
        for quantity, names in _ARGUMENTS.items()
    }
    for quantity, arguments in given.items():
        if arguments and quantity != which:
            raise TypeError(f"{next(iter(arguments))} is an argument of which={quantity!r}.")
    distribution = fit.distribution(exog, transform, **options)
    if which == "quantile":
        return Quantiles(fit, distribution, given[which].get("q"))
    return Payments(fit, distribution, **given[which]) if which == "payment" else distribution


def tails_of(which: str, options: Options) -> tuple[float, float]:
    """The smallest lower and upper tail probabilities on which a prediction depends."""
    if which == "quantile":
        return options["q"], 1 - options["q"]
    defaults = {"deductible": 0.0, "limit": np.inf, "given_above": 0.0}
    given = {name: options[name] for name in defaults if options.get(name) is not None}
    is_the_mean = all(isinstance(v, Real) and v == defaults[name] for name, v in given.items())
    return 1.0, 1.0 if is_the_mean else 0.0


class FunctionalPrediction(PredictionResults):
    """The `PredictionResults` of a quantile or a payment."""

    _distribution: Functional

    def __init__(self, fit: Fit, distribution: Functional, which: str) -> None:
        super().__init__(fit, distribution, which)
        if fit.recalibration is not None:
            errors = without_common_error(fit, distribution, distribution.slopes(which), self.se)
            self.se = self.se_mean = np.hypot(errors, distribution.errors_from_residuals())

    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> Array:
        """As for the mean. The limits are symmetric in the logarithm, unless zero is plausible."""
        if obs:
            return super().conf_int(alpha, obs)
        with np.errstate(all="ignore"):
            limits = np.where(self.predicted[:, None] == 0, 0.0, super().conf_int(alpha))
        own = self._distribution
        if isinstance(own, Payments):
            return np.minimum(limits, (own.high - own.low)[:, None])
        assert isinstance(own, Quantiles)
        if not own.family.has_exact_zeros:
            return limits
        # The quantile is zero if the probability of a zero is at least q. Near that point, its
        # error is mostly that of the probability, and is far from symmetric in the logarithm.
        fewest, most = self._zero_limits(alpha)
        with silenced():
            lower, upper = (
                own.at(1 - (1 - own.prob_zero) * np.minimum((1 - own.q) / (1 - zero), 1.0))
                for zero in (most, fewest)
            )
        lower = np.where(own.q <= most, 0.0, np.minimum(lower, limits[:, 0]))
        upper = np.where(own.q <= most, upper, np.maximum(upper, limits[:, 1]))
        return np.column_stack([lower, np.where(own.q <= fewest, 0.0, upper)])

    def _zero_limits(self, alpha: float) -> Array:
        """The confidence limits of the probability of a zero."""
        fit, own = self._fit, self._distribution
        if "prob-zero" in own.family.quantities:
            with silenced():
                averaged = fit.distribution_of(own.rows, over_new_levels=True)
                return PredictionResults(fit, averaged, "prob-zero").conf_int(alpha).T
        assert own.residuals is not None
        share = own.residuals.zero_share
        error = (1 - share) * np.sqrt(share / own.residuals.count)
        return share + np.outer(special.ndtri([alpha / 2, 1 - alpha / 2]), error + 0 * self.se)
