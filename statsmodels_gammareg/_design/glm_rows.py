"""Matching weights, offsets and clusters to the rows of a statsmodels model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLM

from .. import _compat
from .._typing import Array, Subset
from .columns import check_index, column, has_index, to_pandas, to_vector
from .from_formula import subset_positions


def subsetted(
    data: pd.DataFrame, subset: Subset, by_row: Mapping[str, object]
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """The rows in `subset`, and for just those the arguments that have a number for each row."""
    kept = subset_positions(subset, data)
    frame, vectors = data if subset is None else data.iloc[kept], {}
    for name, given in by_row.items():
        values = _for_rows(given, name, data, frame.index, kept)
        label = given if isinstance(given, str) else getattr(given, "name", None)
        vectors[name] = pd.Series(to_vector(values, name), frame.index, name=label)
    return frame, vectors


def for_fitted_rows(model: GLM, cov_kwds: Mapping[str, object] | None) -> dict[str, Any]:
    """The options of a covariance, with `groups` and `time` as arrays for the fitted rows."""
    options, labels = dict(cov_kwds or {}), model.data.row_labels
    index = pd.RangeIndex(len(model.endog)) if labels is None else labels
    if not isinstance(frame := getattr(model.data, "frame", None), pd.DataFrame):
        frame = pd.DataFrame(index=range(len(index) + len(_compat.dropped_positions(model))))
    kept = np.delete(np.arange(len(frame)), _compat.dropped_positions(model))
    for name in ("groups", "time"):
        if isinstance(given := options.get(name), list | tuple) and len(given) <= 2:
            options[name] = [_for_rows(own, name, frame, index, kept) for own in given]
        elif given is not None:
            options[name] = _for_rows(given, name, frame, index, kept)
    return options


def _for_rows(
    values: object, name: str, frame: pd.DataFrame, index: pd.Index, kept: Array
) -> Array:
    """Values for the rows `index`, which are at the positions `kept` of `frame`.

    They may be a column's name, or values for those rows or for all of the frame.
    """
    if isinstance(values, str):
        values = column(frame, values, name)
    values = to_pandas(values)
    values = values if has_index(values) else np.asarray(values)
    if not np.ndim(values):
        return np.full(len(index), values)
    if len(values) == len(index):
        refuse_other_order(values, name, index)
        return np.asarray(values)
    if len(values) == len(frame):
        refuse_other_order(values, name, frame.index)
        return np.asarray(values)[kept]
    raise ValueError(
        f"{name} has length {len(values)}, but the model has {len(index)} rows. Give a column's "
        "name, or a value for each row."
    )


def refuse_other_order(values: Any, name: str, index: pd.Index) -> None:
    """statsmodels pairs rows by position, which is wrong where the same labels are reordered."""
    if has_index(values) and len(values) == len(index) and values.index.isin(index).all():
        check_index(name, values.index, "the data", index)
