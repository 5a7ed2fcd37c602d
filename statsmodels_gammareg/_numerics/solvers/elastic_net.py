"""The elastic net, by proximal Newton steps, and the search for its lowest minimum."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..algebra.bordered import Bordered, Symmetric, plus_diagonal
from ..algebra.factorizations import cho_solve, cholesky, newton_decrement
from ..likelihood import MEAN, SHAPE
from ..problem import Problem, Sums
from ..rows import Rows
from .line_search import line_search
from .solution import (
    FAIR_MAXITER,
    SHAPE_GROWTH,
    Solution,
    Status,
    rounding_floor,
    shape_diverges,
    value_noise,
)

# Many coefficients change sign in each round, so a few dozen rounds are usual.
_MOST_SWAPS = 500


class NetPenalty(NamedTuple):
    """Σ lasso·|θ| + Σ ridge·θ²/2 for one unit of alpha, on the scale of the mean of ℓ."""

    lasso: Array
    ridge: Array

    @property
    def is_penalised(self) -> Array:
        """Which coefficients are penalised."""
        return self.lasso + self.ridge > 0


class TypicalShape:
    """The shape at the average linear predictor, as a function of the coefficients."""

    def __init__(self, problem: Problem) -> None:
        def block_sums(block: Rows) -> tuple[float, Array, Array | float]:
            counts, used = np.zeros(block.n_rows), problem.family.informative(block.y, SHAPE)
            counts[used], offset = block.counts[used], block.offsets[SHAPE]
            offset_total = 0.0 if offset is None else counts @ offset
            return counts.sum(), counts @ block.designs[SHAPE], offset_total

        total, row, offset = problem.rows.sum(block_sums)
        self._link, self._at = problem.links[SHAPE], problem.parts[SHAPE]
        self._row, self._offset = row / total, offset / total

    def __call__(self, theta: Array) -> float:
        return float(self._link.inverse(self._row @ theta[self._at] + self._offset).value)


class ElasticNet:
    """Maximises ℓ − n·alpha·`penalty`. Each call starts from the previous call's estimate.

    The information is recomputed only when the old one no longer gives fast progress.
    """

    def __init__(self, problem: Problem, start: Array, penalty: NetPenalty) -> None:
        self.problem, self.penalty, self.theta = problem.unconditioned(), penalty, start
        self.point = self.problem.evaluate(start)
        self.information: Symmetric | None = None

    def least_alpha_for_null(self) -> float:
        """The smallest alpha at which all penalised coefficients stay at their start of zero."""
        penalised = self.penalty.is_penalised
        lasso, ridge = (weights[penalised] for weights in self.penalty)
        # A ridge penalty sets nothing to zero. As in glmnet, treat it as a lasso of 0.001 times its
        # weight.
        ratios = np.abs(self.point.score[penalised]) / np.maximum(lasso, 1e-3 * ridge)
        return float(ratios.max(initial=0.0)) / self.problem.nobs

    def solve(
        self, alpha: float, maxiter: int, tolerance: float, per: TypicalShape | None = None
    ) -> Solution:
        """The estimate, with its penalised likelihood as the value.

        With `per`, `alpha` is multiplied by the estimate's own shape. The mean's equations then do
        not depend on the level of the shape, and have one solution.
        """
        self._alpha, self._per = alpha, per
        with np.errstate(all="ignore"):
            status, steps = self._iterate(maxiter, tolerance * self.problem.nobs)
        stuck = status is not Status.CONVERGED
        if stuck and self.problem.sizes[SHAPE] and shape_diverges(self.point.max_shape, stuck):
            status = Status.UNBOUNDED
        value = float(self.point.value) - self._penalty(self.point.theta)
        return Solution(self.problem, self.theta, value, status, steps)

    def _weigh(self) -> None:
        alpha = self._alpha if self._per is None else self._alpha * self._per(self.theta)
        self.lasso, self.ridge = (self.problem.nobs * alpha * weights for weights in self.penalty)

    def _penalty(self, theta: Array) -> float:
        return float(self.ridge @ theta**2 / 2 + self.lasso @ np.abs(theta))

    def _iterate(self, maxiter: int, tolerance: float) -> tuple[Status, int]:
        previous, fresh = np.inf, False
        for steps in range(maxiter + 1):
            here = self.theta = self.point.theta
            self._weigh()
            if self.problem.sizes[SHAPE] and shape_diverges(self.point.max_shape):
                return Status.UNBOUNDED, steps
            if self.information is None:
                self.information, fresh = self._curvature(), True
            target, matrix = self._target(self.information)
            if target is None:  # The information was not positive definite for the new active set.
                self.information = self.problem.evaluate(here, "expected").information
                target, matrix = self._target(self.information)
            if target is None:
                return Status.STALLED, steps
            decrement = float((target - here) @ (matrix @ (target - here)))
            floor = rounding_floor(self.problem.nobs, 0.0)
            if abs(decrement) <= tolerance or previous / 4 < decrement < floor:
                self.theta = target
                return Status.CONVERGED, steps
            moved = self._search(target, tries=20 if fresh else 1)
            if fresh and not moved:
                return Status.STALLED, steps
            if not moved or decrement > previous / 20:
                self.information = None
            previous, fresh = decrement if moved else np.inf, False
        return Status.MAXITER, maxiter

    def _curvature(self) -> Symmetric:
        """The observed information, with as much of the expected one as makes it definite."""
        # A penalty that grows with the shape cancels the shape's effect on the mean's score.
        kind = "observed" if self._per is None else "separate"
        observed = self.problem.evaluate(self.point.theta, kind).information
        if self._is_definite(observed):
            return observed
        expected = self.problem.evaluate(self.point.theta, "expected").information
        blend = observed * 0.5 + expected * 0.5
        return blend if self._is_definite(blend) else expected

    def _is_definite(self, information: Symmetric) -> bool:
        """Whether the matrix is positive definite on the nonzero and unpenalised coefficients."""
        matrix = _with_tiny_ridge(plus_diagonal(information, self.ridge))
        return _solve_among(matrix, (self.theta != 0) | (self.lasso == 0), self.theta) is not None

    def _target(self, information: Symmetric) -> tuple[Array | None, Symmetric]:
        """The maximum of the quadratic model with its penalty, and that model's matrix."""
        here, matrix = self.theta, plus_diagonal(information, self.ridge)
        return lasso_step(matrix, self.point.score - self.ridge * here, here, self.lasso), matrix

    def _search(self, target: Array, tries: int) -> bool:
        """Move towards `target`. The objective has kinks, so any gain is accepted."""
        here = self.point
        before = here.value - self._penalty(here.theta)

        def move(share: float) -> Sums | None:
            # The whole step lands on the target's exact zeros.
            trial = self.problem.evaluate(target + (1 - share) * (here.theta - target))
            return trial if trial.max_shape < SHAPE_GROWTH * here.max_shape else None

        def gain(trial: Sums) -> float:
            return trial.value - self._penalty(trial.theta) - before

        found = line_search(move, gain, 0.0, value_noise(here.value, self.problem.nobs), tries)
        if found is not None:
            self.point = found[0]
        return found is not None


def _with_tiny_ridge(matrix: Symmetric) -> Symmetric:
    """Add a tiny ridge. Collinear columns are allowed, so the matrix may be singular."""
    return plus_diagonal(matrix, 1e-11 * np.abs(matrix.diagonal()) + 1e-200)


def unpenalised_gain(problem: Problem, theta: Array) -> float:
    """By how much a scoring step without any penalty would raise the log-likelihood."""
    sums = problem.evaluate(theta, "expected")
    return (
        float(np.nan_to_num(newton_decrement(_with_tiny_ridge(sums.information), sums.score))) / 2
    )


def lasso_step(matrix: Symmetric, score: Array, start: Array, lasso: Array) -> Array | None:
    """Maximise score′d − d′·matrix·d/2 − Σ lasso·|start + d|.

    The method is an active set with guessed signs.
    """

    def gain(x: Array) -> float:
        d = x - start
        return float(d @ (score - matrix @ d / 2) - lasso @ (np.abs(x) - np.abs(start)))

    x, penalised, steady = start, lasso > 0, _with_tiny_ridge(matrix)
    # Without this margin, a coefficient at the threshold could enter and leave for ever.
    threshold = lasso * (1 + 1e-10)
    for swap in range(_MOST_SWAPS):
        gradient = score - steady @ (x - start)
        entering = np.where(np.abs(gradient) > threshold, np.sign(gradient), 0.0)
        signs = np.where(penalised, np.where(x != 0, np.sign(x), entering), 0.0)
        while True:  # A coefficient enters only if it moves with its gradient.
            step = _solve_among(steady, (signs != 0) | ~penalised, gradient - lasso * signs)
            if step is None:
                return None
            wrong = (x == 0) & (step * signs < 0)
            if not wrong.any():
                break
            signs[wrong] = 0.0
        if ((x + step) * signs < 0).any():
            x = _up_to_zeros(x, step, signs, gain)
            continue
        x = x + step
        outside = np.abs(score - steady @ (x - start)) > threshold
        if not (outside & (signs == 0) & penalised).any() or (swap and not step.any()):
            break
    return x


def _up_to_zeros(x: Array, step: Array, signs: Array, gain: Callable[[Array], float]) -> Array:
    """The best of several fractions of a step, with coefficients stopped where they reach zero."""
    to_zero = np.where((x + step) * signs < 0, -x / step, np.inf)
    shares = np.unique(np.r_[to_zero.min(), np.maximum([0.1, 0.3, 1.0], to_zero.min())])
    return max((np.where(to_zero <= share, 0.0, x + share * step) for share in shares), key=gain)


def _solve_among(matrix: Symmetric, free: Array, right: Array) -> Array | None:
    step = np.zeros(len(free))
    if isinstance(matrix, np.ndarray):
        factor = cholesky(matrix[np.ix_(free, free)])
        if factor is None:
            return None
        step[free] = cho_solve(factor, right[free])
        return step
    inner, outer, place = free[matrix.inner], free[matrix.outer], np.cumsum(free) - 1
    chosen = Bordered(
        place[matrix.inner[inner]],
        place[matrix.outer[outer]],
        matrix.inner_diagonal[inner],
        matrix.border[inner][:, outer],
        matrix.corner[np.ix_(outer, outer)],
    )
    whole = cholesky(chosen)
    if whole is None:
        return None
    step[free] = cho_solve(whole, right[free])
    return step


# --- The lowest minimum ---------------------------------------------------------------------------
# The objective is not convex if the shape is estimated. At a fixed shape a, it is convex in the
# mean's coefficients and depends only on λ = alpha/a. So every stationary point lies on one path in
# λ, along which alpha(λ) = λ·â(λ). As λ falls, the fit improves and â grows, sometimes so fast that
# alpha(λ) rises. The minima for a given alpha are where alpha(λ) falls through it, and the saddle
# points between them are where it rises through it.

# On a quadratic deviance D, d log D / d log λ ≤ 2(1 − D_min/D), and â is about 1/D. So alpha(λ)
# only falls once â is past half of its unpenalised value. Two thirds leaves a margin.
_ONLY_FALLS = 2 / 3
# The ratio of one λ of the scan to the next. Minima that are closer differ little in value.
_STEP = 1.25
# This many steps cover ten powers of ten.
_MOST_STEPS = 100
# The tolerance for points that only serve as starts.
_ROUGH = 1e-6


class _Stationary(NamedTuple):
    alpha: float
    theta: Array


def lowest_minima(
    problem: Problem,
    null: Array,
    penalty: NetPenalty,
    alphas: Sequence[float],
    maxiter: int,
    tolerance: float,
) -> Iterator[Solution]:
    """The lowest finite minimum at each of the decreasing `alphas`.

    `null` is the estimate with all penalised coefficients at zero.
    """
    may_differ = problem.sizes[SHAPE] and penalty.is_penalised[problem.parts[MEAN]].any()
    free = _with_a_free_mean(problem, null, penalty, alphas[-1]) if may_differ else null
    scan = _scan(problem, null, free, penalty, alphas)
    follower = ElasticNet(problem, null, penalty)
    for alpha in alphas:
        starts = _starts(scan, alpha)
        if free is not None and problem.sizes[SHAPE] > 1:
            starts.append(free)  # A shape regression can have minima that are not on the path.
        solvers = [follower, *(ElasticNet(problem, start, penalty) for start in starts)]
        found = [(solver.solve(alpha, maxiter, tolerance), solver) for solver in solvers]
        best, follower = max(found, key=lambda pair: (pair[0].converged, pair[0].value))
        yield best


def _with_a_free_mean(
    problem: Problem, null: Array, penalty: NetPenalty, alpha: float
) -> Array | None:
    """The estimate without a penalty on the mean; None if that can fit every row."""
    if problem.sizes[MEAN] >= problem.n_rows:
        return None
    others = np.arange(problem.size) >= problem.sizes[MEAN]
    of_others = NetPenalty(*(np.where(others, weights, 0.0) for weights in penalty))
    solution = ElasticNet(problem, null, of_others).solve(alpha, FAIR_MAXITER, _ROUGH)
    return solution.theta if solution.converged else None


def _scan(
    problem: Problem, null: Array, free: Array | None, penalty: NetPenalty, alphas: Sequence[float]
) -> list[_Stationary]:
    """Points of the path in λ, as far as alpha(λ) may rise and still reach one of `alphas`."""
    shape, found = TypicalShape(problem), []
    largest = np.inf if free is None else shape(free)
    if shape(null) > _ONLY_FALLS * largest or not alphas[0]:
        return []
    solver, strength = ElasticNet(problem, null, penalty), alphas[0] / shape(null)
    # Above this λ the estimate stays near `null`, so the scan need not begin further up.
    strength = min(strength, solver.least_alpha_for_null() / shape(null))
    for _ in range(_MOST_STEPS):
        solution = solver.solve(strength, FAIR_MAXITER, _ROUGH, shape)
        if not solution.converged:
            break
        found.append(_Stationary(strength * shape(solution.theta), solution.theta))
        if shape(solution.theta) > _ONLY_FALLS * largest or strength * largest < alphas[-1]:
            break
        strength /= _STEP
    return found


def _starts(scan: list[_Stationary], alpha: float) -> list[Array]:
    """The points of the scan after which alpha(λ) falls through `alpha`, or may yet do so."""
    above = [point.alpha >= alpha for point in scan] + [False]
    starts = [point.theta for j, point in enumerate(scan) if above[j] and not above[j + 1]]
    return starts + [point.theta for point in scan[:1] if not above[0]]
