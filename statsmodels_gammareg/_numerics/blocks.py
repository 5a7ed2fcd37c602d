"""How rows are cut into blocks, and the products that are summed over them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from functools import reduce
from typing import Any

import numpy as np

from .._typing import Array
from .threads import in_order

# Small enough to stay in cache, large enough to hide the interpreter.
BLOCK_ROWS = 16384
# A product of narrow matrices is quickest in strips that fit the fastest cache.
_STRIP_ROWS, _NARROW = 256, 64


def row_blocks(n_rows: int, size: int = BLOCK_ROWS) -> list[slice]:
    """Consecutive slices that cover the rows."""
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def sum_blocks(n_rows: int, function: Callable[[slice], tuple[Any, ...]]) -> list[Any]:
    """Add up what `function` returns for each block of rows, in the order of the rows."""

    def quietly(block: slice) -> list[Any]:
        with np.errstate(all="ignore"):
            return list(function(block))

    if n_rows <= BLOCK_ROWS:
        return quietly(slice(0, n_rows))
    with np.errstate(all="ignore"), closing(in_order(quietly, row_blocks(n_rows))) as parts:
        return reduce(lambda totals, part: list(map(np.add, totals, part)), parts)


def cross_product(left: Array, weights: Array | None, right: Array) -> Array:
    """left′ · diag(weights) · right, for each leading index of `weights`."""
    if weights is None:
        return left.T @ right
    strips, rest = divmod(len(left), _STRIP_ROWS)
    if weights.ndim > 1 or strips < 8 or rest or not 0 < right.shape[1] <= _NARROW:
        return (left.T * weights[..., None, :]) @ right
    weighted = np.einsum("ij,i->ij", left, weights).reshape(strips, _STRIP_ROWS, left.shape[1])
    return (weighted.swapaxes(1, 2) @ right.reshape(strips, _STRIP_ROWS, -1)).sum(axis=0)
