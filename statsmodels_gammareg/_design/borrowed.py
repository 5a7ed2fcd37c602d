"""The caller's arrays: small ones are copied, and huge ones used in place but watched."""

from __future__ import annotations

from functools import cache

import numpy as np

from .._numerics.algebra.operations import generic
from .._numerics.resources.blocks import BLOCK_ROWS, sum_blocks
from .._typing import Array

_LARGEST_COPY = 2**24  # bytes; copying so many takes a few milliseconds


@cache
def _row_weights() -> Array:
    return generic(BLOCK_ROWS)


def _checksum(array: Array) -> Array:
    """Sums by column, which also notice rows that have changed places."""

    def block_sums(block: slice) -> tuple[Array]:
        weights = _row_weights()[: block.stop - block.start]
        return (weights @ array[block] * (1 + block.start / len(array)),)

    return sum_blocks(len(array), block_sums)[0]


class Borrowed:
    """The arrays that a model shares with its caller."""

    def __init__(self) -> None:
        self._arrays: dict[str, tuple[Array, Array]] = {}

    def secure(self, name: str, array: Array) -> Array:
        """The array to keep."""
        if not isinstance(array, np.ndarray):  # A sparse matrix has been recoded.
            return array
        if array.nbytes <= _LARGEST_COPY:
            return array.copy(order="K")
        self._arrays[name] = array, _checksum(array)
        return array

    def check(self) -> None:
        """Refuse to go on if the caller has changed an array."""
        for name, (array, checksum) in self._arrays.items():
            if not np.array_equal(_checksum(array), checksum, equal_nan=True):
                raise ValueError(
                    f"{name} has been changed since the model was made. An array this large is "
                    f"used in place: pass {name}.copy(), or make the model again."
                )
