"""Start values that lie inside the support and follow the units of the data."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize

from .._typing import Array
from .blocks import cross_product, sum_blocks
from .linalg import cho_solve, cholesky
from .links import LogKernel, PowerKernel
from .problem import Predictor, Problem
from .special import half_deviance


class NoValidStartError(ValueError):
    """No coefficients were found that give every row a positive mean and shape."""


def default_start(problem: Problem) -> Array:
    """The better of a flat and a fitted mean, with the constant shape that suits it."""
    with np.errstate(all="ignore"):
        beta, misfit = _mean_start(problem)
        shape = approximate_shape(max(misfit / problem.nobs, 1e-16), problem)
        return np.concatenate([beta, _shape_start(problem, shape)])


def approximate_shape(misfit: float, problem: Problem) -> float:
    """Roughly solve the likelihood equation of a constant shape, given the mean of w·d."""
    weight = problem.prior_weights().sum() / problem.nobs
    return (1 + np.sqrt(1 + 4 * misfit / 3)) / (4 * misfit * weight) if weight else 1.0


def project(predictor: Predictor, target: Array | float, weights: Array | None = None) -> Array:
    """Coefficients whose linear predictor is nearest to `target`."""
    n_rows = len(predictor.matrix)
    gap = np.broadcast_to(target if predictor.offset is None else target - predictor.offset, n_rows)

    def block_sums(block: slice) -> tuple[Array, Array]:
        x = predictor.design(block)
        w = None if weights is None else weights[block]
        return cross_product(x, w, x), (gap[block] if w is None else gap[block] * w) @ x

    normal, right = sum_blocks(n_rows, block_sums)
    # The ridge only matters for penalised designs, which may lack full rank.
    factor = cholesky(normal + np.diag(1e-12 * normal.diagonal()))
    return np.full(predictor.size, np.nan) if factor is None else cho_solve(factor, right)


def _values(predictor: Predictor, theta: Array) -> Array:
    eta = predictor.matrix @ (predictor.basis @ theta)
    return predictor.link.respond(eta if predictor.offset is None else eta + predictor.offset).value


def _mean_start(problem: Problem) -> tuple[Array, float]:
    weights = problem.prior_weights()
    level = np.asarray(weights @ problem.y / weights.sum())

    def misfit(beta: Array) -> float:
        deviance = half_deviance(problem.y, _values(problem.mean, beta))[1]
        return float(np.nan_to_num(weights @ deviance, nan=np.inf, posinf=np.inf))

    candidates = list(_mean_candidates(problem, weights, level))
    misfits = [misfit(beta) for beta in candidates]
    if np.isfinite(min(misfits)):
        return candidates[int(np.argmin(misfits))], min(misfits)
    beta = _any_valid(problem.mean, level, "mean")
    return beta, misfit(beta)


def _mean_candidates(problem: Problem, weights: Array, level: Array) -> Iterator[Array]:
    mean, y = problem.mean, problem.y
    yield project(mean, mean.link.apply(level))
    if not y.all():
        y = (y + level) / 2
    eta = mean.link.apply(y)
    if isinstance(mean.link, LogKernel):
        # Regressing log y finds the slopes, but falls short of the level.
        ratio = weights @ (y / _values(mean, project(mean, eta, weights))) / weights.sum()
        yield project(mean, eta + np.log(ratio), weights)
    else:
        slope = np.abs(mean.link.respond(eta).slope)
        yield project(mean, eta, weights * (slope / np.max(slope)) ** 2)


def _shape_start(problem: Problem, shape: float) -> Array:
    predictor = problem.shape
    if not predictor.size:
        return np.empty(0)
    # A bounded link may not reach the shape that the data suggest.
    for value in (shape, 1.0, 0.5):
        gamma = project(predictor, predictor.link.apply(np.asarray(value)))
        if np.isfinite(_values(predictor, gamma)).all():
            return gamma
    return _any_valid(predictor, np.asarray(shape), "shape")


def _any_valid(predictor: Predictor, level: Array, part: str) -> Array:
    """A last resort, for offsets or designs without an intercept."""
    searches: list[Callable[[], Array]] = [lambda: np.zeros(predictor.size)]
    if isinstance(predictor.link, PowerKernel) and predictor.size:
        searches.insert(0, lambda: _widest_margin(predictor, float(predictor.link.apply(level))))
    for search in searches:
        values = _values(predictor, theta := search())
        if np.isfinite(values).all() and (values > 0).all():
            return theta
    raise NoValidStartError(
        f"No coefficients were found that give every row a positive, finite {part}. Check the "
        f"{part}'s offset (under the log link it is on the log scale), add an intercept, use the "
        "log link, or pass start_params."
    )


def _widest_margin(predictor: Predictor, unit: float) -> Array:
    """Make the smallest linear predictor as large as possible, up to `unit`."""
    x = predictor.design()
    scale = np.abs(x).max(axis=0)
    offset = np.zeros(len(x)) if predictor.offset is None else predictor.offset / unit
    found = optimize.linprog(
        c=np.r_[np.zeros(predictor.size), -1.0],
        A_ub=np.column_stack([-x / scale, np.ones(len(x))]),
        b_ub=offset,
        bounds=[(None, None)] * predictor.size + [(None, 1.0)],
    )
    return found.x[:-1] * unit / scale if found.success else np.zeros(predictor.size)
