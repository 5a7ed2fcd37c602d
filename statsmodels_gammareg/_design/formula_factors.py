"""Factors that a formula makes, such as ``C(day.dt.quarter)``, treated as columns of the data.

A reference grid sets columns. If it held ``day`` at its mean, it would show one quarter where it
should average over all four. So such a factor becomes a column of its own, named by its code.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import replace

import pandas as pd

from .._messages import silenced
from .formula.column_types import ColumnType
from .formula.expression import Expression
from .formula.factors import Categories
from .formula.recipe import Recipe, merged
from .layout import Layout
from .sample import Sample


def formula_factors(layout: Layout, chosen: Collection[Hashable] = ()) -> list[str]:
    """The code of each such factor whose level does not follow from the grid's other columns.

    It does follow if the code reads a column that the user has `chosen` values for, or one that
    is itself a fixed factor of the model.
    """
    whole = merged(layout.recipes)
    factors = {code: whole.expressions[code] for code in whole.levels}
    fixed = {code: own for code, own in factors.items() if code not in whole.open_levels}
    settled = {*chosen, *(own.columns[0] for own in fixed.values() if own.is_plain)}
    return [
        code
        for code, own in fixed.items()
        if own.columns and not own.is_plain and settled.isdisjoint(own.columns)
    ]


def reading_factor_columns(layout: Layout, codes: Collection[str]) -> Layout:
    """The layout that reads each of these factors from the column that has its code as a name."""

    def changed(recipe: Recipe) -> Recipe:
        plain = {
            code: Expression(code, "_column0", [code], ({}, []), [ColumnType("any")])
            for code in codes
            if code in recipe.expressions
        }
        context_bound = recipe.context_bound.difference(codes)
        return replace(recipe, expressions=recipe.expressions | plain, context_bound=context_bound)

    parts = (replace(part, recipe=part.recipe and changed(part.recipe)) for part in layout.parts)
    return replace(layout, parts=tuple(parts)) if codes else layout


def with_factor_columns(sample: Sample, layout: Layout, codes: Collection[str]) -> Sample:
    """The sample with those columns added to its frame. `layout` is the one that was fitted."""
    if not codes:
        return sample
    whole = merged(layout.recipes)
    with silenced():  # The fit has given the warnings.
        values = whole.values(*sample.evaluated, whole.expressions.keys() - set(codes))[0]
    frame = sample.frame.copy(deep=False)
    for code in codes:
        factor = values[code]
        assert isinstance(factor, Categories)
        levels = pd.Index(factor.levels, dtype=object, tupleize_cols=False)
        frame[code] = pd.Categorical.from_codes(factor.codes, levels)
    return replace(sample, source=frame, source_index=frame.index, positions=None, selected=None)
