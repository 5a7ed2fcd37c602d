"""The spread between groups, be they written with a bar or as ``s(g, bs="re")``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._design.new_rows import NewRows
from ..._numerics.algebra.factorizations import symmetric_root
from ..._numerics.mixed.effects import RandomDesign
from ..._numerics.mixed.precision import sums_by_level
from ..._typing import Array


class Spread(NamedTuple):
    """The covariance Σ of a term's effects, and along its last axis a root of Σ's uncertainty."""

    cov: Array
    cov_root: Array


class NewGroups:
    """The effects that one predictor lacks on some rows, because their levels are new."""

    def __init__(self, spreads: Mapping[str, Spread], rows: NewRows, part: int) -> None:
        self._rows = rows
        # Each term, with zeros in the rows of known levels.
        self._terms = {
            name: (
                spreads[name],
                design,
                np.where(is_new[:, None], np.nan_to_num(design.values), 0),
            )
            for name, design in (rows.groups(part) if spreads else {}).items()
            if (is_new := design.codes >= design.levels).any()
        }
        # A marginal mean averages z′Σz over its grid, which adds tr(Σ·Cov z) to that of the mean z.
        self._within = [
            (name, spread, np.nan_to_num(within))
            for name, (spread, _, _) in self._terms.items()
            if (within := rows.slope_covariances(name)) is not None
        ]
        for name, (spread, _, _) in self._terms.items():
            if np.isinf(spread.cov).any():
                raise ValueError(
                    f"{name} has sp=0, so its effects follow no law, and nothing is known of a new "
                    "level. Let the fit choose sp."
                )

    def __bool__(self) -> bool:
        return bool(self._terms)

    def variance(self, term: str | None = None) -> Array:
        """z′Σz in each row, of one term or of all."""
        total = np.zeros(len(self._rows.index))
        for name, (spread, _, z) in self._terms.items():
            if term in (None, name):
                total += np.einsum("ij,ij->i", z @ spread.cov, z)
        for name, spread, within in self._within:
            if term in (None, name):
                total += np.einsum("iab,ab->i", within, spread.cov)
        return total

    def variance_root(self, block: slice) -> Array | float:
        """A root of the uncertainty of `variance`, with a row for each in the block."""
        roots = (
            np.einsum("ia,ib,abk->ik", z[block], z[block], spread.cov_root, optimize=True)
            for spread, _, z in self._terms.values()
        )
        added = (np.tensordot(within[block], s.cov_root, 2) for _, s, within in self._within)
        return sum(roots, 0.0) + sum(added, 0.0)

    def gradient(self, weights: Array) -> Array | float:
        """The weighted sum of the rows of `variance_root`."""
        sums = (
            np.einsum("ab,abk->k", z.T * weights @ z, spread.cov_root)
            for spread, _, z in self._terms.values()
        )
        added = (np.tensordot(np.tensordot(weights, c, 1), s.cov_root) for _, s, c in self._within)
        return sum(sums, 0.0) + sum(added, 0.0)

    def variance_of_sum(self, weights: Array) -> float:
        """That of a weighted sum over the rows, of which those of one level share their effects."""
        total = 0.0
        for spread, design, z in self._terms.values():
            sums = sums_by_level(design.codes, weights * z.T)
            total += float(np.sum(sums @ spread.cov * sums))
        return total

    def draw(self, rng: np.random.Generator, count: int) -> Array | float:
        """`count` draws of what the effects add. Each level draws once for all its rows."""
        added: Array | float = 0.0
        for name, (spread, design, z) in self._terms.items():
            levels = self._levels(name, design)
            scores = rng.standard_normal((count, levels.max() + 1, len(spread.cov)))
            added = added + np.sum((scores @ symmetric_root(spread.cov).T)[:, levels] * z, axis=2)
        return added

    def _levels(self, name: str, design: RandomDesign) -> Array:
        if self._rows.random_effects == "new":
            return self._rows.levels_as_given(name)
        return np.maximum(design.codes + 1 - design.levels, 0)
