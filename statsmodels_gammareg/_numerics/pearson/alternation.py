"""The mean at a known shape and the shape from its residuals, in turn, until they agree."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..._typing import Array
from ..likelihood import SHAPE
from ..problem import Problem
from ..solvers.fixed_point import Anderson
from ..solvers.solution import Solution, Status
from ..solvers.start_values import LinearPart
from .equation import constant_shape, has_one_shape, pseudo_problem, solve_pearson
from .fitted_mean import FittedMean, GroupEffects
from .zero_levels import ZeroLevels

M = TypeVar("M", bound=FittedMean)

# Changes of the log shape at which the alternation has settled: for a plain fit, and for one whose
# penalties come from a search of their own, which is less precise.
SETTLED_SHAPE, SETTLED_IF_PENALISED = 1e-8, 1e-6
# A variance at zero, or a smooth that is straight, is a resting point for a search that goes on
# from it. So after a larger change of the log shape than this, penalties are sought afresh.
_AFRESH = 0.1
# Five to ten rounds are usual.
_MOST_ROUNDS = 100
# Stand-ins for zeros start at a share of the mean that is near their largest, which is safe.
_FIRST_SHARE = 0.1
# They are tracked on a log scale, down to this share, below which they hardly matter.
_SMALL_SHARE = 0.01


class Agreement(NamedTuple, Generic[M]):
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

    Without `is_penalised`, the mean must not depend on the level of the shape.
    """

    problem: Problem
    fit_mean: Callable[[Problem, M | None], M]
    fit_shape: Callable[[Problem, Array | None], Solution] = solve_pearson
    is_penalised: bool = False
    tolerance: float = SETTLED_SHAPE
    zero_levels: ZeroLevels = field(default_factory=lambda: ZeroLevels([], np.empty(0)))
    group_effects: Callable[[M], GroupEffects] = lambda mean: mean.group_effects()

    def run(self, start: Array | None = None, mean: M | None = None) -> Agreement[M]:
        """Go on from the coefficients `start` of both predictors, or begin at a shape of one."""
        problem, size = self.problem, self.problem.sizes[SHAPE]
        gamma = constant_shape(problem, 1.0) if start is None else start[problem.parts[SHAPE]]
        state = self._first_state(start, gamma, mean)
        accelerator, iterations = Anderson(self._measure, memory=min(len(state), 3)), 0
        for count in range(_MOST_ROUNDS):
            gamma, mean = state[:size], self.fit_mean(self._held(state), mean)
            iterations, status = iterations + mean.solution.iterations, mean.solution.status
            if not mean.solution.converged or not len(state):
                break
            image, status = self._image(mean, gamma, is_first=start is None and not count)
            is_final = not self.is_penalised and has_one_shape(problem)
            if (
                status is not Status.CONVERGED
                or is_final
                or ((change := accelerator.distance(state, image)) < self.tolerance)
            ):
                gamma = image[:size]
                break
            state, last = accelerator.step(state, image), mean
            mean = None if self.is_penalised and change > _AFRESH else mean
        else:
            mean, status = last, Status.STALLED
        return Agreement(mean, gamma, status, iterations)

    def _first_state(self, start: Array | None, gamma: Array, mean: M | None) -> Array:
        """A state is the shape's coefficients, and then the scaled logarithms of the stand-ins."""
        self._shape = LinearPart(
            replace(self.problem.unconditioned(), rows=self.problem.rows.head), SHAPE
        )
        if not len(self.zero_levels.rows):
            return gamma
        assert start is not None
        self._units = self.zero_levels.means(self.problem, start)
        if mean is not None:
            return np.r_[gamma, self._log_stand_ins(mean, gamma)]
        return np.r_[gamma, np.full(len(self._units), np.log(_FIRST_SHARE + _SMALL_SHARE))]

    def _held(self, state: Array) -> Problem:
        gamma, logs = np.split(state, [self.problem.sizes[SHAPE]])
        held = self.problem.holding(SHAPE, gamma)
        if not len(logs):
            return held
        return self.zero_levels.filled(
            held, self._units * np.maximum(np.exp(logs) - _SMALL_SHARE, 0)
        )

    def _image(self, mean: M, gamma: Array, is_first: bool) -> tuple[Array, Status]:
        """The state that a fitted mean asks for."""
        status = Status.CONVERGED
        if len(gamma):
            found = self.fit_shape(
                pseudo_problem(self.problem, mean, gamma), None if is_first else gamma
            )
            gamma, status = found.params, found.status
        return np.r_[gamma, self._log_stand_ins(mean, gamma)], status

    def _log_stand_ins(self, mean: M, gamma: Array) -> Array:
        if not len(self.zero_levels.rows):
            return np.empty(0)
        fitted, params = mean.conditional(self.problem), np.r_[mean.params, gamma]
        stand_ins = self.zero_levels.stand_ins(fitted, params, self.group_effects(mean))
        return np.log(stand_ins / self._units + _SMALL_SHARE)

    def _measure(self, state: Array) -> Array:
        """A vector whose length is the root mean square of the log shapes and of the rest."""
        gamma, logs = np.split(state, [self.problem.sizes[SHAPE]])
        parts = np.log(self._shape.values(gamma)), logs
        return np.concatenate([values / np.sqrt(max(len(values), 1)) for values in parts])
