"""The penalised fit at the best smoothness: where to start, and what if the shape runs away."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._messages import Tick
from ..._typing import Array, swapped
from ..likelihood import MEAN, SHAPE
from ..link_functions import BoundedLogLink, LogLink
from ..problem import Predictor, Problem
from ..solvers.maximize import rough_start
from ..solvers.newton import local_maximum
from ..solvers.solution import FAIR_TRY, Status
from ..solvers.start_values import NoValidStartError, default_start
from .criterion import PenalisedFit, penalised
from .search import half_penalised, maximize_criterion

# The cap on the log shape that mgcv's gammals has by default.
_MGCV_BOUND = 7.0
# A criterion that is higher by this much is clearly better, as with AIC.
_CLEAR_GAIN = 2.0
# The median of a·d is that of χ²(1)/2, which is 1/4.4.
_MEDIAN_MISFIT = 1 / 4.4
# The mean chases a row with such a leverage, and a log shape so far above the median.
_CHASED_LEVERAGE, _CHASED_EXCESS = 0.99, 5.0
# A term with less edf than this, beyond its unpenalised columns, is straight.
_STRAIGHT = 1e-3


@dataclass
class Selection:
    """`diagonals` has a row for each term whose weight is chosen; `fixed` is the rest."""

    problem: Problem
    diagonals: Array
    fixed: Array
    near: PenalisedFit | None = None  # the best point of a problem that differs little
    setbacks: int = 0  # the starts that led nowhere

    def run(self, maxiter: int, tick: Tick) -> PenalisedFit:
        """The best point. Its solution's status and iterations are those of the whole search."""
        with np.errstate(all="ignore"):
            for point in self.first_points():
                if not len(self.diagonals):
                    break
                if point.solution.converged:
                    point, status, steps = maximize_criterion(point, self._moved, maxiter, tick)
                    solution = replace(point.solution, status=status, iterations=steps)
                    point = replace(point, solution=solution)
                    if status is not Status.STALLED:
                        break
                self.setbacks += 1
        return point

    def _moved(self, point: PenalisedFit, step: Array) -> PenalisedFit | None:
        # The coefficients level off as a penalty grows, like exp(−ρ).
        foreseen = point.params + np.where(step > 0, -np.expm1(-step), step) @ point.moves
        trials = (self._fit(point.rho + step, start) for start in (foreseen, point.params))
        return next((trial for trial in trials if trial.solution.converged), None)

    def _fit(self, rho: Array, start: Array, warm: bool = True) -> PenalisedFit:
        penalties = np.exp(rho)[:, None] * self.diagonals
        total = self.fixed + penalties.sum(axis=0)
        problem = penalised(self.problem, total)
        solution = local_maximum(problem, problem.theta(start), warm=warm, last="observed")
        point = PenalisedFit.of(rho, penalties, total, solution)
        if solution.converged and not np.isfinite(point.log_det):
            solution.status = Status.STALLED
        return point

    def first_points(self) -> Iterator[PenalisedFit]:
        """Begin with about half of each term's freedom, and with less if that leads nowhere.

        In small samples the criterion has poles, where the penalised fit stops being a maximum.
        """
        if self.near is not None:
            point = self._fit(self.near.rho, self.near.params)
            # Far out the criterion is too level for a search to bend a straight term again.
            if not ((point.wiggly_edf < _STRAIGHT) & (point.derivatives[0] < 0)).any():
                yield point
        start = self.unpenalised_start()
        information = self.problem.unconditioned().evaluate(start, "expected").information
        rho = half_penalised(information.diagonal(), self.diagonals)
        for extra in (0, 3, 6, 12):
            yield self._fit(rho + extra, start, warm=False)

    def unpenalised_start(self) -> Array:
        """Start from the columns that no penalty reaches, which have full rank."""
        free, problem = self.fixed + self.diagonals.sum(axis=0) == 0, self.problem
        if not all(free[part].any() for part in problem.parts):
            return problem.params(default_start(problem))
        plain, start = problem.with_only(free), np.zeros(problem.size)
        start[free] = plain.params(default_start(plain))
        return start


def choose_smoothness(
    problem: Problem, diagonals: Array, fixed: Array, maxiter: int, tick: Tick
) -> tuple[PenalisedFit, float | None]:
    """The best point, and the cap on the log shape if it took one to reach it."""
    first = Selection(problem, diagonals, fixed)
    point = first.run(maxiter, tick)
    cut_short = point.solution.status is Status.MAXITER and point.solution.iterations < FAIR_TRY
    if cut_short or not isinstance(problem.links[SHAPE], LogLink):
        return point, None
    bound, chased = _bound(point)
    if chased and point.solution.converged:
        point.solution.status = Status.UNBOUNDED
    if point.solution.converged and not first.setbacks:
        return point, None
    predictors = swapped(problem.predictors, SHAPE, Predictor(BoundedLogLink(bound)))
    second = Selection(replace(problem, predictors=predictors), diagonals, fixed).run(maxiter, tick)
    # A start that ran away may have cut the search off from a far better maximum.
    better = not point.solution.converged or second.value > point.value + _CLEAR_GAIN
    return (second, bound) if second.solution.converged and better else (point, None)


def _bound(point: PenalisedFit) -> tuple[float, bool]:
    """A cap for the log shape, and whether some row passes it because the mean chases it."""
    problem = point.solution.problem.unconditioned().mean_and_shape()
    with np.errstate(all="ignore"):
        block, mean = problem.rows.head, problem.parts[MEAN]
        rows, x = problem.terms(point.solution.params, block), block.designs[MEAN]
        log_shape = np.log(rows.inverse_links[SHAPE].value)
        spread = point.covariance.of_rows(x, mean, x, mean)
        leverage = block.weigh(rows.weights("expected")[0, 0]) * spread
        # The shape that the median residual supports, however wrong the fitted shapes are.
        weights = 1.0 if block.var_weights is None else block.var_weights
        typical = -np.log(np.median(weights * rows.deviance) / _MEDIAN_MISFIT + 1e-12)
        bound = max(_MGCV_BOUND, float(np.ceil(np.nan_to_num(typical) + 2)))
        is_sharp = log_shape > max(bound, np.median(log_shape) + _CHASED_EXCESS)
        chased = (leverage > _CHASED_LEVERAGE) & is_sharp
    return bound, bool(chased.any())


def smooth_start(problem: Problem, diagonals: Array, fixed: Array) -> tuple[Array, Array]:
    """A first fit and its log smoothing parameters, from which another search can go on."""
    if not len(diagonals) and not fixed.any():
        return rough_start(problem), np.empty(0)
    selection = Selection(problem, diagonals, fixed)
    for point in selection.first_points():
        if point.solution.converged:
            return problem.theta(point.solution.params), point.rho
    # Limits may hide the shape only here, where the groups' spread looks like a heavy tail.
    if problem.family.has_limits:
        return problem.theta(selection.unpenalised_start()), next(selection.first_points()).rho
    raise NoValidStartError("The smooths have no maximum to start from. Lower k, or fix sp.")
