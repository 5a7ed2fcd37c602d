"""Tables in a form that a saved file can hold without needing any other package or class."""

from __future__ import annotations

import io
import pickle
import sys
import zoneinfo
from collections.abc import Collection, Hashable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

Labels = TypeVar("Labels", pd.Series, pd.Index)

# Any Python that can load a fit has these modules.
_ALWAYS_THERE = {*sys.stdlib_module_names, "numpy", "pandas", "dateutil"}


def portable(table: pd.DataFrame | pd.Series | pd.Index, storage: str | None = "python") -> Any:
    """The same values, stored by NumPy in place of pyarrow, and with zoneinfo in place of pytz.

    Text gets this `storage`. After loading, None gives it pandas' default again.
    """
    if isinstance(table, pd.MultiIndex):
        return table.set_levels([portable(level, storage) for level in table.levels])
    if isinstance(table, pd.Index):
        return _in_own_types(table, storage)
    index = portable(table.index, storage)
    if isinstance(table, pd.Series):
        return _in_own_types(table, storage).set_axis(index)
    # Under a plain index, the columns are put side by side and not matched by their labels.
    items = table.reset_index(drop=True).items()
    columns = {j: _in_own_types(own, storage) for j, (_, own) in enumerate(items)}
    frame = pd.DataFrame(columns, pd.RangeIndex(len(index)), copy=False).set_axis(index)
    return frame.set_axis(portable(table.columns, storage), axis=1)


def _in_own_types(values: Labels, storage: str | None) -> Labels:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        own = values.array.rename_categories(portable(dtype.categories, storage))
    elif isinstance(dtype, pd.StringDtype) and dtype.storage == "pyarrow_numpy":
        return values.astype(object)  # pandas 2.1 and 2.2 have no other storage for this type.
    elif isinstance(dtype, pd.StringDtype):
        # From pandas 2.3 on, text may mark its missing values by NaN, and must go on doing so.
        missing = {} if dtype.na_value is pd.NA else {"na_value": dtype.na_value}
        own = values.array.astype(pd.StringDtype(storage, **missing))
    elif isinstance(dtype, pd.ArrowDtype):
        cells = pd.Series(values.to_numpy(dtype=object, na_value=None), dtype=object)
        own = _in_own_types(cells.convert_dtypes(), storage).array
    elif isinstance(dtype, pd.DatetimeTZDtype) and getattr(dtype.tz, "zone", None):
        own = values.array.tz_convert(zoneinfo.ZoneInfo(dtype.tz.zone))  # Only pytz has `zone`.
    else:
        return values
    if isinstance(values, pd.Index):
        return pd.Index(own, name=values.name)
    return pd.Series(own, values.index, name=values.name)


def without_foreign_columns(frame: pd.DataFrame, used: Collection[Hashable]) -> pd.DataFrame:
    """The `portable` frame, less the unused columns that hold objects of third-party classes.

    The other unused columns stay, since ``by=`` and ``groups=`` can name them after loading.
    """
    frame = portable(frame)
    kept = [name in used or _is_self_contained(values) for name, values in frame.items()]
    return frame if all(kept) else frame.loc[:, kept]


class _Inspector(pickle.Pickler):
    """Fails on any object that a module outside `_ALWAYS_THERE` defines."""

    def reducer_override(self, value: object) -> Any:
        module = getattr(value, "__module__", None) or type(value).__module__
        if module.partition(".")[0] not in _ALWAYS_THERE:
            raise pickle.PicklingError(module)
        return NotImplemented


def _is_self_contained(values: pd.Series) -> bool:
    if isinstance(values.dtype, np.dtype) and values.dtype != object:
        return True
    try:
        _Inspector(io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(values.array)
    except Exception:  # An object's own pickling code may raise anything.
        return False
    return True
