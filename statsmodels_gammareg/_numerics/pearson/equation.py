"""Pearson's equation for the shape, given the fitted means.

With r = y/μ, a squared Pearson residual a(r − 1)² has a mean of about 1 − h, h being the row's
leverage, whatever the law. So the shape's coefficients solve

    ½ Σ (1 − h − a(r − 1)²) · d log α/dγ = 0,

which for one shape is 1/α = X²/(n − edf). That is the score of ½ Σ (1 − h) log α − a(r − 1)², the
pseudo-likelihood of Carroll and Ruppert (1982), so the usual solvers can maximise it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np

from ..._typing import Array
from ..likelihood import MEAN, SHAPE, Weights
from ..limits import Limits
from ..link_functions import InverseLink, LogLink
from ..problem import Predictor, Problem
from ..rows import Rows
from ..solvers.newton import local_maximum
from ..solvers.reml import HAS_A_RESIDUAL, suffice_for_shape
from ..solvers.solution import Solution, Status, runs_away
from ..solvers.start_values import LinearPart, shape_start
from .fitted_mean import FittedMean


class PearsonTerms:
    """The derivatives of the pseudo-likelihood, given a(r − 1)² as `squares` and 1 − h as `df`."""

    def __init__(self, shape: InverseLink, squares: Array, df: Array | float = 1.0) -> None:
        self._shape, self._squares, self._df = shape, squares, df

    def score(self) -> Array:
        return self._shape.score((self._df - self._squares) / 2)

    def weight(self, information: str) -> Array:
        if information == "expected":
            return self._shape.expected(np.full(self._squares.shape, self._df / 2))
        return self._shape.observed(self._squares / 2, (self._df - self._squares) / 2)


class _PseudoTerms:
    """The row terms of w(r − 1)² as the response, with 1 − h in the place of the weights."""

    def __init__(self, y: Array, inverse_links: Sequence[InverseLink], df: Array | None) -> None:
        assert df is not None
        self.inverse_links, self.a = inverse_links, inverse_links[SHAPE].value
        self.ratio = self.deviance = self.a * y
        self.log_likelihood = (df * np.log(self.a) - self.ratio) / 2
        self._pearson = PearsonTerms(inverse_links[SHAPE], self.ratio, df)

    def scores(self) -> tuple[Array, ...]:
        return np.zeros_like(self.a), self._pearson.score()

    def weights(self, information: str) -> Weights:
        of_shape = self._pearson.weight(information)
        return {(MEAN, MEAN): np.zeros_like(of_shape), (SHAPE, SHAPE): of_shape}

    def covariances_with(self, other: _PseudoTerms) -> NoReturn:
        raise NotImplementedError("A pseudo-likelihood is no law.")


class _PseudoLikelihood:
    """Those terms as a family, whose mean has no coefficients."""

    predictors: tuple[str, ...] = "mean", "shape"
    odds: tuple[int, ...] = ()
    prior_sds: tuple[float, ...] = ()
    is_gamma_in_the_mean = has_limits = False
    fisher = "expected"

    @property
    def inner(self) -> _PseudoLikelihood:
        return self

    def terms(
        self,
        y: Array,
        inverse_links: Sequence[InverseLink],
        var_weights: Array | None,
        limits: Limits | None,
    ) -> _PseudoTerms:
        return _PseudoTerms(y, inverse_links, var_weights)

    def informative(self, y: Array, k: int) -> slice:
        return slice(None)

    def start_values(self, problem: Problem) -> Array:
        return shape_start(LinearPart(problem, SHAPE), 1.0)


def constant_shape(problem: Problem, value: float) -> Array:
    """The coefficients that come nearest to giving every row one shape."""
    return shape_start(LinearPart(replace(problem, rows=problem.rows.head), SHAPE), value)


def pseudo_problem(problem: Problem, mean: FittedMean, gamma: Array) -> Problem:
    """The pseudo-likelihood of the residuals of a `mean` that was fitted at the shape `gamma`."""
    fitted, params = mean.conditional(problem).unconditioned(), np.r_[mean.params, gamma]
    # With one shape only the sum of the leverages matters, which is known without a pass.
    variances = None if problem.has_one_shape else mean.variances()
    average = mean.edf / problem.nobs if variances is None else np.nan

    def squared(block: Rows) -> Rows:
        with np.errstate(all="ignore"):
            terms = fitted.terms(params, block)
            squares = (terms.ratio - 1) ** 2 * (
                1 if block.var_weights is None else block.var_weights
            )
        leverages = np.full(block.n_rows, average)
        if variances is not None:
            leverages = terms.weights("expected")[MEAN, MEAN] * variances(block)
        block = block.with_part(MEAN, np.empty((block.n_rows, 0)), None)
        return replace(block, y=squares, var_weights=np.maximum(1 - leverages, 0.0))

    predictors = Predictor(LogLink()), problem.predictors[SHAPE]
    return Problem(fitted.rows.map(squared), predictors, _PseudoLikelihood())


def pooled_shape(pseudo: Problem) -> Solution:
    """The shape (n − edf)/X² for all rows: the estimate if they share one, and else a start."""

    def block_sums(block: Rows) -> tuple[Array, Array]:
        return block.counts @ block.y, block.prior_weights.sum()

    statistic, df = pseudo.rows.sum(block_sums)
    shape, status = df / statistic if statistic else np.inf, Status.CONVERGED
    if df < HAS_A_RESIDUAL * pseudo.nobs or np.isnan(shape):
        shape, status = 1.0, Status.UNDETERMINED
    elif runs_away(shape):
        shape, status = 1.0, Status.UNBOUNDED
    return Solution(pseudo, pseudo.theta(constant_shape(pseudo, shape)), np.nan, status, 0)


def solve_pearson(pseudo: Problem, start: Array | None) -> Solution:
    """The shape that solves the equation."""
    is_pooled = pseudo.has_one_shape and isinstance(pseudo.links[SHAPE], LogLink)
    if start is None or is_pooled:
        pooled = pooled_shape(pseudo)
        if is_pooled or not pooled.converged:
            return pooled
        start = pooled.params
    rows = pseudo.rows.head
    if not suffice_for_shape(rows, rows.prior_weights > HAS_A_RESIDUAL * rows.counts):
        return Solution(pseudo, pseudo.theta(start), np.nan, Status.UNDETERMINED, 0)
    return local_maximum(pseudo, pseudo.theta(start), warm=True)
