"""The names, terms and recipes of a model's predictors. A layout holds no rows."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._caching import cached_property
from .._families.interface import Family
from .._messages import as_names, check_choice
from .._numerics.limits import LIMITS
from .._typing import Array, Names
from .aliasing import Aliasing
from .formula.coding import Term
from .formula.expression import Expression
from .formula.random_terms import RandomTerm
from .formula.recipe import Recipe
from .smooths.terms import RandomEffect, Smooth


@dataclass(frozen=True)
class Part:
    """The columns of one predictor's design.

    `recipe` builds them from a frame. Without one, `labels` are the column labels by which to
    pick them from a frame, and `constant` is their value if the design is a lone constant.
    """

    names: list[str]
    terms: list[Term]
    recipe: Recipe | None = None
    labels: list[Hashable] | None = None
    constant: float | None = None
    has_constant: bool = False
    aliasing: Aliasing | None = None

    @property
    def blocks(self) -> list[Smooth]:
        """The penalised terms, whose columns come last."""
        return [] if self.recipe is None else self.recipe.blocks

    @property
    def penalised(self) -> Array:
        """Which columns a penalty reaches."""
        flags = [block.penalised for block in self.blocks]
        return np.concatenate([np.zeros(len(self.names) - sum(map(len, flags)), bool), *flags])


class Placed(NamedTuple):
    """A term of predictor `part`, with its `columns` there and its positions `at` among all."""

    part: int
    columns: range
    at: range
    factors: Collection[str]
    block: Smooth | None = None


class GroupTerm(NamedTuple):
    """Effects by level in predictor `part`, written with a bar or as ``s(g, bs="re")``."""

    part: int
    grouping: str
    group: tuple[str, ...]  # the factors that make a level
    slopes: set[str]  # those that the effects multiply


@dataclass(frozen=True)
class Layout:
    """`extras` maps each offset, weight or limit in use to its column, if it has one."""

    family: Family
    response: str
    parts: tuple[Part, ...]
    extras: dict[str, str | None]
    labelled: bool
    response_code: Expression | None = None
    full_rank: bool = True  # False if collinear columns may have been kept

    @property
    def extras_of_the_law(self) -> dict[str, str | None]:
        """The `extras` that a row's predictions depend on."""
        others = ("freq_weights", *LIMITS)
        return {name: label for name, label in self.extras.items() if name not in others}

    @cached_property
    def names(self) -> list[str]:
        return [self.family.prefix(k) + n for k, part in enumerate(self.parts) for n in part.names]

    @cached_property
    def slices(self) -> list[slice]:
        """Where each predictor's coefficients are."""
        ends = [0, *itertools.accumulate(len(part.names) for part in self.parts)]
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @property
    def recipes(self) -> list[Recipe]:
        """One for each predictor, or none if the model came from arrays."""
        return [part.recipe for part in self.parts if part.recipe is not None]

    @property
    def columns_read(self) -> set[Hashable]:
        """The columns of the data that any formula, offset, weight or limit reads."""
        response = [] if self.response_code is None else self.response_code.columns
        variables = (name for recipe in self.recipes for name in recipe.variables)
        return {*response, *variables, *filter(None, self.extras.values())}

    @cached_property
    def terms(self) -> dict[str, Placed]:
        """The ordinary terms of all predictors."""
        return {
            self.family.prefix(k) + term.name: self._placed(k, term.columns, term.factors)
            for k, part in enumerate(self.parts)
            for term in part.terms
        }

    @cached_property
    def smooths(self) -> dict[str, Placed]:
        """The penalised terms of all predictors."""
        smooths = {}
        for k, part in enumerate(self.parts):
            stop = len(part.names) - sum(block.width for block in part.blocks)
            for block in part.blocks:
                columns = range(stop, stop := stop + block.width)
                name = self.family.prefix(k) + block.label
                smooths[name] = self._placed(k, columns, block.factors, block)
        return smooths

    @cached_property
    def with_columns(self) -> dict[str, Placed]:
        """The terms that have columns in a design: the ordinary and the penalised."""
        return self.terms | self.smooths

    def terms_of(self, part: int) -> dict[str, Placed]:
        """Those of one predictor."""
        return {name: term for name, term in self.with_columns.items() if term.part == part}

    @cached_property
    def random(self) -> dict[str, tuple[int, RandomTerm]]:
        """The random terms of all predictors, each with its predictor."""
        return {
            self.family.prefix(k) + t.label: (k, t)
            for k, recipe in enumerate(self.recipes)
            for t in recipe.random
        }

    @cached_property
    def groups(self) -> dict[str, GroupTerm]:
        """All terms with an effect for each level: the random terms, and then such smooths."""
        found = {
            name: GroupTerm(k, term.label, term.group, term.factors - set(term.group))
            for name, (k, term) in self.random.items()
        }
        for name, placed in self.smooths.items():
            if isinstance(block := placed.block, RandomEffect):
                slopes = set() if block.by is None else {block.by}
                found[name] = GroupTerm(placed.part, block.variables[0], block.variables, slopes)
        return found

    def grouping_columns(self, name: str) -> list[Hashable]:
        """The columns of the data that make the levels of one of the `groups`."""
        term = self.groups[name]
        return [column for code in term.group for column in self.recipes[term.part].reads(code)]

    @cached_property
    def penalties(self) -> dict[str, tuple[Placed, Array, float | None]]:
        """Each penalty with its term, its diagonal there, and its weight if that is fixed."""
        found = {}
        for name, placed in self.smooths.items():
            assert placed.block is not None
            diagonals = np.atleast_2d(placed.block.penalty)
            given = np.broadcast_to(np.array(placed.block.sp, dtype=object), len(diagonals))
            for j, pair in enumerate(zip(diagonals, given, strict=True), 1):
                found[name if len(diagonals) == 1 else f"{name}{j}"] = placed, *pair
        return found

    def excluded(self, names: Names) -> frozenset[str]:
        """The terms that these names mean."""
        found: set[str] = set()
        for name in as_names(names):
            if not (meant := self._named(name)):
                check_choice("The excluded term", name, [*self.terms, *self.smooths, *self.random])
            found.update(meant)
        return frozenset(found)

    def _named(self, name: str) -> list[str]:
        """A smooth with by= means all its levels, and a grouping's bare name all its effects."""
        tight = _tight(name)
        own = [key for key in (*self.terms, *self.random) if _tight(key) == tight]
        own += [s for s in self.smooths if tight in (_tight(s), _tight(s.partition("[")[0]))]
        if own and not self.random.keys() & own:
            return own
        return own + [
            key
            for key, term in self.groups.items()
            if _tight(term.grouping) == tight or self.grouping_columns(key) == [name]
        ]

    def _placed(
        self, part: int, columns: range, factors: Collection[str], block: Smooth | None = None
    ) -> Placed:
        first = self.slices[part].start
        at = range(first + columns.start, first + columns.stop)
        return Placed(part, columns, at, factors, block)


def _tight(name: str) -> str:
    return name.replace(" ", "")
