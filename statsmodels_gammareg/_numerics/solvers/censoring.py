"""What censoring and truncation do to a search: they can level the likelihood off, or fold it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._typing import Array
from ..algebra.factorizations import Factor, cho_solve
from ..algebra.operations import generic
from ..incomplete_gamma import log_chance
from ..likelihood import MEAN, SHAPE
from ..problem import Problem
from ..rows import Rows
from .start_values import LinearPart

# Where a chance is within 1e-6 of one, the step that gains the rest is still about 1/14.
_SLIDE = 0.01
# Standard errors that leave no estimate. One row far out in a covariate may well have a large one.
_UNKNOWN_IN_ONE, _UNKNOWN_IN_MOST = 1e3, 20.0
# Where the typical row had less than this chance to be seen, simulations found second maxima.
_HEAVY = 0.7
# Starts move the log shapes by these amounts: all alike, and then by their terms.
_LEVELS, _SPREAD, _DIRECTIONS = (-2.0, 2.0, 5.0), 1.0, 3


def slides(problem: Problem, theta: Array, step: Array) -> bool:
    """Whether a Newton step that gains next to nothing still moves the law of some row.

    Where limits hide a parameter, the likelihood levels off like exp(−c·η), and the steps keep
    their length. At a maximum, however flat, they shrink at once.
    """
    return bool(_rows_moved(problem, theta, step, [_SLIDE])[0])


def is_on_a_plateau(problem: Problem, theta: Array, factor: Factor) -> bool:
    """Whether a search has ended far out on such a level, given the information's `factor`."""
    # The inverse information turns any vector towards its flattest direction.
    step = cho_solve(factor, probe := generic(problem.size))
    one_error = step / np.sqrt(step @ probe)
    some, most = _rows_moved(problem, theta, one_error, [_UNKNOWN_IN_ONE, _UNKNOWN_IN_MOST])
    return bool(some or most > problem.nobs / 2)


def _rows_moved(problem: Problem, theta: Array, step: Array, bounds: list[float]) -> Array:
    """How many a step moves beyond each bound: in log a, in log μ, or in the response's sd."""

    def block_sums(block: Rows) -> tuple[Array]:
        before, after = (problem.linear(block, at) for at in (theta, theta + step))
        mean, shape = (problem.links[k].inverse(before[k]) for k in (MEAN, SHAPE))
        a = shape.value if block.var_weights is None else shape.value * block.var_weights
        of_mean = mean.score(after[MEAN] - before[MEAN]) * np.sqrt(np.maximum(a, 1.0))
        moves = np.maximum(np.abs(of_mean), np.abs(shape.score(after[SHAPE] - before[SHAPE])))
        return (np.array([block.counts[moves > bound].sum() for bound in bounds]),)

    return problem.rows.sum(block_sums)[0]


def is_heavily_truncated(problem: Problem, theta: Array, rows: Rows) -> bool:
    """Whether the estimate has much of its laws outside the truncations of some `rows`."""
    assert rows.limits is not None
    terms = problem.terms(theta, rows)
    mean = terms.inverse_links[MEAN].value
    seen = log_chance(rows.limits.floor, rows.limits.ceiling, mean, terms.a).value
    return not np.average(seen, weights=rows.counts) > np.log(_HEAVY)


def other_shapes(problem: Problem, params: Array) -> Iterator[Array]:
    """Coefficients for the shape, far from these. A tail tells μ/a, and either only weakly."""
    shape, rng = LinearPart(problem.unconditioned(), SHAPE), np.random.default_rng(0)
    if not shape.size:
        return
    values = shape.values(params[problem.parts[SHAPE]])
    level, changes = np.exp(np.mean(np.log(values))), [*_LEVELS]
    for _ in range(min(_DIRECTIONS, shape.size - 1)):
        direction = shape.linear(shape.project(rng.standard_normal(len(values))))
        direction = np.clip(_SPREAD * (direction - direction.mean()) / direction.std(), -4, 4)
        changes += [direction, -direction]
    for change in [0.0, *changes]:
        yield shape.project(shape.link.apply(level * np.exp(np.asarray(change))))
