"""The variables of the reference grid for marginal means: levels, nesting, means and counts."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from graphlib import TopologicalSorter
from typing import TypedDict

import numpy as np
import pandas as pd

from ..._design.averaged_rows import extra_names, terms_with_columns
from ..._design.formula.recipe import Recipe, merged
from ..._design.layout import Layout
from ..._design.sample import Sample
from ..._typing import Array
from ..record import Fit, saved_as
from .covariate_summary import (
    FIRST_ROWS,
    CovariateSummary,
    NumericCovariate,
    covariate_column,
    most_levels,
)

Levels = dict[Hashable, list[Hashable]]
Nests = dict[Hashable, list[Hashable]]


class Frequencies(TypedDict):
    """The combinations of some factors that occur, as positions in their levels, with counts."""

    names: list[Hashable]
    codes: Array
    weights: Array


class GridVariables(TypedDict):
    """The variables of a reference grid.

    `nests` gives the factors that each factor is nested in. `implied` gives those of them whose
    level follows from its own, as a town implies its region. Among the `tables` is one for each
    factor with its nests, and one for the factors of each term.
    """

    numbers: dict[Hashable, NumericCovariate]
    levels: Levels
    nests: Nests
    implied: Nests
    tables: list[Frequencies]


@saved_as("grid_variables")
def grid_variables(fit: Fit, with_groupings: bool, *factors: str) -> GridVariables:
    """The variables of the formulas, the offsets and the weights. On Dask it takes one pass.

    Each of the `factors`, which the formulas compute, replaces the columns that it reads.
    """
    summary = CovariateSummary(fit, factors)
    layout, fixed = summary.layout, fixed_factors(summary.layout)
    groupings = groupings_of(layout) if with_groupings else []
    names = dict.fromkeys([*fixed.variables, *groupings, *extra_names(layout).values()])
    levels = {
        name: summary.levels(name, fixed)
        for name in names
        if name in groupings or summary.is_factor(name, fixed)
    }
    codes = {name: level_codes(summary.column(name), own) for name, own in levels.items()}
    # The model tells apart all levels of these columns, as it does not for ``zip.str[:2]``.
    read_whole = {name for e in fixed.expressions.values() if e.is_plain for name in e.columns}
    implied = _implied(codes, levels, groupings, read_whole | {*groupings})
    by_formula = _nested_by_formula(layout, levels, implied)
    tabled = _tabled(layout, {name: implied[name] + by_formula[name] for name in levels})

    def tabulator(sample: Sample) -> Iterator[tuple[list[Array], Array]]:
        columns = {name: covariate_column(layout, sample, name) for name in levels}
        codes = {name: level_codes(columns[name], own) for name, own in levels.items()}
        for together in tabled:
            yield [codes[name] for name in together], sample.counts[sample.counted]

    numbers, totals = summary.summarise([name for name in names if name not in levels], tabulator)
    tables = []
    for together, total in zip(tabled, totals, strict=True):
        cells = total.index.to_frame().to_numpy()
        known = (cells >= 0).all(axis=1)
        weights = total.to_numpy()[known]
        tables.append(Frequencies(names=together, codes=cells[known], weights=weights))
    # The pilot sample of a Dask frame can suggest a nesting that the other rows refute.
    implied = {
        inner: [outer for outer in own if _is_within(*frequencies(tables, [inner, outer])[0].T)]
        for inner, own in implied.items()
    }
    nests = {name: implied[name] + by_formula[name] for name in levels}
    return GridVariables(
        numbers=numbers, levels=levels, nests=nests, implied=implied, tables=tables
    )


def fixed_factors(layout: Layout) -> Recipe:
    """The factors of all formulas, apart from those that are only grouping factors."""
    whole = merged(layout.recipes)
    groups = whole.open_levels & whole.levels.keys()
    return replace(
        whole, expressions={c: e for c, e in whole.expressions.items() if c not in groups}
    )


def groupings_of(layout: Layout) -> list[Hashable]:
    """The columns that are grouping factors of random terms, and are used nowhere else."""
    whole = merged(layout.recipes)
    return list(filter(whole.is_random, whole.variables))


def variables_by_term(layout: Layout, parts: Iterable[int]) -> list[list[Hashable]]:
    """The variables of each term or offset of some predictors; of a random term, its slopes."""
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


def lists_rows(layout: Layout, variables: GridVariables) -> bool:
    """Whether a column has many more values than the model has levels, as in ``zip.str[:2]``."""
    most = most_levels(merged(layout.recipes))
    return any(len(own) > most for own in variables["levels"].values())


def frequencies(tables: Sequence[Frequencies], names: Sequence[Hashable]) -> tuple[Array, Array]:
    """The combinations of some factors that occur, and how many rows have each."""
    table = next(table for table in tables if set(names) <= set(table["names"]))
    own = table["codes"][:, [table["names"].index(name) for name in names]]
    codes, places = np.unique(own, axis=0, return_inverse=True)
    return codes, np.bincount(places.ravel(), table["weights"])


def level_codes(values: pd.Series, levels: Sequence[Hashable]) -> Array:
    """Positions in `levels`, or −1. A missing value has the level None."""
    codes, distinct = pd.factorize(values)
    position = {level: j for j, level in enumerate(levels)}
    return np.array([position.get(level, -1) for level in [*distinct.tolist(), None]])[codes]


def _is_within(inner: Array, outer: Array) -> bool:
    """Whether each level of the first occurs with only one level of the second."""
    of_level = np.empty(inner.max() + 1, dtype=outer.dtype)
    of_level[inner] = outer
    return bool((of_level[inner] == outer).all())


def _implied(
    codes: Mapping[Hashable, Array], levels: Levels, groupings: list[Hashable], whole: set[Hashable]
) -> Nests:
    """Find the factors that are nested in others in the data.

    Of two equivalent factors, the later one counts as nested in the earlier. A fixed factor is
    never nested in a grouping factor.
    """
    found: Nests = {name: [] for name in levels}
    by_size = sorted((n for n in levels if len(levels[n]) > 1), key=lambda n: len(levels[n]))
    for outer, inner in itertools.combinations(by_size, 2):
        can_nest = inner in whole and (inner in groupings or outer not in groupings)
        pair = codes[inner], codes[outer]
        if can_nest and _is_within(*(own[:FIRST_ROWS] for own in pair)) and _is_within(*pair):
            found[inner].append(outer)
    return found


def _nested_by_formula(layout: Layout, levels: Levels, implied: Nests) -> Nests:
    """Find the factors that the formulas nest in others, as ``a / b`` nests b in a.

    Then b occurs in no term without a, and each predictor with b also has a term with a alone.
    """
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
    """The sets of factors that need a joint table. None is a subset of another."""
    terms = variables_by_term(layout, range(len(layout.parts))) + [[name] for name in nests]
    wanted = [with_nests([name for name in term if name in nests], nests) for term in terms]
    found: list[list[Hashable]] = []
    for names in sorted(filter(None, wanted), key=len, reverse=True):
        if not any(set(names) <= set(other) for other in found):
            found.append(names)
    return found
