"""The fitted rows of a model."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from .._families.interface import Family
from .._numerics.likelihood import MEAN
from .._numerics.limits import Limits
from .._numerics.rows import Rows
from .._typing import Array
from .borrowed import Borrowed
from .design import Design


@dataclass(frozen=True)
class Sample:
    """`positions` places the fitted rows in the caller's data, which is labelled `source_index`."""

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

    @property
    def evaluated(self) -> tuple[pd.DataFrame, Array | None]:
        """The frame that the formulas saw, and the positions of the fitted rows in it."""
        assert self.source is not None
        if self.selected is None or self.positions is None:
            return self.source, self.positions
        fitted = np.flatnonzero(np.isin(self.selected, self.positions))
        return self.source.iloc[self.selected], fitted

    @property
    def counts(self) -> Array:
        """How many observations each row stands for."""
        weights = self.extras.get("freq_weights")
        return np.ones(len(self.y)) if weights is None else weights

    @property
    def counted(self) -> Array | slice:
        """An index of the rows whose frequency weight is not zero."""
        weights = self.extras.get("freq_weights")
        return slice(None) if weights is None or weights.all() else np.flatnonzero(weights)

    @property
    def rows(self) -> Rows:
        """Every row, as the solvers meet it."""
        own = enumerate(design.offset for design in self.designs)
        offsets = tuple(total_offset(self.family, k, self.extras.get, offset) for k, offset in own)
        weights = self.extras.get("var_weights"), self.extras.get("freq_weights")
        matrices = tuple(design.matrix for design in self.designs)
        return Rows(self.y, matrices, offsets, *weights, self.limits)

    @property
    def limits(self) -> Limits | None:
        return Limits.of(self.y, self.extras)

    def informative(self, part: int) -> Array | slice:
        """An index of the rows that count, and bear on a predictor."""
        own = self.family.informative(self.y, part)
        return self.counted if isinstance(own, slice) else np.flatnonzero(own & (self.counts > 0))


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
