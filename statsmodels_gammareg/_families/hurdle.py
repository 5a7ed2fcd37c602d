"""A hurdle: the chance of a zero has its own predictor, and another family has the other rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from statsmodels.genmod.families import links
from statsmodels.genmod.families.links import Link

from .._messages import check_choice
from .._numerics.likelihood import MEAN, SHAPE, Weights
from .._numerics.limits import Limits
from .._numerics.link_functions import (
    CLogLogOddsLink,
    InverseLink,
    LinkFunction,
    LogLink,
    ProbitOddsLink,
)
from .._numerics.problem import Problem
from .._numerics.quadrature.normal_predictor import NormalPredictor
from .._numerics.solvers.start_values import LinearPart
from .._typing import Array, LinkLike
from .hurdle_law import HurdleLaw, KnownHurdleLaw
from .interface import Family, Law
from .quantities import Dual, Parameters, Quantity

# The position of that predictor. Its inverse link is the odds of a zero.
ZERO = 2
_LINKS: dict[str, tuple[type[Link], LinkFunction]] = {
    "logit": (links.Logit, LogLink()),
    "probit": (links.Probit, ProbitOddsLink()),
    "cloglog": (links.CLogLog, CLogLogOddsLink()),
}
# Weak: two standard deviations take an even chance to 1 in 20,000. It also keeps a level that has
# no zeros, whose likelihood has no maximum, from drifting without limit.
_PRIOR_SD = 5.0
# Any positive response can stand in for a zero, whose terms are dropped. This one is far from the
# stand-in mean of one, near which `half_deviance` takes a slower path.
_STAND_IN = 2.0


class HurdleTerms:
    """ℓ = log π for a zero, and log(1 − π) plus the inner ℓ for the rest. A zero's `a` is 0.

    In the log odds the score is 1 − π or −π, and both informations are π(1 − π).
    """

    def __init__(
        self,
        inner: Family,
        y: Array,
        inverse_links: Sequence[InverseLink],
        var_weights: Array | None,
        limits: Limits | None,
    ) -> None:
        self._positive, self._odds = y > 0, inverse_links[ZERO]
        own = [_only_where(self._positive, inverse_link) for inverse_link in inverse_links[:ZERO]]
        self.inverse_links: Sequence[InverseLink] = *own, self._odds
        self.inner = inner.terms(np.where(self._positive, y, _STAND_IN), own, var_weights, limits)
        rest = 1 / (1 + self._odds.value)
        chance = self._odds.value * rest
        self._by_log_odds, self._variance = np.where(self._positive, -chance, rest), chance * rest
        of_zeros = np.log(np.where(self._positive, rest, chance))
        self.log_likelihood = self._without_zeros(self.inner.log_likelihood) + of_zeros
        self.a, self.deviance = map(self._without_zeros, (self.inner.a, self.inner.deviance))
        self.ratio = self.inner.ratio

    def _without_zeros(self, values: Array) -> Array:
        # Several times as fast as np.where, and the stand-ins keep every value finite.
        return values * self._positive

    def _joined(self, inner: Weights, own: Array) -> Weights:
        return {pair: self._without_zeros(w) for pair, w in inner.items()} | {(ZERO, ZERO): own}

    def scores(self) -> tuple[Array, ...]:
        return *map(self._without_zeros, self.inner.scores()), self._odds.score(self._by_log_odds)

    def weights(self, information: str) -> Weights:
        if information == "expected":
            own = self._odds.expected(self._variance)
        else:
            own = self._odds.observed(self._variance, self._by_log_odds)
        return self._joined(self.inner.weights(information), own)

    def covariances_with(self, other: HurdleTerms) -> tuple[Weights, list[Array]]:
        """Both scores and ℓ − ℓ̃ are linear in the indicator of a zero, of variance π(1 − π)."""
        with_scores, with_ratio = self.inner.covariances_with(other.inner)
        own, odds = self._odds.score(self._variance), other.inverse_links[ZERO]
        of_zeros = own * np.log(self._odds.value / odds.value)
        with_ratio = [*map(self._without_zeros, with_ratio), of_zeros]
        return self._joined(with_scores, odds.score(own)), with_ratio


def _only_where(rows: Array, inverse_link: InverseLink) -> InverseLink:
    """The other rows need not even lie in the link's range."""
    value, *slopes = (v if isinstance(v, float) else np.where(rows, v, 1.0) for v in inverse_link)
    return InverseLink(np.asarray(value), *slopes)


@dataclass(frozen=True)
class Hurdle(Family):
    """Zeros with the chance π, and else the law of the `positive` family."""

    positive: Family

    odds = (ZERO,)
    plotted_residuals = ("quantile",)
    row_kinds = "positive responses", "zeros"
    takes_zeros = True

    def __post_init__(self) -> None:
        inner = self.positive
        mean, variance = inner.quantities["mean"], inner.quantities["var"]
        note = "Mean and Shape describe the positive values, and Zero the chance of a zero."
        vars(self).update(
            cases=("hurdle", *inner.cases),
            predictors=(*inner.predictors, "zero"),
            prior_sds=(*inner.prior_sds, _PRIOR_SD),
            multiplied={"mean-nonzero": MEAN, "shape": SHAPE},
            notes=(*inner.notes, note),
            is_gamma_in_the_mean=inner.is_gamma_in_the_mean,
            has_limits=inner.has_limits,
            fisher=inner.fisher,
            quantities={
                **inner.quantities,
                "mean": Quantity(self._mean, (*mean.predictors, ZERO)),
                "var": Quantity(self._variance, (*variance.predictors, ZERO)),
                "prob-zero": Quantity(lambda p: p.chances(ZERO)[0], (ZERO,), is_chance=True),
                "mean-nonzero": mean,
            },
        )

    def __reduce__(self) -> tuple[type[Hurdle], tuple[Family]]:
        return Hurdle, (self.positive,)

    def _mean(self, p: Parameters) -> Dual:
        return p.chances(ZERO)[1] * self.positive.quantities["mean"].of(p)

    def _variance(self, p: Parameters) -> Dual:
        """By the law of total variance, (1 − π)(V + π·m²) for the inner mean m and variance V."""
        mean, variance = (self.positive.quantities[name].of(p) for name in ("mean", "var"))
        zero, positive = p.chances(ZERO)
        return positive * (variance + zero * mean * mean)

    @property
    def inner(self) -> Family:
        return self.positive

    def informative(self, y: Array, k: int) -> Array | slice:
        return slice(None) if k == ZERO else y > 0

    def check_responses(self, y: Array, name: str) -> None:
        if y.all():
            raise ValueError(
                f"The response {name!r} has no zeros, so there is no hurdle to fit. Leave "
                "zero_formula out."
            )
        if not y.any():
            raise ValueError(
                f"The response {name!r} has no positive values, so it has no gamma part. Check the "
                "subset."
            )

    def resolve_links(self, given: Sequence[LinkLike | None]) -> list[Link]:
        link = "logit" if given[ZERO] is None else given[ZERO]
        name = link if isinstance(link, str) else type(link).__name__.lower()
        check_choice("link_zero", name, _LINKS)
        return [*self.positive.resolve_links(given[:ZERO]), _LINKS[name][0]()]

    def link_functions(self, links: Sequence[Link]) -> tuple[LinkFunction, ...]:
        _, of_zero = _LINKS[type(links[ZERO]).__name__.lower()]
        return *self.positive.link_functions(links[:ZERO]), of_zero

    def terms(
        self,
        y: Array,
        inverse_links: Sequence[InverseLink],
        var_weights: Array | None,
        limits: Limits | None,
    ) -> HurdleTerms:
        return HurdleTerms(self.positive, y, inverse_links, var_weights, limits)

    def start_values(self, problem: Problem) -> Array:
        rows, zero = problem.rows.in_memory(), LinearPart(problem, ZERO)
        odds = np.asarray(rows.counts[rows.y == 0].sum() / rows.counts[rows.y > 0].sum())
        inner = self.positive.start_values(problem.mean_and_shape())
        return np.concatenate([inner, zero.project(zero.link.apply(odds))])

    def law(self, parameters: Sequence[Array], var_weights: Array | float) -> KnownHurdleLaw:
        positive = 1 / (1 + parameters[ZERO])
        inner = self.positive.law(parameters[:ZERO], var_weights)
        return KnownHurdleLaw(parameters[ZERO] * positive, positive, inner)

    def mixture(self, predictors: Sequence[NormalPredictor], var_weights: Array) -> Law:
        zero = predictors[ZERO].chance().value
        return HurdleLaw(zero, 1 - zero, self.positive.mixture(predictors[:ZERO], var_weights))

    def predictive_quantile(
        self,
        probability: Array,
        predictors: Sequence[NormalPredictor],
        var_weights: Array,
        is_wide: Array,
    ) -> Array:
        zero = predictors[ZERO].chance().value
        inner = (probability - zero) / (1 - zero)
        return self.positive.predictive_quantile(inner, predictors[:ZERO], var_weights, is_wide)
