"""Conversion of the user's tables and columns to pandas frames and float arrays."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Hashable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from .._messages import listing
from .._numerics.algebra.coded_matrix import CodedMatrix, from_sparse
from .._numerics.algebra.operations import Matrix
from .._typing import Array, Table

_NUMBER_KINDS = {"floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"}
# polars' integers that Int64 cannot hold, such as hashes.
_WIDE_INTEGERS = {"UInt64": "UInt64", "Int128": "object", "UInt128": "object"}
# Under copy-on-write, a shallow copy is safe from what the caller later does to the frame.
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
# Up to this many cells, copying a whole frame is quicker than copying some of its columns.
_SMALL_FRAME = 2**18


def _library(value: object) -> str:
    return type(value).__module__.split(".")[0]


def to_pandas(value: Any) -> Any:
    """Convert polars and Arrow containers, and leave everything else as it is."""
    if _library(value) == "pyarrow":
        return value.to_pandas()
    if _library(value) != "polars":
        return value
    if hasattr(value, "collect"):
        value = value.collect()
    if hasattr(value, "columns"):
        return pd.DataFrame({name: to_pandas(value[name]) for name in value.columns})
    if type(value.dtype).__name__ == "Enum":
        levels = value.dtype.categories.to_list()
        return pd.Series(pd.Categorical(value.to_list(), levels), name=value.name)
    if type(value.dtype).__name__ in ("Datetime", "Duration"):
        times = pd.Series(value.to_numpy(), name=value.name)
        zone = getattr(value.dtype, "time_zone", None)
        return times if zone is None else times.dt.tz_localize("UTC").dt.tz_convert(zone)
    values = value.to_numpy() if value.dtype.is_float() else value.to_list()
    dtype = _WIDE_INTEGERS.get(str(value.dtype), "Int64" if value.dtype.is_integer() else None)
    return pd.Series(values, name=value.name, dtype=dtype)


def as_series(values: object) -> pd.Series:
    return values if isinstance(values, pd.Series) else pd.Series(values)


def has_index(value: object) -> bool:
    """Whether the user's own object labels its rows."""
    if isinstance(value, Mapping):
        return any(map(has_index, value.values()))
    return isinstance(value, pd.Series | pd.DataFrame)


def as_frame(data: Table) -> pd.DataFrame:
    """A pandas frame that is not affected by later changes to `data`."""
    data = to_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPY_ON_WRITE)
    if isinstance(data, Mapping):
        return _frame_from_mapping(data)
    records = isinstance(data, list) and all(isinstance(row, Mapping) for row in data)
    if records or (isinstance(data, np.ndarray) and data.dtype.names):
        return pd.DataFrame(data).copy()
    if _library(data) == "dask":
        raise TypeError(
            "This takes rows in memory, but they are on Dask. Call .compute() on them, or fit the "
            "Dask frame with gammareg()."
        )
    raise TypeError(
        "A formula needs named columns: a pandas or polars DataFrame, or a dict of columns, "
        f"not {type(data).__name__}."
    )


def with_own_columns(frame: pd.DataFrame, names: Collection[Hashable]) -> pd.DataFrame:
    """A frame from `as_frame`, in which these columns share no memory with the caller's.

    Copy-on-write does not see a change to the array that a frame was made from with copy=False.
    """
    if not _COPY_ON_WRITE:
        return frame
    wanted = set(names)
    positions = [j for j, name in enumerate(frame.columns) if name in wanted]
    if frame.size <= _SMALL_FRAME or 2 * len(positions) >= frame.shape[1]:
        return frame.copy()
    frame = frame.copy(deep=False)
    for j in positions:
        frame.isetitem(j, frame.iloc[:, j].copy())
    return frame


def _frame_from_mapping(data: Mapping[Hashable, Any]) -> pd.DataFrame:
    columns = {name: to_pandas(values) for name, values in data.items()}
    lengths = {name: len(values) for name, values in columns.items() if types.is_list_like(values)}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns of the data differ in length: {lengths}.")
    index = shared_index(data)
    if index is None:
        index = pd.RangeIndex(next(iter(lengths.values()), 1))
    arrays = {k: v.array if isinstance(v, pd.Series) else v for k, v in columns.items()}
    return pd.DataFrame(arrays, index=index, copy=True)


def shared_index(inputs: Mapping[Any, Any]) -> pd.Index | None:
    """The one index that all labelled inputs have."""
    labelled = [(name, value.index) for name, value in inputs.items() if has_index(value)]
    for name, index in labelled[1:]:
        check_index(name, index, *labelled[0])
    return labelled[0][1] if labelled else None


def check_index(name: str, index: pd.Index, other_name: str, other: pd.Index) -> None:
    """Refuse to pair rows by position when their labels disagree."""
    if len(index) != len(other):
        raise ValueError(f"{name} has length {len(index)}, but {other_name} has {len(other)} rows.")
    if not index.equals(other):
        raise ValueError(
            f"The index of {name} does not match the index of {other_name}. Align them with "
            ".reindex(), or pass .to_numpy() to pair the rows by position."
        )


def column(frame: pd.DataFrame, name: Hashable, purpose: str) -> pd.Series:
    """A column by name, which must be there exactly once."""
    if name not in frame.columns:
        raise ValueError(
            f"{purpose} needs the column {name!r}, which is not in the data. "
            f"The columns are {listing(frame.columns, 20)}."
        )
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise ValueError(f"The data has several columns named {name!r}. Keep only one of them.")
    return values


def kind_of(values: pd.Series) -> str:
    """What a column holds: "integer", "float", "boolean", "category", "time" or "text"."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "category"
    if dtype == np.dtype(object):
        inferred = types.infer_dtype(values, skipna=True)
        if inferred == "string":
            return "text"
        if inferred.startswith("mixed"):
            inferred = types.infer_dtype(values.dropna())
        if inferred in _NUMBER_KINDS or all(map(_is_number, values.dropna())):
            return inferred if inferred in ("integer", "boolean") else "float"
        return "time" if inferred.startswith(("date", "time")) else "text"
    if dtype.kind == "O" and "decimal" in str(dtype):
        return "float"
    kinds = {"i": "integer", "u": "integer", "f": "float", "b": "boolean", "M": "time", "m": "time"}
    return kinds.get(dtype.kind, "text")


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real | Decimal)


def _floats(values: pd.Series) -> Array:
    if values.dtype.kind == "O":
        objects = values.to_numpy(dtype=object)
        return np.where(pd.isna(objects), np.nan, objects).astype(float)
    if isinstance(values.dtype, np.dtype):
        return values.to_numpy(dtype=float)
    return values.to_numpy(dtype=float, na_value=np.nan)


def plain(values: pd.Series) -> pd.Series:
    """A column in the dtype that formulas compute with, whichever way it was stored.

    Integers become floats, so that ``I(x**4)`` cannot overflow.
    """
    kind = kind_of(values)
    if kind == "boolean":
        cells = _floats(values) > 0
        missing = values.isna().to_numpy()
        if missing.any():
            cells = np.where(missing, np.nan, cells.astype(object))
    elif kind in ("integer", "float"):
        cells = _floats(values)
        if kind == "integer" and (np.abs(cells) > 2**53).any():
            return values  # These are identifiers, which would lose digits as floats.
    elif kind == "text" and values.dtype != np.dtype(object):
        cells = values.to_numpy(dtype=object, na_value=np.nan)
    else:
        return values
    return pd.Series(cells, index=values.index, name=values.name, dtype=cells.dtype)


def to_numbers(values: object, name: str) -> Array:
    """A float array of one or two dimensions, copied only if the dtype demands it."""
    values = to_pandas(values)
    if isinstance(values, pd.DataFrame):
        if all(isinstance(t, np.dtype) and t.kind in "fiub" for t in values.dtypes):
            return values.to_numpy(dtype=float)
        return np.column_stack([to_numbers(v, f"{name} column {k!r}") for k, v in values.items()])
    if isinstance(values, pd.Series | pd.Categorical):
        return _series_to_numbers(as_series(values), name)
    if sparse.issparse(values):
        values = values.toarray()
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    array = np.asarray(values)
    if array.dtype.kind in "fiub":
        return array.astype(float, copy=False)
    cells = pd.Series(np.asarray(values, dtype=object).ravel(), dtype=object)
    return _series_to_numbers(cells, name).reshape(array.shape)


def _series_to_numbers(values: pd.Series, name: str) -> Array:
    if kind_of(values) == "category":
        values = values.astype(object)
    kind = kind_of(values)
    if kind == "time":
        raise TypeError(
            f"{name} holds dates or times, but must be numeric. Convert it first, for example "
            "with (dates - dates.min()).dt.days."
        )
    if kind == "text":
        text = values.dropna().astype(str)
        unreadable = text[pd.to_numeric(text, errors="coerce").isna()]
        examples = listing((unreadable if len(unreadable) else text).unique(), 3)
        raise TextError(
            f"{name} must be numeric, but holds text such as {examples}. {text_advice(values)}"
        )
    return _floats(values)


class TextError(TypeError, ValueError):
    """A column that must be numeric holds text."""


def text_advice(values: pd.Series) -> str:
    """What to do about text where numbers are expected, judged from the text itself."""
    text = pd.Series(values.dropna().unique()[:2000], dtype=object).astype(str).str.strip()
    readable = pd.to_numeric(text, errors="coerce").notna()
    if readable.all():
        return "Convert it with pd.to_numeric."
    if text[~readable].str.fullmatch(r"[-+]?[\d.,'\s]*\d([eE]\W?\d+)?").mean() >= 0.5:
        return "Read the file with the right decimal= and thousands=."
    if readable.mean() >= 0.5:
        marks = listing(text[~readable], 3)
        return f"If {marks} marks a missing value, read the file with na_values=."
    if text.str.fullmatch(r"[^\w\s]?\s?[-+]?\d[\d.,]*\s?\D{0,3}").mean() >= 0.6:
        return "Strip the units or symbols with .str.replace, and convert it with pd.to_numeric."
    if text.str.match(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}").all():
        return "If these are dates, convert them with pd.to_datetime."
    return "Text can only enter a model as categories."


def to_vector(values: object, name: str, length: int | None = None) -> Array:
    """A float vector; a single number is repeated to `length`."""
    array = to_numbers(values, name)
    if array.ndim == 0 and length is not None:
        return np.full(length, array)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must be one column of numbers, but has shape {array.shape}.")
    if length is not None and len(array) != length:
        raise ValueError(f"{name} has length {len(array)}, but the data has {length} rows.")
    return array


def to_design(values: Any, name: str) -> Matrix:
    """A design matrix. A sparse one stays sparse."""
    dtypes = list(values.dtypes) if isinstance(values, pd.DataFrame) else []
    if dtypes and all(isinstance(t, pd.SparseDtype) and t.fill_value == 0 for t in dtypes):
        values = values.sparse.to_coo()
    if isinstance(values, CodedMatrix):
        return values
    return from_sparse(values) if sparse.issparse(values) else to_matrix(values, name)


def to_matrix(values: object, name: str) -> Array:
    """A float matrix; a vector becomes one column."""
    array = to_numbers(values, name)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must be a table of numbers, but has shape {array.shape}.")
    return array[:, None] if array.ndim == 1 else array
