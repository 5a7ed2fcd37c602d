"""Residuals of responses under gamma laws with mean μ and shape a."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from .._numerics.gamma_functions import TINY, half_deviance, shape_terms
from .._typing import Array

# Beyond this deviance residual, continued fractions are quick. scipy's incomplete gamma
# function underflows far out, and for large shapes loses its lower tail from 4.5 on.
_TAIL, _DEPTH = 4.0, 100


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
    for tail, fraction, sign in ((low, _lower_fraction, 1), (high, _upper_fraction, -1)):
        # x^a · e^−x / Γ(a), the factor before either fraction, is exp(A − a·d).
        log_factor = shape_terms(a[tail]).norm - a[tail] * deviance[tail]
        residuals[tail] = sign * special.ndtri_exp(log_factor - np.log(fraction(a[tail], x[tail])))
    return residuals


def _upper_fraction(a: Array, x: Array) -> Array:
    """Legendre's continued fraction for x^a · e^−x / Γ(a, x)."""
    value = x - a + 2 * _DEPTH + 1
    for k in range(_DEPTH, 0, -1):
        value = x - a + 2 * k - 1 + k * (a - k) / value
    return value


def _lower_fraction(a: Array, x: Array) -> Array:
    """The continued fraction for x^a · e^−x / γ(a, x)."""
    value = a - x + _DEPTH
    for k in range(_DEPTH, 0, -1):
        value = a - x + k - 1 + k * x / value
    return value


RESIDUALS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "response": _response,
    "pearson": _pearson,
    "deviance": _deviance,
    "log": _log,
    "quantile": _quantile,
}
