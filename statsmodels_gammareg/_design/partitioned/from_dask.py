"""A model's data from a Dask frame.

The first pass checks each partition and draws a pilot sample, from which the layout is learned. The
second pass counts all rows, and finds any that the pilot does not explain, such as new levels.
Those are added to the pilot, and the second pass is repeated.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._families.interface import Family
from ..._features import Feature, refusal
from ..._messages import Tick, check_choice, listing, no_tick, progress_bar, silenced
from ..._numerics.algebra.coded_matrix import CodedMatrix
from ..._numerics.resources import add_up
from ..._numerics.rows import PartitionedRows, Rows, RowSource, Totals
from ..._typing import Subset, Summands
from ..censoring import warn_of_lost_limits
from ..columns import column
from ..formula.probes import holds_summaries, study
from ..from_formula import Formulas, Learned, bind_formulas, read_formulas, warn_of_undefined
from ..layout import Layout
from ..sample import Sample
from .passes import (
    Reader,
    SecondPass,
    add_second_passes,
    learn_from_sums,
    learn_in_turn,
    rounds_needed,
    second_pass_of,
)
from .pilot import RANDOM_ROWS, FirstPass, draw_pilot, stacked
from .tasks import Contents, DaskFrame, assigned, empty_like, is_dask, repeat_pass, token

# --- The fitted rows ------------------------------------------------------------------------------


@dataclass
class Partitions:
    """The fitted rows on Dask. `pilot` is a sample of them that is held in memory."""

    frame: DaskFrame
    contents: Contents
    first_pass: FirstPass
    reader: Reader
    pilot: Sample
    second_pass: SecondPass
    tick: Tick = no_tick

    @property
    def columns(self) -> list[Hashable]:
        return self.contents.columns

    @property
    def rows(self) -> RowSource:
        """The rows that count."""
        totals = Totals(
            self.second_pass.counted, self.second_pass.nobs, self.second_pass.log_y_total
        )
        return PartitionedRows(self._add_up, _counted(self.pilot), totals)

    def _add_up(self, function: Callable[[Rows], Summands | None]) -> list[Any]:
        return self.add_up(lambda sample: function(_counted(sample)))

    def add_up(self, function: Callable[[Sample], Sequence[Any] | None]) -> list[Any]:
        """One pass over the fitted rows of each partition."""
        of_partition = partial(_of_sample, self.reader, function)
        totals = repeat_pass(self.frame, of_partition, add_up, self.contents)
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
        """Show a progress bar that counts passes, in place of the solver's iterations."""
        try:
            with progress_bar(show, "passes") as self.tick:
                yield no_tick
        finally:
            self.tick = no_tick

    def common_rows(self, other: Partitions) -> tuple[Rows, Rows]:
        """The same few rows under both models, with every level of either."""
        counts = self.second_pass.counted, other.second_pass.counted
        if counts[0] != counts[1] or self.second_pass.checksum != other.second_pass.checksum:
            raise ValueError(
                f"The fits have different rows ({counts[0]} and {counts[1]}), responses or "
                "weights, perhaps through missing values. Fit both to the same rows."
            )
        known = self.frame.columns
        lacking = {str(name): other.frame[name] for name in other.columns if name not in known}
        frame = self.frame.assign(**lacking) if lacking else self.frame
        first, second = self.first_pass, other.first_pass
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


# --- Learning the layout --------------------------------------------------------------------------

# Each round is a pass that adds rows with new levels to the pilot. One or two are usual.
_MOST_ROUNDS = 12


def read_dask(
    family: Family,
    formulas: Sequence[str],
    frame: DaskFrame,
    subset: Any,
    extras: Mapping[str, Any],
    scope: Mapping[str, Any],
    smooths: bool | None,
    choices: Mapping[str, Any],
) -> tuple[Layout, Partitions]:
    """The arguments are those of `read_formulas`."""
    missing = choices.get("missing", "drop")
    check_choice("missing", missing, ("none", "drop", "raise"))
    frame, sources = with_columns(frame, extras)
    frame = _subset(frame, subset)
    bound = bind_formulas(formulas, empty_like(frame), scope, smooths)
    first_pass = _first_pass_of(family, bound, sources, missing)
    read = [name for e in first_pass.expressions.values() for name in e.columns]
    columns = list(dict.fromkeys([*read, *(column for _, column in first_pass.extras)]))

    def read_pilot(pilot: pd.DataFrame, **options: Any) -> tuple[Layout, Sample]:
        # A weight that was passed as values has no name under which new data could hold it.
        own = {
            name: pilot[source].to_numpy() if is_dask(extras[name]) else source
            for name, source in sources.items()
        }
        options = {**choices, **options, "smooths": smooths}
        return read_formulas(family, formulas, pilot, None, own, scope, **options)

    def reader_of(layout: Layout, sample: Sample) -> Reader:
        coded = tuple(isinstance(design.matrix, CodedMatrix) for design in sample.designs)
        return Reader(layout, sources, coded, missing)

    pilot, contents = draw_pilot(frame[columns], first_pass)
    for _ in range(_MOST_ROUNDS):
        with silenced():
            trial = read_pilot(pilot, collinear="drop", missing="drop", learned=Learned({}, np.inf))
        reader = reader_of(*trial)
        _refuse_other_rows(reader, pilot)
        second_pass = _run_second_pass(frame[columns], reader, contents)
        if second_pass.unexplained is None:
            break
        pilot = stacked([pilot, second_pass.unexplained])
    else:
        raise ValueError("The partitions keep showing new levels. Make the factors categorical.")
    undefined = +second_pass.undefined
    if undefined:
        warn_of_undefined(undefined, max(undefined.values()))
    warn_of_lost_limits(second_pass.lost_limits)
    learned = Learned(reader.expressions, max(second_pass.nobs, second_pass.n_rows))
    layout, sample = read_pilot(pilot, learned=learned)
    return layout, Partitions(
        frame, contents, first_pass, reader_of(layout, sample), sample, second_pass
    )


def with_columns(
    frame: DaskFrame, given: Mapping[str, Any]
) -> tuple[DaskFrame, dict[str, str | float]]:
    """The frame with a column for each Dask series, and each argument as a name or a number."""
    sources: dict[str, str | float] = {}
    for name, values in given.items():
        if is_dask(values):
            sources[name] = label = f"{name} {token(values)}"
            frame = assigned(frame, label, values, name)
        elif isinstance(values, str):
            column(empty_like(frame), values, name)
            sources[name] = values
        elif np.ndim(values) == 0:
            sources[name] = float(values)
        else:
            raise TypeError(f"With a Dask frame, {name} must be a column's name or a Dask series.")
    return frame, sources


def _subset(frame: DaskFrame, subset: Subset) -> DaskFrame:
    if subset is None:
        return frame
    mask = subset if is_dask(subset) or not callable(subset) else subset(frame)
    if not is_dask(mask):
        raise TypeError("With a Dask frame, subset is a boolean Dask series, such as data.x > 0.")
    return frame[mask]


def _first_pass_of(
    family: Family, bound: Formulas, sources: Mapping[str, str | float], missing: str
) -> FirstPass:
    if any(syntax.random for syntax in bound.parsed):
        raise refusal(Feature.RANDOM_TERMS, "dask")
    terms = [term for syntax in bound.parsed for term in syntax.terms]
    terms += [(code,) for code in bound.expressions]
    extras = [(name, source) for name, source in sources.items() if isinstance(source, str)]
    responses, zeros = [bound.response], family.takes_zeros
    return FirstPass(bound.expressions, responses, terms, bound.categorical, extras, zeros, missing)


def _refuse_other_rows(reader: Reader, pilot: pd.DataFrame) -> None:
    response = reader.expressions[reader.layout.response]
    bound = {code for recipe in reader.layout.recipes for code in recipe.context_bound}
    bound |= {code for code, e in reader.expressions.items() if holds_summaries(e)}
    trial = replace(response, memory=(response.opened[0], list(response.opened[1])))
    if study(trial, pilot, np.ones(len(pilot), dtype=bool))[1]:
        bound.add(response.code)
    if bound:
        raise ValueError(
            f"{listing(sorted(bound))} reads other rows, which a partition does not have. Use "
            "center() or standardize(), or compute the column beforehand."
        )


def _run_second_pass(frame: DaskFrame, reader: Reader, contents: Contents) -> SecondPass:
    """Run the second pass, from whose sums the reader's stateful transforms also learn."""
    for _ in range(rounds_needed(reader.expressions)):
        second_pass = (
            repeat_pass(frame, partial(second_pass_of, reader), add_second_passes, contents)
            or SecondPass()
        )
        if second_pass.unexplained is not None:
            break
        learn_from_sums(reader.expressions, second_pass.sums)
        learn_in_turn(frame, reader)
    return second_pass
