"""Random terms, as learned from the training rows and applied to any others."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._messages import listing
from ..._numerics.algebra.operations import dense
from ..._numerics.algebra.rank import aliased_columns
from ..._numerics.mixed.effects import RandomDesign
from ..._typing import Array
from ..limits import MOST_EFFECTS
from .bars import RandomCall
from .coding import Coding, learn_coding
from .factors import Categories, Value


@dataclass(frozen=True)
class RandomTerm:
    """All effects that vary by one group in one predictor.

    A level is a row of `cells`, which holds positions in each of `factor_levels`.
    """

    label: str
    group: tuple[str, ...]
    factor_levels: list[list[Hashable]]
    cells: Array
    codings: list[Coding]
    blocks: Array

    @property
    def names(self) -> list[str]:
        return [name for coding in self.codings for name in coding.names]

    @property
    def factors(self) -> set[str]:
        terms = [term for coding in self.codings for term in coding.terms]
        return set(self.group).union(*(term.factors for term in terms))

    @property
    def index(self) -> pd.Index:
        """The levels, as the data has them."""
        columns = [
            pd.Index(levels, tupleize_cols=False)[at]
            for levels, at in zip(self.factor_levels, self.cells.T, strict=True)
        ]
        if len(columns) == 1:
            return columns[0].rename(self.label)
        return pd.MultiIndex.from_arrays(columns, names=[code[1:-1] for code in self.group])

    def without_effects(self, n_rows: int) -> RandomDesign:
        """A design to which the effects add nothing."""
        values = np.zeros((n_rows, len(self.blocks)))
        return RandomDesign(self.label, np.zeros(n_rows, int), len(self.cells), values, self.blocks)

    def design(self, values: Mapping[str, Value], n_rows: int) -> RandomDesign:
        """Levels that the fit has not seen get the codes past its own."""
        factors = [value for code in self.group if isinstance(value := values[code], Categories)]
        own = [v.recode(levels)[0] for v, levels in zip(factors, self.factor_levels, strict=True)]
        sizes = [len(levels) + 1 for levels in self.factor_levels]
        known = pd.Index(np.ravel_multi_index(tuple(self.cells.T), sizes))
        codes = known.get_indexer(np.ravel_multi_index(tuple(own), sizes, mode="wrap"))
        if (unseen := codes < 0).any():
            codes[unseen] = len(known) + _cells([value[unseen] for value in factors])[1]
        columns = np.hstack([dense(coding.matrix(values, n_rows)) for coding in self.codings])
        return RandomDesign(self.label, codes, len(known), columns, self.blocks)


def _cells(factors: list[Categories]) -> tuple[Array, Array]:
    """The combinations of levels that occur, and each row's position among them."""
    sizes = [len(value.levels) for value in factors]
    cells = np.ravel_multi_index(tuple(v.codes for v in factors), sizes)
    if math.prod(sizes) <= len(cells):  # Counting is far quicker than sorting.
        occurs = np.bincount(cells) > 0
        keys, codes = np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[cells]
    else:
        keys, codes = np.unique(cells, return_inverse=True)
    return np.column_stack(np.unravel_index(keys, sizes)), codes


def learn_random_terms(
    calls: list[RandomCall], values: Mapping[str, Value], n_rows: int
) -> list[RandomTerm]:
    """One term for each group; its effects from different calls are independent."""
    terms = []
    for group in dict.fromkeys(call.group for call in calls):
        own = [call for call in calls if call.group == group]
        codings, sizes = [], []
        for call in own:
            used = {code: values[code] for codes in call.terms for code in codes}
            codings.append(coding := learn_coding(call.terms, used, n_rows))
            sizes += [len(coding.names)] if call.correlated else [1] * len(coding.names)
        factors = [v for code in own[0].group_codes if isinstance(v := values[code], Categories)]
        blocks = np.repeat(np.arange(len(sizes)), sizes)
        levels, cells = [value.levels for value in factors], _cells(factors)[0]
        term = RandomTerm(":".join(group), own[0].group_codes, levels, cells, codings, blocks)
        _check(term, term.design(values, n_rows))
        terms.append(term)
    return terms


def _check(term: RandomTerm, design: RandomDesign) -> None:
    start = f"The random term of {term.label!r}"
    if design.levels < 2:
        raise ValueError(f"{start} has one level only, but a variance needs several. Drop it.")
    if len(term.blocks) > MOST_EFFECTS:
        raise ValueError(
            f"{start} has {len(term.blocks)} effects for each level, but the limit is "
            f"{MOST_EFFECTS}. For a factor with many levels, write (1 | g:f)."
        )
    if dependent := aliased_columns(design.values)[0].tolist():
        raise ValueError(
            f"{start} has the effect {listing(term.names[j] for j in dependent)}, which its other "
            "effects already span. Write a separate slope as (0 + x | g)."
        )
