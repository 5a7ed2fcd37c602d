"""Checks on the values of responses, weights and designs."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._numerics.blocks import sum_blocks
from .._numerics.linalg import cholesky, dependent_columns, gram, joint_factor, unit_columns
from .._report import listing
from .._typing import Array


def _where(bad: Array, index: pd.Index) -> str:
    return f"{bad.sum()} of {len(bad)} rows (at {listing(index[bad][:4], 3)})"


def check_finite(values: Array, name: str, index: pd.Index) -> None:
    """Refuse NaN and infinity."""
    if np.isfinite(values).all():
        return
    if (missing := np.isnan(values)).any():
        raise ValueError(
            f"{name} is missing (NaN) in {_where(missing, index)}. Pass missing='drop' to leave "
            "those rows out."
        )
    raise ValueError(
        f"{name} is infinite in {_where(np.isinf(values), index)}, but must be finite. Correct or "
        "drop those rows; the logarithm of zero is a common cause."
    )


def check_response(y: Array, name: str, index: pd.Index) -> None:
    """A gamma response is positive."""
    name = f"The response {name!r}"
    check_finite(y, name, index)
    if (y < 0).any():
        raise ValueError(
            f"{name} is negative in {_where(y < 0, index)}, but a gamma response is positive. "
            "Correct or drop those rows."
        )
    if not y.all():
        raise ValueError(
            f"{name} is zero in {_where(y == 0, index)}, where the gamma likelihood is not "
            "defined. The GammaQL family takes zeros: smf.glm(formula, data, family=GammaQL())."
        )


def check_extra(values: Array, name: str, index: pd.Index) -> None:
    """Check an offset, exposure or weight by the rule for its `name`."""
    check_finite(values, name, index)
    if name == "freq_weights" and (values < 0).any():
        raise ValueError(
            f"freq_weights count rows, but are negative in {_where(values < 0, index)}."
        )
    if name in ("exposure", "var_weights") and (values <= 0).any():
        raise ValueError(
            f"{name} must be positive, but is zero or negative in {_where(values <= 0, index)}. "
            "To leave rows out, use subset= or a frequency weight of zero."
        )


def check_names(names: list[str]) -> None:
    """Coefficients are addressed by name, so each name must be unique."""
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(
            f"Several coefficients would be named {listing(repeated)}. Rename a column."
        )


def check_row_count(nobs: float, n_coefficients: int) -> None:
    """Refuse data too small to determine the coefficients."""
    if nobs == 0:
        raise ValueError(
            "No rows are left to fit. Check the subset, the frequency weights and the columns "
            "with missing values."
        )
    if nobs < n_coefficients:
        raise ValueError(
            f"There are fewer rows ({nobs:g}) than coefficients ({n_coefficients}). Use fewer "
            "terms or more observations."
        )


def check_design(matrix: Array, names: list[str], part: str, index: pd.Index) -> Array | None:
    """Refuse non-finite or collinear columns. Return a QR factor if the design needs one."""
    # Some rows are enough to show full rank; one light pass shows that the others are finite.
    stride = len(matrix) // (4096 + 50 * matrix.shape[1])
    if stride > 3 and _well_conditioned(matrix[::stride]) and _sum_of_squares(matrix) < 1e150:
        return None
    if _well_conditioned(matrix):
        return None
    for name, values in zip(names, matrix.T, strict=True):
        check_finite(values, f"The column {name!r} of the {part} design", index)
    factor = joint_factor(matrix)
    if dependent := dependent_columns(factor):
        causes = "; ".join(_explain(factor, column, dependent, names) for column in dependent[:5])
        raise ValueError(
            f"The {part} design has collinear columns: {causes}. Drop one column of each such "
            "set, or merge categories that have no rows."
        )
    return factor


def _well_conditioned(matrix: Array) -> bool:
    product = gram(matrix)
    in_range = product.diagonal().min(initial=1) > 1e-150 and product.max(initial=1) < 1e150
    return in_range and cholesky(product, safe=True) is not None


def _sum_of_squares(matrix: Array) -> float:
    return sum_blocks(len(matrix), lambda b: (np.einsum("ij,ij->", matrix[b], matrix[b]),))[0]


def _explain(factor: Array, column: int, dependent: list[int], names: list[str]) -> str:
    columns = unit_columns(factor)
    if not columns[:, column].any():
        return f"{names[column]!r} is zero in every row"
    earlier = [j for j in range(column) if j not in dependent]
    shares = np.abs(np.linalg.lstsq(columns[:, earlier], columns[:, column], rcond=None)[0])
    partners = [names[j] for j, share in zip(earlier, shares, strict=True) if share > 1e-7]
    return f"{names[column]!r} is a linear combination of {listing(partners)}"


def constant_column(matrix: Array) -> int | None:
    """The first column that has one value, other than zero, in every row."""
    if not len(matrix):
        return None
    sample = matrix[:: max(1, len(matrix) // 50)]
    for index in np.flatnonzero((sample == matrix[0]).all(axis=0) & (matrix[0] != 0)):
        if (matrix[:, index] == matrix[0, index]).all():
            return int(index)
    return None


def spans_constant(matrix: Array) -> bool:
    """Whether the design has an intercept, be it a column or a sum of columns."""
    if constant_column(matrix) is not None:
        return True
    # A few rows usually settle it, which spares large designs a decomposition.
    for rows in (matrix[:: max(1, len(matrix) // (10 * matrix.shape[1] + 10))], matrix):
        factor = joint_factor(rows, np.ones((len(rows), 1)))
        if matrix.shape[1] not in dependent_columns(factor, 1e-9):
            return False
    return True
