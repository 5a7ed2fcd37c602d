"""A model's layout from a Dask frame: learned on a pilot, and checked on all partitions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._families.interface import Family
from ..._features import Feature, refusal
from ..._messages import check_choice, listing, silenced
from ..._numerics.algebra.coded_matrix import CodedMatrix
from ..._typing import Subset
from ..columns import column
from ..formula.probes import holds_summaries, study
from ..from_formula import Formulas, Learned, bind_formulas, read_formulas, warn_of_undefined
from ..layout import Layout
from ..limit_checks import warn_of_lost_limits
from ..sample import Sample
from .census import Census, add_censuses, take_census
from .moments import learn_from_sums, learn_in_turn, rounds_needed
from .partitions import Partitions
from .pilot import Survey, draw_pilot, stacked
from .reader import Reader
from .tasks import Contents, DaskFrame, assigned, empty_like, is_dask, reduced, token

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
    check_choice("missing", missing := choices.get("missing", "drop"), ("none", "drop", "raise"))
    frame, sources = with_columns(frame, extras)
    frame = _subset(frame, subset)
    bound = bind_formulas(formulas, empty_like(frame), scope, smooths)
    survey = _survey(family, bound, sources, missing)
    read = [name for e in survey.expressions.values() for name in e.columns]
    columns = list(dict.fromkeys([*read, *(column for _, column in survey.extras)]))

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

    pilot, contents = draw_pilot(frame[columns], survey)
    for _ in range(_MOST_ROUNDS):
        with silenced():
            trial = read_pilot(pilot, collinear="drop", missing="drop", learned=Learned({}, np.inf))
        reader = reader_of(*trial)
        _refuse_other_rows(reader, pilot)
        if (census := _census(frame[columns], reader, contents)).strangers is None:
            break
        pilot = stacked([pilot, census.strangers])
    else:
        raise ValueError("The partitions keep showing new levels. Make the factors categorical.")
    if undefined := +census.undefined:
        warn_of_undefined(undefined, max(undefined.values()))
    warn_of_lost_limits(census.lost_limits)
    learned = Learned(reader.expressions, max(census.nobs, census.n_rows))
    layout, sample = read_pilot(pilot, learned=learned)
    return layout, Partitions(frame, contents, survey, reader_of(layout, sample), sample, census)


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


def _survey(
    family: Family, bound: Formulas, sources: Mapping[str, str | float], missing: str
) -> Survey:
    if any(syntax.random for syntax in bound.parsed):
        raise refusal(Feature.RANDOM_TERMS, "dask")
    terms = [term for syntax in bound.parsed for term in syntax.terms]
    terms += [(code,) for code in bound.expressions]
    extras = [(name, source) for name, source in sources.items() if isinstance(source, str)]
    responses, zeros = [bound.response], family.takes_zeros
    return Survey(bound.expressions, responses, terms, bound.categorical, extras, zeros, missing)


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


def _census(frame: DaskFrame, reader: Reader, contents: Contents) -> Census:
    """The census, from which the reader's stateful transforms have then learned."""
    for _ in range(rounds_needed(reader.expressions)):
        census = reduced(frame, partial(take_census, reader), add_censuses, contents) or Census()
        if census.strangers is not None:
            break
        learn_from_sums(reader.expressions, census.sums)
        learn_in_turn(frame, reader)
    return census
