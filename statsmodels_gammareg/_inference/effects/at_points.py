"""The rows of a rating table for curves, and for factors whose effect depends on a number."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from ..._design.aliasing import only_estimable
from ..._design.averaged_rows import extra_names
from ..._design.sample import total_offset
from ..._fit.outlasting.grid_variables import (
    GridVariables,
    Number,
    frequencies,
    grid_variables,
    groupings_of,
    level_codes,
)
from ..._fit.outlasting.tariff_cells import Linked, linked_terms
from ..._fit.record import Fit
from ..._messages import UnavailableError, as_text, check_choice, listing, warn
from ..._numerics.algebra.operations import dense
from ..._typing import Array
from ..means.cells import cells_of
from .relativities import Block, position

# About this many round values stand in for points that were not given.
_POINTS = 8
# The kinds of column whose values are levels.
_LEVELS = {"text", "category", "boolean"}


def blocks_at_points(
    fit: Fit, k: int, at: Mapping[Hashable, Any], reference: Mapping[str, object]
) -> tuple[dict[str, Block], set[str]]:
    """The terms that have no single factor, or whose numbers are in `at`; and all their factors."""
    recipe, found, codes = fit.layout.recipes[k], {}, set()
    for name in at:
        numbers = grid_variables(fit, False)["numbers"]
        check_choice("In at, the number", name, [n for n in recipe.variables if n in numbers])
    terms = linked_terms(fit.layout, k)
    chosen = [
        linked
        for linked in terms
        if not linked.has_cells(recipe) or at.keys() & recipe.variables_of(linked.codes)
    ]
    for linked in chosen + _imposed_scales(fit, k, terms, at):
        name = ":".join(map(str, recipe.variables_of(linked.codes)))
        found[name] = _block(fit, k, linked, at, reference.get(name))
        codes.update(linked.codes)
    if untabled := at.keys() - set(recipe.variables_of(codes)):
        warn(
            f"{listing(untabled)} is not tabled at points: it is in a random slope, or in an "
            "offset that also reads a variable of another term. Compare predict() at those points."
        )
    return found, codes


def free_offsets(fit: Fit, k: int, terms: list[Linked]) -> list[str]:
    """The formula's offsets that read no variable of the `terms`."""
    recipe = fit.layout.recipes[k]
    in_terms = {name for linked in terms for name in recipe.variables_of(linked.codes)}
    return [code for code in recipe.offsets if in_terms.isdisjoint(recipe.reads(code))]


def _imposed_scales(
    fit: Fit, k: int, terms: list[Linked], at: Mapping[Hashable, Any]
) -> list[Linked]:
    """Those of such offsets that are rating factors: they read text, or a number in `at`.

    Any other may be an exposure. Offsets that share a variable are tabled together.
    """
    recipe = fit.layout.recipes[k]
    groups: list[list[str]] = []
    for code in free_offsets(fit, k, terms):
        sharing = [own for own in groups if set(recipe.reads(code)) & {*recipe.variables_of(own)}]
        groups = [own for own in groups if own not in sharing] + [[*chain(*sharing), code]]

    def is_rating_factor(codes: list[str]) -> bool:
        kinds = {own.kind for code in codes for own in recipe.expressions[code].types or []}
        if kinds and kinds <= _LEVELS and recipe.context_bound.isdisjoint(codes):
            with suppress(UnavailableError):  # A fit without its rows may not know the levels.
                return bool(grid_variables(fit, False))
        return bool(at.keys() & recipe.variables_of(codes))

    return [Linked([], codes, []) for codes in groups if is_rating_factor(codes)]


def _block(
    fit: Fit, k: int, linked: Linked, at: Mapping[Hashable, Any], reference: object
) -> Block:
    recipe = fit.layout.recipes[k]
    recipe.require_own_rows(linked.codes)
    names = recipe.variables_of(linked.codes)
    variables = grid_variables(fit, any(name in names for name in groupings_of(fit.layout)))
    numbers = {name: variables["numbers"][name] for name in names if name in variables["numbers"]}
    if unchosen := [name for name in numbers if name not in at and not numbers[name]["values"]]:
        warn(
            f"No single factor gives the effect of {listing(unchosen)}, so it is tabled at some "
            f"round values. Choose them, as in at={{{unchosen[0]!r}: [...]}}."
        )
    points = {name: at[name] if name in at else _round_values(own) for name, own in numbers.items()}
    frame = cells_of(variables, names, points).frame[names]
    labels = list(map(_label, frame.itertuples(index=False)))
    base = position(labels, reference, _most_typical(variables, frame))
    return Block(labels, *_design(fit, k, linked, frame, base), np.full(len(frame), np.nan), base)


def _label(row: tuple[Hashable, ...]) -> Hashable:
    if len(row) > 1:
        return ":".join(map(as_text, row))
    # An index keeps one of 2 and 2.0, and the levels of other variables should keep their look.
    return int(row[0]) if isinstance(row[0], float) and row[0].is_integer() else row[0]


def _round_values(number: Number) -> list[Any]:
    low, high = number["ends"]
    if number["values"] or not isinstance(low, float):
        return number["values"] or [low + (high - low) * s for s in np.linspace(0, 1, _POINTS)]
    unit = 10 ** np.floor(np.log10((high - low) / _POINTS))
    step = min(unit * np.array([1, 2, 5, 10]), key=lambda own: abs((high - low) / own - _POINTS))
    first, last = np.round([low / step, high / step], 6)
    return [float(f"{j * step:.12g}") for j in np.arange(np.ceil(first), np.floor(last) + 1)]


def _most_typical(variables: GridVariables, frame: pd.DataFrame) -> int:
    """The row with the largest level of each factor, and each number nearest to its mean."""
    ranks = []
    for name, values in frame.items():
        if name in variables["numbers"]:
            ranks.append((values - variables["numbers"][name]["mean"]).abs().rank().to_numpy())
        else:
            weights = frequencies(variables["tables"], [name])[1]
            ranks.append(-weights[level_codes(values, variables["levels"][name])])
    return int(np.lexsort(ranks)[0])


def _design(
    fit: Fit, k: int, linked: Linked, frame: pd.DataFrame, base: int
) -> tuple[Array, Array]:
    """The columns of the linked terms, and the offsets that read nothing but their variables."""
    layout, recipe, aliasing = fit.layout, fit.layout.recipes[k], fit.layout.parts[k].aliasing
    offsets = [code for code in recipe.offsets if {*recipe.reads(code)} <= {*frame}]
    built = recipe.build(frame, None, recipe.expressions.keys() - {*linked.codes, *offsets})
    whole = dense(built.matrix)
    kept = whole if aliasing is None else whole[:, aliasing.kept]
    # What matters is whether a row's ratio to the reference can be estimated.
    design = dense(only_estimable(aliasing, whole - whole[base])) + kept[base]
    design[:, np.delete(np.arange(design.shape[1]), np.array(linked.columns, dtype=int))] = 0.0
    extras = {
        a: frame[n].to_numpy(dtype=float) for a, n in extra_names(layout).items() if n in frame
    }
    offset = total_offset(layout.family, k, extras.get, built.offset)
    return design, np.zeros(len(frame)) if offset is None else offset
