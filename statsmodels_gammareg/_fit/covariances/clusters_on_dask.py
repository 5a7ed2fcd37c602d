"""Cluster totals of scores on Dask, where a cluster may span partitions.

The totals stay on the workers, and only their cross products are returned.
"""

from __future__ import annotations

import copy
import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.util import hash_array
from scipy import sparse

from ..._design.partitioned.from_dask import Partitions, with_columns
from ..._design.partitioned.passes import Reader
from ..._design.partitioned.tasks import is_dask, shuffled
from ..._numerics.rows import Change, PartitionedRows
from ..._numerics.sandwich import Sandwich, Scores, cluster_totals
from ..._typing import Array

# The clusters are split among at most this many tasks, each of which holds its own totals.
_MOST_SHARES = 32
# For each clustering, the clusters' keys with their totals.
Share = list[tuple[Array, Scores]]


def cluster_meats(
    sandwich: Sandwich, partitions: Partitions, groups: ArrayLike
) -> list[tuple[int, Scores]]:
    """The number of clusters and the meat for each grouping, and for the intersection of two."""
    ways = list(groups) if isinstance(groups, list | tuple) else [groups]
    if not 1 <= len(ways) <= 2 or not all(isinstance(way, str) or is_dask(way) for way in ways):
        raise TypeError("With a Dask frame, groups is one or two names of columns, or Dask series.")
    named = dict(zip(("groups", "second groups"), ways, strict=False))
    frame, sources = with_columns(partitions.frame, named)
    names, count = list(sources.values()), min(frame.npartitions, _MOST_SHARES)
    sandwich, rows = copy.copy(sandwich), sandwich.problem.rows
    assert isinstance(rows, PartitionedRows)
    sandwich.problem = replace(sandwich.problem, rows=rows.head[np.arange(1)])
    split = partial(_split, partitions.reader, rows.changed, sandwich, names, count)
    columns = list(dict.fromkeys([*partitions.columns, *names]))
    totals = shuffled(frame[columns], split, count, _finish, partitions.contents)
    partitions.tick(1)
    return list(zip(totals[::2], totals[1::2], strict=True))


def _keys(labels: pd.Series) -> Array:
    """A hash of each label, which is the same however a partition stores it."""
    if labels.hasnans:
        raise ValueError(
            f"groups ({labels.name!r}) is missing in {labels.isna().sum()} fitted rows. Give them "
            "a value."
        )
    codes, distinct = pd.factorize(labels)
    values = pd.Series(np.asarray(distinct))
    if values.dtype.kind != "O":
        return _hashes(values)[codes]
    keys = np.empty(len(values), dtype=np.uint64)
    for _, own in values.groupby(pd.factorize(values.map(type))[0]):
        keys[own.index] = _hashes(own.infer_objects())
    return keys[codes]


def _hashes(values: pd.Series) -> Array:
    """Hashes of values of one type, which do not depend on their time unit or integer width."""
    kind = values.dtype.kind
    # Hash whole seconds and the remainder, as nanoseconds cannot represent all years.
    if kind in "Mm":
        times = (values.dt.tz_convert(None) if hasattr(values.dtype, "tz") else values).to_numpy()
        seconds = times.astype(f"{kind}8[s]")
        rest = (times - seconds).astype("m8[ns]").view(np.int64)
        return hash_array(hash_array(seconds.view(np.int64)) + rest.astype(np.uint64))
    if kind == "f":
        numbers = values.to_numpy(float)
        whole = (np.floor(numbers) == numbers) & (np.abs(numbers) < 2.0**63)
        integers = np.where(whole, numbers, 0).astype(np.int64)
        return np.where(whole, hash_array(integers), hash_array(numbers))
    if kind in "iub":
        return hash_array(values.to_numpy().astype(np.int64))
    return hash_array(np.array([str(value) for value in values], dtype=object))


def _totals(keys: Array, scores: Scores, counts: Array) -> tuple[Array, Scores]:
    codes, distinct = pd.factorize(keys)
    return distinct, cluster_totals(scores, codes, counts)


def _split(
    reader: Reader,
    change: Change,
    sandwich: Sandwich,
    names: list[Any],
    count: int,
    part: pd.DataFrame,
    _: int,
) -> list[Share | None]:
    sample = reader.sample(part)
    if sample is None or not sample.counts.any():
        return [None] * count
    rows = change(sample.rows[sample.counted])
    keys = [_keys(sample.frame[name].iloc[sample.counted]) for name in names]
    keys += [hash_array(keys[0]) ^ keys[1]] if len(keys) == 2 else []
    scores = sandwich.scores(rows)
    found = [_totals(own, scores, rows.counts) for own in keys]
    shares: list[Share] = [[] for _ in range(count)]
    for (own, totals), (j, share) in itertools.product(found, enumerate(shares)):
        at = np.flatnonzero(own % np.uint64(count) == j)
        share.append((own[at], totals[at, :]))
    return [*shares]


def _finish(shares: list[Share]) -> list[Any]:
    sums: list[Any] = []
    for pieces in zip(*shares, strict=True):
        keys, tables = np.concatenate([keys for keys, _ in pieces]), [table for _, table in pieces]
        is_sparse = sparse.issparse(tables[0])
        totals = sparse.csr_array(sparse.vstack(tables)) if is_sparse else np.vstack(tables)
        if len(keys):
            keys, totals = _totals(keys, totals, np.ones(len(keys)))
        sums += [len(keys), totals.T @ totals]
    return sums
