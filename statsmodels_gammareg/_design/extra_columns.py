"""Columns for the fitted rows that are not part of the model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._families.gamma import Gamma
from .._numerics.algebra.operations import Matrix
from .._numerics.likelihood import MEAN
from .._typing import Scope
from .checks import check_finite
from .columns import check_index, has_index, to_matrix, to_pandas
from .from_arrays import array_part
from .from_formula import read_formulas
from .sample import Sample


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
        raise ValueError(f"The extra columns have {len(matrix)} rows, but the fit {len(sample.y)}.")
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
