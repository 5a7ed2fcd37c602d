"""From one partition to its fitted rows, under a layout that has been learned."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._typing import Array
from ..checks import complete_rows
from ..columns import to_vector
from ..design import Design
from ..formula.expression import Expression
from ..formula.factors import Value, evaluate, is_missing
from ..formula.recipe import merged
from ..from_formula import read_extra
from ..layout import Layout
from ..limit_checks import count_lost_limits
from ..sample import Sample


class Evaluated(NamedTuple):
    """The factors, offsets and weights of the `complete` rows of a partition."""

    values: dict[str, Value]
    extras: dict[str, Array]
    complete: Array
    undefined: dict[str, int]  # rows lost to code, though their columns have values


@dataclass(frozen=True)
class Reader:
    """`extras` holds a column's name or one number; `coded` says which designs keep codes."""

    layout: Layout
    extras: dict[str, str | float]
    coded: tuple[bool, ...]
    missing: str

    @property
    def expressions(self) -> dict[str, Expression]:
        response = self.layout.response_code
        assert response is not None
        return merged(self.layout.recipes).expressions | {self.layout.response: response}

    def evaluate(self, part: pd.DataFrame) -> Evaluated:
        levels, expressions = merged(self.layout.recipes).levels, self.expressions
        extras = {name: read_extra(given, name, part, None) for name, given in self.extras.items()}
        gaps = {code: e.missing(part) for code, e in expressions.items() if e.is_plain}
        gaps |= {name: np.isnan(values) for name, values in extras.items()}
        rows = complete_rows(gaps, len(part), self.missing)
        values = {
            code: evaluate(e, part, rows, categorical=code in levels)
            for code, e in expressions.items()
        }
        lost = {code: is_missing(value) for code, value in values.items() if code not in gaps}
        lacking = [gap & expressions[code].missing(part) for code, gap in lost.items()]
        explained = ~rows | np.any(lacking, axis=0)
        undefined = {code: int(np.sum(gap & ~explained)) for code, gap in lost.items()}
        rows &= complete_rows(lost, len(part), self.missing)
        if not rows.all():
            values = {code: v[rows] for code, v in values.items()}
            extras = {name: v[rows] for name, v in extras.items()}
        return Evaluated(values, extras, rows, undefined)

    def lost_limits(self, part: pd.DataFrame) -> dict[tuple[str, str], int]:
        """The rows of a partition that lack a limit, or are censored and lack a response."""
        if not self.layout.family.has_limits:
            return {}
        extras = {name: read_extra(given, name, part, None) for name, given in self.extras.items()}
        lacking = {code: expression.missing(part) for code, expression in self.expressions.items()}
        return count_lost_limits(lacking.pop(self.layout.response), extras, lacking.values())

    def whole_design(self, k: int, values: Mapping[str, Value], count: int) -> Design:
        """A predictor's design before any column is dropped."""
        recipe = self.layout.recipes[k]
        own = {code: recipe.as_learned(code, values[code]) for code in recipe.expressions}
        return Design(recipe.assemble(own, count, self.coded[k]), recipe.offset(own))

    def sample(self, part: pd.DataFrame) -> Sample | None:
        """The fitted rows of a partition, if it has any."""
        if not len(part):
            return None
        values, extras, complete, _ = self.evaluate(part)
        if not (count := int(complete.sum())):
            return None
        designs = []
        for k, own in enumerate(self.layout.parts):
            design = self.whole_design(k, values, count)
            designs.append(design if own.aliasing is None else own.aliasing.without_dropped(design))
        y = to_vector(values[self.layout.response], self.layout.response)
        at = None if complete.all() else np.flatnonzero(complete)
        return Sample(self.layout.family, y, tuple(designs), extras, part.index, at, part)
