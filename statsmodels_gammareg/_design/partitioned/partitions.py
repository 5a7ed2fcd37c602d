"""The fitted rows of a model whose data is a Dask frame."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from ..._messages import Tick, no_tick, progress_bar
from ..._numerics.partitioned_rows import PartitionedRows, RowSource, Totals
from ..._numerics.resources.blocks import add_up
from ..._numerics.rows import Rows
from ..._typing import Summands
from ..sample import Sample
from .census import Census
from .pilot import RANDOM_ROWS, Survey, draw_pilot
from .reader import Reader
from .tasks import Contents, DaskFrame, reduced


@dataclass
class Partitions:
    """`frame` has all columns, and the model reads `columns`. `pilot` is a few rows of those."""

    frame: DaskFrame
    contents: Contents
    survey: Survey
    reader: Reader
    pilot: Sample
    census: Census
    tick: Tick = no_tick

    @property
    def columns(self) -> list[Hashable]:
        return self.contents.columns

    @property
    def rows(self) -> RowSource:
        """The rows that count."""
        totals = Totals(self.census.counted, self.census.nobs, self.census.log_y_total)
        return PartitionedRows(self._add_up, _counted(self.pilot), totals)

    def _add_up(self, function: Callable[[Rows], Summands | None]) -> list[Any]:
        return self.add_up(lambda sample: function(_counted(sample)))

    def add_up(self, function: Callable[[Sample], Sequence[Any] | None]) -> list[Any]:
        """One pass over the fitted rows of each partition."""
        of_partition = partial(_of_sample, self.reader, function)
        totals = reduced(self.frame, of_partition, add_up, self.contents)
        self.tick(1)
        assert totals is not None
        return list(totals)

    @property
    def random_rows(self) -> Sample:
        """The part of the pilot that is a random sample."""
        sample = self.reader.sample(self.pilot.frame.iloc[:RANDOM_ROWS])
        assert sample is not None
        pairs = zip(sample.designs, self.pilot.designs, strict=True)
        designs = tuple(replace(own, factor=known.factor) for own, known in pairs)
        return replace(sample, designs=designs)

    @contextmanager
    def progress(self, show: bool | None) -> Iterator[Tick]:
        """A bar that counts passes; the solver's own ticks go nowhere."""
        try:
            with progress_bar(show, "passes") as self.tick:
                yield no_tick
        finally:
            self.tick = no_tick

    def common_rows(self, other: Partitions) -> tuple[Rows, Rows]:
        """The same few rows under both models, with every level of either."""
        counts = self.census.counted, other.census.counted
        if counts[0] != counts[1] or self.census.checksum != other.census.checksum:
            raise ValueError(
                f"The fits have different rows ({counts[0]} and {counts[1]}), responses or "
                "weights, perhaps through missing values. Fit both to the same."
            )
        known = self.frame.columns
        lacking = {str(name): other.frame[name] for name in other.columns if name not in known}
        frame = self.frame.assign(**lacking) if lacking else self.frame
        first, second = self.survey, other.survey
        both = replace(
            first,
            expressions=first.expressions | second.expressions,
            terms=first.terms + second.terms,
            categorical={**first.categorical, **second.categorical},
            extras=first.extras + second.extras,
        )
        pilot, _ = draw_pilot(frame[list(dict.fromkeys(self.columns + other.columns))], both)
        ours, theirs = self.reader.sample(pilot), other.reader.sample(pilot)
        assert ours is not None
        assert theirs is not None
        return _counted(ours), _counted(theirs)


def _counted(sample: Sample) -> Rows:
    return sample.rows[sample.counted]


def _of_sample(
    reader: Reader, function: Callable[[Sample], Summands | None], part: pd.DataFrame, _: int
) -> Summands | None:
    sample = reader.sample(part)
    return None if sample is None else function(sample)
