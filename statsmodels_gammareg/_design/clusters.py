"""The clusters of the fitted rows, and the groups of any rows, as the user names or passes them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._numerics.likelihood import MEAN
from .._typing import Array
from .columns import check_index, column, has_index, kind_of, to_pandas
from .formula.factors import warn_of_lookalikes
from .new_rows import NewRows
from .sample import Sample


def read_groups(groups: Any, sample: Sample) -> list[tuple[Array, pd.Index]]:
    """One or two clusterings of the rows with positive weight, each as codes and their labels."""
    listed = [groups] if isinstance(groups, str) else groups
    if isinstance(listed, list | tuple) and len(listed) <= 2:
        columns = list(listed)
    elif np.ndim(to_pandas(groups)) == 2:
        table = np.asarray(to_pandas(groups))
        columns = [v for _, v in groups.items()] if has_index(groups) else [*table.T]
    else:
        columns = [groups]
    if not 1 <= len(columns) <= 2:
        raise ValueError(f"groups has {len(columns)} columns, but clustering is one- or two-way.")
    ways = (fitted_values(given, sample, "groups") for given in columns)
    return [coded_labels(values.iloc[sample.counted], "groups") for values in ways]


def coded_labels(values: pd.Series, name: str) -> tuple[Array, pd.Index]:
    """An integer code for each row, and the labels that the codes stand for."""
    codes, labels = pd.factorize(values)
    if kind_of(values) == "text":
        warn_of_lookalikes(labels.tolist(), values.name or name, "make them categorical")
    return codes, labels


def named(values: pd.Series, name: str) -> str:
    """An argument in a message, with the name of its column if it has another."""
    return name if values.name in (None, name) else f"{name} ({values.name!r})"


def fitted_values(given: Any, sample: Sample, name: str) -> pd.Series:
    """Like `row_labels`, but refuse missing values."""
    values = row_labels(given, sample, name)
    if values.hasnans:
        raise ValueError(
            f"{named(values, name)} is missing in {values.isna().sum()} fitted rows. Give them a "
            "value, or leave them out of the model with subset=."
        )
    return values


def row_labels(given: Any, sample: Sample, name: str) -> pd.Series:
    """A label for each fitted row, given a column's name, or values for the fitted or all rows."""
    if isinstance(given, str):
        if sample.source is None or given not in sample.source.columns:
            raise ValueError(f"{name}={given!r} is not a column of the data. Pass the values.")
        given = sample.source[given]
    comparable = sample.source is not None or np.shape(given)[:1] == (len(sample.source_index),)
    labelled = has_index(given) and comparable
    values = pd.Series(to_pandas(given))
    if not (labelled and values.index.equals(sample.index)):
        if len(values) == len(sample.source_index):
            if labelled and not _is_default(sample):
                check_index(name, values.index, "the data", sample.source_index)
            values = values if sample.positions is None else values.iloc[sample.positions]
        elif labelled or len(values) != len(sample.y):
            check_index(name, values.index, "the data", sample.source_index)
    return values


def _is_default(sample: Sample) -> bool:
    """Whether the rows came as bare arrays, with no labels for `groups` to disagree with."""
    return sample.source is None and isinstance(sample.source_index, pd.RangeIndex)


def cluster_codes(groups: ArrayLike | None, sample: Sample) -> list[Array]:
    """The cluster codes of the rows with positive weight, numbered consecutively."""
    return [codes for codes, _ in read_groups(groups, sample)]


def labels_by(rows: NewRows, by: Any) -> list[pd.Series]:
    """The columns that `by` gives: one name, a list of names, or a value for each row."""
    table = rows.tables.get(MEAN) if rows.sample is None else rows.sample.source
    frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame()
    are_names = isinstance(by, list) and by and all(isinstance(name, str) for name in by)
    if not (are_names and (len(by) != len(rows.index) or set(by) <= set(frame))):
        by = [by]
    given = (own if pd.api.types.is_list_like(own) else column(frame, own, "by=") for own in by)
    sample = rows.sample
    found = [row_labels(own, sample, "by") if sample else _of_new_rows(rows, own) for own in given]
    for values in found:
        coded_labels(values, "by")  # It warns of labels that look alike.
    return found


def _of_new_rows(rows: NewRows, given: Any) -> pd.Series:
    values = pd.Series(to_pandas(given))
    if (has_index(given) and rows.user_index) or len(values) != len(rows.index):
        check_index("by", values.index, "exog", rows.index)
    return values
