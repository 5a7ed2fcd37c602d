"""Whether a spline's basis is too small: then residuals of neighbouring rows are alike."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import spatial

from .._design.layout import Placed
from .._design.smooths.terms import Spline, as_points
from .._fit.record import Fit
from .._numerics.gamma_functions import TINY
from .._typing import Array, Seed, repeatable
from .residuals import law_as_seen

# As in mgcv's gam.check.
_MOST_ROWS, _SHUFFLES = 5000, 400


def smooth_points(fit: Fit, placed: Placed) -> tuple[Array, Array]:
    """The covariates of a spline on the fitted rows, and the rows that it acts on."""
    assert placed.block is not None
    values = fit.layout.recipes[placed.part].values(*fit.sample.evaluated)[0]
    columns = fit.sample.designs[placed.part].matrix[:, placed.columns]
    used = (abs(columns) @ np.ones(len(placed.columns)) > 0) & (fit.sample.counts > 0)
    return as_points(values, placed.block.variables), np.flatnonzero(used)


def basis_check(fit: Fit, rng: Seed) -> pd.DataFrame:
    """The table of ``GammaGAMResults.basis_check``."""
    generator = repeatable(rng)
    by_part, rows = law_as_seen(fit).residuals_by_predictor(fit.sample.y), {}
    for name, placed in fit.layout.smooths.items():
        if isinstance(placed.block, Spline) and fit.smoothing is not None:
            (points, used), part, at = smooth_points(fit, placed), placed.part, placed.at
            used = generator.permutation(used[np.isfinite(by_part[part][used])])[:_MOST_ROWS]
            pairs = _neighbours(points[used])
            likeness = _likeness(by_part[part][used], pairs, generator)
            rows[name] = [len(at), fit.smoothing.edf[at].sum(), *likeness]
    return pd.DataFrame(list(rows.values()), list(rows), ["k", "edf", "k_index", "pvalue"])


def _neighbours(points: Array) -> tuple[Array, Array]:
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0], kind="stable")
        return order[:-1], order[1:]
    points = points / np.maximum(points.std(axis=0), TINY)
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
