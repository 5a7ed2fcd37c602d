"""Fits with an elastic net: at one alpha, and along a path with cross-validation."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._design.checks import intercepts
from ..._design.clusters import fitted_values
from ..._messages import MOST_REPEATS, Tick, check_choice, check_count, listing, warn
from ..._numerics.algebra.operations import centred_squares
from ..._numerics.algebra.rank import independent_columns
from ..._numerics.covariance import Covariance
from ..._numerics.problem import Problem
from ..._numerics.resources import serial_blas
from ..._numerics.rows import Rows
from ..._numerics.solvers.constraints import Constraints
from ..._numerics.solvers.elastic_net import (
    ElasticNet,
    NetPenalty,
    TypicalShape,
    lowest_minima,
    unpenalised_gain,
)
from ..._numerics.solvers.maximize import maximize
from ..._numerics.solvers.newton import TOLERANCE_PER_ROW
from ..._numerics.solvers.solution import Solution, Status
from ..._numerics.solvers.start_values import NoValidStartError, default_start
from ..._typing import Array, Seed, repeatable
from ..record import Fit, Shrinkage, StandardErrors
from ..specification import Specification
from .all_zero_groups import refuse_zero_cells
from .convergence import is_unidentified, lacks_maximum, warn_unless_converged
from .likelihood import as_fit, with_estimated_power
from .power import at_best_power

# --- One alpha ------------------------------------------------------------------------------------

Minimizer = Callable[[Problem, NetPenalty, Array, Array | None, int], Solution]


def null_start(problem: Problem, free: Array) -> Array:
    """The maximum with only the `free` coefficients, or else any valid start."""
    null, params = problem.with_only(free), np.zeros(problem.size)
    try:
        solution = maximize(null)
        if solution.converged:
            params[free] = solution.params
            return params
    except NoValidStartError:
        pass
    return problem.params(default_start(problem))


def read_alpha(alpha: ArrayLike) -> Array:
    try:
        return np.asarray(alpha, dtype=float)
    except ValueError as error:
        raise ValueError(
            f"alpha must be numeric, not {alpha!r}. To choose it by cross-validation, use "
            "gammareg(...).fit_regularized_path(cv=5)."
        ) from error


def check_alphas(alpha: Array) -> None:
    if not (np.isfinite(alpha).all() and (alpha >= 0).all() and alpha.size):
        raise ValueError("alpha must be finite and not negative.")


def net_penalty(problem: Problem, weights: Array, l1_wt: float, standardize: bool) -> NetPenalty:
    """With `standardize`, it is the penalty that the coefficients of standardised columns get."""
    check_alphas(weights)
    if not 0 <= l1_wt <= 1:
        raise ValueError(f"L1_wt must lie between 0 (ridge) and 1 (lasso), not {l1_wt!r}.")
    scales = _standard_deviations(problem) if standardize else np.ones(problem.size)
    return NetPenalty(l1_wt * weights * scales, (1 - l1_wt) * weights * scales**2)


def _standard_deviations(problem: Problem) -> Array:
    """The standard deviation of each column, with frequency weights; one for a constant."""

    def sums(block: Rows) -> list[Array]:
        return [block.counts @ x for x in block.designs]

    def squares(block: Rows) -> list[Array]:
        pairs = zip(block.designs, totals, strict=True)
        return [centred_squares(x, total / nobs, block.counts) for x, total in pairs]

    nobs, totals = problem.nobs, problem.rows.sum(sums)
    sds = np.sqrt(np.concatenate(problem.rows.sum(squares)) / nobs)
    return np.where(sds > 1e-12 * np.abs(np.concatenate(totals)) / nobs, sds, 1.0)


def minimize_net(
    problem: Problem, penalty: NetPenalty, free: Array, start: Array | None, maxiter: int
) -> Solution:
    """The lowest finite minimum, or with a `start` the minimum that it leads to."""
    if start is None:
        null = null_start(problem, free)
        return next(lowest_minima(problem, null, penalty, [1.0], maxiter, TOLERANCE_PER_ROW))
    solver = ElasticNet(problem, checked_start(problem, start), penalty)
    return solver.solve(1.0, maxiter, TOLERANCE_PER_ROW)


def checked_start(problem: Problem, start: Array) -> Array:
    if not np.isfinite(problem.evaluate(start).value):
        raise ValueError("start_params give some row no valid mean or shape. Leave them out.")
    return start


@serial_blas
def fit_elastic_net(
    spec: Specification,
    minimize: Minimizer,
    shrinkage: Shrinkage,
    start: Array | None,
    maxiter: int,
) -> Fit:
    """Fit at one `alpha`. If that is a single number, the intercepts are not penalised."""
    problem, alpha = spec.problem.unconditioned(), np.asarray(shrinkage.alpha)
    constant = intercepts(problem)
    weights = alpha if alpha.ndim else np.where(constant, 0.0, alpha)
    check_alphas(alpha)
    penalty = net_penalty(problem, weights, shrinkage.l1_wt, shrinkage.standardize)
    free = constant | (weights == 0) if spec.layout.full_rank else constant
    if spec.layout.full_rank and spec.layout.family.variance_function.power < 2:
        refuse_zero_cells(spec, problem, kept=free)  # The search would not notice them.
    solution, profile = at_best_power(
        minimize(problem, penalty, free, start, maxiter),
        lambda other, near: minimize(other, penalty, free, near, maxiter),
    )
    spec, solution = with_estimated_power(spec, solution, profile)
    if solution.converged and lacks_maximum(problem, solution.params, ~penalty.is_penalised):
        solution = replace(solution, status=Status.UNIDENTIFIED)
    if spec.layout.family.is_quasi and not solution.converged and spec.layout.full_rank:
        # A weak lasso does not keep the mean of a group of zeros from falling to zero.
        refuse_zero_cells(spec, problem)
    return shrunk_fit(spec, solution, shrinkage)


def shrunk_fit(spec: Specification, solution: Solution, shrinkage: Shrinkage) -> Fit:
    """The fit of an elastic net.

    Its covariance is zero, so intervals take the estimate as known.
    """
    problem = solution.problem
    if not spec.layout.family.is_quasi:  # The solution's value has the penalty in it.
        solution = Solution.at(problem, solution.theta, solution.status, solution.iterations)
    if is_unidentified(solution, spec.layout):
        solution = replace(solution, status=Status.UNIDENTIFIED)
    errors = StandardErrors(Covariance(np.zeros((problem.size, 1))), "none")
    warn_unless_converged(solution, spec.layout, shrunk=True)
    return replace(as_fit(spec, solution, errors, "elastic_net"), shrinkage=shrinkage)


def selection_of(fit: Fit) -> Constraints | None:
    """The constraints that leave only the columns that an elastic net has selected."""
    zeros = _unselected(fit)
    if not len(zeros):
        return None
    matrix = np.zeros((len(zeros), len(fit.params)))
    matrix[np.arange(len(zeros)), zeros] = 1.0
    return Constraints(matrix, np.zeros(len(zeros)))


def _unselected(fit: Fit) -> Array:
    """The coefficients that a refit holds at zero: those not selected, and any aliased ones."""
    problem, kept = fit.spec.problem, fit.params != 0
    designs = map(problem.informative_design, range(len(problem.parts)))
    if np.count_nonzero(kept) >= problem.nobs:
        raise ValueError(
            f"The elastic net keeps {kept.sum()} coefficients, too many to refit to "
            f"{problem.nobs:g} rows. Raise alpha or L1_wt."
        )
    spanned = np.zeros(problem.size, dtype=bool)
    for part, design in zip(problem.parts, designs, strict=True):
        own = np.flatnonzero(kept[part])
        if len(own):
            spanned[part.start + np.delete(own, independent_columns(design[:, own]))] = True
    if spanned.any():
        warn(
            f"The other selected columns span {listing(compress(fit.layout.names, spanned))}, so "
            "the refit holds those coefficients at zero."
        )
    return np.flatnonzero(~kept | spanned)


# --- Paths, and the choice of alpha by cross-validation -------------------------------------------

# The tolerance along a path, where linear predictors are then accurate to about 1e-5.
_PATH_TOLERANCE = 1e-8
# A path is extended while the log score may still gain this much, or 0.01% in density.
_LEAST_GAIN = 1e-4
# Each extension lowers alpha by two powers of ten, down to 1e-16 of its start. Columns in very
# different units can need that.
_EXTENSION, _MOST_EXTENSIONS = 1e-2, 6


class CrossValidation(NamedTuple):
    """The arguments that choose the folds, and an alpha from their scores."""

    cv: int | None
    groups: ArrayLike | None
    rng: Seed
    rule: str


@dataclass(frozen=True)
class Tracer:
    """Follows a grid of alpha or, given `shape`, of alpha/shape, whose path is continuous."""

    penalty: NetPenalty
    shape: TypicalShape | None
    maxiter: int
    tick: Tick

    score_name: ClassVar[str] = "log_score"

    def trace(self, problem: Problem, grid: Array, start: Array | None) -> Array:
        """The estimates, one in each row; NaN from the first that does not converge."""
        path = np.full((len(grid), problem.size), np.nan)
        start = self.null(problem) if start is None else start
        solutions = self.solutions(problem, grid, start, _PATH_TOLERANCE)
        for row, solution in zip(path, solutions, strict=True):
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
        solver = ElasticNet(problem, start, self.penalty)
        return solver.solve(value, self.maxiter, TOLERANCE_PER_ROW, self.shape)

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
    """The path on all rows, and the held-out scores of the paths without each fold."""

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
        """Whether the score still falls, or is flat only until small columns enter."""
        last = len(self.grid) - 1
        if not (self.folds and self.valid.all() and last and last in self.near_the_best()):
            return False
        gain = self.tracer.gain(self.problem, self.path[last])
        if self.scores.loss.argmin() != last:
            # As in AIC, a new coefficient costs one.
            gain -= np.count_nonzero(self.path[last] == 0)
        return gain > _LEAST_GAIN * self.problem.nobs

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
    count = units.max() + 1
    if count < cv:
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
        grid = np.unique(np.asarray(alphas, dtype=float))[::-1]
        check_alphas(grid)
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
    penalised = ~intercepts(problem)
    if not penalised.any():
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
