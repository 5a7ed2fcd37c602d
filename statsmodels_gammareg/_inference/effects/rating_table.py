"""A whole tariff: a base rate, and for each part of a row the factor that multiplies it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..._fit.outlasting.tariff_cells import (
    Cells,
    doubts_of_numbers,
    level_weights,
    linked_terms,
    tariff,
)
from ..._fit.record import Fit
from ..._messages import UnavailableError, check_alpha, check_choice, listing, warn
from ..._numerics.algebra.operations import dense
from ..._typing import Array
from .at_points import blocks_at_points, free_offsets
from .relativities import (
    Block,
    Rated,
    against_base,
    as_table,
    cell_labels,
    exponentiated,
    multiplied_predictor,
    position,
    ratios,
    without_intervals,
)


def rating_table(
    fit: Fit, which: str, alpha: float, reference: Mapping[str, object], at: Mapping[Hashable, Any]
) -> pd.DataFrame:
    """The base is the prediction at every reference, for the median group and one exposure."""
    check_alpha(alpha)
    k = multiplied_predictor(fit, which)
    at_points, tabled = blocks_at_points(fit, k, at, reference)
    found = tariff(fit, k)
    cells = {n: own for n, own in found["cells"].items() if not tabled & {n, *own["factors"]}}
    blocks = {name: _block(fit, k, own, reference.get(name)) for name, own in cells.items()}
    blocks |= at_points
    for name in reference:
        with_base = [name for name, block in blocks.items() if block.base is not None]
        check_choice("In reference, the variable", name, with_base)
    for doubt in set(found["doubts"]) - set(doubts_of_numbers(fit.layout, k)):
        warn(doubt)
    constant = sum(own.get("constant", 0.0) for own in cells.values())
    rated = {"base": _base(fit, k, blocks.values(), constant, alpha)}
    for name, block in blocks.items():
        rated[_unique(name, rated)] = against_base(fit, k, block, alpha)
    for name, levels in _credibility(fit, k, alpha):
        rated[_unique(name, rated, "random")] = levels
    left_out = [c for c in free_offsets(fit, k, linked_terms(fit.layout, k)) if c not in tabled]
    note = (
        f"The table leaves out {listing(left_out)}. Multiply by its exponential, or table it at "
        "values that you give in at=."
    )
    return as_table(rated, [note] if left_out else [])


def _block(fit: Fit, k: int, cells: Cells, reference: object) -> Block:
    """A factor is against its largest level. A number has no reference, nor has s(g, bs="re")."""
    labels, base = cell_labels(fit, k, cells), None
    if not set(cells["factors"]) <= fit.layout.recipes[k].open_levels:
        base = position(labels, reference, int(cells["weights"].argmax()))
    return Block(labels, cells["design"], cells["offset"], cells["weights"], base)


def _unique(name: str, taken: Mapping[str, Rated], kind: str = "variable") -> str:
    return f"{name} ({kind})" if name in taken else name


def _base(fit: Fit, k: int, blocks: Iterable[Block], offset: float, alpha: float) -> Rated:
    design, weight = np.zeros((1, len(fit.layout.parts[k].names))), np.nan
    for term in fit.layout.parts[k].terms:
        design[:, term.columns] = not term.factors
    for block in blocks:
        if block.base is not None:
            design += dense(block.design[[block.base]])
            offset += block.offset[block.base]
    with suppress(UnavailableError):  # An earlier release saved it without rows or weights.
        weight = level_weights(fit, k)[0].item()
    rate = ratios(fit, k, design, np.zeros(design.shape[1]), alpha) * np.exp(offset)
    return Rated([""], np.c_[rate, weight])


def _credibility(fit: Fit, k: int, alpha: float) -> Iterator[tuple[str, Rated]]:
    """The factor of each level of a random term. That of a slope is for one unit."""
    terms = [(j, own) for j, (part, own) in enumerate(fit.layout.random.values()) if part == k]
    weights = [np.full(len(term.cells), np.nan) for _, term in terms]
    with suppress(UnavailableError):
        weights = level_weights(fit, k)[1:]
    for (j, term), own in zip(terms, weights, strict=True):
        levels = term.index.tolist()
        labels = [":".join(map(str, v)) for v in levels] if len(term.group) > 1 else levels
        for column, effect in enumerate(term.names):
            name = term.label if effect == "Intercept" else f"{effect} | {term.label}"
            factors = _factors(fit, j, column, alpha)
            if fit.random is not None and not fit.random.terms[j].cov[column, column]:
                factors = without_intervals(factors, repr(name))
            yield name, Rated(labels, np.c_[factors, own])


def _factors(fit: Fit, term: int, column: int, alpha: float) -> Array:
    def variances(of: Fit) -> Array:
        assert of.random is not None
        return of.random.standard_errors[term][:, column] ** 2

    assert fit.random is not None
    return exponentiated(fit, fit.random.terms[term].effects[:, column], variances, alpha)
