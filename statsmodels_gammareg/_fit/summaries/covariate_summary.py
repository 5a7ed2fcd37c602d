"""The one summary of the fitted covariates, and what marginal effects take from it.

`CovariateSummary` is the only code that describes the covariates of the fitted rows: which are
factors, their levels, their means and ranges, and how often combinations of levels occur. Three
small, saved views follow from it: the kinds of variables below, the reference grid of
``reference_grid.py``, and the rating cells of ``tariff_cells.py``.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from ..._design.averaged_rows import extra_names, reading_factor_columns, with_factor_columns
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

# A numeric covariate with at most this many values can define subgroups.
FEW_VALUES = 10
# This many rows nearly always show that a covariate has many values, or that factors are crossed.
FIRST_ROWS = 1000
# A variable that acts in more steps than this gets one effect, and not one for each step.
_MOST_STEPS = 30

# For some rows, each table to be made: the level codes of its factors, and the rows' weights.
Tabulator = Callable[[Sample], Iterable[tuple[list[Array], Array]]]


class NumericCovariate(TypedDict):
    """The mean and the range of a numeric or time covariate, and its `values` if they are few."""

    mean: Any
    ends: list[Any]
    values: list[Any]


class Variable(TypedDict, total=False):
    """A column of the data, as some formulas read it. A factor has only `levels`."""

    levels: list[Hashable]  # for a numeric covariate that acts in a few steps, where each begins
    is_binary: bool
    is_count: bool
    is_positive: bool
    width: float  # of its range
    acts_in_steps: bool
    has_jumps: bool  # some terms act in steps, and others do not


class CovariateSummary:
    """The covariates of a fit's rows.

    Each of the `computed` factors, such as ``C(day.dt.quarter)``, counts as a covariate in place
    of the columns that it reads. On Dask, kinds, levels and ranges come from the pilot sample,
    which has every level and every extreme. Means and tables come from one pass over all rows.
    """

    def __init__(self, fit: Fit, computed: Sequence[str] = ()) -> None:
        self._spec = fit.spec
        self._with_computed = partial(with_factor_columns, layout=fit.layout, codes=computed)
        self.layout = reading_factor_columns(fit.layout, computed)
        self.sample = self._with_computed(fit.spec.rows_in_memory)
        self.column = cache(partial(covariate_column, self.layout, self.sample))

    def is_factor(self, name: Hashable, recipe: Recipe) -> bool:
        """Whether a covariate takes only its levels: by its type, or because `recipe` says so."""
        return recipe.is_factor(name) or not has_mean(self.column(name))

    def levels(self, name: Hashable, recipe: Recipe) -> list[Hashable]:
        """The levels that occur, in the order that `recipe` gives them if it gives one.

        A missing value that the formulas accept has the level None.
        """
        values = self.column(name)
        found = levels_of(values.drop_duplicates())
        for code in recipe.readers(name):
            if recipe.expressions[code].is_plain and code in recipe.levels:
                present = set(found)
                return [level for level in recipe.levels[code] if level in present]
        return found + [None] * values.hasnans

    def is_continuous(self, name: Hashable, recipe: Recipe) -> bool:
        """Whether a covariate is numeric and no factor, so that it has a slope. A time has none."""
        is_numeric = kind_of(self.sample.column(name)) in ("integer", "float")
        return is_numeric and not recipe.is_factor(name)

    def kind(self, name: Hashable, recipe: Recipe) -> Variable:
        """What a marginal effect needs to know. It covers rows of weight zero too."""
        known = self.sample.column(name).dropna()
        if not self.is_continuous(name, recipe):
            return Variable(levels=levels_of(known))
        x = to_numbers(known, repr(name))
        is_binary, is_positive = bool(np.isin(x, (0, 1)).all()), bool(x.min() >= 0)
        return Variable(
            is_binary=is_binary,
            is_count=is_positive and not is_binary and not (x % 1).any(),
            is_positive=is_positive,
            # It is rounded, so that a saved fit holds no row's own value.
            width=float(f"{np.ptp(x) or abs(x[0]) or 1:.3g}"),
        )

    def summarise(
        self, numeric: Sequence[Hashable], tabulator: Tabulator
    ) -> tuple[dict[Hashable, NumericCovariate], list[pd.Series]]:
        """Summaries of the `numeric` covariates, and the tables that `tabulator` asks for.

        A table gives the total weight of each combination of level codes that occurs.
        """
        layout, with_computed = self.layout, self._with_computed
        origins = {name: self.column(name).min() for name in numeric}

        def sums(sample: Sample) -> list[Any]:
            sample = with_computed(sample)
            counts, totals = sample.counts[sample.counted], []
            for name, origin in origins.items():
                x = _from_origin(covariate_column(layout, sample, name), origin)
                totals.append([counts @ np.where(np.isfinite(x), x, 0), counts @ np.isfinite(x)])
            # Lists are joined over the partitions, and the pieces of each table are added below.
            tables = [[pd.Series(w).groupby(codes).sum()] for codes, w in tabulator(sample)]
            return [np.array(totals), *tables]

        totals, *pieces = self._spec.add_up(sums)
        covariates = {
            name: _numeric_covariate(self.column(name), total / count)
            for name, (total, count) in zip(numeric, totals, strict=True)
        }
        stacked = map(pd.concat, pieces)
        return covariates, [t.groupby(level=[*range(t.index.nlevels)]).sum() for t in stacked]


def covariate_column(layout: Layout, sample: Sample, name: Hashable) -> pd.Series:
    """A variable of the formulas, an offset or a weight, in the rows with positive frequency."""
    arguments = [argument for argument, own in extra_names(layout).items() if own == name]
    if arguments and name not in merged(layout.recipes).variables:
        return pd.Series(sample.extras[arguments[0]]).iloc[sample.counted]
    return sample.column(name).iloc[sample.counted]


def has_mean(values: pd.Series) -> bool:
    """Whether a column is numeric or holds times, and is not missing throughout."""
    is_numeric = values.dtype.kind in "mM" or kind_of(values) in ("integer", "float")
    return is_numeric and bool(values.notna().any())


def most_levels(recipe: Recipe) -> int:
    """The most distinct values that a saved summary may hold without listing the rows."""
    return max([_MOST_STEPS, *map(len, recipe.levels.values())])


def _from_origin(values: pd.Series, origin: object) -> Array:
    """Numbers as they are, and times as seconds since `origin`."""
    if values.dtype.kind in "mM":
        spans = values - origin
        if isinstance(spans.dtype, pd.ArrowDtype):  # In pandas 2.0 these have no seconds.
            spans = pd.to_timedelta(spans.astype(object))
        return spans.dt.total_seconds().to_numpy(dtype=float)
    return to_numbers(values, repr(values.name))


def _numeric_covariate(values: pd.Series, mean: float) -> NumericCovariate:
    origin = values.min()
    x = _from_origin(values, origin)
    x = x[np.isfinite(x)]
    # The ends are rounded inwards, to four digits of the range, so that a saved fit holds no row's
    # own value.
    step = 10 ** np.floor(np.log10(np.ptp(x) or 1.0) - 3)
    low, high = np.round([x.min() / step, x.max() / step], 6)
    ends = [float(f"{end * step:.12g}") for end in (np.ceil(low), np.floor(high))]
    few = levels_of(values) if len(pd.unique(x[:FIRST_ROWS])) <= FEW_VALUES else []
    if values.dtype.kind in "mM":
        mean, *ends = (origin + pd.Timedelta(seconds=round(s)) for s in (mean, *ends))
    return NumericCovariate(mean=mean, ends=ends, values=few if len(few) <= FEW_VALUES else [])


# --- How the formulas read a variable, for marginal effects ---------------------------------------


def recipe_of(layout: Layout, which: str) -> Recipe:
    """The factors on which a quantity depends."""
    check_choice("which", which, layout.family.quantities)
    return merged([layout.recipes[k] for k in layout.family.quantities[which].predictors])


def variable_summary(fit: Fit, recipe: Recipe, name: Hashable) -> Variable:
    """How the factors of `recipe` read a variable."""
    return _variable(fit, name, *recipe.readers(name))


def keep_variable_summary(fit: Fit, name: Hashable) -> None:
    """Save a variable's summary for each quantity, unless it would list the rows, as dates do."""
    summary = CovariateSummary(fit)
    values = summary.sample.column(name)
    for which in fit.family.quantities:
        recipe = recipe_of(fit.layout, which)
        if name not in recipe.variables or recipe.is_random(name):
            continue
        if summary.is_continuous(name, recipe) or values.nunique() <= most_levels(recipe):
            variable_summary(fit, recipe, name)


@saved_as("_variable")
def _variable(fit: Fit, name: Hashable, *codes: str) -> Variable:
    """The kind of a variable, and whether the factors `codes` are step functions of it."""
    summary, whole = CovariateSummary(fit), merged(fit.layout.recipes)
    recipe = Recipe("", {c: whole.expressions[c] for c in codes}, whole.levels, whole.coding)
    found = summary.kind(name, recipe)
    if "levels" in found:
        return found
    frame = summary.sample.frame[recipe.variables]
    flat = _flat_factors(recipe, name, frame, found)
    found["acts_in_steps"], found["has_jumps"] = flat == len(codes), 0 < flat < len(codes)
    if found["acts_in_steps"]:
        levels = _step_levels(recipe, name, frame)
        if len(levels) <= _MOST_STEPS:
            found["levels"] = levels
    return found


def small_step(x: Array, variable: Variable) -> Array:
    """A finite-difference step: small relative to the range, and to a positive value itself."""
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
    """The lowest value of the variable in each interval that the terms distinguish."""
    rows = frame[frame[name].notna()].sort_values(name)
    if len(recipe.variables) > 1:
        return levels_of(rows[name])
    keys = [v.codes if isinstance(v, Categories) else v for v in _factors(recipe, rows).values()]
    return rows[name][~pd.DataFrame(np.column_stack(keys)).duplicated().to_numpy()].tolist()


# --- The columns of a design, for effects by column and for tests ---------------------------------


class Columns(TypedDict):
    """Flags for the columns of a design."""

    varies: Array
    is_binary: Array
    is_count: Array
    is_exclusive: Array  # no row has two of its term's columns


@saved_as("column_summary")
def column_summary(fit: Fit, part: int) -> Columns:
    """Which columns of a predictor's design are dummies, counts or constant."""
    design = fit.spec.rows_in_memory.designs[part].matrix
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
        # The first rows decide it for nearly every column that has fractions.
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
            sample = fit.spec.rows_in_memory
            x, shares = sample.designs[term.part].matrix[:, term.columns], sample.counts
            distinct = x[np.unique(row_keys(x), return_index=True)[1]]
            ones = np.ones(len(distinct))
            by_level = (np.abs(ones @ distinct) <= 1e-8 * (ones @ abs(distinct))).all()
            # The tolerance of 5% lets the pilot sample of a Dask frame count as centred too.
            if by_level or (np.abs(shares @ x) < 0.05 * (shares @ abs(x))).all():
                found.append(name)
    return found
