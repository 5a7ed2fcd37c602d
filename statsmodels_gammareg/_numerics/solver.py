"""Find the best finite maximum: choose a start, climb, and look further if the sample is small."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._report import Tick, no_tick
from .._typing import Array
from .batch import climb_many
from .climb import Solution, Status, climb
from .linalg import cholesky, gram
from .links import LogKernel, PowerKernel
from .problem import Problem
from .scatter import scattered_starts
from .starts import NoValidStartError, default_start

# Below this many rows for each coefficient, a second maximum is worth looking for.
_FEW_ROWS = 25
# A subsample of one row in 16 starts Newton's method three passes from the maximum.
_SUBSAMPLE_SHARE, _SUBSAMPLE_FROM = 16, 30_000
# Maxima whose log-likelihoods are closer than this are taken for the same one.
_SAME_VALUE = 1e-5


def maximize(problem: Problem, maxiter: int = 200, tick: Tick = no_tick) -> Solution:
    """Maximise the likelihood with no start given."""
    return look_further(first_climb(problem, maxiter, tick), problem, maxiter)


def first_climb(problem: Problem, maxiter: int = 200, tick: Tick = no_tick) -> Solution:
    """Climb once: from the fit to a subsample if there are many rows, else from the default."""
    start = _subsample_start(problem)
    if start is not None:
        solution = climb(problem, start, maxiter, warm=True, tick=tick)
        if solution.status in (Status.CONVERGED, Status.MAXITER):
            return solution
    return climb(problem, default_start(problem), maxiter, tick=tick)


def refit(problem: Problem, params: Array) -> Solution:
    """Climb from coefficients that are probably near the maximum, and start afresh if not."""
    solution = climb(problem, problem.theta(params), warm=True)
    return solution if solution.converged else maximize(problem)


def _subsample_start(problem: Problem) -> Array | None:
    if problem.n_rows < _SUBSAMPLE_FROM or problem.penalty is not None:
        return None
    count = max(problem.n_rows // _SUBSAMPLE_SHARE, 100 * problem.size, 4096)
    stride = problem.n_rows // count
    if stride < 3:
        return None
    # One row at random from each stretch: sorted or periodic data cannot bias it.
    rows = np.arange(count) * stride + np.random.default_rng(0).integers(stride, size=count)
    sample = problem.subset(rows)
    if any(cholesky(gram(p.design()), safe=True) is None for p in (sample.mean, sample.shape)):
        return None
    try:
        solution = first_climb(sample, maxiter=25)
    except NoValidStartError:
        return None
    return problem.theta(solution.params) if solution.converged else None


def has_one_maximum(problem: Problem) -> bool:
    """Whether theory rules out a second maximum: one shape for all, and a concave mean."""
    link, shape = problem.mean.link, problem.shape
    concave = isinstance(link, LogKernel) or (
        isinstance(link, PowerKernel) and -1 <= link.power < 0
    )
    if not concave or shape.size > 1:
        return False
    return not shape.size or (shape.offset is None and np.ptp(shape.matrix) == 0)


def look_further(first: Solution, problem: Problem, maxiter: int = 200) -> Solution:
    """Try many starts where other maxima are likely, and keep the best finite one."""
    if not _worth_exploring(first, problem, maxiter):
        return first
    with np.errstate(all="ignore"):
        base = first.problem.theta(first.params) if first.converged else default_start(problem)
        changed = (first.problem if first.converged else problem).whitened(base)
        if changed is None:
            return first
        problem, base = changed
        summits = climb_many(problem, scattered_starts(problem, base))
    found = [first]
    for index in np.argsort(-summits.value):
        known = [s.value for s in found if s.converged]
        if summits.converged[index] and not _among(summits.value[index], known):
            found.append(climb(problem, summits.theta[index], maxiter, warm=True))
    return _best(found, unbounded=bool(summits.runaway.any()))


def _worth_exploring(first: Solution, problem: Problem, maxiter: int) -> bool:
    if problem.penalty is not None or (first.status is Status.MAXITER and maxiter < 50):
        return False
    if first.converged:
        return problem.n_rows < _FEW_ROWS * problem.size and not has_one_maximum(problem)
    return problem.n_rows * problem.size**2 < 2e6 and not has_one_maximum(problem)


def _among(value: float, values: list[float]) -> bool:
    return any(abs(value - other) < _SAME_VALUE for other in values)


def _best(found: list[Solution], unbounded: bool) -> Solution:
    maxima: list[Solution] = []
    for solution in found:
        if solution.converged and not _among(solution.value, [m.value for m in maxima]):
            maxima.append(solution)
    if not maxima:
        return found[0]
    best, *rest = sorted(maxima, key=lambda solution: -solution.value)
    unbounded |= any(solution.status is Status.UNBOUNDED for solution in found)
    return replace(best, others=[np.inf] * unbounded + [solution.value for solution in rest])
