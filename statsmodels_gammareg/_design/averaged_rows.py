"""Rows whose designs are averages over a grid, so that their linear predictors are too."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._messages import listing
from .._numerics.algebra.operations import sparse_product
from .._numerics.likelihood import SHAPE
from .._numerics.mixed.effects import RandomDesign
from .._typing import Array
from .design import Design
from .formula.recipe import Recipe
from .layout import Layout
from .new_rows import NewRows
from .sample import total_offset


class Subgrid(NamedTuple):
    """Values of a few variables, and the weight that each averaged row gives to each."""

    frame: pd.DataFrame
    weights: sparse.csr_array

    def of_groups(self, term: RandomDesign) -> RandomDesign:
        """An averaged row is in one group, and only what its effects multiply varies."""
        first = self.weights.indices[self.weights.indptr[:-1]]
        return replace(term, codes=term.codes[first], values=self.weights @ term.values)

    def covariances(self, values: Array) -> Array:
        """The covariance of some columns within each averaged row, as rows × columns × columns."""
        means = self.weights @ values
        squares = np.stack([self.weights @ (values * own[:, None]) for own in values.T], axis=1)
        return squares - means[:, :, None] * means[:, None, :]


def extra_names(layout: Layout) -> dict[str, Hashable]:
    """The name of each offset, exposure or variance weight: its column's, or its argument's."""
    taken = {name for recipe in layout.recipes for name in recipe.variables}
    return {
        argument: label or (f"{argument}=" if argument in taken else argument)
        for argument, label in layout.extras_of_the_law.items()
    }


def terms_with_columns(recipe: Recipe) -> Iterator[tuple[Collection[str], range]]:
    """The factors of each term, and its columns before any were dropped."""
    yield from ((term.factors, term.columns) for term in recipe.coding.terms)
    stop = len(recipe.coding.names)
    for block in recipe.blocks:
        yield block.factors, range(stop, stop := stop + block.width)


def _gaps(design: Design) -> Array:
    """Zero for each row, or NaN if it lacks a value."""
    return design.matrix @ np.zeros(design.matrix.shape[1])


class AveragedRows(NewRows):
    """A row for each of `cells`. Each predictor's `subgrids` give the part that variables span.

    A predictor is a sum of terms, and each is averaged over the few variables that it reads. So the
    whole grid is never built. An average that depends on a dropped column is NaN.
    """

    def __init__(
        self,
        layout: Layout,
        cells: pd.DataFrame,
        subgrids: Sequence[Callable[[Sequence[Hashable]], Subgrid]],
        exclude: frozenset[str],
        random_effects: str,
    ) -> None:
        super().__init__(layout, None, [cells], exclude=exclude, random_effects=random_effects)
        self._subgrids = subgrids
        self._slope_covariances: dict[str, Array] = {}

    def slope_covariances(self, name: str) -> Array | None:
        return self._slope_covariances.get(name)

    def _of_term(self, k: int, factors: Collection[str]) -> tuple[Design, Subgrid]:
        """The design on the subgrid of some factors. The other factors are not read."""
        recipe = self.layout.recipes[k]
        read = set(factors) - self._unused(k, recipe)
        grid = self._subgrids[k](recipe.variables_of(read))
        design = recipe.build(grid.frame, None, recipe.expressions.keys() - read)
        if np.isnan(_gaps(design)).all():
            raise ValueError(
                f"{listing(sorted(read))} is undefined there. Give other values in at=."
            )
        return design, grid

    def _new(self, k: int) -> Design:
        recipe, aliasing = self.layout.recipes[k], self.layout.parts[k].aliasing
        pieces, lost = [np.empty((len(self.index), 0))], np.zeros(len(self.index))
        for factors, columns in terms_with_columns(recipe):
            design, grid = self._of_term(k, factors)
            pieces.append(sparse_product(grid.weights, design.matrix[:, columns]))
            lost += grid.weights @ _gaps(design)
        matrix = np.hstack(pieces) + lost[:, None]
        if aliasing is not None:
            matrix = np.where(aliasing.estimable(matrix)[:, None], matrix[:, aliasing.kept], np.nan)
        return replace(self._groups_of(k), matrix=matrix, offset=self._offset(k))

    def _groups_of(self, k: int) -> Design:
        """A design that has only the random terms, and the levels of smooths like them."""
        bars: list[RandomDesign] = []
        smooths: list[RandomDesign] = []
        for name, term in self.layout.groups.items():
            if term.part == k:
                design, grid = self._of_term(k, {*term.group, *term.slopes})
                is_bar = name in self.layout.random
                own, given = (bars, design.random) if is_bar else (smooths, design.smooth_groups)
                on_the_grid = given[len(own)]
                own.append(grid.of_groups(on_the_grid))
                if len(grid.frame) > 1 and term.slopes:
                    self._slope_covariances[name] = grid.covariances(on_the_grid.values)
        return Design(np.empty(0), random=tuple(bars), smooth_groups=tuple(smooths))

    def _offset(self, k: int) -> Array:
        """All offsets: the formula's, the argument and the exposure."""
        total = np.zeros(len(self.index))
        for code in self.layout.recipes[k].offsets:
            design, grid = self._of_term(k, [code])
            total += grid.weights @ design.offset
        for argument, name in extra_names(self.layout).items():
            grid = self._subgrids[k]([name])
            only = {argument: grid.frame[name].to_numpy(dtype=float)}
            if (offset := total_offset(self.layout.family, k, only.get, None)) is not None:
                total += grid.weights @ offset
        return total

    def _read(self, name: str) -> Array | None:
        if name != "var_weights" or name not in self.layout.extras:
            return None
        grid = self._subgrids[SHAPE]([label := extra_names(self.layout)[name]])
        return grid.weights @ grid.frame[label].to_numpy(dtype=float)
