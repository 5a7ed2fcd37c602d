"""TODO."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from graphlib import TopologicalSorter
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from ..._design.averaged_rows import (
    extra_names,
    reading_factor_columns,
    terms_with_columns,
    with_factor_columns,
)
from ..._design.columns import kind_of, to_numbers
from ..._design.formula.factors import Categories, Value, evaluate
from ..._design.formula.recipe import Recipe, merged
from ..._design.layout import Layout
from ..._design.sample import Sample
from ..._messages import check_choice, silenced
from ..._numerics.algebra.coded_matrix import Group, Numbers
from ..._numerics.algebra.operations import as_coded, row_keys
from ..._typing import Array
from ..covariates import levels_of, with_values
from ..record import Fit, saved_as

# ---
# What marginal effects and tests need to know of the fitted covariates. It outlasts the rows.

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


# ---
# What a reference grid needs to know of the fitted covariates. It outlasts the rows.

# A number with no more values than this can make subgroups.
FEW_VALUES = 10
# Factors that are crossed nearly always show it in this many rows.
_FIRST_ROWS = 1000

Levels = dict[Hashable, list[Hashable]]
Nests = dict[Hashable, list[Hashable]]


class Number(TypedDict):
    """A number or a time. It has `values` if they are few."""

    mean: Any
    ends: list[Any]
    values: list[Any]


class Frequencies(TypedDict):
    """The combinations of some factors that occur, as positions in their levels, with counts."""

    names: list[Hashable]
    codes: Array
    weights: Array


class GridVariables(TypedDict):
    """`nests` gives the factors that each is nested in, and `implied` those that its level fixes.

    One of the `tables` has each factor with its nests, and one those of each term.
    """

    numbers: dict[Hashable, Number]
    levels: Levels
    nests: Nests
    implied: Nests
    tables: list[Frequencies]


def fixed_factors(layout: Layout) -> Recipe:
    """The factors of all formulas, apart from those that only make groups."""
    whole = merged(layout.recipes)
    groups = whole.open_levels & whole.levels.keys()
    return replace(
        whole, expressions={c: e for c, e in whole.expressions.items() if c not in groups}
    )


def groupings_of(layout: Layout) -> list[Hashable]:
    """The columns that make groups and do nothing else."""
    whole = merged(layout.recipes)
    return list(filter(whole.is_random, whole.variables))


def variables_by_term(layout: Layout, parts: Iterable[int]) -> list[list[Hashable]]:
    """What each term or offset of some predictors reads; of a random term, its slopes."""
    fixed, found = fixed_factors(layout), []
    for k in parts:
        recipe = layout.recipes[k]
        terms = [factors for factors, _ in terms_with_columns(recipe)]
        terms += [term.factors for term in recipe.random] + [[code] for code in recipe.offsets]
        found += [fixed.variables_of(factors) for factors in terms]
    return found


def with_nests(names: Iterable[Hashable], nests: Nests) -> list[Hashable]:
    """Some factors and all that they are nested in, the outermost first."""
    graph, waiting = {}, list(names)
    for name in waiting:
        if name not in graph:
            graph[name] = nests.get(name, [])
            waiting += graph[name]
    return list(TopologicalSorter(graph).static_order())


@saved_as("grid_variables")
def grid_variables(fit: Fit, with_groupings: bool, *factors: str) -> GridVariables:
    """The variables of the formulas, the offsets and the weights. On Dask it takes one pass.

    Each of the `factors`, which the formulas make, stands in place of the columns that it reads.
    """
    extended = partial(with_factor_columns, layout=fit.layout, codes=factors)
    layout, at_hand = reading_factor_columns(fit.layout, factors), extended(fit.spec.rows_at_hand)
    groupings = groupings_of(layout) if with_groupings else []
    columns, fixed = _columns(layout, groupings, at_hand), fixed_factors(layout)
    levels = {
        name: _levels(fixed, name, values)
        for name, values in columns.items()
        if name in groupings or fixed.is_factor(name) or not is_number(values)
    }
    codes = {name: level_codes(columns[name], own) for name, own in levels.items()}
    implied = _implied(codes, levels, groupings, _read_whole(fixed) | {*groupings})
    by_formula = _nested_by_formula(layout, levels, implied)
    nests = {name: implied[name] + by_formula[name] for name in levels}
    origins = {name: values.min() for name, values in columns.items() if name not in levels}
    sums = partial(_sums, layout, levels, _tabled(layout, nests), origins)
    totals, *pieces = fit.spec.add_up(lambda sample: sums(extended(sample)))
    tables = [_frequencies(own) for own in pieces]
    # The pilot of a Dask frame can suggest a nest that the other rows refute.
    implied = {
        n: [p for p in own if _is_within(*_pair(tables, n, p))] for n, own in implied.items()
    }
    return GridVariables(
        numbers={n: _number(columns[n], t) for n, t in zip(origins, totals, strict=True)},
        levels=levels,
        nests={name: implied[name] + by_formula[name] for name in levels},
        implied=implied,
        tables=tables,
    )


def lists_rows(layout: Layout, variables: GridVariables) -> bool:
    """Whether a column has many more values than the model keeps, as text that is cut short has."""
    most = most_levels(merged(layout.recipes))
    return any(len(own) > most for own in variables["levels"].values())


def frequencies(tables: Sequence[Frequencies], names: Sequence[Hashable]) -> tuple[Array, Array]:
    """The combinations of some factors that occur, and how many rows have each."""
    table = next(table for table in tables if set(names) <= set(table["names"]))
    own = table["codes"][:, [table["names"].index(name) for name in names]]
    codes, places = np.unique(own, axis=0, return_inverse=True)
    return codes, np.bincount(places.ravel(), table["weights"])


def is_number(values: pd.Series) -> bool:
    """Whether a column has a mean. A time does."""
    has_a_mean = values.dtype.kind in "mM" or kind_of(values) in ("integer", "float")
    return has_a_mean and bool(values.notna().any())


def level_codes(values: pd.Series, levels: Sequence[Hashable]) -> Array:
    """Positions in `levels`, or −1. A missing value has the level None."""
    codes, distinct = pd.factorize(values)
    position = {level: j for j, level in enumerate(levels)}
    return np.array([position.get(level, -1) for level in [*distinct.tolist(), None]])[codes]


def _columns(
    layout: Layout, groupings: Collection[Hashable], sample: Sample
) -> dict[Hashable, pd.Series]:
    """Each variable, in the rows that count."""
    frame, extras = sample.frame, extra_names(layout)
    found = {name: frame[name] for name in [*fixed_factors(layout).variables, *groupings]}
    for argument, name in extras.items():
        found.setdefault(name, pd.Series(sample.extras[argument]))
    return {name: values.iloc[sample.counted] for name, values in found.items()}


def _levels(fixed: Recipe, name: Hashable, values: pd.Series) -> list[Hashable]:
    """In the order that a formula gives them, if one does."""
    found = levels_of(values.drop_duplicates())
    for code in fixed.readers(name):
        if fixed.expressions[code].is_plain and code in fixed.levels:
            present = set(found)
            return [level for level in fixed.levels[code] if level in present]
    return found + [None] * values.hasnans


def _is_within(inner: Array, outer: Array) -> bool:
    """Whether each level of the first occurs with only one level of the second."""
    of_level = np.empty(inner.max() + 1, dtype=outer.dtype)
    of_level[inner] = outer
    return bool((of_level[inner] == outer).all())


def _pair(tables: Sequence[Frequencies], inner: Hashable, outer: Hashable) -> Array:
    return frequencies(tables, [inner, outer])[0].T


def _read_whole(fixed: Recipe) -> set[Hashable]:
    """The columns whose every level the model tells apart, as it does not for ``zip.str[:2]``."""
    return {name for own in fixed.expressions.values() if own.is_plain for name in own.columns}


def _implied(
    codes: Mapping[Hashable, Array], levels: Levels, groupings: list[Hashable], whole: set[Hashable]
) -> Nests:
    """Of two names for the same factor, the later is nested. No fixed factor is in a grouping."""
    found: Nests = {name: [] for name in levels}
    by_size = sorted((n for n in levels if len(levels[n]) > 1), key=lambda n: len(levels[n]))
    for outer, inner in itertools.combinations(by_size, 2):
        can_nest = inner in whole and (inner in groupings or outer not in groupings)
        pair = codes[inner], codes[outer]
        if can_nest and _is_within(*(own[:_FIRST_ROWS] for own in pair)) and _is_within(*pair):
            found[inner].append(outer)
    return found


def _nested_by_formula(layout: Layout, levels: Levels, implied: Nests) -> Nests:
    """As b is in a / b: it never comes without a, which in those predictors comes without it."""
    by_part = [variables_by_term(layout, [k]) for k in range(len(layout.parts))]
    within = {
        name: [{j for j, term in enumerate(terms) if name in term} for terms in by_part]
        for name in levels
    }
    found: Nests = {name: [] for name in levels}
    for inner, outer in itertools.permutations(levels, 2):
        pairs = zip(within[inner], within[outer], strict=True)
        is_inside = [own < other for own, other in pairs if own]
        if (
            is_inside
            and all(is_inside)
            and not (outer in implied[inner] or inner in implied[outer])
        ):
            found[inner].append(outer)
    return found


def _tabled(layout: Layout, nests: Nests) -> list[list[Hashable]]:
    """The sets of factors that are counted together. None lies in another."""
    terms = variables_by_term(layout, range(len(layout.parts))) + [[name] for name in nests]
    wanted = [with_nests([name for name in term if name in nests], nests) for term in terms]
    found: list[list[Hashable]] = []
    for names in sorted(filter(None, wanted), key=len, reverse=True):
        if not any(set(names) <= set(other) for other in found):
            found.append(names)
    return found


def _from_origin(values: pd.Series, origin: object) -> Array:
    if values.dtype.kind in "mM":
        spans = values - origin
        if isinstance(spans.dtype, pd.ArrowDtype):  # In pandas 2.0 these have no seconds.
            spans = pd.to_timedelta(spans.astype(object))
        return spans.dt.total_seconds().to_numpy(dtype=float)
    return to_numbers(values, repr(values.name))


def _sums(
    layout: Layout,
    levels: Levels,
    tabled: list[list[Hashable]],
    origins: Mapping[Hashable, object],
    sample: Sample,
) -> list[Any]:
    """Each number's total and count, and then the counts of each table's combinations."""
    columns = _columns(layout, [name for name in groupings_of(layout) if name in levels], sample)
    counts = sample.counts[sample.counted]
    numbers = [_from_origin(columns[name], origin) for name, origin in origins.items()]
    totals = [[counts @ np.where(np.isfinite(x), x, 0), counts @ np.isfinite(x)] for x in numbers]
    codes = {name: level_codes(columns[name], own) for name, own in levels.items()}
    tables = (
        [(names, pd.Series(counts).groupby([codes[n] for n in names]).sum())] for names in tabled
    )
    return [np.array(totals), *tables]


def _frequencies(pieces: list[tuple[list[Hashable], pd.Series]]) -> Frequencies:
    names = pieces[0][0]
    total = pd.concat([weights for _, weights in pieces]).groupby(level=[*range(len(names))]).sum()
    codes = total.index.to_frame().to_numpy()
    known = (codes >= 0).all(axis=1)
    return Frequencies(names=names, codes=codes[known], weights=total.to_numpy()[known])


def _number(values: pd.Series, totals: Array) -> Number:
    origin, mean = values.min(), totals[0] / totals[1]
    x = _from_origin(values, origin)
    x = x[np.isfinite(x)]
    # Rounded inwards, to four digits of the range: a saved fit holds no row's own value.
    step = 10 ** np.floor(np.log10(np.ptp(x) or 1.0) - 3)
    low, high = np.round([x.min() / step, x.max() / step], 6)
    ends = [float(f"{end * step:.12g}") for end in (np.ceil(low), np.floor(high))]
    few = levels_of(values) if len(pd.unique(x[:_FIRST_ROWS])) <= FEW_VALUES else []
    if values.dtype.kind in "mM":
        mean, *ends = (origin + pd.Timedelta(seconds=round(s)) for s in (mean, *ends))
    return Number(mean=mean, ends=ends, values=few if len(few) <= FEW_VALUES else [])
