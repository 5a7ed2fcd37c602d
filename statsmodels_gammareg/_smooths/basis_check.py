"""Whether a spline's basis is too small: then residuals of neighbouring rows are alike."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import spatial

from .._typing import Array, Seed
from .terms import Spline, as_points

_MOST_ROWS, _SHUFFLES = 5000, 400


def basis_check(results: Any, rng: Seed) -> pd.DataFrame:
    """The table of ``GammaGAMResults.basis_check``."""
    generator, model = np.random.default_rng(0 if rng is None else rng), results.model
    residuals = results._residuals("quantile")
    # A shape that the basis misses shows in the sizes of residuals, and not in their signs.
    by_part, rows = (residuals, np.abs(residuals)), {}
    for name, (part, smooth, at) in model._smooths.items():
        if isinstance(smooth, Spline):
            values, used = model._smooth_rows(name)
            used = generator.permutation(used)[:_MOST_ROWS]
            pairs = _neighbours(as_points(values, smooth.variables)[used])
            likeness = _likeness(by_part[part][used], pairs, generator)
            rows[name] = [len(at), results.edf[at].sum(), *likeness]
    return pd.DataFrame(list(rows.values()), list(rows), ["k", "edf", "k_index", "pvalue"])


def _neighbours(points: Array) -> tuple[Array, Array]:
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0], kind="stable")
        return order[:-1], order[1:]
    points = points / np.maximum(points.std(axis=0), 1e-300)
    nearest = spatial.KDTree(points).query(points, min(4, len(points)))[1]
    own = np.broadcast_to(np.arange(len(points))[:, None], nearest.shape)
    return own[own != nearest], nearest[own != nearest]


def _likeness(
    residuals: Array, pairs: tuple[Array, Array], generator: np.random.Generator
) -> tuple[float, float]:
    """The variance between neighbours over the whole variance, and its permutation p-value."""
    if len(residuals) < 3:
        return np.nan, np.nan

    def index(values: Array) -> float:
        return float(np.mean((values[pairs[0]] - values[pairs[1]]) ** 2) / (2 * values.var(ddof=1)))

    found = index(residuals)
    lower = sum(index(generator.permutation(residuals)) <= found for _ in range(_SHUFFLES))
    return found, (lower + 1) / (_SHUFFLES + 1)
