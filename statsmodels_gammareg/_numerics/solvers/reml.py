"""The shape by REML: maximise ℓ(β̂(γ), γ) − ½ log |X′WX| (Cox and Reid 1987).

The mean and the shape are orthogonal, so that is Laplace's approximation of the likelihood with β
integrated out. It gives back to the shape the degrees of freedom that the mean has used.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._messages import Tick, no_tick
from ..._typing import Array
from ..algebra.bordered import Factor, Symmetric, square
from ..algebra.cross_products import assemble, gram
from ..algebra.factorizations import cho_solve, cholesky, inverse_root
from ..algebra.rank import has_full_rank
from ..covariance import Covariance, inverse
from ..likelihood import MEAN, SHAPE
from ..link_functions import LogLink
from ..problem import Problem
from ..rows import Rows
from .bfgs import SearchState, maximize_bfgs
from .maximize import is_determined, is_large, refit
from .newton import SETTLED_IF_LARGE, in_mean_and_shape, local_maximum
from .solution import SHAPE_GROWTH, Solution, Status, rounding_floor, runs_away, value_noise
from .start_values import default_start

# BFGS gains digits slowly, so it is asked for a smaller decrement per row than Newton's method.
_SETTLED = 1e-18
# The repeated Newton step at least halves the decrement, so this many steps reach any tolerance.
_MOST_QUICK_STEPS = 40
# The share of a row's leverage that must be left for it to have a residual.
HAS_A_RESIDUAL = 1e-7
# The mean of a·d is about ½ under the model. Rows with less than this are fitted exactly.
_NO_MISFIT = 1e-4
# Coordinates are whitened at the start, so a curvature below this is a link that has levelled off.
_LEVELLED_OFF = 1e-9


@dataclass(frozen=True)
class _Restricted:
    """The restricted likelihood at one γ, with the mean fitted there."""

    problem: Problem
    theta: Array
    value: float
    gradient: Array
    curvature: Array  # the expected information of γ
    max_shape: float

    @property
    def noise(self) -> float:
        # The mean is fitted anew at each point, which adds its own error to that of the sum.
        return 10 * value_noise(self.value, self.problem.nobs, self.max_shape)

    def moved(self, step: Array) -> _Restricted | None:
        if runs_away(self.max_shape):
            return None
        theta = self.theta.copy()
        theta[self.problem.parts[SHAPE]] += step
        trial = _profile(self.problem, theta)
        return trial if trial and trial.max_shape < SHAPE_GROWTH * self.max_shape else None


def restricted_value(problem: Problem, theta: Array) -> float:
    """The restricted likelihood, on a scale that depends only on the span of the mean design."""
    sums, mean = problem.evaluate(theta, "expected"), problem.parts[MEAN]
    return float(sums.value - _half_log_det(sums.information[mean, mean]) + log_volume(problem))


def log_volume(problem: Problem) -> float:
    """½ log |X′X|. It changes with the mean's coordinates as ½ log |X′WX| does."""
    return _half_log_det(problem.rows.sum(lambda b: (gram(problem.working(b)[MEAN]),))[0])


def _half_log_det(matrix: Symmetric) -> float:
    factor = cholesky(matrix)
    return np.nan if factor is None else np.log(factor.diagonal()).sum()


def log_det_gradient(problem: Problem, theta: Array, covariance: Covariance) -> Array:
    """The gradient of ½ log |X′WX|, given a covariance whose first block is its inverse.

    It is ½ Σ h·d log W over the rows, with h the leverages. A row's weight is W = a·m², where m is
    the slope of log μ in its predictor. So d log W is 2m′/m there, and the slope of log a in the
    shape's predictor.
    """
    mean, shape = problem.parts[MEAN], problem.parts[SHAPE]

    def block_sums(block: Rows) -> tuple[Array]:
        designs, gradient = problem.working(block), np.zeros(problem.size)
        terms, x = problem.terms_at(block, problem.linear(block, theta, designs)), designs[MEAN]
        weights = block.weigh(terms.weights(problem.family.fisher)[MEAN, MEAN])
        leverage = weights * covariance.of_rows(x, mean, x, mean)
        of_mean, of_shape = terms.inverse_links[MEAN], terms.inverse_links[SHAPE]
        if not isinstance(problem.links[MEAN], LogLink):
            gradient[mean] = (leverage * of_mean.curvature / of_mean.slope) @ x
        gradient[shape] = (leverage * of_shape.slope / 2) @ designs[SHAPE]
        return (gradient,)

    return problem.rows.sum(block_sums)[0]


def _adjustment(
    problem: Problem, theta: Array, expected: Factor, observed: Symmetric, of_mean: Factor
) -> Array:
    """The whole derivative of ½ log |X′WX| in γ. The two factors are of the mean's informations.

    β̂ keeps its score at zero, so dβ̂/dγ = −J_ββ⁻¹·J_βγ, with J the `observed` information. With g
    the partial gradient, the whole one is g_γ − J_γβ·J_ββ⁻¹·g_β. Under the log link, g_β is zero.
    """
    mean, shape = problem.parts[MEAN], problem.parts[SHAPE]
    gradient, through = log_det_gradient(problem, theta, inverse(expected)), np.zeros(problem.size)
    through[mean] = cho_solve(of_mean, gradient[mean])
    return gradient[shape] - (observed @ through)[shape]


def maximize_restricted(ml: Solution, maxiter: int = 200, tick: Tick = no_tick) -> Solution:
    """Search from the ML estimate, and from a constant shape too if that may end elsewhere."""
    return in_mean_and_shape(ml, lambda own: _maximize(own, maxiter, tick))


def _maximize(ml: Solution, maxiter: int, tick: Tick) -> Solution:
    with np.errstate(all="ignore"):
        if ml.converged and is_large(ml.problem) and (found_quickly := _from_ml(ml, maxiter, tick)):
            return found_quickly
        if not determines_shape(ml.problem):
            return Solution.at(ml.problem, default_start(ml.problem), Status.UNDETERMINED)
        starts = [ml.theta] if ml.converged else []
        if ml.others or not ml.converged:
            starts.append(default_start(ml.problem))
        found = [_maximize_from(ml.problem, start, maxiter, tick) for start in starts]
    converged = [solution for solution in found if solution.converged]
    if len(converged) < 2:
        return (converged or found)[0]
    return max(converged, key=lambda s: restricted_value(s.problem, s.theta))


def _from_ml(ml: Solution, maxiter: int, tick: Tick) -> Solution | None:
    """With many rows the adjustment is nearly constant, so repeating one Newton step settles it."""
    problem, theta, previous = ml.problem, ml.theta, np.inf
    mean, shape = problem.parts[MEAN], problem.parts[SHAPE]
    expected, score = ml.information.get("expected"), np.zeros(problem.size)
    expected = problem.evaluate(theta, "expected").information if expected is None else expected
    for iteration in range(min(maxiter, _MOST_QUICK_STEPS)):
        # Under the log link it only steers the steps, and need not be summed again.
        if not iteration or not isinstance(problem.links[MEAN], LogLink):
            observed = problem.evaluate(theta, "observed").information
            newton, of_mean = cholesky(observed), cholesky(observed[mean, mean])
        if (factor := cholesky(expected[mean, mean])) is None or newton is None or of_mean is None:
            break
        score[shape] -= _adjustment(problem, theta, factor, observed, of_mean)
        step = cho_solve(newton, score)
        if not (decrement := float(step @ score)) < previous / 2:
            break
        sums = problem.evaluate(theta := theta + step, "expected")
        # The decrements fall geometrically, so the next one can be foreseen.
        if decrement * (decrement / previous if iteration else 1) < SETTLED_IF_LARGE * problem.nobs:
            steps, known = iteration + 1, {"expected": sums.information}
            return Solution(problem, theta, float(sums.value), Status.CONVERGED, steps, known)
        expected, score, previous = sums.information, sums.score, decrement
        tick(1)
    return None


def determines_shape(problem: Problem) -> bool:
    """Rows that the mean fits exactly, whatever their response, say nothing of their shape."""
    rows, every = problem.rows.head, slice(None)
    x = problem.working(rows)[MEAN]
    product = gram(x) if rows.freq_weights is None else assemble([x], {(0, 0): rows.freq_weights})
    if (factor := cholesky(product)) is None:
        return True
    free = inverse(factor).of_rows(x, every, x, every) < 1 - HAS_A_RESIDUAL
    return suffice_for_shape(rows, free)


def suffice_for_shape(rows: Rows, with_residuals: Array) -> bool:
    """Whether the rows in a mask are enough for every coefficient of the shape."""
    z = rows.designs[SHAPE]
    return bool(with_residuals.all()) or not z.shape[1] or has_full_rank(z[with_residuals])


def _maximize_from(problem: Problem, theta: Array, maxiter: int, tick: Tick) -> Solution:
    """BFGS on γ, begun at the expected information."""
    problem, theta = problem.whitened(theta) or (problem, theta)
    status, iterations = Status.STALLED, 0
    if (point := _profile(problem, theta)) is not None:
        start = SearchState(point, inverse_root(point.curvature))
        floor = 10 * rounding_floor(problem.nobs, point.max_shape)
        end = maximize_bfgs(start, maxiter, _SETTLED * problem.nobs, floor, tick)
        theta, status, iterations = end.point.theta, _status(end), end.iterations
    if status is not Status.MAXITER and _fits_rows_exactly(problem, theta):
        status = Status.UNBOUNDED
    return Solution.at(problem, theta, status, iterations)


def _status(end: SearchState[_Restricted]) -> Status:
    point = end.point
    if runs_away(point.max_shape, stuck=end.status is Status.STALLED):
        return Status.UNBOUNDED
    if end.status is not Status.CONVERGED or isinstance(point.problem.links[SHAPE], LogLink):
        return end.status
    is_flat = np.linalg.eigvalsh(point.curvature).min(initial=1.0) < _LEVELLED_OFF
    return Status.BOUNDARY if is_flat else end.status


def _fits_rows_exactly(problem: Problem, theta: Array) -> bool:
    """Whether the rows with the largest shapes have no residual, as in a group of tied values."""
    rows = problem.terms(theta, problem.rows.head)
    sharpest = rows.a > rows.a.max() / 10
    misfit = (rows.a * rows.deviance)[sharpest]
    return runs_away(rows.a.max(), stuck=True) and bool(misfit.mean() < _NO_MISFIT)


def _profile(problem: Problem, theta: Array) -> _Restricted | None:
    mean, shape = problem.parts
    params = problem.params(theta)
    held = problem.holding(SHAPE, params[shape])
    inner = local_maximum(held, theta[mean], warm=True)
    if not inner.converged:
        return None
    theta = np.concatenate([inner.theta, theta[shape]])
    if inner.problem is not held:
        theta[mean] = problem.theta(np.r_[inner.params, params[shape]])[mean]
    expected, observed = (problem.evaluate(theta, kind) for kind in ("expected", "observed"))
    factors = [cholesky(sums.information[mean, mean]) for sums in (expected, observed)]
    if factors[0] is None or factors[1] is None:
        return None
    adjustment = _adjustment(problem, theta, factors[0], observed.information, factors[1])
    value = float(expected.value - np.log(factors[0].diagonal()).sum())
    gradient, curvature = expected.score[shape] - adjustment, expected.information[shape, shape]
    return _Restricted(problem, theta, value, gradient, square(curvature), expected.max_shape)


def estimate_or_nan(problem: Problem, start: Array, reml: bool) -> Array | float:
    """The estimate from some of the rows, which may no longer determine it."""
    if not is_determined(problem):
        return np.nan
    solution = refit(problem, start)
    if reml:
        solution = maximize_restricted(solution)
    return solution.params if solution.converged else np.nan
