"""From a request for marginal means to their estimates."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._design.averaged_rows import AveragedRows, extra_names
from ..._design.checks import check_extra
from ..._design.formula.recipe import merged
from ..._design.formula_factors import formula_factors, reading_factor_columns
from ..._design.layout import Layout
from ..._features import Feature
from ..._fit.lazy_values import on_sample
from ..._fit.outlasting.grid_variables import (
    GridVariables,
    grid_variables,
    groupings_of,
    variables_by_term,
)
from ..._fit.prediction.estimates import Estimates, weighted_sums
from ..._fit.record import Fit
from ..._messages import UnavailableError, check_choice, listing, row_names, warn
from ..._numerics.resources.memory import check_memory
from . import notes
from .cells import Cells, cells_of, default_values
from .reference_grid import subgrid
from .standardised import in_known_groups, standardised, with_subgroups


class MeansRequest(NamedTuple):
    """The arguments of ``marginal_means``."""

    focus: list[Hashable]
    by: list[Hashable]
    at: Mapping[Hashable, Any]
    which: str
    weights: str
    random_effects: str

    @property
    def shown(self) -> list[Hashable]:
        return [*self.by, *self.focus]


class Means(NamedTuple):
    """An estimate for each row of `cells`. On a grid, each is that of one of `rows` too."""

    estimates: Estimates
    cells: pd.DataFrame
    rows: AveragedRows | None
    is_curve: bool
    notes: list[str]
    group_notes: Sequence[str] = ()  # those among them that say which group the means are for


def marginal_means(fit: Fit, request: MeansRequest) -> Means:
    """The means, with the fit that they came from but without its rows."""
    _check(fit, request)
    is_grid = request.weights != "observed"
    factors = _factors_to_average(fit, request) if is_grid else []
    layout = reading_factor_columns(fit.layout, factors)
    for recipe in (layout.recipes[k] for k in _predictors(layout, request.which)):
        changed = recipe.variables if is_grid else [*request.focus, *request.at]
        recipe.require_own_rows([code for name in changed for code in recipe.readers(name)])
    cells = _cells(fit, request, factors)
    if factors:
        fit = replace(fit, spec=replace(fit.spec, layout=layout))
    exclude = _groups_left_out(fit.layout, cells, request) if is_grid else frozenset()
    check_memory((len(cells.settings), len(fit.params)), "A table of gradients")
    rows, bare = None, on_sample(fit, None)
    if is_grid:
        by_predictor = (cells.for_variables(recipe.variables) for recipe in fit.layout.recipes)
        spanned = [partial(subgrid, own, request.weights == "proportional") for own in by_predictor]
        rows = AveragedRows(fit.layout, cells.frame, spanned, exclude, request.random_effects)
        each = sparse.csr_array(sparse.identity(len(cells.frame)))
        estimates = weighted_sums(
            fit, in_known_groups(fit, rows, request.which), request.which, each
        )
    else:
        estimates = standardised(fit, cells, request.by, request.which, request.random_effects)
    shown = cells.frame[request.shown]
    _warn_of_empty_cells(shown[np.isnan(estimates.values)])
    is_curve = len(request.focus) == 1 and request.focus[0] in cells.variables["numbers"]
    parts = _predictors(layout, request.which)
    groups = list(notes.on_groups(layout, parts, exclude, request.random_effects))
    said = list(_notes(fit, cells, request, groups))
    return Means(replace(estimates, fit=bare), shown, rows, is_curve, said, groups)


def _predictors(layout: Layout, which: str) -> Sequence[int]:
    linear, quantities = layout.family.linear, layout.family.quantities
    check_choice("which", which, [*quantities, *linear])
    return [linear[which]] if which in linear else quantities[which].predictors


def _check(fit: Fit, request: MeansRequest) -> None:
    check_choice("weights", request.weights, ("equal", "proportional", "observed"))
    check_choice("random_effects", request.random_effects, ("fitted", "zero", "new"))
    if not fit.layout.recipes:
        raise ValueError("Marginal means need a formula's variables. Use gammareg().")
    if not request.focus or len(set(request.shown)) < len(request.shown):
        raise ValueError("Name a variable as the focus, and none twice in the focus and by=.")
    if request.weights == "observed":
        fit.require(Feature.OBSERVED_MEANS)


def _factors_to_average(fit: Fit, request: MeansRequest) -> list[str]:
    """The factors that the formulas make from columns which the request does not set."""
    factors = formula_factors(fit.layout, [*request.shown, *request.at])
    if factors and not fit.spec.has_rows:
        try:
            grid_variables(fit, False, *factors)
        except UnavailableError:
            warn(
                f"Without the fitted rows, these means cannot average over {listing(factors)}. "
                "They hold its columns at their means, and so show one level. Fit the model again."
            )
            return []
    return factors


def _variables(fit: Fit, request: MeansRequest, factors: list[str]) -> GridVariables:
    named = [*request.shown, *request.at]
    groupings = [name for name in groupings_of(fit.layout) if name in named]
    is_observed = request.weights == "observed"
    changed = [name for name in named if not (is_observed and name in request.by)]
    if request.random_effects != "fitted" and (idle := [n for n in groupings if n in changed]):
        raise ValueError(
            f"{listing(idle)} only makes groups, which random_effects={request.random_effects!r} "
            "does not tell apart. Pass random_effects='fitted'."
        )
    variables = grid_variables(fit, bool(groupings), *factors)
    for name in changed:
        known = [*variables["levels"], *variables["numbers"], *groupings_of(fit.layout)]
        check_choice("The variable", name, dict.fromkeys(known))
    return with_subgroups(fit, variables, request.by) if is_observed else variables


def _cells(fit: Fit, request: MeansRequest, factors: list[str]) -> Cells:
    variables, at = _variables(fit, request, factors), dict(request.at)
    whole = merged(fit.layout.recipes)
    for name in request.shown:
        if name in variables["numbers"] and name not in at:
            number = variables["numbers"][name]
            # A factor made from a few values may have no level for those between them.
            has_steps = number["values"] and whole.levels.keys() & whole.readers(name)
            at[name] = default_values(name, number, [name] == request.focus and not has_steps)
    cells = cells_of(variables, request.shown, at, request.weights != "equal")
    for argument, name in extra_names(fit.layout).items():
        if name in at and name in variables["numbers"]:
            check_extra(np.array(cells.values[name]), argument, pd.Index(cells.values[name]))
    return cells


def _groups_left_out(layout: Layout, cells: Cells, request: MeansRequest) -> frozenset[str]:
    """On a grid, a term has its fitted effects if each cell is in one of its groups."""
    if request.random_effects != "fitted":
        return frozenset()
    left_out = [
        n for n in layout.groups if not all(map(cells.is_constant, layout.grouping_columns(n)))
    ]
    used = {
        c for name in layout.groups if name not in left_out for c in layout.grouping_columns(name)
    }
    idle = {*request.shown, *request.at}.intersection(groupings_of(layout)) - used
    if idle or (layout.groups and not used):
        raise ValueError(
            "With random_effects='fitted', each mean must be in one group. Name the columns of "
            f"{listing(dict.fromkeys(layout.groups[name].grouping for name in left_out))} in the "
            "focus or by=, or give them one level in at=; or use weights='observed'."
        )
    return frozenset(left_out)


def _warn_of_empty_cells(empty: pd.DataFrame) -> None:
    if len(empty):
        labels = row_names(empty, ", ")
        warn(
            f"The mean is NaN at {listing(labels, 4)}: it needs an empty cell, or another value "
            "that the fit cannot predict. Choose levels that occur together, with by= and at=. "
            "Among the other factors, weights='proportional' leaves empty cells out."
        )


def _notes(fit: Fit, cells: Cells, request: MeansRequest, groups: list[str]) -> Iterator[str]:
    layout, parts = fit.layout, _predictors(fit.layout, request.which)
    read = notes.variables_read(layout, request.which, parts)
    yield from notes.on_settings(cells, request.at)
    if request.weights == "observed":
        yield f"Averaged over the fitted rows{' of each subgroup' if request.by else ''}."
    else:
        yield from notes.on_the_grid(cells.for_variables(read), read, request.weights)
    yield from notes.on_interactions(cells, request.focus, variables_by_term(layout, parts))
    yield from groups
    if fit.shrinkage is not None:
        yield "An elastic net has no valid standard errors."
