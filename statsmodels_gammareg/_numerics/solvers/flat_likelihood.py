"""Detect flat or multimodal likelihoods caused by censoring and truncation."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._typing import Array
from ..algebra.factorizations import Factor, cho_solve
from ..algebra.operations import generic
from ..incomplete_gamma import log_probability
from ..likelihood import MEAN, SHAPE
from ..problem import Problem
from ..rows import Rows
from .start_values import LinearPart

# A step that changes some row by more than this is not converging. On a plateau where a probability
# is within 1e-6 of one, a Newton step still has a length of about 1/14.
_MOVING = 0.01
# A parameter is unidentified if its standard error exceeds the first value in any row, or the
# second in most rows. One row with an extreme covariate may well exceed the second.
_UNKNOWN_IN_ONE, _UNKNOWN_IN_MOST = 1e3, 20.0
# Simulations found second maxima where the typical row was observed with less than this
# probability.
_HEAVY = 0.7
# Further starts shift all log shapes by the first amounts, and then vary them between rows with
# this standard deviation, in this many random directions.
_LEVELS, _SPREAD, _DIRECTIONS = (-2.0, 2.0, 5.0), 1.0, 3


def keeps_moving(problem: Problem, theta: Array, step: Array) -> bool:
    """Whether a Newton step with a negligible gain still changes the distribution of some row.

    Where censoring leaves a parameter unidentified, the likelihood levels off like exp(−c·η), and
    the steps keep their length. Near a maximum, however flat, they shrink at once.
    """
    return bool(_rows_moved(problem, theta, step, [_MOVING])[0])


def is_on_a_plateau(problem: Problem, theta: Array, factor: Factor) -> bool:
    """Whether the search has ended on a plateau, given the Cholesky factor of the information."""
    # Multiplying by the inverse information turns any vector towards the flattest direction.
    probe = generic(problem.size)
    step = cho_solve(factor, probe)
    one_standard_error = step / np.sqrt(step @ probe)
    some, most = _rows_moved(
        problem, theta, one_standard_error, [_UNKNOWN_IN_ONE, _UNKNOWN_IN_MOST]
    )
    return bool(some or most > problem.nobs / 2)


def _rows_moved(problem: Problem, theta: Array, step: Array, bounds: list[float]) -> Array:
    """For each bound, the number of observations that a step changes by more than it.

    The change is measured in log a, in log μ, and in standard deviations of the response.
    """

    def block_sums(block: Rows) -> tuple[Array]:
        before, after = (problem.linear(block, at) for at in (theta, theta + step))
        mean, shape = (problem.links[k].inverse(before[k]) for k in (MEAN, SHAPE))
        a = shape.value if block.var_weights is None else shape.value * block.var_weights
        of_mean = mean.score(after[MEAN] - before[MEAN]) * np.sqrt(np.maximum(a, 1.0))
        moves = np.maximum(np.abs(of_mean), np.abs(shape.score(after[SHAPE] - before[SHAPE])))
        return (np.array([block.counts[moves > bound].sum() for bound in bounds]),)

    return problem.rows.sum(block_sums)[0]


def is_heavily_truncated(problem: Problem, theta: Array, rows: Rows) -> bool:
    """Whether the fitted distributions of `rows` lie largely outside their truncation limits."""
    assert rows.limits is not None
    terms = problem.terms(theta, rows)
    mean = terms.inverse_links[MEAN].value
    seen = log_probability(rows.limits.floor, rows.limits.ceiling, mean, terms.a).value
    return not np.average(seen, weights=rows.counts) > np.log(_HEAVY)


def other_shapes(problem: Problem, params: Array) -> Iterator[Array]:
    """Start values for the shape's coefficients that are far from `params`.

    The tail of a gamma distribution determines μ/a well, but μ and a separately only weakly.
    """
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
