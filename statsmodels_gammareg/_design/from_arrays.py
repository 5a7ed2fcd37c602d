"""A model's data from arrays, and the extra columns of a score test."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._families.gamma import Gamma
from .._families.interface import Family
from .._messages import check_choice
from .._numerics.algebra.operations import Matrix, as_coded, dense, dense_part
from .._numerics.likelihood import MEAN
from .._typing import Array, Scope
from .censoring import check_limit_type, count_lost_limits, warn_of_lost_limits
from .checks import check_finite, constant_column
from .columns import (
    check_index,
    has_index,
    shared_index,
    to_design,
    to_matrix,
    to_pandas,
    to_vector,
)
from .formula.coding import Term
from .from_formula import read_formulas
from .layout import Layout, Part
from .sample import Borrowed, Design, Sample
from .size_limits import check_size
from .validation import validated


def read_arrays(
    family: Family,
    endog: Any,
    exogs: Sequence[Any],
    extras: Mapping[str, Any],
    missing: str = "none",
    collinear: str = "raise",
) -> tuple[Layout, Sample]:
    """Validate array input. Huge float arrays are used in place, without a copy."""
    check_choice("missing", missing, ("none", "drop", "raise"))

    given = dict(zip(family.arguments("exog"), exogs, strict=True))
    index = shared_index({"endog": endog, **given, **extras})
    endog, given = to_pandas(endog), {name: to_pandas(values) for name, values in given.items()}
    y = to_vector(endog, "The response (endog)")
    arrays: dict[str, Any] = {name: _design(values, name, len(y)) for name, values in given.items()}
    layout = Layout(
        family,
        response=str((_labels(endog) or ["y"])[0]),
        parts=tuple(array_part(given[name], matrix) for name, matrix in arrays.items()),
        extras=dict.fromkeys(extras),
        labelled=any(isinstance(v, pd.Series | pd.DataFrame) for v in (endog, *given.values())),
    )
    arrays |= {"endog": y, **{name: _extra(v, name, len(y)) for name, v in extras.items()}}
    at, borrowed = None, Borrowed()
    incomplete = _incomplete(arrays.values()) if missing == "drop" else np.zeros(1, dtype=bool)
    if incomplete.any():
        at, in_designs = np.flatnonzero(~incomplete), _incomplete(arrays[name] for name in given)
        warn_of_lost_limits(count_lost_limits(np.isnan(y), arrays, [in_designs]))
    kept = {name: borrowed.secure(name, v) if at is None else v[at] for name, v in arrays.items()}
    designs, extras = tuple(Design(kept[name]) for name in given), {n: kept[n] for n in extras}
    index = pd.RangeIndex(len(y)) if index is None else index
    sample = Sample(family, kept["endog"], designs, extras, index, at, borrowed=borrowed)
    return validated(layout, sample, collinear)


def _incomplete(arrays: Iterable[Matrix]) -> Array:
    """Which rows have a NaN."""
    totals = [abs(v) @ np.ones(v.shape[1]) if len(v.shape) > 1 else dense(v) for v in arrays]
    return np.asarray(np.isnan(totals).any(axis=0))


def _extra(values: object, name: str, n_rows: int) -> Array:
    if isinstance(values, str):
        raise TypeError(f"{name}={values!r} names a column, which needs a formula. Pass values.")
    check_limit_type(values, name, name)
    return to_vector(values, name, n_rows)


def _design(values: object, name: str, n_rows: int) -> Matrix:
    matrix = np.ones((n_rows, 1)) if values is None else to_design(values, name)
    if len(matrix) != n_rows:
        raise ValueError(f"{name} has {len(matrix)} rows, but endog has length {n_rows}.")
    factor = as_coded(matrix).largest_factor
    check_size({name: matrix.shape[1]}, 0, 0, 0 if factor is None else len(factor.columns))
    return matrix


def _labels(values: object) -> list[Hashable] | None:
    if isinstance(values, pd.DataFrame):
        return list(values.columns)
    return [values.name] if isinstance(values, pd.Series) and values.name is not None else None


def array_part(values: object, matrix: Matrix) -> Part:
    """Name the columns as statsmodels does, and make each its own term."""
    labels = _labels(values)
    if labels is None:
        constant = constant_column(dense_part(matrix))
        constant = None if constant is None else int(as_coded(matrix).numbers.columns[constant])
        names = [f"x{j + 1}" for j in range(matrix.shape[1])]
        if constant is not None:
            names = [*names[:constant], "const", *names[constant:-1]]
    else:
        names = [str(label) for label in labels]
    terms = [Term(name, range(j, j + 1), frozenset([name])) for j, name in enumerate(names)]
    return Part(names, terms, labels=labels)


# --- Columns for the fitted rows that are not part of the model -----------------------------------


def read_extra_columns(
    extra: Any, sample: Sample, scope: Mapping[str, Any]
) -> tuple[Matrix, list[str]]:
    """A matrix and its column names, from the right side of a formula or from values."""
    if isinstance(extra, str):
        return _from_formula(extra, sample, scope)
    matrix, name = to_matrix(extra, "The extra columns"), "the extra columns"
    if sample.positions is not None and len(matrix) == len(sample.source_index):
        matrix, index = matrix[sample.positions], sample.source_index
    else:
        index = sample.index
    if has_index(extra):
        check_index(name, extra.index, "the data", index)
    if len(matrix) != len(sample.y):
        raise ValueError(
            f"The extra columns have {len(matrix)} rows, but the fit has {len(sample.y)}."
        )
    check_finite(matrix.sum(axis=1), "One of the extra columns", sample.index)
    return matrix, array_part(to_pandas(extra), matrix).names


def _from_formula(formula: str, sample: Sample, scope: Scope) -> tuple[Matrix, list[str]]:
    if sample.source is None:
        raise ValueError(f"{formula!r} needs a model made from a formula. Pass the values.")
    frame = sample.frame.assign(_response=1.0)  # Only the design is wanted.
    formulas = f"_response ~ {formula.strip().removeprefix('~')}", "~ 1"
    layout, read = read_formulas(Gamma(), formulas, frame, None, {}, scope)
    if len(read.y) < len(frame):
        raise ValueError(
            f"{formula!r} is missing in {len(frame) - len(read.y)} fitted rows. Refit without them."
        )
    return read.designs[MEAN].matrix, layout.parts[MEAN].names
