"""The variance of log y in three parts (Nakagawa, Johnson and Schielzeth 2017)."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import special

from ..._design.sample import Sample
from ..._features import Feature
from ..._messages import UnavailableError, silenced
from ..._numerics.likelihood import MEAN, SHAPE
from ..._numerics.link_functions import LogLink
from ..._numerics.resources.blocks import row_blocks
from ..._typing import Array
from ..lazy_values import on_sample
from ..prediction.distribution import Distribution
from ..record import Fit, saved_as


@saved_as("variance_parts")
def variance_parts(fit: Fit) -> Array:
    """That of the fixed terms, of the groups and of the rows, where the response is positive."""
    fit.require(Feature.VARIANCE_EXPLAINED)
    if not isinstance(fit.spec.link_functions[MEAN], LogLink):
        raise UnavailableError(
            "variance_explained needs the log link, under which the parts add up. Use "
            "deviance_explained."
        )
    count, total, squares, *others = fit.spec.add_up(partial(_sums, on_sample(fit, None)))
    return np.array([max(squares - total**2 / count, 0) / (count - 1), *np.divide(others, count)])


def _sums(bare: Fit, sample: Sample) -> list[float]:
    """Offsets are known, and so explain nothing."""
    fit, rows = on_sample(bare, sample), sample.informative(MEAN)
    with silenced():  # of rows that do not count
        new = fit.distribution(random_effects="new")
        fixed = new.design(MEAN) @ fit.params[fit.layout.slices[MEAN]]
        parts = fixed, fixed**2, new.new_groups(MEAN).variance(), _row_variances(new)
    counts = sample.counts[rows]
    return [counts.sum(), *(float(counts @ values[rows]) for values in parts)]


def _row_variances(new: Distribution) -> Array:
    """The variance of log y given the mean, ψ′(a), averaged over the shape's random effects.

    The fitted effects would not do: they are shrunken, and ψ′ is convex in log a.
    """
    shape, variances = new.predictor(SHAPE), np.empty(len(new.rows.index))
    for rows in row_blocks(len(variances)):
        eta, weights = shape[rows].nodes()
        a = shape.link.inverse(eta).value * new.var_weights[rows, None]
        variances[rows] = np.sum(weights * special.polygamma(1, a), axis=1)
    return variances
