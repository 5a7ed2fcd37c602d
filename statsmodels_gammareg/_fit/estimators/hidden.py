"""Why censored or truncated responses leave a fit without an estimate."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._design.layout import Layout
from ..._messages import listing
from ..._numerics.algebra.operations import dense, row_keys
from ..._numerics.algebra.rank import outside_span
from ..._numerics.likelihood import MEAN, SHAPE
from ..._numerics.rows import Rows
from ..._numerics.solvers.solution import Solution
from ..._typing import Array

# A coefficient of variation of 300. No search stops above this on its way to zero.
_VANISHED = 1e-5
# A number with repeated values can have thousands that are no levels.
_MOST_LEVELS = 20


def shape_has_vanished(solution: Solution) -> bool:
    """Above a truncation, the law tends to one with the density exp(−y·a/μ)/y as a goes to zero."""
    problem = solution.problem.mean_and_shape()
    if not (problem.family.has_limits and problem.sizes[SHAPE]):
        return False
    rows = problem.rows.head
    assert rows.limits is not None
    shape = problem.links[SHAPE].inverse(problem.linear(rows, solution.theta)[SHAPE]).value
    a = shape * (1.0 if rows.var_weights is None else np.maximum(rows.var_weights, 1.0))
    return bool(((a < _VANISHED) & (rows.limits.floor > 0)).any())


def hidden_cause(solution: Solution, layout: Layout) -> str:
    """What the limits hide, and what to do."""
    if levels := list(_censored_levels(solution.problem.mean_and_shape().rows.head, layout)):
        return (
            f"{'; '.join(levels)}, so the likelihood rises without end as that mean moves away, "
            "and there is no estimate. Merge such levels, or make the factor a random term."
        )
    if shape_has_vanished(solution):
        return (
            "the shape runs to zero under the truncation, so there is no estimate: the rows that "
            "were seen have a heavier tail than any gamma law, and do not tell how many lie below. "
            "Add terms that explain their spread, or fix the shape by shape_formula='~ 0' and "
            "offset_shape."
        )
    return (
        "the censored or truncated rows leave a mean or a shape without an estimate, as when a "
        "term singles out rows that are all censored alike, or when the rows thicken towards a "
        "truncation from above. Use fewer terms, or merge levels."
    )


def _censored_levels(rows: Rows, layout: Layout) -> Iterator[str]:
    """The levels of the mean's terms whose rows are all censored on one side."""
    assert rows.limits is not None
    for kind in ("right-censored", "left-censored"):
        if (censored := rows.limits.censoring[kind]).all():
            yield f"all rows are {kind}"
            continue
        for name, term in layout.terms.items():
            if term.part == MEAN and censored.any():
                labels = np.array(layout.parts[MEAN].names)[term.columns]
                found = _levels_within(rows, term.columns, censored)
                if own := [":".join(labels[row != 0]) or f"{name}[reference]" for row in found]:
                    yield f"all rows of {listing(own)} are {kind}"


def _levels_within(rows: Rows, columns: range, chosen: Array) -> Array:
    """Those `columns` of each level that has a mean of its own, and only `chosen` rows."""
    design = rows.designs[MEAN]
    codes = pd.factorize(row_keys(design[:, columns]))[0]
    levels = np.flatnonzero(np.bincount(codes, ~chosen) == 0)[:_MOST_LEVELS]
    members = codes[:, None] == levels
    if len(levels):
        members = members[:, ~outside_span(design, members.astype(float))]
    return dense(design[members.argmax(axis=0)][:, columns])
