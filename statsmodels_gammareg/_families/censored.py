"""The gamma family for responses that are censored or truncated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from .._features import Feature, refusal
from .._numerics.incomplete_gamma import LogProbability, log_probability, score_covariances
from .._numerics.likelihood import MEAN, SHAPE, Weights
from .._numerics.limits import Limits
from .._numerics.link_functions import InverseLink
from .._numerics.problem import Problem
from .._typing import Array
from .gamma import Gamma, GammaTerms


class CensoredTerms(GammaTerms):
    """The log-likelihood of rows that may be censored or truncated.

    A censored row has ℓ = log P(low < y < high), and any row subtracts log P(floor < y < ceiling).
    For a censored row, `ratio` and `deviance` are their conditional means given its interval.
    """

    def __init__(
        self,
        y: Array,
        inverse_links: Sequence[InverseLink],
        var_weights: Array | None,
        limits: Limits,
    ) -> None:
        y = np.where(y > 0, y, 1.0)
        super().__init__(y, inverse_links, var_weights)
        self._mean = inverse_links[MEAN].value
        self._observed = np.array(np.broadcast_arrays(*super()._information_in_logs()))
        self._censor(y, limits)
        self._truncate(limits)

    def _at(self, rows: Array) -> tuple[Array, Array]:
        """The mean and the shape of some rows."""
        mean, a = np.broadcast_arrays(self._mean, self.a, self.log_likelihood)[:2]
        return mean[..., rows], a[..., rows]

    def _censor(self, y: Array, limits: Limits) -> None:
        rows = np.flatnonzero(limits.is_censored)
        if not len(rows):
            return
        (mean, a), at = self._at(rows), np.s_[..., rows]
        probability = log_probability(*limits[rows].interval, mean, a)
        full_shape = self.log_likelihood.shape
        self.ratio = np.broadcast_to(self.ratio, full_shape).copy()
        self.deviance = np.broadcast_to(self.deviance, full_shape).copy()
        # The scores of an interval are the conditional means of a(r − 1) and of aB − a·d.
        self.ratio[at] = 1 + probability.by_mean / a
        self.deviance[at] += (self._by_log_shape[at] - probability.by_shape) / a
        # Σ log y is later subtracted from every family's ℓ, and includes these rows.
        self.log_likelihood[at] = probability.value + np.log(y[rows])
        self._by_log_mean[at], self._by_log_shape[at] = probability.by_mean, probability.by_shape
        self._observed[at] = probability[3:]

    def _truncate(self, limits: Limits) -> None:
        self._seen: tuple[Array, LogProbability] | None = None
        rows = np.flatnonzero(limits.is_truncated)
        if not len(rows):
            return
        probability = log_probability(limits.floor[rows], limits.ceiling[rows], *self._at(rows))
        self._seen = rows, probability
        totals = self.log_likelihood, self._by_log_mean, self._by_log_shape, *self._observed
        for total, share in zip(totals, probability, strict=True):
            total[..., rows] -= share

    def _information_in_logs(self) -> tuple[Array, ...]:
        return tuple(self._observed)

    def weights(self, information: str) -> Weights:
        """The "expected" information ignores censoring, and only sets the direction of a search."""
        if information != "expected" or self._seen is None:
            return super().weights(information)
        (rows, probability), (mean, shape) = self._seen, self.inverse_links
        found = np.zeros_like(self._observed)
        found[0], found[2] = self.a, self.shape_information
        found[..., rows] = score_covariances(probability, self._at(rows)[1])
        return {
            (MEAN, MEAN): mean.expected(found[0]),
            (MEAN, SHAPE): shape.score(mean.score(found[1])),
            (SHAPE, SHAPE): shape.expected(found[2]),
        }

    def covariances_with(self, other: GammaTerms) -> NoReturn:
        raise refusal(Feature.MODIFIED_PROFILE, "censored")


@dataclass(frozen=True)
class Censored(Gamma):
    """The gamma family with limits. Its distributions and predictions ignore the limits."""

    points: dict[str, float] = field(default_factory=dict, compare=False)

    cases = ("censored",)
    plotted_residuals = ("quantile",)
    takes_zeros = True  # as the lower end of an interval
    has_limits = True
    is_exponential_family = False
    fisher = "observed"

    @property
    def truncation_points(self) -> Mapping[str, float]:
        return self.points

    @property
    def notes(self) -> tuple[str, ...]:
        note = (
            "The coefficients and all predictions describe the whole distribution, without "
            "censoring or truncation. Beyond the limits, they rely on the assumption that it is a "
            "gamma distribution."
        )
        return (*super().notes, note)

    def variance_advice(self, harm: str | None) -> str:
        return (
            "With censoring or truncation the estimates depend on the distribution too, so see "
            "plot_survival, and model the shape. Standard errors by cov_type='HC1' or 'cluster' "
            "allow for the variance alone."
        )

    def terms(
        self,
        y: Array,
        inverse_links: Sequence[InverseLink],
        var_weights: Array | None,
        limits: Limits | None,
    ) -> CensoredTerms:
        assert limits is not None
        return CensoredTerms(y, inverse_links, var_weights, limits)

    def start_values(self, problem: Problem) -> Array:
        """Start as if each censored response were exact, at its limit or the midpoint of two."""
        rows = problem.rows.in_memory()
        assert rows.limits is not None
        y = rows.limits.shown
        y = np.where(y > 0, y, y.mean() or 1.0)
        # Rows censored at one limit would be tied, and imply a huge shape. So they are spread out.
        y = y * np.where(rows.limits.is_censored, np.resize([0.7, 1.4], len(y)), 1.0)
        return super().start_values(problem.with_responses(y))
