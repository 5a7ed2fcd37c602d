"""The variance of a prediction in each row, by the delta method."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from functools import reduce

import numpy as np
from scipy import sparse

from ..._numerics.algebra.factorizations import multiplicity
from ..._numerics.resources.blocks import row_blocks
from ..._typing import Array
from ..record import Fit
from .distribution import Distribution


def standard_errors_by_row(
    fit: Fit,
    distribution: Distribution,
    slopes: Mapping[int, Array | float],
    variance_slopes: Mapping[int, Array] | None = None,
) -> Array:
    """Of a quantity with these derivatives in the linear predictors, and in their variances.

    A new level's own predictor is uncertain by the spread between levels. An average over new
    levels is not, but depends on the estimate of that spread.
    """
    # Taken apart, so that the square of a tiny or huge mean cannot leave the range of floats.
    scale = reduce(np.maximum, map(np.abs, slopes.values()))
    divisor = np.where(scale > 0, scale, 1.0)
    unit = {k: slope / divisor for k, slope in slopes.items()}
    variance = np.zeros(len(distribution.rows.index))
    for i, j in itertools.combinations_with_replacement(slopes, 2):
        variance += multiplicity(i, j) * unit[i] * unit[j] * _covariance(fit, distribution, i, j)
    if distribution.rows.random_effects == "fitted":
        variance += sum(unit[k] ** 2 * distribution.new_groups(k).variance() for k in slopes)
    if variance_slopes:
        by_variance = {k: slope / divisor for k, slope in variance_slopes.items()}
        variance += _through_spreads(fit, distribution, unit, by_variance)
    return scale * np.sqrt(np.maximum(variance, 0.0))


def _through_spreads(
    fit: Fit, distribution: Distribution, slopes: dict[int, Array], by_variance: dict[int, Array]
) -> Array:
    """What the uncertainty of the spreads adds: its own variance, and twice the covariance."""
    added = np.empty(len(distribution.rows.index))
    groups = {k: distribution.new_groups(k) for k in by_variance}
    x = {k: distribution.design(k) for k in slopes}
    roots = {k: fit.covariance.root[fit.layout.slices[k], : fit.shared_axes] for k in slopes}
    for rows in row_blocks(len(added)):
        moves = (s[rows, None] * groups[k].variance_root(rows) for k, s in by_variance.items())
        own = reduce(np.add, moves)
        fixed = sum(slopes[k][rows, None] * (x[k][rows] @ roots[k]) for k in slopes)
        added[rows] = np.sum(own**2, axis=1) + 2 * np.sum(fixed * own[:, : fit.shared_axes], axis=1)
    return added


def _covariance(fit: Fit, distribution: Distribution, i: int, j: int) -> Array:
    """Of the estimates of two linear predictors."""
    x, parts = {k: distribution.design(k) for k in (i, j)}, fit.layout.slices
    random = {k: distribution.random_part(k) for k in x}
    if fit.random is None or not any(random.values()):
        return fit.covariance.of_rows(x[i], parts[i], x[j], parts[j])
    count, empty = len(x[i]), sparse.csr_array((len(x[i]), len(fit.random.flat)))
    z = {k: empty if part is None else part.matrix(count) for k, part in random.items()}
    total = fit.random.own_covariance(z[i], z[j])
    for rows in row_blocks(count):
        moves = {
            k: x[k][rows] @ fit.covariance.root[parts[k]] + z[k][rows, :] @ fit.random.drift
            for k in x
        }
        total[rows] += np.einsum("ij,ij->i", moves[i], moves[j])
    return total
