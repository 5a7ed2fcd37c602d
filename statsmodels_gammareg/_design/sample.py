"""The fitted rows of a model: responses, designs, offsets, weights and limits."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
import pandas as pd

from .._caching import cached_property
from .._families.interface import Family
from .._numerics.algebra.operations import Matrix, generic
from .._numerics.likelihood import MEAN
from .._numerics.limits import Limits
from .._numerics.mixed.effects import RandomDesign
from .._numerics.resources import BLOCK_ROWS, sum_blocks
from .._numerics.rows import Rows
from .._typing import Array


@dataclass(frozen=True)
class Design:
    """One predictor's design matrix on some rows, with its offset and random-effects terms."""

    matrix: Matrix
    offset: Array | None = None  # the sum of the formula's offset() terms
    factor: Array | None = None  # of a QR decomposition, if the matrix is ill conditioned
    inestimable: Array | None = None  # a mask, true only for rows of weight zero
    random: tuple[RandomDesign, ...] = ()
    # For new rows: the levels of each s(g, bs="re"), since the matrix has no column for a new
    # level.
    smooth_groups: tuple[RandomDesign, ...] = ()


_LARGEST_COPY = 2**24  # Arrays up to this many bytes are copied, which takes a few milliseconds.


@cache
def _row_weights() -> Array:
    return generic(BLOCK_ROWS)


def _checksum(array: Array) -> Array:
    """Weighted column sums, which also change if rows are reordered."""

    def block_sums(block: slice) -> tuple[Array]:
        weights = _row_weights()[: block.stop - block.start]
        return (weights @ array[block] * (1 + block.start / len(array)),)

    return sum_blocks(len(array), block_sums)[0]


class Borrowed:
    """The caller's arrays that are too large to copy, with checksums that detect a change."""

    def __init__(self) -> None:
        self._arrays: dict[str, tuple[Array, Array]] = {}

    def secure(self, name: str, array: Array) -> Array:
        """Return a copy of a small array. Return a large one as it is, and record its checksum."""
        if not isinstance(array, np.ndarray):  # A sparse matrix has been recoded.
            return array
        if array.nbytes <= _LARGEST_COPY:
            return array.copy(order="K")
        self._arrays[name] = array, _checksum(array)
        return array

    def check(self) -> None:
        """Refuse to go on if the caller has changed an array."""
        for name, (array, checksum) in self._arrays.items():
            if not np.array_equal(_checksum(array), checksum, equal_nan=True):
                raise ValueError(
                    f"{name} has been changed since the model was made. An array this large is "
                    f"used in place: pass {name}.copy(), or make the model again."
                )


@dataclass(frozen=True)
class Sample:
    """The fitted rows. `positions` locates them in the caller's data, indexed by `source_index`."""

    family: Family
    y: Array
    designs: tuple[Design, ...]
    extras: dict[str, Array]
    source_index: pd.Index
    positions: Array | None = None
    source: pd.DataFrame | None = None
    selected: Array | None = None  # the positions of the subset, on which formulas were evaluated
    borrowed: Borrowed | None = None

    @property
    def index(self) -> pd.Index:
        return self.source_index if self.positions is None else self.source_index[self.positions]

    @property
    def frame(self) -> pd.DataFrame:
        """The fitted rows of the caller's frame."""
        if self.source is None:
            raise ValueError("This needs a model that was made from a formula.")
        return self.source if self.positions is None else self.source.iloc[self.positions]

    def column(self, name: Hashable) -> pd.Series:
        """One column of `frame`, without copying the rows of the others."""
        assert self.source is not None
        values = self.source[name]
        return values if self.positions is None else values.iloc[self.positions]

    @property
    def evaluated(self) -> tuple[pd.DataFrame, Array | None]:
        """The frame that the formulas saw, and the positions of the fitted rows in it."""
        assert self.source is not None
        if self.selected is None or self.positions is None:
            return self.source, self.positions
        fitted = np.flatnonzero(np.isin(self.selected, self.positions))
        return self.source.iloc[self.selected], fitted

    @cached_property
    def case_weights(self) -> Array | None:
        """The frequency weights, or the sampling weights after scaling; None without either."""
        return case_weights(self.extras)

    @property
    def counts(self) -> Array:
        """How many observations each row stands for."""
        return np.ones(len(self.y)) if self.case_weights is None else self.case_weights

    @property
    def total_count(self) -> float:
        """The sum of the `counts`, which for sampling weights is a whole number."""
        total = float(self.counts.sum())
        return float(round(total)) if "sampling_weights" in self.extras else total

    @property
    def counted(self) -> Array | slice:
        """An index of the rows whose frequency or sampling weight is not zero."""
        weights = self.case_weights
        return slice(None) if weights is None or weights.all() else np.flatnonzero(weights)

    @property
    def rows(self) -> Rows:
        """All rows, in the form that solvers use."""
        own = enumerate(design.offset for design in self.designs)
        offsets = tuple(total_offset(self.family, k, self.extras.get, offset) for k, offset in own)
        weights = self.extras.get("var_weights"), self.case_weights
        matrices = tuple(design.matrix for design in self.designs)
        return Rows(
            self.y, matrices, offsets, *weights, self.limits, "sampling_weights" in self.extras
        )

    @property
    def limits(self) -> Limits | None:
        return Limits.of(self.y, self.extras)

    def informative(self, part: int) -> Array | slice:
        """An index of the rows with positive weight that carry information on a predictor."""
        own = self.family.informative(self.y, part)
        return self.counted if isinstance(own, slice) else np.flatnonzero(own & (self.counts > 0))


def case_weights(extras: Mapping[str, Array]) -> Array | None:
    """The weights that multiply each row's log-likelihood, and its share in any average."""
    weights = extras.get("sampling_weights")
    return extras.get("freq_weights") if weights is None else unit_mean(weights)


def unit_mean(weights: Array) -> Array:
    """Sampling weights, scaled to sum to the number of rows that have a positive one.

    Penalties and degrees of freedom then do not depend on the unit of the weights.
    """
    positive = weights[weights > 0]
    return weights / positive.mean() if len(positive) else weights


def total_offset(
    family: Family,
    part: int,
    extra: Callable[[str], Array | None],
    own: Array | None,
    exposure: bool = True,
) -> Array | None:
    """A predictor's offsets added up: the argument, the formula's `own`, and the log exposure."""
    scale = extra("exposure") if part == MEAN and exposure else None
    terms = extra(family.argument("offset", part)), own, None if scale is None else np.log(scale)
    given = [values for values in terms if values is not None]
    return reduce(operator.add, given) if given else None
