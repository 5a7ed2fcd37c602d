"""The only use of Dask: mapping over partitions, and merging what comes back."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import pandas as pd
from pandas.util import hash_pandas_object

from ..._messages import silenced
from ..._numerics.resources import add_up, row_blocks
from ..._typing import Summands

T = TypeVar("T")
# Dask is optional, so its frames and tasks have no types here.
DaskFrame = Any
OfPartition = Callable[[pd.DataFrame, int], T]
# How many results one task merges; Dask's own reductions take as many.
_FAN_IN = 8


def is_dask(data: object) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "npartitions")


def _run(part: pd.DataFrame, number: int, payload: bytes) -> Any:
    try:
        return pickle.loads(payload)(part, number)
    except ValueError as error:
        raise ValueError(f"In partition {number}: {error}") from None


def checksum(frame: pd.DataFrame, index: bool = False) -> int:
    """A number that changes with any value, but not with the order of the rows."""
    return int(hash_pandas_object(frame, index=index).to_numpy().sum()) if frame.size else 0


class Contents(NamedTuple):
    """The row count and checksum of some `columns`, which add up over partitions."""

    columns: list[Hashable]
    n_rows: int
    checksum: int

    def check(self, first: Contents) -> None:
        """Raise an error if this pass read other rows than the `first` one did."""
        if self != first:
            raise ValueError(
                f"The Dask frame changed between passes: it had {first.n_rows} rows, and now has "
                f"{self.n_rows if self.n_rows != first.n_rows else 'as many with other values'}. "
                "Each pass computes it again, so its files must stay as they are and its code must "
                "not be random. Call .persist() on it, or make the model again."
            )


def _run_quietly(
    part: pd.DataFrame, number: int, payload: bytes, watched: list[Hashable]
) -> tuple[Contents, Any]:
    with silenced():  # The first two passes have already given any warnings about the rows.
        return Contents(watched, len(part), checksum(part[watched])), _run(part, number, payload)


def _merge(merge: Callable[[list[T]], T], *found: T | None) -> T | None:
    present = [value for value in found if value is not None]
    return merge(present) if present else None


def _add_contents(parts: list[Contents]) -> Contents:
    n_rows, total = add_up(part[1:] for part in parts)
    return Contents(parts[0].columns, n_rows, total % 2**64)


def _merge_pairs(
    merge: Callable[[list[T]], T], pairs: list[tuple[Contents, T | None]]
) -> tuple[Contents, T | None]:
    return _add_contents([pair[0] for pair in pairs]), _merge(merge, *(pair[1] for pair in pairs))


def _tasks(frame: DaskFrame, function: OfPartition[object], watched: list[Hashable]) -> list[Any]:
    from dask import delayed

    payload = delayed(cloudpickle.dumps(function), pure=False, traverse=False)
    columns = delayed(watched, traverse=False)
    return [
        delayed(_run_quietly)(part, number, payload, columns)
        for number, part in enumerate(frame.to_delayed())
    ]


def _merged(tasks: list[object], merge: Callable[[list[T]], T]) -> Any:
    """A tree of fixed order, so that a result does not depend on which worker finishes first."""
    from dask import delayed

    while len(tasks) > 1:
        tasks = [delayed(_merge)(merge, *tasks[at]) for at in row_blocks(len(tasks), _FAN_IN)]
    return tasks[0]


def run_pass(
    frame: DaskFrame, function: OfPartition[T | None], merge: Callable[[list[T]], T]
) -> tuple[Contents, T | None]:
    """Map and merge, and return the frame's `Contents` too. `function` may return None."""
    tasks = _tasks(frame, function, list(frame.columns))
    return _merged(tasks, partial(_merge_pairs, merge)).compute()


def repeat_pass(
    frame: DaskFrame,
    function: OfPartition[T | None],
    merge: Callable[[list[T]], T],
    expected: Contents,
) -> T | None:
    """A later pass, which must read the same rows as the first."""
    contents, found = run_pass(frame[expected.columns], function, merge)
    contents.check(expected)
    return found


def _share(pair: tuple[Contents, Sequence[T | None]], position: int) -> T | None:
    return pair[1][position]


def shuffled(
    frame: DaskFrame,
    split: OfPartition[Sequence[T | None]],
    count: int,
    finish: Callable[[list[T]], Summands],
    expected: Contents,
) -> list[Any]:
    """A pass that splits each partition in `count` shares, finishes each share, and adds up."""
    from dask import compute, delayed

    tasks = _tasks(frame, split, expected.columns)
    shares = [
        delayed(_merge)(finish, *(delayed(_share)(task, j) for task in tasks)) for j in range(count)
    ]
    met = _merged([task[0] for task in tasks], _add_contents)
    contents, totals = compute(met, _merged(shares, add_up))
    contents.check(expected)
    return totals


def _run_lazily(part: pd.DataFrame, payload: bytes, partition_info: Mapping[str, int]) -> Any:
    return _run(part, partition_info["number"], payload)


def mapped(
    frame: DaskFrame, function: OfPartition[object], like: pd.Series | pd.DataFrame
) -> DaskFrame:
    """A lazy series or frame, with the columns of `like`."""
    meta = like.iloc[:0].set_axis(empty_like(frame).index)
    return frame.map_partitions(_run_lazily, cloudpickle.dumps(function), meta=meta)


def empty_like(frame: DaskFrame) -> pd.DataFrame:
    """The columns and their types."""
    return frame._meta


def token(series: DaskFrame) -> str:
    """A name that is the same for the same computation."""
    from dask.base import tokenize

    return tokenize(series)


def assigned(frame: DaskFrame, label: str, series: DaskFrame, name: str) -> DaskFrame:
    """The frame with one more column. Dask would fill rows that the series lacks with NaN."""
    marker = f"{label} is missing"
    both = frame.assign(**{label: series, marker: series.isna()})[[label, marker]]
    whole = both.map_partitions(_without_absent_rows, name, meta=empty_like(both)[label])
    return frame.assign(**{label: whole})


def _without_absent_rows(both: pd.DataFrame, name: str) -> pd.Series:
    count = both.iloc[:, 1].isna().sum()
    if count:
        raise ValueError(
            f"{name} lacks {count} of a partition's {len(both)} rows: its index does not match the "
            "frame's. Make it a column of the frame, and leave rows out with subset=."
        )
    return both.iloc[:, 0]
