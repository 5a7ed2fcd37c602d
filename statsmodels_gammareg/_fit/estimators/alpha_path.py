"""Paths of elastic nets, and the choice of alpha by cross-validation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._design.clusters import fitted_values
from ..._messages import MOST_REPEATS, Tick, check_choice, check_count, warn
from ..._numerics.problem import Problem
from ..._numerics.resources.threads import serial_blas
from ..._numerics.solvers.elastic_net import ElasticNet, NetPenalty, TypicalShape, unpenalised_gain
from ..._numerics.solvers.lowest_minimum import lowest_minima
from ..._numerics.solvers.newton import SETTLED
from ..._numerics.solvers.solution import Solution
from ..._typing import Array, Seed, repeatable
from ..record import Fit, Shrinkage
from ..specification import Specification
from .elastic_net import check_alphas, intercepts, net_penalty, null_start, shrunk_fit

# Along a path, estimates are right to about 1e-5 in the linear predictors.
_ON_A_PATH = 1e-8
# A path goes on while the log score may still gain this much, a hundredth of a percent in density.
_WORTH_GOING_ON = 1e-4
# Each time by two powers of ten, and so to 1e-16 of its start, which columns' units can ask for.
_EXTENSION, _MOST_EXTENSIONS = 1e-2, 6


class CrossValidation(NamedTuple):
    """The arguments that choose the folds, and an alpha from their scores."""

    cv: int | None
    groups: ArrayLike | None
    rng: Seed
    rule: str


@dataclass(frozen=True)
class Tracer:
    """Follows a grid of alphas, or with `shape` one of alpha/shape, along which nothing jumps."""

    penalty: NetPenalty
    shape: TypicalShape | None
    maxiter: int
    tick: Tick

    score_name: ClassVar[str] = "log_score"

    def trace(self, problem: Problem, grid: Array, start: Array | None) -> Array:
        """The estimates, one in each row; NaN from the first that does not converge."""
        path = np.full((len(grid), problem.size), np.nan)
        start = self.null(problem) if start is None else start
        for row, solution in zip(
            path, self.solutions(problem, grid, start, _ON_A_PATH), strict=True
        ):
            if not solution.converged:
                break
            row[:] = solution.theta
            self.tick(1)
        return path

    def null(self, problem: Problem) -> Array:
        """The estimate with all penalised coefficients at zero."""
        return null_start(problem, ~self.penalty.is_penalised)

    def solutions(
        self, problem: Problem, grid: Array, start: Array, tolerance: float
    ) -> Iterator[Solution]:
        if self.shape is None:
            return lowest_minima(problem, start, self.penalty, [*grid], self.maxiter, tolerance)
        solver = ElasticNet(problem, start, self.penalty)
        return (solver.solve(value, self.maxiter, tolerance, self.shape) for value in grid)

    def polished(self, problem: Problem, value: float, start: Array) -> Solution:
        """An estimate on the path, to full precision."""
        return ElasticNet(problem, start, self.penalty).solve(
            value, self.maxiter, SETTLED, self.shape
        )

    def top(self, problem: Problem) -> float:
        """The least value of the default grid that keeps all penalised coefficients at zero."""
        assert self.shape is not None
        null = self.null(problem)
        return ElasticNet(problem, null, self.penalty).least_alpha_for_null() / self.shape(null)

    def score(self, whole: Problem, test: Problem, params: Array) -> float:
        """The mean loss on the held-out rows of the `whole`."""
        return (test.log_y_total - test.evaluate(params).value) / test.nobs

    def gain(self, problem: Problem, params: Array) -> float:
        """How much the log-likelihood could still rise."""
        return unpenalised_gain(problem, params)

    def alphas(self, grid: Array, path: Array) -> Array:
        """The alpha at which each estimate is stationary."""
        if self.shape is None:
            return grid.copy()
        return grid * pd.Series([self.shape(theta) for theta in path]).ffill().to_numpy()


class _Paths:
    """The path on all rows, and the held-out scores of those without each fold."""

    def __init__(self, problem: Problem, tracer: Tracer, folds: list[Array]) -> None:
        self.problem, self.tracer, self.folds = problem, tracer, folds
        self.grid, self.path = np.empty(0), np.empty((0, problem.size))
        self.held_out = np.empty((len(folds), 0))
        self._ends: list[Array | None] = [None] * len(folds)

    def extend(self, grid: Array) -> None:
        start = self.path[-1] if len(self.path) else None
        self.grid = np.r_[self.grid, grid]
        self.path = np.vstack([self.path, self.tracer.trace(self.problem, grid, start)])
        scores = np.full((len(self.folds), len(grid)), np.nan)
        for j, fold in enumerate(self.folds):
            own = self.tracer.trace(self.problem.subset(~fold), grid, self._ends[j])
            test, self._ends[j] = self.problem.subset(fold), own[-1]
            for i in np.flatnonzero(~np.isnan(own[:, 0])):
                scores[j, i] = self.tracer.score(self.problem, test, own[i])
        self.held_out = np.hstack([self.held_out, scores])

    @property
    def valid(self) -> Array:
        """Where all rows and all folds have an estimate."""
        return ~np.isnan(self.path[:, 0]) & ~np.isnan(self.held_out).any(axis=0)

    @property
    def scores(self) -> pd.DataFrame:
        with np.errstate(invalid="ignore"):
            se = self.held_out.std(axis=0, ddof=1) / np.sqrt(len(self.folds))
        return pd.DataFrame({"loss": self.held_out.mean(axis=0), "se": se})

    def near_the_best(self) -> Array:
        """The positions whose score is within one standard error of the best."""
        scores = self.scores[self.valid]
        best = scores.iloc[scores.loss.argmin()]
        return np.flatnonzero(scores.loss <= best.loss + np.nan_to_num(best.se))

    def may_improve(self) -> bool:
        """Whether the score still falls, or is level because small columns have yet to enter."""
        last = len(self.grid) - 1
        if not (self.folds and self.valid.all() and last and last in self.near_the_best()):
            return False
        gain = self.tracer.gain(self.problem, self.path[last])
        if self.scores.loss.argmin() != last:
            # As in AIC, a new coefficient costs one.
            gain -= np.count_nonzero(self.path[last] == 0)
        return gain > _WORTH_GOING_ON * self.problem.nobs

    def chosen(self, rule: str) -> int:
        if not self.folds:
            return int(self.valid.sum()) - 1
        best = self.scores.loss[self.valid].argmin()
        return int(self.near_the_best()[0] if rule == "1se" else best)


def _folds(spec: Specification, request: CrossValidation) -> Iterator[Array]:
    """A mask of the held-out rows for each fold."""
    cv, groups, rng, rule = request
    check_choice("rule", rule, ("min", "1se"))
    if cv is None:
        if rule != "min":
            raise ValueError("rule='1se' chooses by held-out scores, so it needs folds. Set cv.")
        return iter(())
    check_count("cv", cv, 2)
    units = np.arange(spec.problem.n_rows)
    if groups is not None:
        labels = fitted_values(groups, spec.sample, "groups")
        units = pd.factorize(labels.iloc[spec.sample.counted])[0]
    if (count := units.max() + 1) < cv:
        raise ValueError(f"There are {count} rows or groups, too few for cv={cv} folds. Lower cv.")
    folds = (repeatable(rng).permutation(count) % cv)[units]
    return (folds == fold for fold in range(cv))


def _default_grid(problem: Problem, tracer: Tracer, count: int) -> Array:
    # glmnet's ranges: with more columns than rows, small values only interpolate.
    end = 1e-2 if problem.nobs < problem.size else 1e-4
    return (1 + 1e-6) * tracer.top(problem) * np.geomspace(1, end, count)


def _traced(
    problem: Problem, tracer: Tracer, folds: list[Array], alphas: int | ArrayLike
) -> _Paths:
    paths = _Paths(problem, tracer, folds)
    if tracer.shape is None:
        check_alphas(grid := np.unique(np.asarray(alphas, dtype=float))[::-1])
        paths.extend(grid)
        return paths
    check_count("alphas", alphas, most=MOST_REPEATS)
    paths.extend(_default_grid(problem, tracer, np.asarray(alphas).item()))
    for _ in range(_MOST_EXTENSIONS):
        if not paths.may_improve():
            break
        ratio = paths.grid[1] / paths.grid[0]
        count = max(1, round(np.log(_EXTENSION) / np.log(ratio)))
        paths.extend(paths.grid[-1] * ratio ** np.arange(1, count + 1))
    return paths


@serial_blas
def fit_path(
    spec: Specification,
    kind: type[Tracer],
    alphas: int | ArrayLike,
    l1_wt: float,
    standardize: bool,
    request: CrossValidation,
    maxiter: int,
    tick: Tick,
) -> Fit:
    """The fit at the alpha that the held-out score chooses, or without folds at the last."""
    problem = spec.problem.unconditioned()
    if not (penalised := ~intercepts(problem)).any():
        raise ValueError("The model has only intercepts, so there is nothing to penalise.")
    penalty = net_penalty(problem, penalised, l1_wt, standardize)
    tracer = kind(penalty, None if np.ndim(alphas) else TypicalShape(problem), maxiter, tick)
    paths = _traced(problem, tracer, list(_folds(spec, request)), alphas)
    if not paths.valid.any():
        raise ValueError("No alpha gives an estimate. Raise the alphas, or use fewer shape terms.")
    best, path = paths.chosen(request.rule), paths.path
    solution = tracer.polished(problem, paths.grid[best], path[best].copy())
    path[best] = solution.theta
    index = pd.Index(tracer.alphas(paths.grid, path), name="alpha")
    if not paths.valid.all():
        end = f"The path ends at alpha={index[paths.valid][-1]:.3g}: later fits do not converge."
        advice = " Pass a count of alphas, which are then chosen to suit."
        warn(end + advice if np.ndim(alphas) else end, ConvergenceWarning)
    table = pd.DataFrame(path, index, spec.layout.names)
    scores = (
        paths.scores.set_axis(index).rename(columns={"loss": kind.score_name})
        if paths.folds
        else None
    )
    shrinkage = Shrinkage(float(index[best]), l1_wt, table, scores, standardize)
    return shrunk_fit(spec, solution, shrinkage)
