"""Support for the tools of other packages that rebuild a model, or its design, on changed data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._design.columns import to_design, to_vector
from .._design.new_rows import NewRows, sample_of
from .._design.sample import Sample, total_offset
from .._design.validation import validated
from .._families.interface import Family
from .._fit.specification import Specification
from .._messages import silenced
from .._numerics.algebra.operations import dense
from .._numerics.likelihood import MEAN
from .._typing import Array, Options, Table
from .family_choice import as_argument


class Origin(str):
    """A formula that remembers its model.

    statsmodels' tools pass one set of keywords both to a constructor and, with changed data, to
    ``from_formula``. The design must then keep the columns that the model has learned.
    """

    spec: Specification
    by_row: dict[str, Array]  # the other keywords of the model that have a value for each row


def following_rows(
    options: Options, endog: ArrayLike, exogs: Sequence[ArrayLike | None], family: Family
) -> tuple[Options, list[ArrayLike | None]]:
    """A constructor's arguments, with those that came with an `Origin` reordered like the rows."""
    origin = options.get("formula")
    if origin is not None and not isinstance(origin, Origin):
        raise TypeError("The constructor takes arrays. For a formula, use gammareg().")
    given = {**options, **dict(zip(family.arguments("exog"), exogs, strict=True))}
    given.pop("formula", None)
    if origin is not None:
        unmoved = [name for name, values in origin.by_row.items() if given.get(name) is values]
        rows = _resampled_rows(origin.spec.sample, endog, exogs[MEAN]) if unmoved else None
        if rows is not None:
            given |= {name: given[name][rows] for name in unmoved}
    return given, [given.pop(name) for name in family.arguments("exog")]


def _resampled_rows(sample: Sample, endog: ArrayLike, exog: ArrayLike | None) -> Array | None:
    """The position in `sample` of each given row; None unless they are a resample of its rows.

    Rows with the same response and covariates cannot be told apart. A resample is equally likely
    to have drawn each of them, so one is chosen at random, from a seed that the rows give.
    """
    design = sample.designs[MEAN].matrix
    if exog is None or np.shape(endog) != sample.y.shape or np.shape(exog) != design.shape:
        return None
    own, given = (
        pd.util.hash_pandas_object(pd.DataFrame(np.c_[y, dense(x)]), index=False).to_numpy()
        for y, x in ((sample.y, design), (to_vector(endog, "endog"), to_design(exog, "exog")))
    )
    if np.array_equal(own, given) or not np.isin(given, own).all():
        return None
    order = np.argsort(own)
    first, last = (np.searchsorted(own[order], given, side) for side in ("left", "right"))
    return order[np.random.default_rng(given[:100]).integers(first, last)]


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
    family = as_argument(layout.family, spec.links[MEAN])
    if family is not None:
        keywords["family"] = family
    by_row = {name: values for name, values in keywords.items() if isinstance(values, np.ndarray)}
    if layout.recipes or by_row:
        formula = layout.recipes[MEAN].formula if layout.recipes else ""
        keywords["formula"] = origin = Origin(formula)
        origin.spec, origin.by_row = spec, by_row
    return keywords


def on_other_data(origin: Origin, data: Table) -> Specification:
    """The model of `origin`, with its learned columns, on another frame."""
    layout, stored = origin.spec.layout, origin.spec.sample
    unnamed = {name: stored.extras[name] for name, label in layout.extras.items() if label is None}
    rows = NewRows(layout, None, [data], unnamed)
    sample = sample_of(rows, y=rows.response())
    try:
        with silenced():
            designs = validated(layout, sample)[1].designs
    # The data may be invalid, as with one treatment in all rows, but the tools need only the
    # design.
    except ValueError:
        return Specification.of(replace(layout, full_rank=False), sample, origin.spec.links)
    return Specification.of(layout, replace(sample, designs=designs), origin.spec.links)


class ReadDesign(np.ndarray):
    """The mean's design, with the rows that it was read from: their offsets and other designs."""

    rows: NewRows | None = None

    def __getitem__(self, which: Any) -> Any:
        chosen = super().__getitem__(which)
        if self.rows is not None and self.rows.tables and isinstance(which, slice):
            chosen.rows = NewRows(self.rows.layout, None, [self.rows.tables[MEAN].iloc[which]])
        return chosen


def read_design(spec: Specification, frame: Table) -> tuple[None, ReadDesign]:
    """What the marginaleffects package calls to get a design, which it then gives to `predict`."""
    rows = spec.new_rows(frame)
    return None, with_rows(dense(rows.design(MEAN).matrix), rows)


def with_rows(matrix: Array, rows: NewRows) -> ReadDesign:
    design = matrix.view(ReadDesign)
    design.rows = rows
    return design


def fitted_frame(sample: Sample | None) -> pd.DataFrame | None:
    """The fitted rows, without the categories that none of them has."""
    if sample is None or sample.source is None:
        return None
    frame = sample.frame.copy(deep=False)
    for j, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.CategoricalDtype):
            frame.isetitem(j, frame.iloc[:, j].cat.remove_unused_categories())
    return frame
