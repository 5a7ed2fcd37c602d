"""The mean at a known shape and the shape from its residuals, in turn, until they agree."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from ..._caching import cached_property
from ..._typing import Array
from ..likelihood import SHAPE
from ..problem import Problem
from ..solvers.fixed_point import Anderson
from ..solvers.solution import Solution, Status
from ..solvers.start_values import LinearPart
from .equation import constant_shape, pseudo_problem, solve_pearson
from .fitted_mean import FittedMean, GroupEffects
from .zero_levels import NO_ZERO_LEVELS, ZeroLevels

M = TypeVar("M", bound=FittedMean)

# Changes of the log shape at which the alternation has settled. The second is for rounds that are
# dear, by their rows or by a search for penalties. One more step of the shape follows either.
SETTLED_SHAPE, SETTLED_IF_DEAR = 1e-8, 1e-5
# After a larger change of the log shape, a search that may be stuck starts afresh.
_AFRESH = 0.1
# Three to ten rounds are usual.
_MOST_ROUNDS = 100
# Stand-ins for zeros start at a share of the mean that is near their largest, which is safe.
_FIRST_SHARE = 0.1
# They are tracked on a log scale, down to this share, below which they hardly matter.
_SMALL_SHARE = 0.01
# They may halve in a round. With too small ones, the next search for the variances can run away.
_LONGEST_FALL = np.log(2)
# This share keeps even such a search finite, and moves the mean by no more than itself.
_LEAST_SHARE = 1e-4


@dataclass(frozen=True)
class Agreement(Generic[M]):
    """Where the alternation ended. `gamma` are the shape's coefficients."""

    mean: M
    gamma: Array
    status: Status
    iterations: int

    @property
    def params(self) -> Array:
        return np.r_[self.mean.params, self.gamma]

    def solution(self, problem: Problem) -> Solution:
        """Both predictors' estimates. They maximise no one function, so there is no value."""
        return Solution(problem, problem.theta(self.params), np.nan, self.status, self.iterations)


@dataclass
class Alternation(Generic[M]):
    """`fit_mean` takes the problem at a known shape, and an estimate to go on from if there is one.

    Without `is_penalised`, the mean must not depend on the level of the shape. A state of the
    alternation is the shape's coefficients, and then the scaled logarithms of any stand-ins.
    """

    problem: Problem
    fit_mean: Callable[[Problem, M | None], M]
    fit_shape: Callable[[Problem, Array | None], Solution] = solve_pearson
    is_penalised: bool = False
    tolerance: float = SETTLED_SHAPE
    zero_levels: ZeroLevels = NO_ZERO_LEVELS
    group_effects: Callable[[M], GroupEffects] = lambda mean: mean.group_effects()

    def run(self, start: Array | None = None, near: M | None = None) -> Agreement[M]:
        """Go on from the coefficients `start` of both predictors, or begin at a shape of one."""
        size, iterations = self.problem.sizes[SHAPE], 0
        state = self._first_state(start, near)
        accelerator = Anderson(self._measure, memory=min(len(state), 3))
        needs_one_round = not self.is_penalised and self.problem.has_one_shape
        for count in range(_MOST_ROUNDS):
            mean = self.fit_mean(self._held(state), near)
            iterations += mean.solution.iterations
            if not mean.solution.converged or not len(state):
                return Agreement(mean, state[:size], mean.solution.status, iterations)
            image, status = self._image(mean, state[:size], is_first=start is None and not count)
            if status is not Status.CONVERGED or needs_one_round:
                return Agreement(mean, image[:size], status, iterations)
            image[size:] = np.maximum(image[size:], state[size:] - _LONGEST_FALL)
            state, change = accelerator.step(state, image)
            if change < self.tolerance:
                return Agreement(mean, image[:size], status, iterations)
            near = None if change > _AFRESH and mean.may_be_stuck else mean
        return Agreement(mean, image[:size], Status.STALLED, iterations)

    def _first_state(self, start: Array | None, near: M | None) -> Array:
        if start is None:
            return constant_shape(self.problem, 1.0)
        gamma, count = start[self.problem.parts[SHAPE]], len(self.zero_levels.rows)
        if count:
            self._units = self.zero_levels.means(self.problem, start)
        if near is not None:
            return np.r_[gamma, self._log_stand_ins(near, gamma)]
        return np.r_[gamma, np.full(count, np.log(_FIRST_SHARE + _SMALL_SHARE))]

    def _held(self, state: Array) -> Problem:
        gamma, logs = np.split(state, [self.problem.sizes[SHAPE]])
        held = self.problem.holding(SHAPE, gamma)
        if not len(logs):
            return held
        shares = np.maximum(np.exp(logs) - _SMALL_SHARE, _LEAST_SHARE)
        return self.zero_levels.filled(held, self._units * shares)

    def _image(self, mean: M, gamma: Array, is_first: bool) -> tuple[Array, Status]:
        """The state that a fitted mean asks for."""
        status = Status.CONVERGED
        if len(gamma):
            pseudo = pseudo_problem(self.problem, mean, gamma)
            found = self.fit_shape(pseudo, None if is_first else gamma)
            gamma, status = found.params, found.status
        return np.r_[gamma, self._log_stand_ins(mean, gamma)], status

    def _log_stand_ins(self, mean: M, gamma: Array) -> Array:
        if not len(self.zero_levels.rows):
            return np.empty(0)
        fitted, params = mean.conditional(self.problem), np.r_[mean.params, gamma]
        stand_ins = self.zero_levels.stand_ins(fitted, params, self.group_effects(mean))
        return np.log(stand_ins / self._units + _SMALL_SHARE)

    @cached_property
    def _shape(self) -> LinearPart:
        rows = self.problem.rows.head
        rows = rows[:1] if self.problem.has_one_shape else rows
        return LinearPart(replace(self.problem.unconditioned(), rows=rows), SHAPE)

    def _measure(self, state: Array) -> Array:
        """A vector whose length is the root mean square of the log shapes and of the rest."""
        gamma, logs = np.split(state, [self.problem.sizes[SHAPE]])
        parts = np.log(self._shape.values(gamma)), logs
        return np.concatenate([values / np.sqrt(max(len(values), 1)) for values in parts])
