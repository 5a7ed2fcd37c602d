"""How rows are cut into blocks, and the products that are summed over them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._typing import Array

# Small enough to stay in cache, large enough to hide the interpreter.
BLOCK_ROWS = 8192


def row_blocks(n_rows: int, size: int = BLOCK_ROWS) -> list[slice]:
    """Consecutive slices that cover the rows."""
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def sum_blocks(n_rows: int, function: Callable[[slice], tuple[Any, ...]]) -> list[Any]:
    """Add up what `function` returns for each block of rows, in the order of the rows."""
    first, *rest = row_blocks(n_rows)
    with np.errstate(all="ignore"):
        totals = list(function(first))
        for block in rest:
            totals = [total + part for total, part in zip(totals, function(block), strict=True)]
    return totals


def cross_product(left: Array, weights: Array | None, right: Array) -> Array:
    """left′ · diag(weights) · right, for each leading index of `weights`."""
    if weights is None:
        return left.T @ right
    return (left.T * weights[..., None, :]) @ right
