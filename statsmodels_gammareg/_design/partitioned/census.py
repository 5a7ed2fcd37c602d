"""A pass that counts and checks all rows, and finds those that the pilot does not explain."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..._numerics.limits import Limits
from ..._numerics.resources.blocks import add_up
from ..._typing import Array
from ..checks import check_extra
from ..columns import to_vector
from ..formula.factors import Categories
from ..formula.recipe import merged
from ..limit_checks import check_limits
from .moments import Key, partial_sums
from .pilot import check_values, stacked
from .reader import Evaluated, Reader
from .tasks import checksum

# So many rows can join the pilot after one pass. Any levels that are left wait for the next.
_MOST_STRANGERS = 5000


@dataclass(frozen=True)
class Census:
    """`strangers` are rows with a new level, or outside the span of the pilot's designs."""

    n_rows: int = 0
    nobs: float = 0.0
    counted: int = 0  # the rows whose frequency weight is not zero
    log_y_total: float = 0.0
    checksum: int = 0  # of the responses, weights and limits, in any order
    undefined: Counter[str] = field(default_factory=Counter)
    sums: dict[Key, Array] = field(default_factory=dict)
    lost_limits: Counter[tuple[str, str]] = field(default_factory=Counter)
    strangers: pd.DataFrame | None = None


def take_census(reader: Reader, part: pd.DataFrame, number: int) -> Census | None:
    if not len(part):
        return None
    found, layout = reader.evaluate(part), reader.layout
    rows = part if found.complete.all() else part[found.complete]
    undefined, lost_limits = Counter(found.undefined), Counter(reader.lost_limits(part))
    if not len(rows):
        return Census(undefined=undefined, lost_limits=lost_limits)
    check_values(rows.index, found.values, [layout.response], layout.family.takes_zeros)
    y = to_vector(found.values[layout.response], layout.response)
    counts = found.extras.get("freq_weights", np.ones(len(rows)))
    for name, values in found.extras.items():
        check_extra(values, name, rows.index)
    check_limits(layout.family, y, found.extras, layout.extras, rows.index)
    strange = _of_new_levels(reader, found)
    if len(strange) or len(strange := _inestimable(reader, found, y, counts)):
        return Census(strangers=rows.iloc[strange])
    data = pd.DataFrame({"y": y, "counts": counts, "weights": found.extras.get("var_weights", 1.0)})
    if (limits := Limits.of(y, found.extras)) is not None:
        data = data.assign(**vars(limits))
    log_y = float(counts @ np.log(np.where(y > 0, y, 1)))
    sizes = len(y), float(counts.sum()), int(np.count_nonzero(counts))
    sums = partial_sums(reader.expressions, rows)
    return Census(*sizes, log_y, checksum(data[counts > 0]), undefined, sums, lost_limits)


def _of_new_levels(reader: Reader, found: Evaluated) -> Array:
    firsts = [np.empty(0, dtype=int)]
    for code, levels in merged(reader.layout.recipes).levels.items():
        value = found.values[code]
        assert isinstance(value, Categories)
        new = np.flatnonzero(value.recode(levels)[0] < 0)
        firsts.append(new[np.unique(value.codes[new], return_index=True)[1]])
    return np.unique(np.concatenate(firsts))


def _inestimable(reader: Reader, found: Evaluated, y: Array, counts: Array) -> Array:
    lost = np.zeros(len(y), dtype=bool)
    for k, part in enumerate(reader.layout.parts):
        if part.aliasing is not None:
            informative = np.zeros(len(y), dtype=bool)
            informative[reader.layout.family.informative(y, k)] = True
            design = reader.whole_design(k, found.values, len(y))
            lost |= informative & (counts > 0) & ~part.aliasing.estimable(design.matrix)
    rows = np.flatnonzero(lost)
    return rows[:: 1 + len(rows) // 500]


def add_censuses(parts: list[Census]) -> Census:
    strangers = [part.strangers for part in parts if part.strangers is not None]
    if strangers:
        return Census(strangers=stacked(strangers).iloc[:_MOST_STRANGERS])
    keys = {key for part in parts for key in part.sums}
    sums = {key: np.sum([p.sums[key] for p in parts if key in p.sums], axis=0) for key in keys}
    n_rows, nobs, counted, log_y_total, total, undefined = add_up(
        (p.n_rows, p.nobs, p.counted, p.log_y_total, p.checksum, p.undefined) for p in parts
    )
    lost_limits = sum((part.lost_limits for part in parts), Counter())
    return Census(n_rows, nobs, counted, log_y_total, total % 2**64, undefined, sums, lost_limits)
