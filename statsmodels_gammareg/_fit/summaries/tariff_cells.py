"""The rating cells: the rows of a table of relativities, with their designs and weights."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd

from ..._design.formula.factors import Value
from ..._design.formula.recipe import Recipe
from ..._design.layout import Layout
from ..._design.sample import Sample
from ..._messages import listing
from ..._numerics.algebra.operations import Matrix, dense, zeroed
from ..._numerics.likelihood import MEAN
from ..._typing import Array
from ..covariates import factor_values
from ..record import Fit, saved_as
from .covariate_summary import CovariateSummary


class Cells(TypedDict):
    """The combinations of levels of `factors` that occur.

    A linear term has no factors, and one cell, which stands for one unit of its covariate.
    """

    factors: list[str]
    codes: Array  # cells by factors
    design: Matrix
    offset: Array
    constant: float  # what offsets add where a linear term is zero; earlier releases lack it
    weights: Array


class Tariff(TypedDict):
    """The cells by the name of their variables, and the warnings that go with them."""

    cells: dict[str, Cells]
    doubts: list[str]  # the warnings; saved files have this key


class Linked(NamedTuple):
    """Terms that cannot be changed separately, with their factors and columns."""

    terms: list[str]
    codes: list[str]
    columns: list[int]

    def has_cells(self, recipe: Recipe) -> bool:
        """Whether they are all factors, or else one linear term."""
        return set(self.codes) <= recipe.levels.keys() or len(self.columns) == len(self.codes) == 1


@saved_as("tariff")
def tariff(fit: Fit, k: int) -> Tariff:
    """The cells of predictor `k`: of each factor or set of linked factors, and each linear term."""
    layout, recipe = fit.layout, fit.layout.recipes[k]
    summary = CovariateSummary(fit)
    found = Tariff(cells={}, doubts=interaction_warnings(layout, k))
    tabled = [linked for linked in linked_terms(layout, k) if linked.has_cells(recipe)]
    if not tabled:
        return found
    values = factor_values(recipe, summary.sample)
    reusable = values if fit.spec.partitions is None else None

    def tabulator(sample: Sample) -> Iterator[tuple[list[Array], Array]]:
        own = factor_values(recipe, sample) if reusable is None else reusable
        for linked in tabled:
            *codes, weights = _cell_table(sample, own, linked.codes).items()
            yield [column.to_numpy() for _, column in codes], weights[1].to_numpy()

    _, totals = summary.summarise([], tabulator)
    for linked, weights in zip(tabled, totals, strict=True):
        cells, warnings = _cells(layout, k, summary.sample, values, linked, weights.to_numpy())
        if len(cells["codes"]) != len(weights):  # The pilot sample lacks some combination.
            raise ValueError("On Dask, linked factors must share one term, as in a * b * c.")
        name = ":".join(_label(recipe, code) for code in cells["factors"]) or linked.codes[0]
        found["cells"][name] = cells
        found["doubts"] += warnings
    return found


@saved_as("level_weights")
def level_weights(fit: Fit, k: int) -> list[Array]:
    """The total weight of the rows, and then that of each level of each random term of `k`."""

    def sums(sample: Sample) -> list[Array]:
        rows = sample.informative(MEAN)
        weights = sample.rows.prior_weights[rows]
        by_level = [np.bincount(t.codes[rows], weights, t.levels) for t in sample.designs[k].random]
        return [weights.sum(keepdims=True), *by_level]

    return fit.spec.add_up(sums)


def interaction_warnings(layout: Layout, k: int) -> list[str]:
    """A warning for each factor whose effect depends on a numeric covariate."""
    recipe, found = layout.recipes[k], []
    for linked in linked_terms(layout, k):
        factors = [code for code in linked.codes if code in recipe.levels]
        if factors and not linked.has_cells(recipe):
            found.append(_interaction_warning(layout, k, linked, factors))
    return found


def _label(recipe: Recipe, code: str) -> str:
    """A factor is labelled by its variable, unless another factor reads that too."""
    read, others = recipe.reads(code), recipe.expressions.keys() - {code}
    alone = len(read) == 1 and not any(read[0] in recipe.reads(other) for other in others)
    return str(read[0]) if alone else code


def _interaction_warning(layout: Layout, k: int, linked: Linked, factors: list[str]) -> str:
    placed = layout.with_columns
    with_numbers = {
        name.partition("[")[0] if name in layout.smooths else name: None
        for name in linked.terms
        if name in placed and not set(placed[name].factors) <= set(factors)
    }
    name = ":".join(_label(layout.recipes[k], code) for code in factors)
    return (
        f"{name!r} has no single relativity for each level: through {listing(with_numbers)}, it "
        "depends on a numeric covariate. Compare predict() at chosen values."
    )


def linked_terms(layout: Layout, k: int) -> list[Linked]:
    """Terms are linked if they share a variable, or if one is nested in the other."""
    aliasing, recipe = layout.parts[k].aliasing, layout.recipes[k]
    placed, prefix = layout.terms_of(k), layout.family.prefix(k)
    factors = {prefix + t.name: set(t.factors) for t in (aliasing.terms if aliasing else [])}
    factors |= {name: set(term.factors) for name, term in placed.items()}
    groups: list[tuple[set[object], list[str]]] = []
    for name, own in factors.items():
        keys: set[object] = {*own, *((read,) for code in own for read in recipe.reads(code))}
        if own and aliasing is not None:
            keys.update(aliasing.dependencies(name.removeprefix(prefix)))
        names = [name]
        for other in [group for group in groups if group[0] & keys]:
            groups.remove(other)
            keys, names = keys | other[0], other[1] + names
        groups.append((keys, names))
    found = []
    for _, names in groups:
        codes = [code for code in recipe.expressions if any(code in factors[n] for n in names)]
        columns = [j for name in names if name in placed for j in placed[name].columns]
        if codes and columns:
            found.append(Linked(names, sorted(codes, key=recipe.formula.find), sorted(columns)))
    return found


def _cell_table(sample: Sample, values: Mapping[str, Value], codes: list[str]) -> pd.DataFrame:
    """The level codes and weight of each row that has one. A numeric covariate has the code 0."""
    weights, used = np.zeros(len(sample.y)), sample.informative(MEAN)
    weights[used] = sample.rows.prior_weights[used]
    levels = [getattr(values[code], "codes", np.zeros(len(weights), int)) for code in codes]
    return pd.DataFrame(dict(enumerate(levels))).assign(weight=weights)[weights > 0]


def _cells(
    layout: Layout,
    k: int,
    sample: Sample,
    values: Mapping[str, Value],
    linked: Linked,
    weights: Array,
) -> tuple[Cells, list[str]]:
    """The cells of some linked terms, and a warning for each offset that they cannot include."""
    matrix, table = sample.designs[k].matrix, _cell_table(sample, values, linked.codes)
    factors = [code for code in linked.codes if code in layout.recipes[k].levels]
    rows, levels = table.index.to_numpy(), list(range(len(linked.codes)))
    first = table.drop_duplicates(levels).sort_values(levels).index.to_numpy()
    design: Matrix = np.eye(1, matrix.shape[1], linked.columns[0])
    if factors:
        design = zeroed(matrix[first], np.delete(np.arange(matrix.shape[1]), linked.columns))
    total, constant, warnings = np.zeros(len(first)), 0.0, []
    for name, offset in _offsets_that_read(layout, k, sample, values, linked.codes):
        if factors:
            share, rest = offset[first], 0.0
            fitted = offset[first][table.groupby(levels).ngroup()]
        else:
            line = np.c_[dense(matrix[:, linked.columns])[rows], np.ones(len(rows))]
            coefficients = np.linalg.lstsq(line, offset[rows], rcond=None)[0]
            (share, rest), fitted = coefficients, line @ coefficients
        if np.abs(offset[rows] - fitted).max() <= 1e-8 * np.abs(offset[rows]).max():
            total, constant = total + share, constant + rest
        else:
            warnings.append(
                f"The relativities of {listing(linked.codes)} leave out {name}, which depends on "
                "the same variable, but not as a constant multiplier. Compare predict() at "
                "chosen values."
            )
    codes = table.loc[first].to_numpy()[:, : len(factors)].astype(int)
    found = Cells(
        factors=factors,
        codes=codes,
        design=design,
        offset=total,
        constant=constant,
        weights=weights,
    )
    return found, warnings


def _offsets_that_read(
    layout: Layout, k: int, sample: Sample, values: Mapping[str, Value], codes: list[str]
) -> Iterator[tuple[str, Array]]:
    recipe = layout.recipes[k]
    read: set[Hashable] = {name for code in codes for name in recipe.reads(code)}
    for code in recipe.offsets:
        if read.intersection(recipe.reads(code)):
            yield code, np.asarray(values[code])
    name = layout.family.argument("offset", k)
    if layout.extras.get(name) in read:
        yield f"the {name}", sample.extras[name]
    if k == MEAN and layout.extras.get("exposure") in read:
        yield "the exposure", np.log(sample.extras["exposure"])
