"""A sample of other rows, under the columns that a model has learned."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .._messages import warn
from .._numerics.algebra.operations import take
from .._numerics.likelihood import MEAN
from .._numerics.limits import LIMITS
from .._typing import Array
from .checks import check_extra
from .from_formula import read_extra
from .new_rows import NewRows, warn_of_absent
from .sample import Sample


def counts_of(rows: NewRows) -> Array:
    """How many observations each row stands for; for new rows, by the column that the fit named."""
    if "freq_weights" in rows.extras and (given := rows.extra("freq_weights")) is not None:
        return given
    if rows.sample is not None:
        return rows.sample.counts
    label, frame = rows.layout.extras.get("freq_weights"), rows.tables.get(MEAN)
    if label is None and "freq_weights" in rows.layout.extras:
        warn_of_absent("freq_weights")
    if label is None or not isinstance(frame, pd.DataFrame) or label not in frame.columns:
        return np.ones(len(rows.index))
    counts = read_extra(label, "freq_weights", frame, None)
    check_extra(counts[~np.isnan(counts)], "freq_weights", rows.index[~np.isnan(counts)])
    return counts


def usable(known: Array, purpose: str) -> Array:
    """The mask of the rows that have a prediction, with a warning of the others."""
    if not known.any():
        raise ValueError(f"No row has a prediction for {purpose}. Check for missing values.")
    if not known.all():
        warn(f"{(~known).sum()} rows have no prediction, and are left out of {purpose}.")
    return known


def sample_of(rows: NewRows, known: Array | None = None, y: Array | None = None) -> Sample:
    """New rows, or the `known` ones among them, in the form of fitted ones."""
    layout, at = rows.layout, None if known is None or known.all() else np.flatnonzero(known)
    chosen = slice(None) if at is None else at
    unread = ("freq_weights", *(LIMITS if y is None else ()))
    given = {n: rows.extra(n) for n in layout.family.extras if n not in unread}
    given["freq_weights"] = counts_of(rows)
    extras = {name: values[chosen] for name, values in given.items() if values is not None}
    designs = []
    for design in map(rows.design, range(len(layout.parts))):
        random = design.random if at is None else tuple(term.rows(at) for term in design.random)
        offset = take(design.offset, chosen)
        designs.append(replace(design, matrix=design.matrix[chosen], offset=offset, random=random))
    y = np.full(len(rows.index), np.nan) if y is None else y
    source = rows.tables[MEAN] if rows.by_formula else None
    return Sample(layout.family, y[chosen], tuple(designs), extras, rows.index, at, source)
