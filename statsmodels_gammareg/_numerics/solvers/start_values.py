"""Start values that lie inside the support and follow the units of the data."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import optimize

from ..._typing import Array
from ..algebra.bordered import Symmetric, plus_diagonal
from ..algebra.coded_matrix import CodedMatrix
from ..algebra.column_groups import Levels
from ..algebra.cross_products import assemble, gram
from ..algebra.factorizations import cho_solve, cholesky
from ..algebra.operations import as_coded, dense, times
from ..gamma_functions import TINY, half_deviance
from ..likelihood import MEAN, SHAPE
from ..link_functions import LogLink, PowerLink
from ..problem import Problem
from ..rows import Rows


class NoValidStartError(ValueError):
    """No coefficients were found that give every row a positive mean and shape."""


class LinearPart:
    """One predictor on rows in memory, in its working coordinates."""

    def __init__(self, problem: Problem, part: int) -> None:
        self._rows, self._predictor = problem.rows.in_memory(), problem.predictors[part]
        self.matrix = self._rows.designs[part]
        self.link = problem.links[part]
        self.size = problem.sizes[part]
        self.offset = 0.0 if (offset := self._rows.offsets[part]) is None else offset

    def design(self) -> Array:
        return dense(self._predictor.working(self.matrix))

    def linear(self, theta: Array) -> Array:
        return times(self.matrix, self._params(theta)) + self.offset

    def values(self, theta: Array) -> Array:
        """The inverse link of each row."""
        return self.link.inverse(self.linear(theta)).value

    def _params(self, theta: Array) -> Array:
        if (basis := self._predictor.basis) is None:
            return theta
        params, at = theta.copy(), as_coded(self.matrix).numbers.columns
        params[..., at] = theta[..., at] @ basis.T
        return params

    def project(self, target: Array, weights: Array | None = None) -> Array:
        """Coefficients whose linear predictor is nearest to `target`."""
        gap = np.broadcast_to(target - self.offset, len(self.matrix))
        # A coded matrix has kept its unweighted product, which is good enough for a start.
        reuse = isinstance(self.matrix, CodedMatrix) and self._predictor.basis is None
        reuse &= weights is None or isinstance(self.link, LogLink)

        def block_sums(block: Rows) -> tuple[Symmetric | float, Array]:
            x = self._predictor.working(block.designs[0])
            return 0.0 if reuse else assemble([x], {(0, 0): block.counts}), block.weigh(block.y) @ x

        rows = Rows(gap, (self.matrix,), (None,), None, None if reuse else weights)
        normal, right = rows.sum(block_sums)
        normal = gram(self.matrix) if reuse else normal
        # The ridge only matters for penalised designs, which may lack full rank.
        factor = cholesky(plus_diagonal(normal, 1e-12 * normal.diagonal() + TINY))
        return np.full(self.size, np.nan) if factor is None else cho_solve(factor, right)


def default_start(problem: Problem) -> Array:
    """The family's start values, from the rows at hand."""
    return problem.family.start_values(replace(problem, rows=problem.rows.head))


def mean_and_shape_start(problem: Problem, shape: float | None = None) -> Array:
    """The better of a flat and a fitted mean, with a constant shape: by default, one to suit it."""
    rows = problem.rows.in_memory()
    with np.errstate(all="ignore"):
        beta, misfit = _mean_start(LinearPart(problem, MEAN), rows.y, rows.prior_weights)
        # A constant shape solves B(a) = d, the mean misfit. With B(a) ≈ 1/(2a) + 1/(12a²) that is a
        # quadratic (Thom 1958).
        misfit, weight = max(misfit / rows.nobs, 1e-16), rows.prior_weights.sum() / rows.nobs
        shape = shape or (1 + np.sqrt(1 + 4 * misfit / 3)) / (4 * misfit * weight)
        return np.concatenate([beta, shape_start(LinearPart(problem, SHAPE), shape)])


def _mean_start(mean: LinearPart, y: Array, weights: Array) -> tuple[Array, float]:
    level = np.asarray(weights @ y / weights.sum())

    def misfit(beta: Array) -> float:
        deviance = half_deviance(y, mean.values(beta))[1]
        return float(np.nan_to_num(weights @ deviance, nan=np.inf, posinf=np.inf))

    candidates = list(_mean_candidates(mean, y, weights, level))
    misfits = [misfit(beta) for beta in candidates]
    if np.isfinite(min(misfits)):
        return candidates[int(np.argmin(misfits))], min(misfits)
    beta = _any_valid(mean, level, "mean")
    return beta, misfit(beta)


def _mean_candidates(mean: LinearPart, y: Array, weights: Array, level: Array) -> Iterator[Array]:
    if isinstance(mean.matrix, CodedMatrix) and isinstance(mean.link, LogLink):
        yield _by_level_means(mean, mean.matrix, y if y.all() else y + level / 100, weights)
        return
    yield mean.project(mean.link.apply(level))
    if not y.all():
        y = (y + level) / 2
    eta = mean.link.apply(y)
    if isinstance(mean.link, LogLink):
        # Regressing log y finds the slopes, but falls short of the level.
        ratio = weights @ (y / mean.values(mean.project(eta, weights))) / weights.sum()
        yield mean.project(eta + np.log(ratio), weights)
    else:
        slope = np.abs(mean.link.inverse(eta).slope)
        yield mean.project(eta, weights * (slope / np.max(slope)) ** 2)


def _by_level_means(mean: LinearPart, matrix: CodedMatrix, y: Array, weights: Array) -> Array:
    """Regress log y, then scale each level to its own mean, so that rare ones start right too."""
    ratio = np.log(y)
    ratio = weights * np.exp(ratio - mean.linear(mean.project(ratio)))
    ratio *= weights.sum() / ratio.sum()
    for group in sorted(matrix.groups, key=lambda group: len(group.columns)):
        if isinstance(group, Levels) and group.values is None:
            codes = group.codes.astype(np.intp)
            ratio *= (np.bincount(codes, weights) / np.bincount(codes, ratio))[codes]
    return mean.project(np.log(y * weights / ratio))


def shape_start(predictor: LinearPart, shape: float) -> Array:
    """Valid coefficients, which give all rows about that shape if any do."""
    if not predictor.size:
        return np.empty(0)
    # A bounded link may not reach the shape that the data suggest.
    for value in (shape, 1.0, 0.5):
        gamma = predictor.project(predictor.link.apply(np.asarray(value)))
        if np.isfinite(predictor.values(gamma)).all():
            return gamma
    return _any_valid(predictor, np.asarray(shape), "shape")


def _any_valid(predictor: LinearPart, level: Array, part: str) -> Array:
    """A last resort, for offsets or designs without an intercept."""
    searches: list[Callable[[], Array]] = [lambda: np.zeros(predictor.size)]
    if isinstance(predictor.link, PowerLink) and predictor.size:
        searches.insert(0, lambda: _widest_margin(predictor, float(predictor.link.apply(level))))
    for search in searches:
        values = predictor.values(theta := search())
        if np.isfinite(values).all() and (values > 0).all():
            return theta
    raise NoValidStartError(
        f"No coefficients were found that give every row a positive, finite {part}. Check the "
        f"{part}'s offset (under the log link it is on the log scale), add an intercept, use the "
        "log link, or pass start_params."
    )


def _widest_margin(predictor: LinearPart, unit: float) -> Array:
    """Make the smallest linear predictor as large as possible, up to `unit`."""
    x = predictor.design()
    scale = np.abs(x).max(axis=0)
    offset = np.zeros(len(x)) + predictor.offset / unit
    found = optimize.linprog(
        c=np.r_[np.zeros(predictor.size), -1.0],
        A_ub=np.column_stack([-x / scale, np.ones(len(x))]),
        b_ub=offset,
        bounds=[(None, None)] * predictor.size + [(None, 1.0)],
    )
    return found.x[:-1] * unit / scale if found.success else np.zeros(predictor.size)
