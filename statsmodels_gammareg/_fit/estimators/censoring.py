"""Why censored or truncated responses leave a fit without an estimate."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._design.layout import Layout
from ..._messages import listing
from ..._numerics.algebra.operations import dense, row_keys
from ..._numerics.algebra.rank import outside_span
from ..._numerics.likelihood import MEAN, SHAPE
from ..._numerics.problem import Problem
from ..._numerics.rows import Rows
from ..._numerics.solvers.maximize import is_determined
from ..._numerics.solvers.newton import local_maximum
from ..._numerics.solvers.reml import suffice_for_shape
from ..._numerics.solvers.solution import FAIR_TRY, Solution
from ..._typing import Array

# A coefficient of variation of 30. On the way to zero the likelihood is level from here on, and
# searches with random effects have come to rest at a tenth of it.
_VANISHED = 1e-3
# A number with repeated values can have thousands that are no levels.
_MOST_LEVELS = 20


def is_hidden(solution: Solution, layout: Layout) -> bool:
    """Whether the data say that limits leave no estimate, wherever rounding ended the search."""
    if not layout.family.has_limits:
        return False
    vanished = _vanished(solution)
    if solution.converged:  # A row far out in a covariate may have no shape left, in a sound fit.
        rows = solution.problem.mean_and_shape().rows.head
        is_most = bool(rows.counts @ vanished > rows.nobs / 2)
        return is_most or not suffice_for_shape(rows, ~vanished)
    return bool(vanished.any() or _censored_levels(solution.problem, layout))


def slides_on(problem: Problem, params: Array, is_free: Array) -> bool:
    """Whether a mask's coefficients of the mean, or of the shape, have no maximum by themselves."""
    if not problem.family.has_limits:
        return False
    own = problem.mean_and_shape()
    for k, other in ((MEAN, SHAPE), (SHAPE, MEAN)):
        free, values = np.flatnonzero(is_free[own.parts[k]]), params[own.parts[k]]
        held = own.holding(other, params[own.parts[other]]).holding(k, values, free)
        if len(free) and is_determined(held):
            found = local_maximum(held, held.theta(values[free]), FAIR_TRY, warm=True)
            if not found.converged:
                return True
    return False


def _vanished(solution: Solution) -> Array:
    """The rows whose shape has run to zero, where a truncated law tends to exp(−y·a/μ)/y."""
    problem = solution.problem.mean_and_shape()
    rows = problem.rows.head
    assert rows.limits is not None
    shape = problem.links[SHAPE].inverse(problem.linear(rows, solution.theta)[SHAPE]).value
    a = shape * (1.0 if rows.var_weights is None else np.maximum(rows.var_weights, 1.0))
    return (a < _VANISHED) & (rows.limits.floor > 0) & (problem.sizes[SHAPE] > 0)


def hidden_cause(solution: Solution, layout: Layout) -> str:
    """What the limits hide, and what to do."""
    if levels := _censored_levels(solution.problem, layout):
        return levels
    if count := np.count_nonzero(_vanished(solution)):
        terms = [name for name, term in layout.terms_of(SHAPE).items() if term.factors]
        fewer = f"drop {listing(terms)}, " if terms and layout.recipes else ""
        return (
            f"the shape runs to zero under the truncation in {count} rows, so there is no "
            "estimate: they have a heavier tail than any gamma law, and do not tell how many lie "
            f"below. Add terms that explain their spread, {fewer}or fix the shape by "
            "shape_formula='~ 0' and offset_shape."
        )
    return (
        "the censored or truncated rows leave a mean or a shape without an estimate, as when a "
        "term singles out rows that are all censored alike, or when the rows thicken towards a "
        "truncation from above. Use fewer terms, or merge levels."
    )


def _censored_levels(problem: Problem, layout: Layout) -> str | None:
    """Name some levels of a term of the mean whose rows are all censored on one side."""
    rows, names = problem.mean_and_shape().rows.head, np.array(layout.parts[MEAN].names)
    assert rows.limits is not None
    for kind in ("right-censored", "left-censored"):
        if (censored := rows.limits.censoring[kind]).all():
            return f"all rows are {kind}, so the mean has no estimate. Check the flags."
        for name, term in layout.terms.items() if censored.any() else ():
            if term.part == MEAN and len(found := _levels_within(rows, term.columns, censored)):
                columns = (":".join(names[term.columns][row != 0]) for row in found)
                levels = [own or f"the reference level of {name}" for own in columns]
                return (
                    f"all rows of {listing(levels)} are {kind}, so the likelihood rises without "
                    "end as that mean moves away, and it has no estimate. Merge such levels, or "
                    "make the factor a random term."
                )
    return None


def _levels_within(rows: Rows, columns: range, chosen: Array) -> Array:
    """Those `columns` of each level that has a mean of its own, and only `chosen` rows."""
    design = rows.designs[MEAN]
    codes = pd.factorize(row_keys(design[:, columns]))[0]
    levels = np.flatnonzero(np.bincount(codes, ~chosen) == 0)[:_MOST_LEVELS]
    members = codes[:, None] == levels
    if len(levels):
        members = members[:, ~outside_span(design, members.astype(float))]
    return dense(design[members.argmax(axis=0)][:, columns])
