"""The linear predictors, parameters and distributions that a fit assigns to some rows."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.tools.sm_exceptions import DomainWarning

from ..._caching import cached_property
from ..._design.new_rows import NewRows
from ..._design.sample import total_offset
from ..._families.hurdle import KnownZeroMixture, ZeroMixture
from ..._families.interface import Drawable, Dual, KnownDistribution, Quantity, ResponseDistribution
from ..._families.recalibrated import RecalibratedGamma, RecalibratedMixture, ResidualDistribution
from ..._families.tweedie import TweedieFamily
from ..._messages import check_choice, silenced, warn
from ..._numerics.algebra.factorizations import symmetric_root
from ..._numerics.algebra.operations import Matrix, sparse_sums, times
from ..._numerics.likelihood import MEAN, SHAPE
from ..._numerics.link_functions import InverseLink, LinkFunction, LogLink, PowerLink
from ..._numerics.mixed.effects import RandomDesign
from ..._numerics.mixed.precision import sums_by_level
from ..._numerics.quadrature.normal_predictor import NEGLIGIBLE_SHARE, Average, NormalPredictor
from ..._typing import Array, Labelled
from ..random_effects import RandomEffects, RandomPart

D = TypeVar("D", bound="Distribution")

# --- The random effects of groups that the fit has not seen ---------------------------------------


class EffectCovariance(NamedTuple):
    """The covariance Σ of a term's effects. The last axis of `cov_root` is a root of its error."""

    cov: Array
    cov_root: Array


class NewGroups:
    """The unknown effects of the new levels of one predictor, on some rows."""

    def __init__(
        self, effect_covariances: Mapping[str, EffectCovariance], rows: NewRows, part: int
    ) -> None:
        self._rows = rows
        # For each term with new levels: its Σ, its design, and z with zeros for known levels.
        self._terms: dict[str, tuple[EffectCovariance, RandomDesign, Array]] = {}
        # A marginal mean averages z′Σz over its grid, which adds tr(Σ·Cov z) to that of the mean z.
        self._within: list[tuple[str, EffectCovariance, Array]] = []
        for name, design in (rows.groups(part) if effect_covariances else {}).items():
            is_new = design.codes >= design.levels
            if not is_new.any():
                continue
            z = np.where(is_new[:, None], np.nan_to_num(design.values), 0)
            self._terms[name] = effect_covariances[name], design, z
            within = rows.slope_covariances(name)
            if within is not None:
                self._within.append((name, effect_covariances[name], np.nan_to_num(within)))
        for name, (sigma, _, _) in self._terms.items():
            if np.isinf(sigma.cov).any():
                raise ValueError(
                    f"{name} has sp=0, so its effects follow no distribution, and nothing is "
                    "known of a new level. Let the fit choose sp."
                )

    def __bool__(self) -> bool:
        return bool(self._terms)

    def variance(self, term: str | None = None) -> Array:
        """z′Σz in each row, of one term or of all."""
        total = np.zeros(len(self._rows.index))
        for name, (sigma, _, z) in self._terms.items():
            if term in (None, name):
                total += np.einsum("ij,ij->i", z @ sigma.cov, z)
        for name, sigma, within in self._within:
            if term in (None, name):
                total += np.einsum("iab,ab->i", within, sigma.cov)
        return total

    def variance_root(self, block: slice) -> Array | float:
        """A root of the uncertainty of `variance`, with a row for each in the block."""
        roots = (
            np.einsum("ia,ib,abk->ik", z[block], z[block], sigma.cov_root, optimize=True)
            for sigma, _, z in self._terms.values()
        )
        added = (np.tensordot(within[block], s.cov_root, 2) for _, s, within in self._within)
        return sum(roots, 0.0) + sum(added, 0.0)

    def gradients(self, shares: sparse.csr_array) -> Array | float:
        """Weighted sums of the rows of `variance_root`, one for each row of `shares`."""
        squares = [(s, z[:, :, None] * z[:, None, :]) for s, _, z in self._terms.values()]
        squares += [(s, within) for _, s, within in self._within]
        sums = (
            shares @ square.reshape(len(square), -1) @ s.cov_root.reshape(s.cov.size, -1)
            for s, square in squares
        )
        return sum(sums, 0.0)

    def loadings(self) -> Iterator[tuple[Array, Array]]:
        """For each term, the rows' levels, and what independent standard normal effects add."""
        for name, (sigma, design, z) in self._terms.items():
            yield self._levels(name, design), z @ symmetric_root(sigma.cov)

    def variance_of_sum(self, weights: Array) -> float:
        """The variance of a weighted sum over the rows. Rows of one level share their effects."""
        total = 0.0
        for sigma, design, z in self._terms.values():
            sums = sums_by_level(design.codes, weights * z.T)
            total += float(np.sum(sums @ sigma.cov * sums))
        return total

    def draw(self, rng: np.random.Generator, count: int) -> Array | float:
        """`count` draws of what the effects add. Each level draws once for all its rows."""
        added: Array | float = 0.0
        for levels, loadings in self.loadings():
            scores = rng.standard_normal((count, levels.max() + 1, loadings.shape[1]))
            added = added + np.sum(scores[:, levels] * loadings, axis=2)
        return added

    def _levels(self, name: str, design: RandomDesign) -> Array:
        if self._rows.random_effects == "new":
            return self._rows.levels_as_given(name)
        return np.maximum(design.codes + 1 - design.levels, 0)


# --- Predictions for given groups -----------------------------------------------------------------


class Distribution:
    """The predictors and parameters of `rows`, computed on demand.

    `params` may be a matrix with one posterior draw in each row. For a new level, the predicted
    quantities are those of the median group, and the predictive distribution is the mixture over
    the effects. With `residuals`, the predictive distribution is the recalibrated one.
    """

    residuals: ResidualDistribution | None = None  # Pickles of earlier releases lack the attribute.

    def __init__(
        self,
        link_functions: tuple[LinkFunction, ...],
        rows: NewRows,
        params: Array,
        random: RandomEffects | None = None,
        effect_covariances: Mapping[str, EffectCovariance] | None = None,
        block: slice = slice(None),
        residuals: ResidualDistribution | None = None,
    ) -> None:
        self.residuals = residuals
        self.link_functions, self.rows, self.family = link_functions, rows, rows.layout.family
        self.params, self.random, self.block = params, random, block
        self.effect_covariances = effect_covariances or {}
        self._predictors: dict[int, NormalPredictor] = {}
        self._linear: dict[int, Array] = {}
        self._inverse_links: dict[int, InverseLink] = {}

    def changed(self: D, **attributes: object) -> D:
        """A copy with other attributes, and without the values that were computed on demand."""
        other = copy.copy(self)
        for name in list(vars(other)):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(other)[name]
        vars(other).update({"_predictors": {}, "_linear": {}, "_inverse_links": {}} | attributes)
        return other

    def with_predictors(self: D, predictors: Sequence[NormalPredictor]) -> D:
        """A copy whose linear predictors have other means, and other spreads over new levels."""
        linear = {k: predictor.mean for k, predictor in enumerate(predictors)}
        return self.changed(_linear=linear, _predictors=dict(enumerate(predictors)))

    def random_part(self, k: int) -> RandomPart | None:
        if self.random is None or not self.rows.design(k).random:
            return None
        return RandomPart(self.random, self.rows.layout, k, self.rows.design(k).random)

    def random_share(self, k: int) -> Array | float:
        """What the estimated random effects add to a predictor."""
        part = self.random_part(k)
        if part is None:
            return 0.0
        return reduce(np.add, part.contributions())

    def new_groups(self, k: int) -> NewGroups:
        return NewGroups(self.effect_covariances, self.rows, k)

    def predictor(self, k: int) -> NormalPredictor:
        """A linear predictor as it varies over the effects of new levels."""
        if k not in self._predictors:
            sd = np.sqrt(self.new_groups(k).variance())
            self._predictors[k] = NormalPredictor(self.link_functions[k], self.linear(k), sd)
            _warn_of_groups_outside(self._predictors[k], self.family.predictors[k])
        return self._predictors[k]

    @property
    def predictors(self) -> list[NormalPredictor]:
        return [self.predictor(k) for k in range(len(self.link_functions))]

    def with_drawn_effects(self, rng: np.random.Generator, count: int) -> Distribution:
        """The distributions for `count` draws of the effects of new levels, one in each row."""
        linear = {k: self._drawn_predictor(k, rng, count) for k in range(len(self.link_functions))}
        return self.changed(_linear=linear)

    def change_in(self, k: int, moves: Array) -> Array:
        """What each row of `moves`, in the coefficients and random effects, adds to a predictor."""
        design, part = self.design(k), self.random_part(k)
        of_params, of_effects = np.split(moves, [len(self.params)], axis=1)
        change = np.array([design @ move for move in of_params[:, self.rows.layout.slices[k]]])
        return change if part is None else change + (part.matrix(len(design)) @ of_effects.T).T

    def _drawn_predictor(self, k: int, rng: np.random.Generator, count: int) -> Array:
        eta = self.linear(k) + self.new_groups(k).draw(rng, count)
        if eta.ndim > 1 and isinstance(self.link_functions[k], PowerLink):
            # A draw outside the link's range is repeated, so that each row follows the mixture.
            outside = (eta <= 0) & (self.linear(k) > 0)
            eta[outside] = self.predictor(k).draw(rng, np.nonzero(outside)[1])
        return eta

    def design(self, k: int) -> Matrix:
        return self.rows.design(k).matrix[self.block]

    def offset(self, k: int) -> Array | float:
        lacks_log = k == MEAN and not isinstance(self.link_functions[k], LogLink)
        if lacks_log and self.rows.extra("exposure") is not None:
            raise ValueError("exposure needs the log link for the mean.")
        total = total_offset(self.family, k, self.rows.extra, self.rows.design(k).offset)
        return 0.0 if total is None else total[self.block]

    def linear(self, k: int) -> Array:
        """A linear predictor, offsets included."""
        if k not in self._linear:
            fixed = times(self.design(k), self.params[..., self.rows.layout.slices[k]])
            self._linear[k] = fixed + self.offset(k) + self.random_share(k)
        return self._linear[k]

    def inverse_link(self, k: int) -> InverseLink:
        if k not in self._inverse_links:
            # The odds must stay finite and positive, even where the probability rounds to 0 or 1.
            eta = np.clip(self.linear(k), -600, 600) if k in self.family.odds else self.linear(k)
            link, name = self.link_functions[k], self.family.predictors[k]
            self._inverse_links[k] = checked_inverse(link, eta, name)
        return self._inverse_links[k]

    @property
    def mean(self) -> Array:
        """The mean of the gamma distribution, and so of the positive values."""
        return self.inverse_link(MEAN).value

    @property
    def var_weights(self) -> Array:
        weights = self.rows.extra("var_weights")
        if weights is None:
            weights = np.broadcast_to(1.0, len(self.rows.index))
        return weights[self.block]

    @property
    def a(self) -> Array:
        """The shape of each row, its variance weight included."""
        return self.inverse_link(SHAPE).value * self.var_weights

    @property
    def information(self) -> Array:
        """The squared mean over the variance, which for the gamma distribution is the shape."""
        return self.family.variance_function.expected_information(self.a, self.mean)

    @property
    def parameters(self) -> list[Array]:
        """The inverse link of each predictor."""
        return [self.inverse_link(k).value for k in range(len(self.link_functions))]

    def moment(self, k: int, power: float) -> Dual:
        value, slope, _ = self.inverse_link(k)
        value = value**power
        return Dual(value, lambda: {(k, "mean"): power * slope * value})

    def variance(self, k: int) -> Dual:
        return Dual(0.0)

    def varying(self, k: int) -> NormalPredictor:
        eta = np.where(np.isnan(self.inverse_link(k).value), np.nan, self.linear(k))
        return NormalPredictor(self.link_functions[k], eta, np.zeros(len(eta)))

    def probabilities(self, k: int) -> tuple[Dual, Dual]:
        odds, slope, _ = self.inverse_link(k)
        p, q = 1 / (1 + 1 / odds), 1 / (1 + odds)
        probability = Dual(p, lambda: {(k, "mean"): p * q * slope})
        return probability, Dual(q, lambda: {(k, "mean"): -p * q * slope})

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        return self.family.quantities

    def _quantity(self, which: str) -> Dual:
        quantities, linear = self.quantities, self.family.linear
        others = "mean-marginal", "terms", "quantile", "payment"
        check_choice("which", which, [*quantities, *linear, *others])
        if which in linear:
            eta = self.linear(linear[which])
            return Dual(eta, lambda: {(linear[which], "mean"): np.ones_like(eta)})
        check_choice("Here, which", which, quantities)
        return quantities[which].of(self)

    def select(self, which: str) -> Array:
        """One of the quantities that ``predict`` gives."""
        return np.asarray(self._quantity(which).value)

    def select_at(self, which: str, k: int, values: Array) -> Array:
        """A quantity of parameter `k` alone, at other values of that parameter."""
        moved = Distribution(self.link_functions, self.rows, self.params)
        vars(moved).update(_inverse_links={k: InverseLink(values, 1.0, 0.0)})
        return moved.select(which)

    def slopes(self, which: str, moment: str = "mean") -> dict[int, Array]:
        """A quantity's derivative in each predictor, or in its "variance" over new groups."""
        found = self._quantity(which).derivatives()
        return {k: found[k, of] for k, of in sorted(found) if of == moment}

    def power_slope(self, which: str) -> Array | None:
        """A quantity's derivative in an estimated power; None if it does not depend on one."""
        quantity = self.quantities.get(which)
        if not (self.family.estimates_power and quantity and quantity.depends_on_power):
            return None
        assert isinstance(self.family, TweedieFamily)
        below, above, span = self.family.around()
        with silenced():  # The quantity itself has given any warnings.
            lower, upper = (self.changed(family=own).select(which) for own in (below, above))
        return (upper - lower) / span

    def gradients(self, which: str, shares: sparse.csr_array) -> sparse.csr_array:
        """The gradients of weighted sums of a quantity, one for each row of `shares`.

        They are taken in the coefficients, the random effects, the axes of the uncertainty of each
        Σ, and any estimated power. Rows that have no share may be NaN.
        """
        count, n_rows = shares.shape

        def weighted(slope: Array) -> sparse.csr_array:
            entries = shares.data * np.broadcast_to(slope, n_rows)[shares.indices]
            return sparse.csr_array((entries, shares.indices, shares.indptr), shares.shape)

        by_params = [sparse.csr_array((count, len(part.names))) for part in self.rows.layout.parts]
        by_effects = sparse.csr_array((count, 0 if self.random is None else len(self.random.flat)))
        axes = max((s.cov_root.shape[2] for s in self.effect_covariances.values()), default=0)
        by_covariances = np.zeros((count, axes))
        for k, slope in self.slopes(which).items():
            by_params[k], part = sparse_sums(weighted(slope), self.design(k)), self.random_part(k)
            if part is not None:
                by_effects = by_effects + weighted(slope) @ part.matrix(n_rows)
        for k, slope in self.slopes(which, "variance").items():
            by_covariances += self.new_groups(k).gradients(weighted(slope))
        by_power, slope_in_power = np.zeros((count, 0)), self.power_slope(which)
        if self.family.estimates_power:
            by_power = shares @ (np.zeros(n_rows) if slope_in_power is None else slope_in_power)
        others = sparse.csr_array(np.column_stack([by_covariances, by_power]))
        return sparse.csr_array(sparse.hstack([*by_params, by_effects, others]))

    def gradient(self, which: str, weights: Array) -> Array:
        """The gradient of one weighted sum."""
        return self.gradients(which, sparse.csr_array(weights[None])).toarray()[0]

    def variance_from_residuals(self, shares: Array) -> float:
        """What the sampling error of recalibrated residuals adds to the variance of such a sum."""
        return 0.0

    def conditional_distribution(self) -> KnownDistribution:
        """The family's distribution given the random effects, which are zero for a new level."""
        return self.family.distribution(self.parameters, self.var_weights)

    def response_distribution(self) -> Drawable:
        """The distribution of a new observation given those effects, after any recalibration."""
        fitted = self.conditional_distribution()
        if self.residuals is None:
            return fitted
        bias, spread = self._group_errors_to_remove
        positive = RecalibratedGamma(self.mean / bias, self.information * spread, self.residuals)
        return cast("Drawable", self._with_zeros(fitted, positive))

    def predictive_distribution(self) -> ResponseDistribution:
        """The distribution of a new observation, mixed over the effects of new levels."""
        distribution, predictors = self.response_distribution(), range(len(self.link_functions))
        return (
            self.mixture(self.predictors) if any(map(self.new_groups, predictors)) else distribution
        )

    def mixture(self, predictors: Sequence[NormalPredictor]) -> ResponseDistribution:
        """The distribution of a new observation, mixed over normal linear predictors."""
        fitted = self.family.mixture(predictors, self.var_weights)
        if self.residuals is None:
            return fitted
        return self._with_zeros(fitted, self.recalibrated_mixture(predictors))

    def recalibrated_mixture(self, predictors: Sequence[NormalPredictor]) -> RecalibratedMixture:
        """The positive part of that mixture."""
        assert self.residuals is not None
        mean, (bias, spread) = predictors[MEAN], self._group_errors_to_remove
        mean = replace(mean, mean=mean.link.apply(mean.median_value / bias))
        parameters = mean, predictors[SHAPE], self.var_weights * spread
        power = self.family.variance_function.power
        return RecalibratedMixture(*parameters, power, residuals=self.residuals)

    @property
    def is_like_fitted_rows(self) -> Array:
        """Whether each row's mean has an estimated group effect, if the fitted rows' means have."""
        designs = self.rows.groups(MEAN).items()
        known = [d.codes < d.levels for name, d in designs if name not in self.rows.exclude]
        return np.any(known, axis=0) | np.full(len(self.rows.index), not designs)

    @property
    def _group_errors_to_remove(self) -> tuple[Array, Array]:
        """The residuals' `group_bias` and `group_spread`, in rows without an estimated effect."""
        assert self.residuals is not None
        both = self.residuals.group_bias, self.residuals.group_spread
        bias, spread = (np.where(self.is_like_fitted_rows, 1.0, factor) for factor in both)
        return bias, spread

    def _with_zeros(
        self, fitted: ResponseDistribution, positive: ResponseDistribution
    ) -> ResponseDistribution:
        """Recalibrated `positive` values with the zeros of a hurdle, or with the observed share."""
        assert self.residuals is not None
        if isinstance(fitted, ZeroMixture):
            return replace(fitted, inner=positive)
        if not self.residuals.zero_share:
            return positive
        zero = self.residuals.zero_share + 0 * self.mean
        return KnownZeroMixture(zero, 1 - zero, cast("KnownDistribution", positive))

    def labelled(self, values: Array) -> Labelled:
        """Attach the rows' index, if they have one, to an array with one entry or row for each."""
        if not self.rows.labelled:
            return values
        return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, index=self.rows.index)


def checked_inverse(link: LinkFunction, eta: Array, part: str) -> InverseLink:
    """Invert a link, and warn of rows that leave its range."""
    with np.errstate(all="ignore"):
        response = link.inverse(eta)
    outside = ~np.isnan(eta) & ~(np.isfinite(response.value) & (response.value > 0))
    if not outside.any():
        return response
    count = np.atleast_2d(outside).any(axis=0).sum()
    warn(
        f"The {part} is not positive and finite in {count} rows, which give NaN. They lie outside "
        "the range in which this link describes a gamma distribution.",
        DomainWarning,
    )
    return response._replace(value=np.where(outside, np.nan, response.value))


def _warn_of_groups_outside(predictor: NormalPredictor, part: str) -> None:
    shares = predictor.share_outside[predictor.mean > 0]
    count = np.count_nonzero(shares > NEGLIGIBLE_SHARE)
    if count:
        warn(
            f"In {count} rows, up to {100 * np.nanmax(shares):.2g}% of new groups would have a "
            f"{part} that is not positive. The distribution of a new group leaves them out. The "
            "log link has no such groups.",
            DomainWarning,
        )


# --- Predictions that are averaged over new groups ------------------------------------------------


class MarginalDistribution(Distribution):
    """Each quantity is its mean over new groups, and "var" is the total variance of y."""

    @cached_property
    def _moments(self) -> dict[tuple[int, float], Dual]:
        return {}

    def moment(self, k: int, power: float) -> Dual:
        if (k, power) not in self._moments:
            self._moments[k, power] = self._dual(k, self._average(k, power))
        return self._moments[k, power]

    def variance(self, k: int) -> Dual:
        return self.moment(k, 2) - self.moment(k, 1) * self.moment(k, 1)

    def varying(self, k: int) -> NormalPredictor:
        return self.predictor(k)

    def probabilities(self, k: int) -> tuple[Dual, Dual]:
        probability = self._dual(k, self.predictor(k).probability())
        return probability, Dual(1.0) - probability

    def _dual(self, k: int, average: Average) -> Dual:
        derivatives = {(k, "mean"): average.by_mean}
        if self.new_groups(k):
            derivatives[k, "variance"] = average.by_variance
        return Dual(average.value, lambda: derivatives)

    def _average(self, k: int, power: float) -> Average:
        predictor = self.predictor(k)
        if predictor.link == PowerLink(1.0) and power in (1, 2):
            # The usual moments under the identity link, in which the effects leave the mean alone.
            value, ones = self.inverse_link(k).value, np.ones(len(predictor.sd))
            if power == 1:
                return Average(value, ones, 0 * ones)
            return Average(value**2 + predictor.sd**2, 2 * value, ones)
        count = predictor.lacks_moment(power).sum()
        if count:
            warn(
                f"In {count} rows the average over new groups is NaN. It does not exist, because "
                f"the link of the {self.family.predictors[k]} gives some groups unbounded values. "
                "Use the log link, or the quantiles of get_distribution().",
                DomainWarning,
            )
        return predictor.moment(power)
