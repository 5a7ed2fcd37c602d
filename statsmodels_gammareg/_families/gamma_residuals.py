"""Residuals of responses under gamma laws with mean μ and shape a."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from .._numerics.gamma_functions import TINY, half_deviance, shape_terms
from .._numerics.incomplete_gamma import log_chance
from .._typing import Array, Seed

# Beyond this deviance residual, scipy's incomplete gamma function may underflow. For large shapes
# it loses its lower tail from 4.5 on.
_TAIL = 4.0
# Not a seed that people pick: draws shared with those that simulated the data are not uniform.
_SEED = 7_140_923_561


def uniform_draws(rng: Seed, count: int) -> Array:
    """Places in (0, 1] on a stretch of the distribution function (Dunn and Smyth 1996)."""
    return 1 - np.random.default_rng(_SEED if rng is None else rng).random(count)


def of_mean_and_shape(residuals: Array) -> list[Array]:
    """A shape that is wrong shows in the sizes of residuals, and not in their signs."""
    return [residuals, np.abs(residuals)]


def _response(y: Array, mean: Array, a: Array) -> Array:
    return y - mean


def _pearson(y: Array, mean: Array, a: Array) -> Array:
    return (y / mean - 1) * np.sqrt(a)


def _deviance(y: Array, mean: Array, a: Array) -> Array:
    return np.sign(y - mean) * np.sqrt(2 * a * half_deviance(y, mean)[1])


def _log(y: Array, mean: Array, a: Array) -> Array:
    ratio, deviance = half_deviance(y, mean)
    terms = shape_terms(a)
    log_ratio = np.where(ratio < TINY, -1 - deviance, np.log(np.maximum(ratio, TINY)))
    return (a * log_ratio + terms.slope) / np.sqrt(terms.curvature + a)


def _quantile(y: Array, mean: Array, a: Array) -> Array:
    ratio, deviance = half_deviance(y, mean)
    x, far = a * ratio, 2 * a * deviance > _TAIL**2
    residuals = np.empty(len(y))
    below, above = ~far & (ratio <= 1), ~far & ~(ratio <= 1)
    residuals[below] = special.ndtri(special.gammainc(a[below], x[below]))
    residuals[above] = -special.ndtri(special.gammaincc(a[above], x[above]))
    low, high = far & (ratio < 1), far & (ratio > 1)
    residuals[low] = special.ndtri_exp(log_chance(0.0, y[low], mean[low], a[low]).value)
    residuals[high] = -special.ndtri_exp(log_chance(y[high], np.inf, mean[high], a[high]).value)
    return residuals


RESIDUALS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "response": _response,
    "pearson": _pearson,
    "deviance": _deviance,
    "log": _log,
    "quantile": _quantile,
}
