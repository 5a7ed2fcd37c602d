"""Values for each row that are computed lazily on Dask, and the sample of rows for plots."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._design.partitioned.from_dask import with_columns
from .._design.partitioned.tasks import DaskFrame, empty_like, is_dask, mapped
from .._design.sample import Sample
from .._messages import silenced
from .._numerics.likelihood import SHAPE
from .._typing import Labelled, Table
from .record import Fit

# The arguments are the fit, the new rows (None for the fitted ones), and a table of the options'
# columns.
_OfRows = Callable[[Fit, pd.DataFrame | None, pd.DataFrame], Labelled]


def on_sample(fit: Fit, sample: Sample | None) -> Fit:
    """The estimate with other rows in place of its own, or with none."""
    spec = replace(fit.spec, stored=sample, partitions=None)
    errors = replace(fit.errors, clusters=None, two_way=())
    return replace(fit, spec=spec, errors=errors, derived=dict(fit.derived))


def for_plots(fit: Fit) -> Fit:
    """The fit itself, or on Dask the fit with a random sample of its rows."""
    if fit.spec.partitions is None:
        return fit
    sampled = on_sample(fit, fit.spec.partitions.random_rows)
    sampled.derived.setdefault("shape_correction", np.zeros(len(fit.layout.parts[SHAPE].names)))
    return sampled


def lazy_fitted(fit: Fit, function: Callable[[Fit], Labelled]) -> DaskFrame:
    """A value for each fitted row on Dask. `function` gets the fit with a partition's rows."""
    return by_row(fit, None, lambda own, _: function(own), {})


def by_row(
    fit: Fit, exog: Table, function: Callable[..., Labelled], options: Mapping[str, Any]
) -> Labelled:
    """Call function(fit, exog, **options) for new or fitted rows, lazily if they are on Dask."""
    partitions = fit.spec.partitions if exog is None else None
    if partitions is None and not is_dask(exog):
        return function(fit, exog, **options)
    by_value = {name: v for name, v in options.items() if name != "exclude" and np.ndim(v)}
    frame, labels = with_columns(exog if partitions is None else partitions.frame, by_value)
    others = {name: v for name, v in options.items() if name not in labels}

    def of_rows(own: Fit, rows: pd.DataFrame | None, table: pd.DataFrame) -> Labelled:
        return function(own, rows, **others, **{name: table[at] for name, at in labels.items()})

    if partitions is None:
        return _of_new_rows(on_sample(fit, None), frame, of_rows)
    named = [v for v in others.values() if isinstance(v, str) and v in frame.columns]
    return _of_fitted_rows(fit, frame, [*labels.values(), *named], of_rows)


def _of_new_rows(bare: Fit, frame: DaskFrame, of_rows: _OfRows) -> DaskFrame:
    like = of_rows(bare, empty_like(frame), empty_like(frame))
    return mapped(
        frame, lambda part, _: of_rows(bare, part, part) if len(part) else _empty(like, part), like
    )


def _of_fitted_rows(
    fit: Fit, frame: DaskFrame, wanted: list[Hashable], of_rows: _OfRows
) -> DaskFrame:
    """Map over the fitted `frame`, reading the `wanted` columns as well as the model's own."""
    partitions, bare = fit.spec.partitions, on_sample(fit, None)
    assert partitions is not None
    more = [name for name in dict.fromkeys(wanted) if name not in partitions.columns]
    reader = partitions.reader

    def of_partition(part: pd.DataFrame, _: int) -> Labelled:
        sample = reader.sample(part)
        if sample is None:
            return _empty(like, part)
        return of_rows(on_sample(bare, sample), None, sample.frame)

    with silenced():
        trial = partitions.pilot.frame.iloc[:2].assign(**{str(name): np.nan for name in more})
        like = of_partition(trial, 0)[:0]
    return mapped(frame[[*partitions.columns, *more]], of_partition, like)


def _empty(like: pd.Series | pd.DataFrame, part: pd.DataFrame) -> pd.Series | pd.DataFrame:
    return like.set_axis(part.index[:0])
