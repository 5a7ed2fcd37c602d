"""A model's data: its `Layout`, which holds no rows, and its `Sample`, which is the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._numerics.threads import serial_blas
from .._typing import Array
from . import checks
from .coding import Term
from .recipe import Recipe

EXTRAS = ("offset", "exposure", "offset_shape", "var_weights", "freq_weights")
SHAPE_PREFIX = "shape_"


@dataclass(frozen=True)
class Part:
    """The columns of the mean's or the shape's design.

    `recipe` builds them from a frame. Without one, `labels` are the column labels by which to
    pick them from a frame, and `constant` is their value if the design is a lone constant.
    """

    names: list[str]
    terms: list[Term]
    recipe: Recipe | None = None
    labels: list[Any] | None = None
    constant: float | None = None
    has_constant: bool = False

    @property
    def penalty(self) -> Array:
        """The diagonal penalty of each column, before smoothing parameters."""
        blocks = [] if self.recipe is None else [block.penalty for block in self.recipe.blocks]
        return np.concatenate([np.zeros(len(self.names) - sum(map(len, blocks))), *blocks])


@dataclass(frozen=True)
class Layout:
    """Names and recipes. `extras` maps each offset or weight in use to its column, if named."""

    response: str
    mean: Part
    shape: Part
    extras: dict[str, Any]
    labelled: bool
    response_code: Any = None  # the Expression that reads the response from a frame

    @property
    def names(self) -> list[str]:
        return self.mean.names + [SHAPE_PREFIX + name for name in self.shape.names]

    @property
    def terms(self) -> dict[str, range]:
        """Each term of both parts, with its positions among all coefficients."""
        start = len(self.mean.names)
        terms = {term.name: term.columns for term in self.mean.terms}
        for term in self.shape.terms:
            terms[SHAPE_PREFIX + term.name] = range(
                start + term.columns.start, start + term.columns.stop
            )
        return terms

    @property
    def smooths(self) -> dict[str, range]:
        """Each smooth term of both parts, with its positions among all coefficients."""
        smooths, stop = {}, 0
        for prefix, part in (("", self.mean), (SHAPE_PREFIX, self.shape)):
            blocks = [] if part.recipe is None else part.recipe.blocks
            stop += len(part.names) - sum(len(block.penalty) for block in blocks)
            for block in blocks:
                smooths[prefix + block.label] = range(stop, stop + len(block.penalty))
                stop += len(block.penalty)
        return smooths


@dataclass(frozen=True)
class Sample:
    """The fitted rows. `positions` places them in the caller's data, labelled `source_index`."""

    y: Array
    exog: Array
    exog_shape: Array
    extras: dict[str, Array]
    source_index: pd.Index
    positions: Array | None = None
    source: pd.DataFrame | None = None
    factors: tuple[Array | None, Array | None] = (None, None)

    @property
    def index(self) -> pd.Index:
        return self.source_index if self.positions is None else self.source_index[self.positions]

    @property
    def frame(self) -> pd.DataFrame | None:
        """The fitted rows of the caller's frame."""
        if self.source is None or self.positions is None:
            return self.source
        return self.source.iloc[self.positions]

    @property
    def counted(self) -> Any:
        """An index of the rows whose frequency weight is not zero."""
        weights = self.extras.get("freq_weights")
        return slice(None) if weights is None or weights.all() else np.flatnonzero(weights)


@serial_blas
def validated(layout: Layout, sample: Sample) -> tuple[Layout, Sample]:
    """Check every value, and record what the checks learn about the designs."""
    index, rows = sample.index, sample.counted
    checks.check_response(sample.y, layout.response, index)
    for name, values in sample.extras.items():
        checks.check_extra(values, name, index)
    checks.check_names(layout.names)
    free = [part.penalty == 0 for part in (layout.mean, layout.shape)]
    nobs = sample.extras["freq_weights"].sum() if "freq_weights" in sample.extras else len(index)
    checks.check_row_count(nobs, sum(mask.sum() for mask in free))

    parts, factors = [], []
    designs = zip(("mean", "shape"), (sample.exog, sample.exog_shape), free, strict=True)
    for name, matrix, mask in designs:
        part = getattr(layout, name)
        if not part.names:
            raise ValueError(f"The {name} design has no columns. Give it an intercept or a term.")
        matrix = matrix[rows] if mask.all() else matrix[:, mask][rows]
        names = [column for column, keep in zip(part.names, mask, strict=True) if keep]
        factor = checks.check_design(matrix, names, name, index[rows])
        factors.append(factor if mask.all() else None)
        has_constant = checks.spans_constant(matrix)
        constant = float(matrix[0, 0]) if has_constant and len(part.names) == 1 else None
        parts.append(replace(part, has_constant=has_constant, constant=constant))
    layout = replace(layout, mean=parts[0], shape=parts[1])
    return layout, replace(sample, factors=(factors[0], factors[1]))
