"""The covariates of a fit, as the user named them: their kinds, levels and typical values."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._design.columns import kind_of
from .._design.formula.factors import Categories, Value
from .._design.formula.recipe import Recipe
from .._design.sample import Sample
from .._messages import silenced
from .._typing import Array
from .record import Fit


def variables_of(fit: Fit) -> list[Hashable]:
    """The columns of the data that any formula reads."""
    return list(dict.fromkeys(name for recipe in fit.layout.recipes for name in recipe.variables))


def is_categorical(fit: Fit, name: Hashable) -> bool:
    """Whether a variable takes only its levels: by its type, or because a formula says so."""
    if kind_of(fit.sample.evaluated[0][name]) not in ("integer", "float"):
        return True
    return any(recipe.is_factor(name) for recipe in fit.layout.recipes)


def levels_of(values: pd.Series) -> list[Hashable]:
    """The distinct values, in the order of the categories or else sorted."""
    return pd.Categorical(values).remove_unused_categories().categories.tolist()


def row_codes(frame: pd.DataFrame) -> Array:
    """A number that equal rows share, in the order of their first appearance."""
    if not frame.shape[1]:
        return np.zeros(len(frame), dtype=int)
    return frame.groupby(list(frame), sort=False, dropna=False, observed=True).ngroup().to_numpy()


def with_values(frame: pd.DataFrame, values: Mapping[Hashable, Any]) -> pd.DataFrame:
    """A copy of `frame` with some columns replaced; a categorical column keeps its categories."""
    frame = frame.copy(deep=False)
    for name, value in values.items():
        dtype = frame[name].dtype
        frame[name] = value
        if isinstance(dtype, pd.CategoricalDtype) and frame[name].isin(dtype.categories).all():
            frame[name] = frame[name].astype(dtype)
    return frame


def weighted_quantiles(values: Array, weights: Array, probabilities: Array | float) -> Array:
    """Quantiles of values that are repeated by their weights; a tie takes the midpoint."""
    order = np.argsort(values)
    order = order[weights[order] > 0]
    shares = np.cumsum(weights[order]) / weights.sum()
    sides = (np.searchsorted(shares, np.add(probabilities, nudge)) for nudge in (-1e-11, 1e-11))
    return np.mean([values[order[np.minimum(side, len(order) - 1)]] for side in sides], axis=0)


def equal_bands(values: Array, weights: Array, count: int) -> Array:
    """The band of each value among `count` of about equal weight, or fewer where values tie."""
    edges = np.unique(weighted_quantiles(values, weights, np.arange(1, count) / count))
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]


def factor_values(recipe: Recipe, sample: Sample) -> Mapping[str, Value]:
    """The factors of a formula in the fitted rows. Codes are positions in the recipe's levels."""
    with silenced():  # The fit has given the warnings.
        values = recipe.values(*sample.evaluated)[0]
    for code in recipe.open_levels:  # These come with the levels of the rows that were read.
        value = values[code]
        if isinstance(value, Categories):
            levels = recipe.levels[code]
            values[code] = replace(value, codes=value.recode(levels)[0], levels=levels)
    return values
