"""Rows that lie elsewhere, and that can only be mapped over and summed."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .._caching import cached_property
from .._messages import UnavailableError
from .._typing import Summands
from .rows import Rows

BlockSums = Callable[[Rows], Sequence[Any]]
Change = Callable[[Rows], Rows]

NOT_AT_HAND = (
    "This needs all rows in memory, but they are on Dask. Fit a part of them, such as "
    "data.sample(frac=0.01).compute(), or pass new rows where that is possible."
)


class Totals(NamedTuple):
    n_rows: int
    nobs: float
    log_y_total: float


@dataclass(frozen=True)
class PartitionedRows:
    """Stands for `Rows`. `add_up` sums a function of each partition's rows.

    `head` is some rows in memory, which have every level and full rank.
    """

    add_up: Callable[[Callable[[Rows], Summands | None]], list[Any]]
    head: Rows
    known: Totals | None
    changes: tuple[Change, ...] = ()

    @cached_property
    def _totals(self) -> Totals:
        return self.known or Totals(*self.sum(lambda b: (b.n_rows, b.nobs, b.log_y_total)))

    @property
    def n_rows(self) -> int:
        return self._totals.n_rows

    @property
    def nobs(self) -> float:
        return self._totals.nobs

    @property
    def log_y_total(self) -> float:
        return self._totals.log_y_total

    def changed(self, rows: Rows) -> Rows:
        """Rows of the original data, after every `map` so far."""
        return _changed(self.changes, rows)

    @property
    def is_at_hand(self) -> bool:
        """Whether `head` holds every row."""
        return self.known is not None and self.known.n_rows == self.head.n_rows

    def sum(self, function: BlockSums) -> list[Any]:
        if self.is_at_hand:
            return self.head.sum(function)
        return self.add_up(partial(_sums, self.changes, function))

    def map(self, function: Change) -> PartitionedRows:
        head = function(self.head)
        known = self.known if head.n_rows == self.head.n_rows else None
        known = Totals(head.n_rows, head.nobs, head.log_y_total) if self.is_at_hand else known
        return replace(self, head=head, known=known, changes=(*self.changes, function))

    def sample(self, count: int) -> Rows:
        return self.head

    def in_memory(self) -> Rows:
        if not self.is_at_hand:
            raise UnavailableError(NOT_AT_HAND)
        return self.head

    def __reduce__(self) -> tuple[Any, ...]:
        # A function for the workers holds its problem, of whose rows it needs only the columns.
        return copy.copy, (self.head[np.arange(1)],)


RowSource = Rows | PartitionedRows


def _changed(changes: Sequence[Change], rows: Rows) -> Rows:
    return reduce(lambda before, change: change(before), changes, rows)


def _sums(changes: Sequence[Change], function: BlockSums, rows: Rows) -> list[Any] | None:
    rows = _changed(changes, rows)
    return rows.sum(function) if rows.n_rows else None
