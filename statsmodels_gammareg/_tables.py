"""A DataFrame that is printed with explanatory notes."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Iterable
from typing import Any, ClassVar

import pandas as pd


class NotedTable(pd.DataFrame):
    """A DataFrame with notes, which are shown below it and survive selection and rounding.

    It can also be written to Parquet when some of its labels are text and others are numbers.
    """

    _metadata: ClassVar = ["notes"]
    notes: tuple[str, ...] = ()

    @property
    def _constructor(self) -> type[NotedTable]:
        return NotedTable

    def __repr__(self) -> str:
        return "\n\n".join([super().__repr__(), *(textwrap.fill(n, 78) for n in self.notes)])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and table + "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)

    def __reduce_ex__(self, protocol: object) -> tuple[type[pd.DataFrame], tuple[pd.DataFrame]]:
        return pd.DataFrame, (pd.DataFrame(self),)  # A pickle opens without this package.

    def to_parquet(self, *args: Any, **options: Any) -> bytes | None:
        """As in pandas. A column of Parquet has one type, so mixed labels are written as text."""
        table = pd.DataFrame(self).apply(_as_one_type)
        if isinstance(self.index, pd.MultiIndex):
            levels = self.index.to_frame().items()
            table.index = pd.MultiIndex.from_arrays([_as_one_type(own) for _, own in levels])
        return table.to_parquet(*args, **options)


def _as_one_type(labels: pd.Series) -> pd.Series:
    return labels.map(str, na_action="ignore") if labels.dtype == object else labels


def with_notes(table: pd.DataFrame, notes: Iterable[str] = ()) -> NotedTable:
    """The same table, to be shown with these notes."""
    noted = NotedTable(table)
    noted.notes = tuple(notes)
    return noted
