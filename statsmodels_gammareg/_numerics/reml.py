"""Restricted maximum likelihood (REML) for the shape, in a model without random effects.

The shape's coefficients γ maximise the adjusted profile likelihood of Cox and Reid (1987),

    ℓ(β̂(γ), γ) − ½ log |X′WX|.

The mean and the shape are orthogonal, so this is the Laplace approximation of the likelihood with β
integrated out. It allows for the degrees of freedom that the mean has used. The sections follow
"REML" in ``docs/methods.md``: the restricted likelihood, its maximum, and the covariance of γ̂.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from .._messages import Tick, no_tick
from .._typing import Array
from .algebra.bordered import Factor, Symmetric, assemble, gram, square
from .algebra.factorizations import cho_solve, cholesky, inverse_root, stacked_qr
from .algebra.rank import has_full_rank
from .covariance import Covariance, inverse, inverse_information
from .likelihood import MEAN, SHAPE
from .link_functions import LogLink
from .problem import Problem
from .rows import Rows
from .solvers.bfgs import SearchState, maximize_bfgs
from .solvers.maximize import is_large
from .solvers.newton import LARGE_SAMPLE_TOLERANCE, in_mean_and_shape, local_maximum
from .solvers.solution import (
    SHAPE_GROWTH,
    Solution,
    Status,
    rounding_floor,
    shape_diverges,
    value_noise,
)
from .solvers.start_values import default_start

# The tolerance on the Newton decrement, per row. BFGS gains digits slowly, so it needs a smaller
# one than Newton's method does.
_TOLERANCE = 1e-18
# The repeated Newton step at least halves the decrement, so this many steps reach any tolerance.
_MOST_QUICK_STEPS = 40
# A row has a residual if one minus its leverage exceeds this.
MIN_RESIDUAL_DF = 1e-7
# The mean of a·d is about ½ under the model. Rows with less than this are fitted exactly.
_NO_MISFIT = 1e-4
# Coordinates are whitened at the start, so a curvature below this is a link that has levelled off.
_LEVELLED_OFF = 1e-9


# --- The restricted likelihood and its gradient ---------------------------------------------------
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
        if shape_diverges(self.max_shape):
            return None
        theta = self.theta.copy()
        theta[self.problem.parts[SHAPE]] += step
        trial = _profile(self.problem, theta)
        return trial if trial and trial.max_shape < SHAPE_GROWTH * self.max_shape else None


def _profile(problem: Problem, theta: Array) -> _Restricted | None:
    """Fit the mean at the γ in `theta`, and evaluate the restricted likelihood there."""
    mean, shape = problem.parts
    params = problem.params(theta)
    held = problem.holding(SHAPE, params[shape])
    inner = local_maximum(held, theta[mean], warm=True)
    if not inner.converged:
        return None
    theta = np.concatenate([inner.theta, theta[shape]])
    if inner.problem is not held:  # The solver has changed its working coordinates.
        theta[mean] = problem.theta(np.r_[inner.params, params[shape]])[mean]

    expected, observed = problem.evaluate(theta, "expected"), problem.evaluate(theta, "observed")
    expected_factor = cholesky(expected.information[mean, mean])
    observed_factor = cholesky(observed.information[mean, mean])
    if expected_factor is None or observed_factor is None:
        return None
    half_log_det = np.log(expected_factor.diagonal()).sum()
    adjustment = _adjustment(problem, theta, expected_factor, observed.information, observed_factor)
    return _Restricted(
        problem,
        theta,
        value=float(expected.value - half_log_det),
        gradient=expected.score[shape] - adjustment,
        curvature=square(expected.information[shape, shape]),
        max_shape=expected.max_shape,
    )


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
    """The total derivative of ½ log |X′WX| in γ, which allows for the change in β̂.

    `expected` and `of_mean` are the Cholesky factors of the mean's expected and observed
    information. The score of β̂ stays zero, so dβ̂/dγ = −J_ββ⁻¹·J_βγ, with J the `observed`
    information. With g the partial gradient, the total derivative is g_γ − J_γβ·J_ββ⁻¹·g_β. Under
    the log link, g_β is zero.
    """
    mean, shape = problem.parts[MEAN], problem.parts[SHAPE]
    gradient, through = log_det_gradient(problem, theta, inverse(expected)), np.zeros(problem.size)
    through[mean] = cho_solve(of_mean, gradient[mean])
    return gradient[shape] - (observed @ through)[shape]


# --- The maximum ----------------------------------------------------------------------------------


def maximize_restricted(ml: Solution, maxiter: int = 200, tick: Tick = no_tick) -> Solution:
    """Find the REML estimate, given the maximum likelihood estimate `ml`."""
    return in_mean_and_shape(ml, lambda own: _maximize(own, maxiter, tick))


def _maximize(ml: Solution, maxiter: int, tick: Tick) -> Solution:
    """Search from `ml`, and also from a constant shape if that may lead to another maximum."""
    with np.errstate(all="ignore"):
        if ml.converged and is_large(ml.problem):
            solution = _repeat_newton_step(ml, maxiter, tick)
            if solution is not None:
                return solution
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


def _repeat_newton_step(ml: Solution, maxiter: int, tick: Tick) -> Solution | None:
    """Take Newton steps that ignore the adjustment's curvature, or return None if they are slow.

    With many rows the adjustment is nearly constant, so these steps converge quickly.
    """
    problem, theta, previous = ml.problem, ml.theta, np.inf
    mean, shape = problem.parts[MEAN], problem.parts[SHAPE]
    expected, score = ml.information.get("expected"), np.zeros(problem.size)
    expected = problem.evaluate(theta, "expected").information if expected is None else expected
    for iteration in range(min(maxiter, _MOST_QUICK_STEPS)):
        # Under the log link the observed information only sets the direction, so it is computed
        # once.
        if not iteration or not isinstance(problem.links[MEAN], LogLink):
            observed = problem.evaluate(theta, "observed").information
            newton, of_mean = cholesky(observed), cholesky(observed[mean, mean])
        factor = cholesky(expected[mean, mean])
        if factor is None or newton is None or of_mean is None:
            break
        score[shape] -= _adjustment(problem, theta, factor, observed, of_mean)
        step = cho_solve(newton, score)
        decrement = float(step @ score)
        if not decrement < previous / 2:
            break
        theta = theta + step
        sums = problem.evaluate(theta, "expected")
        # The decrements fall geometrically, so the next one can be predicted.
        if (
            decrement * (decrement / previous if iteration else 1)
            < LARGE_SAMPLE_TOLERANCE * problem.nobs
        ):
            steps, known = iteration + 1, {"expected": sums.information}
            return Solution(problem, theta, float(sums.value), Status.CONVERGED, steps, known)
        expected, score, previous = sums.information, sums.score, decrement
        tick(1)
    return None


def determines_shape(problem: Problem) -> bool:
    """Whether the rows that have a residual determine every coefficient of the shape.

    A row with leverage one is fitted exactly whatever its response, and says nothing about the
    shape.
    """
    rows, every = problem.rows.head, slice(None)
    x = problem.working(rows)[MEAN]
    product = gram(x) if rows.freq_weights is None else assemble([x], {(0, 0): rows.freq_weights})
    factor = cholesky(product)
    if factor is None:
        return True
    free = inverse(factor).of_rows(x, every, x, every) < 1 - MIN_RESIDUAL_DF
    return suffice_for_shape(rows, free)


def suffice_for_shape(rows: Rows, with_residuals: Array) -> bool:
    """Whether the rows in a mask are enough for every coefficient of the shape."""
    z = rows.designs[SHAPE]
    return bool(with_residuals.all()) or not z.shape[1] or has_full_rank(z[with_residuals])


def _maximize_from(problem: Problem, theta: Array, maxiter: int, tick: Tick) -> Solution:
    """Run BFGS on γ, with the expected information as the first Hessian."""
    problem, theta = problem.whitened(theta) or (problem, theta)
    status, iterations = Status.STALLED, 0
    point = _profile(problem, theta)
    if point is not None:
        start = SearchState(point, inverse_root(point.curvature))
        floor = 10 * rounding_floor(problem.nobs, point.max_shape)
        end = maximize_bfgs(start, maxiter, _TOLERANCE * problem.nobs, floor, tick)
        theta, status, iterations = end.point.theta, _status(end), end.iterations
    if status is not Status.MAXITER and _fits_rows_exactly(problem, theta):
        status = Status.UNBOUNDED
    return Solution.at(problem, theta, status, iterations)


def _status(end: SearchState[_Restricted]) -> Status:
    point = end.point
    if shape_diverges(point.max_shape, stuck=end.status is Status.STALLED):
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
    return shape_diverges(rows.a.max(), stuck=True) and bool(misfit.mean() < _NO_MISFIT)


# --- The covariance of the shape's coefficients ---------------------------------------------------
# It is the inverse curvature of the restricted likelihood. Let h be the leverages, H the hat matrix
# of the weighted mean design, and Z the shape's design times the slope of log α. The expected
# information is then that of maximum likelihood, less Z′diag(h)Z − ½ Z′(H∘H)Z (Smyth 2002). For a
# large constant shape, that leaves (n − p)/2 in place of n/2.

# The step of a central difference, in standard errors. It leaves an error of about its square.
_STEP = 1e-4
# If the whole correction is below this share of the information, the part of it that takes two
# passes for each coefficient changes no standard error by more than half a percent.
_SMALL_CORRECTION = 0.005


def restricted_covariance(
    covariance: Covariance, solution: Solution, is_expected: bool
) -> Covariance:
    """Correct the inverse expected or observed information for a REML `solution`."""
    problem = solution.problem.mean_and_shape()
    shape, params = problem.parts[SHAPE], solution.params[: problem.size]
    # Along the columns of this root, the information of maximum likelihood is the identity.
    root = stacked_qr([covariance.root_at(shape).T], problem.sizes[SHAPE]).T

    of_mean = covariance if is_expected else inverse_information(solution, "expected")
    products = _leverage_products(problem, params, of_mean)
    by_slope, by_link_curvature = (root.T @ product @ root / 2 for product in products)
    # The Hessian of ½ log |X′WX| is ½ Z′(diag(h) − H∘H)Z, plus a term in the link's curvature. As
    # the rows of H∘H add up to h, the first part vanishes if all rows share one shape.
    hessian = by_link_curvature
    if not problem.has_one_shape and np.linalg.norm(by_slope, 2) > _SMALL_CORRECTION:
        hessian = _log_det_hessian(problem, params, root)
    # The observed information at the REML estimate already allows for the fit of the mean.
    change = -(by_slope + hessian - by_link_curvature) if is_expected else hessian
    values, vectors = np.linalg.eigh(np.eye(len(root)) + change)
    widening = (vectors / np.sqrt(np.where(values > 0, values, np.nan))) @ vectors.T
    of_shape = linalg.solve_triangular(root.T, (root @ widening).T, check_finite=False).T
    others = len(solution.params) - shape.stop
    blocks = [sparse.identity(shape.start), of_shape, sparse.identity(others)]
    return covariance.mapped(sparse.csr_array(sparse.block_diag(blocks)))


def _leverage_products(problem: Problem, params: Array, covariance: Covariance) -> list[Array]:
    """Σ h·zz′ over the rows, times the squared slope of log α, and times its curvature."""
    problem, mean = problem.unconditioned(), problem.parts[MEAN]

    def block_sums(block: Rows) -> list[Array]:
        terms, (x, z) = problem.terms(params, block), block.designs
        weights = block.weigh(terms.weights("expected")[MEAN, MEAN])
        leverages = weights * covariance.of_rows(x, mean, x, mean)
        _, slope, curvature = terms.inverse_links[SHAPE]
        return [square(assemble([z], {(0, 0): leverages * v})) for v in (slope**2, curvature)]

    return problem.rows.sum(block_sums)


def _log_det_hessian(problem: Problem, params: Array, root: Array) -> Array:
    """The second derivatives of ½ log |X′WX| along the columns of `root`, with the mean held."""
    shape = problem.parts[SHAPE]

    def gradient(step: Array) -> Array:
        moved = params + np.pad(step, (shape.start, 0))
        covariance = inverse_information(Solution.given(problem, moved), "expected")
        return log_det_gradient(problem.unconditioned(), moved, covariance)[shape] @ root

    differences = np.array([gradient(_STEP * axis) - gradient(-_STEP * axis) for axis in root.T])
    return (differences + differences.T) / (4 * _STEP)
