"""Aliased columns: which are dropped from a design, and which predictions remain estimable."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._messages import listing, warn
from .._numerics.algebra.operations import Matrix, column_lengths, generic, with_nan
from .._numerics.algebra.rank import aliased_columns, independent_columns
from .._typing import Array
from .formula.coding import Coding, Term
from .formula.factors import Categories, Value
from .sample import Design


@dataclass(frozen=True)
class Aliasing:
    """The aliased columns of a design. In the fitted rows, `dropped` = `kept` · `shares`.

    `names` and `terms` describe the design before any column was dropped. `sizes` holds the root
    mean square of each dropped column, or infinity if the user left the column out.
    """

    names: list[str]
    terms: list[Term]
    kept: Array
    dropped: Array
    shares: sparse.csc_array
    sizes: Array

    @property
    def unwanted(self) -> Array:
        """Which of the dropped columns the user left out. They count as zero in every row."""
        return np.isinf(self.sizes)

    def as_unwanted(self) -> Aliasing:
        """The same with every dropped column counted as zero."""
        return replace(self, sizes=np.full(len(self.sizes), np.inf))

    def estimable(self, matrix: Matrix) -> Array:
        """Which rows of a full design have a prediction that is free of the dropped columns."""
        # A row is estimable if it is orthogonal to the null space. A random null vector tests that.
        mix = generic(len(self.dropped)) / np.where(self.sizes > 0, self.sizes, 1.0)
        null, size = np.zeros((2, len(self.names)))
        null[self.dropped], null[self.kept] = mix, -self.shares @ mix
        size[self.dropped], size[self.kept] = mix, abs(self.shares) @ mix
        # The null vector is scaled so that the fitted rows' own entries have a size of one.
        fitted = 1.0 if self.sizes[~self.unwanted].any() else 0.0
        return ~(np.abs(matrix @ null) > 1e-7 * (abs(matrix) @ size + fitted))

    def without_dropped(self, design: Design) -> Design:
        """Reduce a full design to the kept columns, and mark the rows that are not estimable."""
        lost, matrix = ~self.estimable(design.matrix), design.matrix[:, self.kept]
        return replace(design, matrix=matrix, inestimable=lost if lost.any() else None)

    def spanning(self, columns: Array) -> tuple[Array, Array]:
        """A basis for some columns of the full design: kept columns, and combinations of them."""
        inside = np.isin(self.kept, columns)
        mixed = np.isin(self.dropped, columns) & (np.diff(self.shares.indptr) > 0)
        shares = self.shares[:, np.flatnonzero(mixed)].toarray()
        shares[inside] = 0.0
        independent = independent_columns(shares) if shares.any() else []
        return np.flatnonzero(inside), shares[:, independent]

    @property
    def kept_terms(self) -> list[Term]:
        return among(self.terms, self.kept)

    def dependencies(self, term: str) -> list[int]:
        """The dropped columns that belong to a term, or that depend on its columns."""
        own = [j for t in self.terms if t.name == term for j in t.columns]
        sources, targets = self.shares.nonzero()
        taken_over = self.dropped[targets[np.isin(self.kept[sources], own)]]
        return np.union1d(np.intersect1d(self.dropped, own), taken_over).tolist()

    def causes(self, which: Array) -> str:
        """Why the dropped columns that the mask `which` selects have no estimate."""
        causes = []
        for j in np.flatnonzero(which)[:5]:
            partners = [self.names[i] for i in self.kept[self.shares[:, [j]].nonzero()[0]]]
            combination = f"a linear combination of {listing(partners)}"
            why = combination if partners else "zero in every row"
            causes.append(f"{self.names[self.dropped[j]]!r} is {why}")
        return "; ".join(causes)


def among(terms: list[Term], kept: Array) -> list[Term]:
    """The terms that have columns among the `kept` ones, with their positions there."""
    places = [range(*np.searchsorted(kept, [t.columns.start, t.columns.stop])) for t in terms]
    return [Term(t.name, at, t.factors) for t, at in zip(terms, places, strict=True) if at]


def find_aliasing(
    matrix: Matrix, columns: Array, names: list[str], terms: list[Term]
) -> Aliasing | None:
    """As in R, drop a column if those before it span it. `matrix` has the unpenalised `columns`."""
    aliased, shares = aliased_columns(matrix)
    if not len(aliased):
        return None
    kept = np.delete(np.arange(len(names)), columns[aliased])
    rows = np.flatnonzero(np.isin(kept, columns))[shares.indices]
    placed = sparse.csc_array((shares.data, rows, shares.indptr), (len(kept), len(aliased)))
    sizes = column_lengths(matrix[:, aliased]) / np.sqrt(len(matrix))
    return Aliasing(names, terms, kept, columns[aliased], placed, sizes)


def aliased_by_empty_cells(
    aliasing: Aliasing, coding: Coding, values: Mapping[str, Value], rows: Array
) -> Array:
    """Which dropped columns are aliased by the factors alone, whatever the numeric covariates.

    In an interaction, a column of zeros and ones counts as a factor.
    """
    rng, lost = np.random.default_rng(0), np.zeros(len(aliasing.dropped), dtype=bool)
    crossed = [j for term in coding.terms if len(term.factors) > 1 for j in term.columns]
    for with_dummies in (False, True):
        other = {
            code: value
            if isinstance(value, Categories) or (with_dummies and np.isin(value, (0, 1)).all())
            else rng.uniform(1, 2, value.shape)
            for code, value in values.items()
        }
        found = np.isin(aliasing.dropped, aliased_columns(coding.matrix(other, len(rows))[rows])[0])
        lost |= found & np.isin(aliasing.dropped, crossed) if with_dummies else found
        if lost.all():
            break
    return lost


def only_estimable(aliasing: Aliasing | None, matrix: Matrix) -> Matrix:
    """The kept columns of a whole design, with NaN in rows that have no estimate."""
    if aliasing is None:
        return matrix
    kept = matrix[:, aliasing.kept]
    lost = ~aliasing.estimable(matrix)
    if lost.any():
        warn_inestimable(int(lost.sum()))
        kept = with_nan(kept, lost)
    return kept


def warn_inestimable(count: int) -> None:
    warn(
        f"{count} rows give NaN, because they depend on a coefficient that was dropped: the fitted "
        "data has no such combination of levels or values."
    )
