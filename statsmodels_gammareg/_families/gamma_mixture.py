"""A gamma distribution whose mean and shape have normally distributed linear predictors.

Given the shape and y, a gamma probability is close to a step function of the mean's predictor.
Where groups differ much more than their rows do, the step is too sharp for Gauss–Hermite nodes. So
the panels of the quadrature end both at fixed normal scores and around that step.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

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

# Rows × shape nodes in a block, each with about a hundred nodes for the mean.
_BLOCK = 1024
# The normal scores of the quantiles between which F(1 − F) is integrated.
_SPREAD_SCORES = np.array([-5.0, -2.5, -1.0, 0.0, 1.0, 2.5, 4.0, 6.0, 8.0])


@dataclass(frozen=True)
class GammaMixture:
    """In each row, the gamma distribution mixed over independent mean and shape predictors."""

    mean: NormalPredictor
    shape: NormalPredictor
    var_weights: Array

    def __getitem__(self, rows: Index) -> GammaMixture:
        return GammaMixture(self.mean[rows], self.shape[rows], self.var_weights[rows])

    @property
    def typical(self) -> GammaDistribution:
        """The distribution at the centre of both predictors."""
        return GammaDistribution(self.mean.median_value, self.shape.median_value * self.var_weights)

    @property
    def is_known(self) -> Array:
        """Which rows have finite parameters."""
        return np.isfinite(sum(self.typical) + self.mean.sd + self.shape.sd)

    def cdf(self, y: Array) -> Array:
        return self._average(GammaDistribution.cdf, y)

    def sf(self, y: Array) -> Array:
        return self._average(GammaDistribution.sf, y)

    def log_density(self, y: Array, limits: Limits | None = None) -> Array:
        """As in the likelihood, a truncation acts within each group."""
        if limits is None:
            return self._average(GammaDistribution.log_density, y, in_logs=True)

        def observed(gamma: GammaDistribution, y: Array, *ends: Array) -> Array:
            return gamma.log_density(y, Limits(*ends))

        return self._average(observed, y, *limits, in_logs=True)

    def moment(self, order: int) -> Array:
        """E y^order. Given μ and a, that is μ^order times the product of 1 + j/a for j < order."""
        factors = np.polynomial.polynomial.polyfromroots(-np.arange(order))[::-1]
        powers = [self.shape.moment(-j).value / self.var_weights**j for j in range(max(order, 1))]
        return self.mean.moment(order).value * (factors[: len(powers)] @ powers)

    def layer(self, low: Array, high: Array) -> Array:
        """E[min(y, high) − min(y, low)]."""
        paid = self._average(GammaDistribution.layer, low, high)
        return np.where(np.isinf(high) & self.mean.lacks_moment(1), np.nan, paid)

    def crps(self, y: Array) -> Array:
        # Each |Y − c| is Y + c − 2 min(Y, c). The two means of Y cancel, so none need exist.
        return y - 2 * self._average(GammaDistribution.limited_mean, y) + self._smaller_of_two

    @cached_property
    def _smaller_of_two(self) -> Array:
        return self._in_units_of_the_mean(GammaMixture._mean_of_the_smaller)

    def frozen(self) -> Frozen:
        return _ForScipy(self)(np.arange(len(self.var_weights)))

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
        """Under the log link, rows that differ only in their mean share one computation."""
        known = np.flatnonzero(self.is_known & np.isfinite(np.sum(values, axis=0)))
        found, mixture = np.full(len(self.var_weights), np.nan), self[known]
        values = tuple(v[known] for v in values)
        if not len(known):
            return found
        if not isinstance(self.mean.link, LogLink):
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
        """Average a method of `GammaDistribution`, or its exponential, over both predictors."""
        found = np.full(len(self.var_weights), np.nan)
        with np.errstate(all="ignore"):
            known, varies = self.is_known, self.mean.sd > 0
            counts = self._shape_node_counts()
            for count, mixed in {*zip(counts[known], varies[known], strict=True)}:
                alike = np.flatnonzero(known & (counts == count) & (varies == mixed))
                for rows in (alike[block] for block in row_blocks(len(alike), _BLOCK // count)):
                    own = [amount[rows] for amount in amounts]
                    gammas, weights = self[rows]._components(count, own)
                    values = quantity(gammas, *(amount[:, None] for amount in own))
                    if in_logs:
                        found[rows] = special.logsumexp(values + np.log(weights), axis=1)
                    else:
                        found[rows] = np.sum(weights * values, axis=1)
        return found

    def _shape_node_counts(self) -> Array:
        # A gamma distribution changes smoothly with log a, but its far tails change fastest. The
        # factor 4 gives enough nodes for a tail probability of 1e-6 to about four digits.
        needed = np.minimum(nodes_needed(4 * np.nan_to_num(self.shape.log_sd) ** 2), 33)
        return np.where(self.shape.sd > 0, needed, 1)

    def _components(self, count: int, amounts: list[Array]) -> tuple[GammaDistribution, Array]:
        """The gamma distributions at all pairs of nodes, and their weights, as rows by pairs."""
        eta, of_shapes = self.shape.within_range(*normal_rule(count))
        a = (self.shape.link.inverse(eta).value * self.var_weights[:, None]).reshape(-1, 1)
        rows = np.repeat(np.arange(len(eta)), count)
        cuts = np.hstack([amount[rows, None] / _rough_quantiles(a) for amount in amounts])
        nodes, of_means = self.mean[rows].nodes(cuts)
        flat = (len(eta), -1)
        means, shapes = self.mean.link.inverse(nodes).value, np.broadcast_to(a, nodes.shape)
        gammas = GammaDistribution(means.reshape(flat), shapes.reshape(flat))
        return gammas, (of_means * of_shapes.reshape(-1, 1)).reshape(flat)


def _rough_quantiles(a: Array) -> Array:
    """Ratios r = y/μ at about the normal scores z, where a(r − 1 − log r) = z²/2."""
    distance = np.abs(PANEL_ENDS) / np.sqrt(a)
    # Both forms are right to first order near r = 1, and in their own far tail.
    growth = distance + distance**2 / 2
    return np.where(PANEL_ENDS > 0, 1 + growth, np.exp(-np.minimum(growth, 600)))


class _ForScipy(stats.rv_continuous):
    """The mixture as a scipy distribution, whose one parameter is the position of a row."""

    def __init__(self, mixture: GammaMixture, **options: object) -> None:
        self.mixture = mixture
        super().__init__(**{"a": 0.0, "name": "gamma mixture", **options})

    def _updated_ctor_param(self) -> dict[str, object]:
        return {**super()._updated_ctor_param(), "mixture": self.mixture}

    def _on_rows(
        self, method: Callable[[GammaMixture, Array], Array], values: Array, row: Array
    ) -> Array:
        values, row = np.broadcast_arrays(values, row)
        return method(self.mixture[row.ravel().astype(int)], values.ravel()).reshape(row.shape)

    def _argcheck(self, row: Array) -> Array:
        return self.mixture.is_known[np.asarray(row, dtype=int)]

    def _logpdf(self, x: Array, row: Array) -> Array:
        return self._on_rows(GammaMixture.log_density, x, row)

    def _pdf(self, x: Array, row: Array) -> Array:
        return np.exp(self._logpdf(x, row))

    def _cdf(self, x: Array, row: Array) -> Array:
        return self._on_rows(GammaMixture.cdf, x, row)

    def _sf(self, x: Array, row: Array) -> Array:
        return self._on_rows(GammaMixture.sf, x, row)

    def _logcdf(self, x: Array, row: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self._cdf(x, row))

    def _logsf(self, x: Array, row: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self._sf(x, row))

    def _ppf(self, q: Array, row: Array) -> Array:
        return self._on_rows(GammaMixture.quantile, special.ndtri(q), row)

    def _isf(self, q: Array, row: Array) -> Array:
        return self._on_rows(GammaMixture.quantile, -special.ndtri(q), row)

    def _munp(self, n: int, row: Array) -> Array:
        return self.mixture.moment(int(n))[np.asarray(row, dtype=int)]

    def _rvs(self, row: Array, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        rows, mixture = np.broadcast_to(row, size).ravel().astype(int), self.mixture
        both = mixture.mean, mixture.shape
        mean, shape = (own.link.inverse(own.draw(random_state, rows)).value for own in both)
        a = shape * mixture.var_weights[rows]
        return (random_state.standard_gamma(a) * mean / a).reshape(size)
