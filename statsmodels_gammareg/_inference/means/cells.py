"""The cells that marginal means are for: the values of the focus, of `by` and of `at`."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._caching import cached_property
from ..._design.columns import to_numbers, to_pandas
from ..._fit.covariates import row_codes
from ..._fit.outlasting.grid_variables import (
    FEW_VALUES,
    GridVariables,
    Number,
    frequencies,
    with_nests,
)
from ..._messages import check_choice
from ..._numerics.resources.memory import check_memory
from ..._typing import Array

# Enough for a curve to look smooth.
CURVE_POINTS = 50


@dataclass(frozen=True)
class Cells:
    """`settings` has a row for each combination of the variables that are set.

    Its columns are numbered like the keys of `values`, and hold positions in their lists. A
    factor's list is all its levels. The settings that share the `shown` variables make one cell.
    """

    variables: GridVariables
    values: dict[Hashable, list[Any]]
    settings: pd.DataFrame
    shown: list[Hashable]
    weights: Array  # of each setting within its cell

    def for_variables(self, read: Collection[Hashable]) -> Cells:
        """The cells as a predictor sees them. A nest that it does not read counts only if set."""
        variables = self.variables.copy()
        variables["nests"] = {
            name: [] if self.is_set(name) else [n for n in outer if n in read or self.is_set(n)]
            for name, outer in variables["nests"].items()
        }
        return replace(self, variables=variables)

    def column(self, name: Hashable) -> int:
        return list(self.values).index(name)

    def is_set(self, name: Hashable) -> bool:
        return self.column(name) in self.settings

    def is_constant(self, name: Hashable) -> bool:
        """Whether a variable has one value in each cell."""
        if name not in self.values or not self.is_set(name):
            return False
        return bool(self.settings[self.column(name)].groupby(self.of_setting).nunique().max() == 1)

    @cached_property
    def of_setting(self) -> Array:
        """The cell of each setting. Cells come in the order of the settings."""
        return row_codes(self.settings[list(map(self.column, self.shown))])

    @cached_property
    def averaging(self) -> sparse.csr_array:
        """The matrix that takes settings to cells."""
        shares = self.weights / np.bincount(self.of_setting, self.weights)[self.of_setting]
        return sparse.csr_array((shares, (self.of_setting, np.arange(len(shares)))))

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The first setting of each cell."""
        return self.as_data(self.settings.iloc[np.unique(self.of_setting, return_index=True)[1]])

    def as_data(self, positions: pd.DataFrame) -> pd.DataFrame:
        """Positions in the lists of `values` as those values, under the variables' names."""
        names = list(self.values)
        columns = {
            names[j]: pd.Series(self.values[names[j]]).take(own).reset_index(drop=True)
            for j, own in positions.items()
        }
        return pd.DataFrame(columns, pd.RangeIndex(len(positions)))

    def combinations(self, names: Sequence[Hashable]) -> pd.DataFrame:
        """Those of some factors that occur, with their "weight"."""
        codes, weights = frequencies(self.variables["tables"], names)
        return pd.DataFrame(codes, columns=list(map(self.column, names))).assign(weight=weights)


def cells_of(
    variables: GridVariables,
    shown: Sequence[Hashable],
    at: Mapping[Hashable, Any],
    proportional: bool = False,
) -> Cells:
    """All combinations of `shown` and `at`, but of nested factors only those that occur.

    A number that is shown must be in `at`.
    """
    levels, numbers = variables["levels"], variables["numbers"]
    values = levels | {name: _numbers(name, at, number) for name, number in numbers.items()}
    chosen = {name: _positions(name, at, values[name], name in levels) for name in [*shown, *at]}
    cells = Cells(variables, values, pd.DataFrame(index=[0]), list(shown), np.ones(1))
    settings = cells.settings
    for name in chosen:
        check_memory((len(settings) * len(chosen[name]), len(values)), "A table of cells")
        settings = settings.merge(pd.DataFrame({cells.column(name): chosen[name]}), how="cross")
        settings = _within_nests(cells, settings)
    if settings.empty:
        raise ValueError("The levels in at= never occur together: their factors are nested.")
    weights = np.ones(len(settings))
    for name in at.keys() & levels.keys() - set(shown) if proportional else ():
        weights *= frequencies(variables["tables"], [name])[1][settings[cells.column(name)]]
    return Cells(variables, values, _with_implied(cells, settings), list(shown), weights)


def default_values(name: Hashable, number: Number, as_curve: bool) -> list[Any]:
    """Where a number is shown. For a curve that is a grid, unless it takes only two values."""
    if number["values"] and (len(number["values"]) <= 2 or not as_curve):
        return number["values"]
    if not as_curve:
        raise ValueError(
            f"{name!r} is a number with more than {FEW_VALUES} values. Choose some, as in "
            f"at={{{name!r}: [...]}}."
        )
    low, high = number["ends"]
    return [low + (high - low) * share for share in np.linspace(0, 1, CURVE_POINTS)]


def _listed(name: Hashable, given: Any) -> list[Any]:
    given = to_pandas(given)
    found = list(given) if pd.api.types.is_list_like(given) else [given]
    if isinstance(given, pd.DataFrame | np.ndarray) or any(isinstance(v, list) for v in found):
        table = pd.DataFrame(given if np.ndim(given) else [given.item()])
        if min(table.shape) > 1:
            raise ValueError(
                f"at= must give {name!r} one list of values, not a table of shape {table.shape}."
            )
        found = [value for _, own in table.items() for value in own]
    if not found or len(set(found)) < len(found):
        raise ValueError(
            f"at= must give {name!r} one value or several distinct ones, not {given!r}."
        )
    return found


def _numbers(name: Hashable, at: Mapping[Hashable, Any], number: Number) -> list[Any]:
    if name not in at:
        return [number["mean"]]
    given = pd.Series(_listed(name, at[name]))
    if given.hasnans:
        raise ValueError(f"at= has a missing value for {name!r}. Leave it out.")
    if isinstance(number["mean"], pd.Timestamp | pd.Timedelta):
        return [type(number["mean"])(value) for value in given]
    return to_numbers(given, f"at[{name!r}]").tolist()


def _positions(
    name: Hashable, at: Mapping[Hashable, Any], values: list[Any], is_factor: bool
) -> Sequence[int]:
    if name not in at or not is_factor:
        return range(len(values))
    for level in (given := _listed(name, at[name])):
        check_choice(f"In at, {name}", level, values)
    return [values.index(level) for level in given]


def _within_nests(cells: Cells, settings: pd.DataFrame) -> pd.DataFrame:
    """The settings in which each nested factor is in a nest that has its level."""
    nests = cells.variables["nests"]
    for name in nests:
        names = [n for n in with_nests([name], nests) if cells.column(n) in settings]
        if name in names and len(names) > 1:
            known = pd.MultiIndex.from_frame(cells.combinations(names).drop(columns="weight"))
            settings = settings[pd.MultiIndex.from_frame(settings[known.names]).isin(known)]
    return settings.reset_index(drop=True)


def _with_implied(cells: Cells, settings: pd.DataFrame) -> pd.DataFrame:
    """A district that is set also sets its region."""
    for name, outer in cells.variables["implied"].items():
        for other in outer:
            if cells.column(name) in settings and cells.column(other) not in settings:
                pairs = cells.combinations([name, other]).drop(columns="weight")
                settings = settings.merge(pairs, how="left")
    return settings
