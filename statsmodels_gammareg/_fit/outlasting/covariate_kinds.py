"""What marginal effects and tests need to know of the fitted covariates. It outlasts the rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TypedDict

import numpy as np
import pandas as pd

from ..._design.columns import kind_of, to_numbers
from ..._design.formula.factors import Categories, Value, evaluate
from ..._design.formula.recipe import Recipe, merged
from ..._design.layout import Layout
from ..._messages import check_choice, silenced
from ..._numerics.algebra.column_groups import Group, Numbers
from ..._numerics.algebra.operations import as_coded, row_keys
from ..._typing import Array
from ..covariates import levels_of, with_values
from ..record import Fit, saved_as

# A variable that acts in more steps than this gets one effect, and not one for each step.
_MOST_STEPS = 30


class Variable(TypedDict, total=False):
    """A column of the data, as some formulas read it. A factor has only `levels`."""

    levels: list[Hashable]  # of a number, where each of its steps begins, if they are few
    is_binary: bool
    is_count: bool
    is_positive: bool
    width: float  # of its range
    acts_in_steps: bool
    has_jumps: bool  # some terms act in steps, and others do not


class Columns(TypedDict):
    """Flags for the columns of a design."""

    varies: Array
    is_binary: Array
    is_count: Array
    is_exclusive: Array  # no row has two of its term's columns


def recipe_of(layout: Layout, which: str) -> Recipe:
    """The factors on which a quantity depends."""
    check_choice("which", which, layout.family.quantities)
    return merged([layout.recipes[k] for k in layout.family.quantities[which].predictors])


def variable_summary(fit: Fit, recipe: Recipe, name: Hashable) -> Variable:
    """How the factors of `recipe` read a variable."""
    return _variable(fit, name, *recipe.readers(name))


def most_levels(recipe: Recipe) -> int:
    """A column with more distinct values than this would list the rows in a saved fit."""
    return max([_MOST_STEPS, *map(len, recipe.levels.values())])


def keep_variable_summary(fit: Fit, name: Hashable) -> None:
    """Compute it for each quantity, unless it would list the rows, as that of a date does."""
    values = fit.spec.rows_at_hand.frame[name]
    for which in fit.family.quantities:
        recipe = recipe_of(fit.layout, which)
        if name in recipe.variables and not recipe.is_random(name):
            is_number = kind_of(values) in ("integer", "float") and not recipe.is_factor(name)
            if is_number or values.nunique() <= most_levels(recipe):
                variable_summary(fit, recipe, name)


@saved_as("_variable")
def _variable(fit: Fit, name: Hashable, *codes: str) -> Variable:
    whole = merged(fit.layout.recipes)
    recipe = Recipe("", {c: whole.expressions[c] for c in codes}, whole.levels, whole.coding)
    frame = fit.spec.rows_at_hand.frame[recipe.variables]
    known = frame[name].dropna()
    if kind_of(known) not in ("integer", "float") or recipe.is_factor(name):
        return Variable(levels=levels_of(known))
    seen = to_numbers(known, repr(name))
    binary, positive = bool(np.isin(seen, (0, 1)).all()), bool(seen.min() >= 0)
    found = Variable(
        is_binary=binary,
        is_count=positive and not binary and not (seen % 1).any(),
        is_positive=positive,
        width=float(f"{np.ptp(seen) or abs(seen[0]) or 1:.3g}"),  # rounded: no row's own value
    )
    flat = _flat_factors(recipe, name, frame, found)
    found["acts_in_steps"], found["has_jumps"] = flat == len(codes), 0 < flat < len(codes)
    if flat == len(codes) and len(levels := _step_levels(recipe, name, frame)) <= _MOST_STEPS:
        found["levels"] = levels
    return found


def small_step(x: Array, variable: Variable) -> Array:
    """Small beside the variable's range, and beside its value where a logarithm may be taken."""
    width = variable["width"]
    return 1e-5 * np.where(variable["is_positive"] & (x > 0), np.minimum(x, width), width)


def _factors(recipe: Recipe, frame: pd.DataFrame) -> Mapping[str, Value]:
    with silenced():
        return {
            code: evaluate(expression, frame, categorical=code in recipe.levels)
            for code, expression in recipe.expressions.items()
        }


def _flat_factors(recipe: Recipe, name: Hashable, frame: pd.DataFrame, variable: Variable) -> int:
    """How many factors stay as they are when the variable moves a little."""
    if all(expression.is_plain for expression in recipe.expressions.values()):
        return 0
    x = to_numbers(frame[name], repr(name))
    step = small_step(x, variable)
    low, high = (_factors(recipe, with_values(frame, {name: x + k * step})) for k in (1, 2))
    return sum(
        isinstance(value, Categories)
        or bool((value != high[code]).mean() < 1e-3 + np.isnan(value).mean())
        for code, value in low.items()
    )


def _step_levels(recipe: Recipe, name: Hashable, frame: pd.DataFrame) -> list[Hashable]:
    """The lowest value of the variable in each stretch that the terms tell apart."""
    rows = frame[frame[name].notna()].sort_values(name)
    if len(recipe.variables) > 1:
        return levels_of(rows[name])
    keys = [v.codes if isinstance(v, Categories) else v for v in _factors(recipe, rows).values()]
    return rows[name][~pd.DataFrame(np.column_stack(keys)).duplicated().to_numpy()].tolist()


@saved_as("column_summary")
def column_summary(fit: Fit, part: int) -> Columns:
    """Which columns of a predictor's design are dummies, counts or constant."""
    design = fit.spec.rows_at_hand.designs[part].matrix
    low, high, fractional = np.zeros((3, design.shape[1]))
    for group in as_coded(design).used:
        low[group.columns], high[group.columns], fractional[group.columns] = _ranges(group)
    natural = (fractional == 0) & (low >= 0)
    binary, exclusive = natural & (high <= 1), np.zeros(len(low), dtype=bool)
    for term in fit.layout.parts[part].terms:
        if binary[term.columns].all():
            in_use = design[:, term.columns] @ np.ones(len(term.columns))
            exclusive[term.columns] = in_use.max() <= 1
    count = natural & ~binary
    return Columns(varies=high > low, is_binary=binary, is_count=count, is_exclusive=exclusive)


def _ranges(group: Group) -> tuple[Array, Array, Array]:
    """Each column's least and largest value, and whether it has fractions."""
    if isinstance(group, Numbers):
        # The first rows settle it for nearly every column that has fractions.
        fractional = np.array([(c[:100] % 1).any() or (c % 1).any() for c in group.array.T])
        return group.array.min(axis=0), group.array.max(axis=0), fractional
    matrix = group.as_sparse()
    fractional = np.bincount(matrix.indices, matrix.data % 1 != 0, matrix.shape[1]) > 0
    return matrix.min(axis=0).toarray().ravel(), matrix.max(axis=0).toarray().ravel(), fractional


@saved_as("centred_terms")
def centred_terms(fit: Fit) -> list[str]:
    """The terms of interactions whose zero is an average: over the levels, or over the rows."""
    terms, found = fit.layout.terms, []
    crossed = {(t.part, code) for t in terms.values() if len(t.factors) > 1 for code in t.factors}
    for name, term in terms.items():
        if any((term.part, code) in crossed for code in term.factors):
            sample = fit.spec.rows_at_hand
            x, shares = sample.designs[term.part].matrix[:, term.columns], sample.counts
            distinct = x[np.unique(row_keys(x), return_index=True)[1]]
            ones = np.ones(len(distinct))
            by_level = (np.abs(ones @ distinct) <= 1e-8 * (ones @ abs(distinct))).all()
            # A mean within 5% of a typical value also passes a Dask frame's pilot as centred.
            if by_level or (np.abs(shares @ x) < 0.05 * (shares @ abs(x))).all():
                found.append(name)
    return found
