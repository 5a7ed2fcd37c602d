"""Predictions for a group that has not been seen, which are averages over the effects."""

from __future__ import annotations

import numpy as np
from statsmodels.tools.sm_exceptions import DomainWarning

from .._design.layout import ROLES
from .._messages import warn
from .._numerics.likelihood import MEAN, SHAPE, ZERO
from .._numerics.links import PowerKernel
from .._numerics.normal_predictor import Average
from .._typing import Array
from .distribution import LINEAR, Distribution

# A product of averages, each over the effects of one predictor.
Product = dict[int, Average]


class MarginalDistribution(Distribution):
    """Each quantity is its mean over new groups, and "var" is the variance of their responses."""

    def _quantity(self, which: str) -> Array:
        return np.asarray(sum(sign * _value(product) for sign, product in self._products(which)))

    def slopes(self, which: str) -> dict[int, Array]:
        return super().slopes(which) if which in LINEAR else self._derivatives(which, "by_mean")

    def variance_slopes(self, which: str) -> dict[int, Array]:
        slopes = {} if which in LINEAR else self._derivatives(which, "by_variance")
        return {k: slope for k, slope in slopes.items() if self.new_groups(k)}

    def _derivatives(self, which: str, kind: str) -> dict[int, Array]:
        found: dict[int, Array] = {}
        for sign, product in self._products(which):
            for k, factor in product.items():
                others = _value({j: other for j, other in product.items() if j != k})
                found[k] = found.get(k, 0.0) + sign * others * getattr(factor, kind)
        return found

    def _products(self, which: str) -> list[tuple[Array | float, Product]]:
        """The quantity as a weighted sum of products: the predictors' effects are independent."""
        if which == "prob-zero":
            return [(1.0, {ZERO: self._chance_of_zero()})]
        if which in ("shape", "dispersion"):
            return [(1.0, {SHAPE: self._moment(SHAPE, 1 if which == "shape" else -1)})]
        if which == "mean-nonzero":
            return [(1.0, {MEAN: self._moment(MEAN, 1)})]
        mean = {MEAN: self._moment(MEAN, 1), **self._chance_of_positive()}
        if which == "mean":
            return [(1.0, mean)]
        # Var y = E[(1 − π)·μ²·(1 + 1/(wα))] − (E y)².
        square = {MEAN: self._moment(MEAN, 2), **self._chance_of_positive()}
        return [
            (1.0, square),
            (1 / self.var_weights, {**square, SHAPE: self._moment(SHAPE, -1)}),
            (-1.0, {k: _squared(factor) for k, factor in mean.items()}),
        ]

    def _moment(self, k: int, power: int) -> Average:
        predictor = self.predictor(k)
        if predictor.link == PowerKernel(1.0) and power > 0:
            # The usual moments under the identity link, in which the effects leave the mean alone.
            value, ones = self.response(k).value, np.ones(len(predictor.sd))
            if power == 1:
                return Average(value, ones, 0 * ones)
            return Average(value**2 + predictor.sd**2, 2 * value, ones)
        if count := predictor.lacks_moment(power).sum():
            warn(
                f"In {count} rows the average over new groups is NaN: it does not exist, since "
                f"the link of the {ROLES[k]} gives some groups values without limit. Use the log "
                "link, or the quantiles of get_distribution().",
                DomainWarning,
            )
        return predictor.moment(power)

    def _chance_of_positive(self) -> Product:
        if not self.has_hurdle:
            return {}
        zero = self._chance_of_zero()
        return {ZERO: Average(1 - zero.value, -zero.by_mean, -zero.by_variance)}


def _value(product: Product) -> Array | float:
    return np.prod([factor.value for factor in product.values()], axis=0)


def _squared(factor: Average) -> Average:
    value = factor.value
    return Average(value**2, 2 * value * factor.by_mean, 2 * value * factor.by_variance)
