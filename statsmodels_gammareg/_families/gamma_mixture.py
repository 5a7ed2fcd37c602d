"""A gamma distribution whose mean and shape have normally distributed linear predictors.

Given the shape and y, a gamma probability is close to a step function of the mean's predictor.
Where groups differ much more than their rows do, the step is too sharp for Gauss–Hermite nodes. So
the panels of the quadrature end both at fixed normal scores and around that step.

The Tweedie family and a recalibrated fit mix their positive values by the same code, with other
components.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import special, stats

from .._caching import cached_property
from .._numerics.gamma_functions import TINY
from .._numerics.limits import Limits
from .._numerics.link_functions import LogLink
from .._numerics.quadrature.mixture_quantiles import nodes_needed, normal_rule, rising_root
from .._numerics.quadrature.normal_predictor import PANEL_ENDS, NormalPredictor, panel_rule
from .._numerics.resources import row_blocks
from .._typing import Array, Frozen, Index
from .gamma_distribution import GammaDistribution

# The components in a block of rows, and about how many nodes the mean's panels have.
_BLOCK, _PANEL_NODES = 102_400, 100
# The normal scores of the quantiles between which F(1 − F) is integrated.
_SPREAD_SCORES = np.array([-5.0, -2.5, -1.0, 0.0, 1.0, 2.5, 4.0, 6.0, 8.0])


M = TypeVar("M", bound="GammaMixture")


class Component(Protocol):
    """A distribution of positive values at each node of the quadrature."""

    def cdf(self, y: Array) -> Array: ...

    def sf(self, y: Array) -> Array: ...

    def log_density(self, y: Array, limits: Limits | None = None) -> Array: ...

    def layer(self, low: Array, high: Array) -> Array: ...

    def limited_mean(self, amount: Array) -> Array: ...


@dataclass(frozen=True)
class GammaMixture:
    """In each row, the gamma distribution mixed over independent mean and shape predictors."""

    mean: NormalPredictor
    shape: NormalPredictor
    var_weights: Array
    power: float = 2.0  # of the mean, in the variance of a component

    @classmethod
    def at_known(cls: type[M], mean: Array, shape: Array, **fields: Any) -> M:
        """The mixture of one component in each row. `shape` includes the variance weight."""
        log_mean, log_shape = np.broadcast_arrays(np.log(mean), np.log(shape))
        known = (NormalPredictor(LogLink(), v, np.zeros(len(v))) for v in (log_mean, log_shape))
        return cls(next(known), next(known), np.ones(len(log_mean)), **fields)

    def __getitem__(self: M, rows: Index) -> M:
        weights = self.var_weights[rows]
        return replace(self, mean=self.mean[rows], shape=self.shape[rows], var_weights=weights)

    @property
    def typical(self) -> GammaDistribution:
        """The distribution at the centre of both predictors."""
        return GammaDistribution(self.mean.median_value, self.shape.median_value * self.var_weights)

    @property
    def is_known(self) -> Array:
        """Which rows have finite parameters."""
        return np.isfinite(sum(self.typical) + self.mean.sd + self.shape.sd)

    def cdf(self, y: Array) -> Array:
        return self._average(lambda given, y: given.cdf(y), y)

    def sf(self, y: Array) -> Array:
        return self._average(lambda given, y: given.sf(y), y)

    def log_density(self, y: Array, limits: Limits | None = None) -> Array:
        """As in the likelihood, a truncation acts within each group."""

        def observed(given: Component, y: Array, *ends: Array) -> Array:
            return given.log_density(y, Limits(*ends) if ends else None)

        return self._average(observed, y, *(limits or ()), in_logs=True)

    def moment(self, order: int) -> Array:
        """E y^order, from the cumulants of a component.

        With t = μᵖ⁻¹/(wα), cumulant k + 1 is μ·tᵏ times the product of 1 + i(p − 1) for i < k.
        So a moment is a sum of terms in μᵇ·t^(order − b), whose coefficients follow from the usual
        recursion of moments in cumulants.
        """
        excess = self.power - 1
        cumulants = np.cumprod(np.r_[1.0, 1 + excess * np.arange(order)])
        moments = [np.eye(1, order + 1)[0]]
        for n in range(order):
            terms = (math.comb(n, k) * cumulants[k] * moments[n - k] for k in range(n + 1))
            moments.append(np.roll(sum(terms), 1))
        total = np.zeros(len(self.var_weights))
        for b in np.flatnonzero(moments[order]).tolist():
            of_mean = self.mean.moment(b + excess * (order - b)).value
            of_shape = self.shape.moment(b - order).value / self.var_weights ** (order - b)
            total += moments[order][b] * of_mean * of_shape
        return total

    def layer(self, low: Array, high: Array) -> Array:
        """E[min(y, high) − min(y, low)]."""
        paid = self._average(lambda given, *ends: given.layer(*ends), low, high)
        return np.where(np.isinf(high) & self.mean.lacks_moment(1), np.nan, paid)

    def crps(self, y: Array) -> Array:
        # Each |Y − c| is Y + c − 2 min(Y, c). The two means of Y cancel, so none need exist.
        limited = self._average(lambda given, y: given.limited_mean(y), y)
        return y - 2 * limited + self._smaller_of_two

    @cached_property
    def _smaller_of_two(self) -> Array:
        return self._in_units_of_the_mean(GammaMixture._mean_of_the_smaller)

    def frozen(self) -> Frozen:
        return MixtureForScipy(self)(np.arange(len(self.var_weights)))

    def draw_parameters(
        self, rng: np.random.Generator | np.random.RandomState, rows: Array
    ) -> tuple[Array, Array]:
        """A mean, and a shape with its weight, for each of the positions `rows`."""
        both = self.mean, self.shape
        mean, shape = (own.link.inverse(own.draw(rng, rows)).value for own in both)
        return mean, shape * self.var_weights[rows]

    def draw(self, rng: np.random.Generator, rows: Array) -> Array:
        mean, a = self.draw_parameters(rng, rows)
        return rng.standard_gamma(a) * mean / a

    def _mean_of_the_smaller(self) -> Array:
        """E min(Y, Y′) = ∫ S(y)² dy. Below the lowest quantile, S is one."""
        ends = np.column_stack([self.quantile(z + 0 * self.var_weights) for z in _SPREAD_SCORES])
        log_y, weights = panel_rule(np.log(np.maximum(ends, TINY)))
        heights = np.column_stack([self.sf(y) ** 2 * y for y in np.exp(log_y.T)])
        return ends[:, 0] + np.sum(weights * heights, axis=1)

    def quantile(self, score: Array) -> Array:
        """The value at which the distribution function is Φ(`score`)."""
        return self._in_units_of_the_mean(GammaMixture._search, score)

    def _search(self, score: Array) -> Array:
        def excess(log_y: Array, rows: Array) -> Array:
            """On the normal scale, and from the nearer tail."""
            found, lower = np.empty(len(rows)), score[rows] < 0
            for side, tail, sign in ((lower, GammaMixture.cdf, 1), (~lower, GammaMixture.sf, -1)):
                probability = tail(self[rows[side]], np.exp(log_y[side]))
                found[side] = sign * special.ndtri(np.clip(probability, TINY, 1 - 1e-16))
            return found - score[rows]

        with np.errstate(all="ignore"):
            mean, a = self.typical
            width = np.sqrt(1 / a + self.mean.log_sd**2)
            return np.exp(rising_root(excess, np.log(mean) + score * width, width))

    def _in_units_of_the_mean(self, compute: Callable[..., Array], *values: Array) -> Array:
        """Under the log link, gamma rows that differ only in their mean share one computation."""
        known = np.flatnonzero(self.is_known & np.isfinite(np.sum(values, axis=0)))
        found, mixture = np.full(len(self.var_weights), np.nan), self[known]
        values = tuple(v[known] for v in values)
        if not len(known):
            return found
        if not isinstance(self.mean.link, LogLink) or self.power != 2:
            found[known] = compute(mixture, *values)
            return found
        keys = np.c_[mixture.mean.sd, mixture.shape.mean, mixture.shape.sd, mixture.var_weights]
        keys = np.column_stack([keys, *values])
        _, first, place = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        unit = replace(mixture, mean=replace(mixture.mean, mean=np.zeros(len(known))))[first]
        found[known] = (
            mixture.typical.mean * compute(unit, *(v[first] for v in values))[place.ravel()]
        )
        return found

    def _average(
        self, quantity: Callable[..., Array], *amounts: Array, in_logs: bool = False
    ) -> Array:
        """Average a method of the `Component`, or its exponential, over both predictors."""
        found = np.full(len(self.var_weights), np.nan)
        with np.errstate(all="ignore"):
            known, (of_mean, of_shape) = self.is_known, self._node_counts()
            for counts in {*zip(of_mean[known], of_shape[known], strict=True)}:
                alike = np.flatnonzero(known & (of_mean == counts[0]) & (of_shape == counts[1]))
                size = _BLOCK // ((counts[0] or _PANEL_NODES) * counts[1])
                for rows in (alike[block] for block in row_blocks(len(alike), size)):
                    own = [amount[rows] for amount in amounts]
                    components, weights = self[rows]._components(*counts, own)
                    values = quantity(components, *(amount[:, None] for amount in own))
                    if in_logs:
                        found[rows] = special.logsumexp(values + np.log(weights), axis=1)
                    else:
                        found[rows] = np.sum(weights * values, axis=1)
        return found

    def _node_counts(self) -> tuple[Array, Array]:
        """The numbers of Gauss–Hermite nodes for the mean and the shape. Zero asks for panels."""
        # A gamma distribution changes smoothly with log a, but its far tails change fastest. The
        # factor 4 gives enough nodes for a tail probability of 1e-6 to about four digits.
        needed = np.minimum(nodes_needed(4 * np.nan_to_num(self.shape.log_sd) ** 2), 33)
        return np.where(self.mean.sd > 0, 0, 1), np.where(self.shape.sd > 0, needed, 1)

    def _components(
        self, mean_count: int, count: int, amounts: list[Array]
    ) -> tuple[Component, Array]:
        """The distributions at all pairs of nodes, and their weights, as rows by pairs."""
        eta, of_shapes = self.shape.within_range(*normal_rule(count))
        shapes = (self.shape.link.inverse(eta).value * self.var_weights[:, None]).reshape(-1, 1)
        rows = np.repeat(np.arange(len(eta)), count)
        if mean_count:
            nodes, of_means = self.mean[rows].within_range(*normal_rule(mean_count))
        else:  # The step lies near the mean that equals the amount.
            ys = [amount[rows, None] for amount in amounts]
            cuts = [y / _rough_quantiles(shapes * y ** (2 - self.power)) for y in ys]
            nodes, of_means = self.mean[rows].nodes(np.hstack(cuts))
        means, shapes = self.mean.link.inverse(nodes).value, np.broadcast_to(shapes, nodes.shape)
        weights = of_means * of_shapes.reshape(-1, 1)
        return self._given(*(values.reshape(len(eta), -1) for values in (means, shapes, weights)))

    def _given(self, means: Array, shapes: Array, weights: Array) -> tuple[Component, Array]:
        return GammaDistribution(means, shapes), weights


def _rough_quantiles(a: Array) -> Array:
    """Ratios r = y/μ at about the normal scores z, where a(r − 1 − log r) = z²/2."""
    distance = np.abs(PANEL_ENDS) / np.sqrt(a)
    # Both forms are right to first order near r = 1, and in their own far tail.
    growth = distance + distance**2 / 2
    return np.where(PANEL_ENDS > 0, 1 + growth, np.exp(-np.minimum(growth, 600)))


class MixtureForScipy(stats.rv_continuous):
    """The mixture as a scipy distribution, whose one parameter is the position of a row."""

    def __init__(self, mixture: GammaMixture, **options: object) -> None:
        self.mixture = mixture
        super().__init__(**{"a": 0.0, "name": "gamma mixture", **options})

    def _updated_ctor_param(self) -> dict[str, object]:
        return {**super()._updated_ctor_param(), "mixture": self.mixture}

    def _on_rows(self, method: str, values: Array, row: Array) -> Array:
        values, row = np.broadcast_arrays(values, row)
        mixture = self.mixture[row.ravel().astype(int)]
        return getattr(mixture, method)(values.ravel()).reshape(row.shape)

    def _argcheck(self, row: Array) -> Array:
        return self.mixture.is_known[np.asarray(row, dtype=int)]

    def _logpdf(self, x: Array, row: Array) -> Array:
        return self._on_rows("log_density", x, row)

    def _pdf(self, x: Array, row: Array) -> Array:
        return np.exp(self._logpdf(x, row))

    def _cdf(self, x: Array, row: Array) -> Array:
        return self._on_rows("cdf", x, row)

    def _sf(self, x: Array, row: Array) -> Array:
        return self._on_rows("sf", x, row)

    def _logcdf(self, x: Array, row: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self._cdf(x, row))

    def _logsf(self, x: Array, row: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self._sf(x, row))

    def _ppf(self, q: Array, row: Array) -> Array:
        return self._on_rows("quantile", special.ndtri(q), row)

    def _isf(self, q: Array, row: Array) -> Array:
        return self._on_rows("quantile", -special.ndtri(q), row)

    def _munp(self, n: int, row: Array) -> Array:
        return self.mixture.moment(int(n))[np.asarray(row, dtype=int)]

    def _rvs(self, row: Array, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        rows = np.broadcast_to(row, size).ravel().astype(int)
        return self.mixture.draw(random_state, rows).reshape(size)


# Pickled distributions of earlier releases name the class in this way.
_ForScipy = MixtureForScipy
