"""Quantiles of a new observation whose mean and shape are themselves uncertain."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from ..._typing import Array
from ..gamma_functions import TINY
from ..resources import row_blocks

# There are few distinct counts, because rows with the same count are computed together.
_NODE_COUNTS = np.array([2, 3, 5, 9, 17, 33, 65, 129])


@cache
def normal_rule(count: int) -> tuple[Array, Array]:
    """Gauss–Hermite nodes and weights for a mean over the standard normal distribution."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()


def nodes_needed(ratio: Array) -> Array:
    """The number of Gauss–Hermite nodes for an error near 1e-5.

    `ratio` is the variance of the mixing distribution divided by that of a component.
    """
    needed = np.log(1e-5) / np.log(np.maximum(ratio, 1e-12) / (1 + ratio))
    return _NODE_COUNTS[np.minimum(np.searchsorted(_NODE_COUNTS, needed), len(_NODE_COUNTS) - 1)]


def predictive_quantile(
    probability: Array | float, mean: Array, shape: Array, sd_log_mean: Array, sd_log_shape: Array
) -> Array:
    """The quantile of a gamma distribution whose log μ and log a are independent and normal."""
    quantile = np.full(len(mean), np.nan)
    valid = np.isfinite(mean + shape + sd_log_mean + sd_log_shape + probability)
    probability = np.broadcast_to(probability, len(mean))
    quantile[valid & (probability <= 0)], valid = 0.0, valid & (probability > 0)
    with np.errstate(all="ignore"):
        sharpness = np.maximum(shape, 1.0) * np.exp(np.minimum(sd_log_shape, 10.0))
        for_mean = nodes_needed(sd_log_mean**2 * sharpness)
        for_shape = np.minimum(nodes_needed(sd_log_shape**2), 33)
        for key in np.unique((for_mean * 1000 + for_shape)[valid]):
            counts = divmod(int(key), 1000)
            group = np.flatnonzero(valid & (for_mean == counts[0]) & (for_shape == counts[1]))
            (u, u_weights), (v, v_weights) = map(normal_rule, counts)
            weights = np.outer(u_weights, v_weights).ravel()
            for block in row_blocks(len(group), max(1, 200_000 // len(weights))):
                rows = group[block]
                log_means = np.outer(sd_log_mean[rows], np.repeat(u, len(v)))
                log_change = np.outer(sd_log_shape[rows], np.tile(v, len(u)))
                shapes = shape[rows, None] * np.exp(np.clip(log_change, -100, 100))
                ratio = mixture_quantile(probability[rows], log_means, shapes, weights)
                quantile[rows] = mean[rows] * ratio
    return quantile


def mixture_quantile(
    probability: Array | float, log_means: Array, shapes: Array, weights: Array
) -> Array:
    """For each row, the quantile of a mixture of the gamma distributions in its columns.

    `weights` is one vector for all rows, or a matrix with a row for each.
    """

    def average(values: Array, rows: Array | slice = slice(None)) -> Array:
        return values @ weights if weights.ndim == 1 else np.sum(values * weights[rows], axis=1)

    def excess(log_y: Array, rows: Array) -> Array:
        x = shapes[rows] * np.exp(log_y[:, None] - log_means[rows])
        total = np.clip(average(special.gammainc(shapes[rows], x), rows), TINY, 1 - 1e-16)
        # On the normal scale the equation is nearly linear in log y.
        return special.ndtri(total) - targets[rows]

    targets = np.broadcast_to(special.ndtri(probability), len(shapes))
    centre = average(log_means)
    typical = np.exp(average(np.log(shapes)))
    start = centre + np.log(np.maximum(special.gammaincinv(typical, probability) / typical, TINY))
    width = np.sqrt(1 / typical + average((log_means - centre[:, None]) ** 2))
    with np.errstate(all="ignore"):
        return np.exp(rising_root(excess, start, width))


def rising_root(function: Callable[[Array, Array], Array], x: Array, width: Array) -> Array:
    """Roots of increasing functions by the secant method, kept inside their brackets."""
    rows = np.arange(len(x))
    root, slope = x.copy(), 1 / width
    low, high = np.full(len(x), -np.inf), np.full(len(x), np.inf)
    value = function(x, rows)
    for iteration in range(200):
        low, high = np.where(value < 0, x, low), np.where(value < 0, high, x)
        longest = width * 2.0 ** (iteration + 1)
        new = x - np.clip(value / slope, -longest, longest)
        bisect = ~((new > low) & (new < high)) | (iteration > 8 and iteration % 2 == 0)
        new = np.where(bisect & np.isfinite(high - low), (low + high) / 2, new)
        root[rows] = np.where(np.abs(value) < 1e-7, x, new)
        going = (np.abs(value) >= 1e-7) & (high - low > 1e-9 * width) & (np.abs(x) < 750)
        if not going.any():
            break
        rows, x, new, low, high, width = (v[going] for v in (rows, x, new, low, high, width))
        previous, value = value[going], function(new, rows)
        slope, x = np.fmax((value - previous) / (new - x), TINY), new
    return root
