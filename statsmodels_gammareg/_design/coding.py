"""Which columns the terms of a formula become. patsy chooses them; we keep plain data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import patsy

from .._typing import Array
from .factors import Categories, Value


@dataclass(frozen=True)
class Term:
    """A term's name, its columns in the design, and the code of its factors."""

    name: str
    columns: range
    factors: frozenset[str]


@dataclass(frozen=True)
class Coding:
    """Each product lists factors, with a contrast matrix for the categorical ones."""

    names: list[str]
    terms: list[Term]
    products: list[dict[str, Array | None]]

    def fill(self, values: Mapping[str, Value], out: Array) -> None:
        """Write the columns into the left of `out`."""
        position = 0
        for product in self.products:
            columns = [_Columns(values[code], contrast) for code, contrast in product.items()]
            # As in patsy and R, the first factor of an interaction varies fastest.
            for choice in np.ndindex(*(factor.count for factor in reversed(columns))):
                out[:, position] = 1.0
                for factor, index in zip(reversed(columns), choice, strict=True):
                    out[:, position] *= factor[index]
                position += 1


class _Columns:
    """A factor's columns, made one at a time to spare memory."""

    def __init__(self, value: Value, contrast: Array | None) -> None:
        self.codes = value.codes if isinstance(value, Categories) else None
        table = contrast if isinstance(value, Categories) else value
        assert table is not None
        self.table = table[:, None] if table.ndim == 1 else table
        self.count = self.table.shape[1]

    def __getitem__(self, index: int) -> Array:
        values = self.table[:, index]
        return values if self.codes is None else values.take(self.codes)


def learn_coding(terms: list[tuple[str, ...]], values: Mapping[str, Value]) -> Coding:
    """Ask patsy for names and contrasts, showing it the levels but no rows."""
    stand_ins = {code: _stand_in(values[code]) for term in terms for code in term}
    termlist = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders([termlist], lambda: iter([stand_ins]), 0)
    except patsy.PatsyError as error:
        raise ValueError(f"The formula's categories could not be coded: {error}") from error
    found, products = [], []
    for term, where in info.term_slices.items():
        factors = frozenset(factor.name() for factor in term.factors)
        found.append(Term(term.name(), range(where.start, where.stop), factors))
        for subterm in info.term_codings[term]:
            contrasts = {f: coding.matrix for f, coding in subterm.contrast_matrices.items()}
            products.append({factor.name(): contrasts.get(factor) for factor in subterm.factors})
    return Coding(list(info.column_names), found, products)


def _stand_in(value: Value) -> object:
    if isinstance(value, Categories):
        levels = pd.Series(value.levels, dtype=object, name="level")
        return patsy.builtins.C(levels[:1], value.contrast, value.levels)
    return np.zeros((1, *value.shape[1:]))
