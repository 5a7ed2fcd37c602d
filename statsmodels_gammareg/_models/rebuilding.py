"""What other tools use to build a model, or its design, again."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._design.columns import to_vector
from .._design.new_rows import NewRows
from .._design.other_rows import sample_of
from .._design.sample import Sample, total_offset
from .._design.validation import validated
from .._fit.specification import Specification
from .._messages import silenced
from .._numerics.algebra.operations import dense
from .._numerics.likelihood import MEAN
from .._typing import Table
from .glm.family import GammaQL


class Origin(str):
    """A formula that remembers its model.

    statsmodels' tools pass one set of keywords both to a constructor and to ``from_formula``,
    the second with changed data. The columns must then stay as the model has learned them.
    """

    spec: Specification


def check_origin(formula: object) -> None:
    if formula is not None and not isinstance(formula, Origin):
        raise TypeError("The constructor takes arrays. For a formula, use gammareg().")


def init_keywords(spec: Specification) -> dict[str, Any]:
    """The keywords that, with the response and the mean's design, give the same model."""
    layout, sample = spec.layout, spec.sample
    if layout.smooths or layout.random:
        raise ValueError("Arrays cannot hold smooth or random terms. Use gammareg() on new data.")
    keywords: dict[str, Any] = dict(sample.extras)
    for k, (part, design) in enumerate(zip(layout.parts, sample.designs, strict=True)):
        keywords[layout.family.argument("link", k)] = spec.links[k]
        if design.offset is not None:
            offset = total_offset(layout.family, k, sample.extras.get, design.offset, False)
            keywords[layout.family.argument("offset", k)] = offset
        if k != MEAN and part.constant != 1:
            keywords[layout.family.argument("exog", k)] = dense(design.matrix)
    if not layout.family.has_likelihood:
        keywords["family"] = GammaQL(spec.links[MEAN], check_link=False)
    if layout.recipes:
        keywords["formula"] = origin = Origin(layout.recipes[MEAN].formula)
        origin.spec = spec
    return keywords


def on_other_data(origin: Origin, data: Table) -> Specification:
    """The model of `origin`, with its learned columns, on another frame."""
    layout, stored = origin.spec.layout, origin.spec.sample
    unnamed = {name: stored.extras[name] for name, label in layout.extras.items() if label is None}
    rows = NewRows(layout, None, [data], unnamed)
    sample = sample_of(rows, y=rows.response())
    if "freq_weights" in unnamed:
        counts = to_vector(unnamed["freq_weights"], "freq_weights", len(sample.y))
        sample.extras["freq_weights"] = counts
    try:
        with silenced():
            designs = validated(layout, sample)[1].designs
    except ValueError:  # Such as one treatment in all rows. The tools need only the design.
        return Specification.of(replace(layout, full_rank=False), sample, origin.spec.links)
    return Specification.of(layout, replace(sample, designs=designs), origin.spec.links)


class ReadDesign(np.ndarray):
    """The mean's design, with the rows that it was read from: their offsets and other designs."""

    rows: NewRows | None = None

    def __getitem__(self, which: Any) -> Any:
        chosen = super().__getitem__(which)
        if self.rows is not None and isinstance(which, slice):
            chosen.rows = NewRows(self.rows.layout, None, [self.rows.tables[MEAN].iloc[which]])
        return chosen


def read_design(spec: Specification, frame: Table) -> tuple[None, ReadDesign]:
    """What the marginaleffects package calls to get a design, which it then gives to `predict`."""
    rows = spec.new_rows(frame)
    design = dense(rows.design(MEAN).matrix).view(ReadDesign)
    design.rows = rows
    return None, design


def fitted_frame(sample: Sample | None) -> pd.DataFrame | None:
    """The fitted rows, without the categories that none of them has."""
    if sample is None or sample.source is None:
        return None
    frame = sample.frame.copy(deep=False)
    for j, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.CategoricalDtype):
            frame.isetitem(j, frame.iloc[:, j].cat.remove_unused_categories())
    return frame
