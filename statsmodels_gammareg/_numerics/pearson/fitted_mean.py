"""The mean at a known shape, with what Pearson's equation asks of it: residuals and leverages."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._caching import cached_property
from ..._typing import Array, swapped
from ..algebra.bordered import plus_diagonal
from ..covariance import Covariance, inverse_information
from ..likelihood import MEAN
from ..mixed.elimination import Elimination
from ..mixed.search import Search
from ..problem import Problem
from ..rows import Rows
from ..smoothing.criterion import PenalisedFit, penalised
from ..solvers.solution import Solution

# The variance of each row's estimated linear predictor. Times its weight, that is its leverage.
Variances = Callable[[Rows], Array]
# Each term that has an effect for each level: the effects as levels × columns, and their Σ.
GroupEffects = list[tuple[Array, Array]]
# A ridge of this share of the information keeps columns that repeat each other from breaking it.
_STEADYING = 1e-10
# Effects whose variance is this share of a typical level's noise are as good as zero.
_SHRUNK_AWAY = 0.01


@dataclass(frozen=True)
class FittedMean:
    """A maximum of a problem whose shape is held. Its penalty, if any, is diagonal."""

    solution: Solution

    @property
    def params(self) -> Array:
        return self.solution.params

    @cached_property
    def covariance(self) -> Covariance:
        """From the expected information, as in a GLM. A zero has no observed information."""
        return inverse_information(self.solution, "expected")

    @property
    def edf(self) -> float:
        """The sum of the leverages, which is tr(V·H) = tr(I − V·S)."""
        size, penalty = self.solution.problem.size, self.penalty
        return size - self.covariance.variances @ penalty if penalty.any() else size

    def variances(self) -> Variances:
        covariance, every = self.covariance, slice(None)
        return lambda block: covariance.of_rows(x := block.designs[MEAN], every, x, every)

    def conditional(self, problem: Problem) -> Problem:
        """The problem with whatever the estimate adds to the predictor beside `params`."""
        return problem

    @property
    def may_be_stuck(self) -> bool:
        """Whether a search that goes on from here could miss the maximum at another shape."""
        return False

    def group_effects(self) -> GroupEffects:
        """Those of the random terms."""
        return []

    @property
    def penalty(self) -> Array:
        penalty = self.solution.problem.penalty
        return np.zeros(len(self.params)) if penalty is None else penalty.root**2


@dataclass(frozen=True)
class SmoothMean(FittedMean):
    """One at the best smoothness."""

    point: PenalisedFit

    @property
    def may_be_stuck(self) -> bool:
        """The criterion of the smoothness often has several maxima."""
        return True


@dataclass(frozen=True)
class ShrunkMean(FittedMean):
    """An elastic net. It moves with y as a ridge in its selected columns does (Zou et al. 2007)."""

    ridge: Array

    @cached_property
    def _selected(self) -> FittedMean:
        kept = np.flatnonzero(self.params)
        problem = self.solution.problem.keeping(MEAN, kept).unconditioned()
        information = problem.evaluate(self.params[kept], "expected").information
        problem = penalised(
            problem, diagonal := self.ridge[kept] + _STEADYING * information.diagonal()
        )
        solution = replace(self.solution, problem=problem, theta=self.params[kept])
        solution.information = {"expected": plus_diagonal(information, diagonal)}
        return FittedMean(solution)

    @property
    def edf(self) -> float:
        return self._selected.edf if self.params.any() else 0.0

    def variances(self) -> Variances:
        if not len(kept := np.flatnonzero(self.params)):
            return lambda block: np.zeros(block.n_rows)
        of_selected = self._selected.variances()
        return lambda block: of_selected(block.with_part(MEAN, block.designs[MEAN][:, kept], None))


@dataclass(frozen=True)
class MixedMean(FittedMean):
    """A maximum of the marginal quasi-likelihood, with the smoothing parameters `sp`."""

    search: Search
    sp: Array

    @cached_property
    def _weights_and_variances(self) -> tuple[Array, Array]:
        left = Elimination.expected(mode := self.search.point)
        return left.derivatives.weights[MEAN, MEAN], left.mean_variances(mode)

    @property
    def edf(self) -> float:
        return float(np.dot(*self._weights_and_variances))

    def variances(self) -> Variances:
        """Rows with random terms are in memory, and come as one block."""
        return lambda block: self._weights_and_variances[1]

    def conditional(self, problem: Problem) -> Problem:
        rows, added = problem.rows.in_memory(), self.search.point.on_rows[2][MEAN]
        offset = rows.offsets[MEAN]
        offsets = swapped(rows.offsets, MEAN, added if offset is None else offset + added)
        return replace(problem, rows=replace(rows, offsets=offsets))

    @property
    def may_be_stuck(self) -> bool:
        """A variance of zero is a stationary point at every shape."""
        mode = self.search.point
        effects, total = mode.marginal.effects, mode.expected.weights[MEAN, MEAN].sum()
        pairs = zip(effects.roots(mode.entries), effects.groupings, strict=True)
        return any(
            (root.diagonal() ** 2 * total / g.levels < _SHRUNK_AWAY).any() for root, g in pairs
        )

    def group_effects(self) -> GroupEffects:
        mode = self.search.point
        roots = mode.marginal.effects.term_roots(mode.entries)
        return [(b, root @ root.T) for b, root in zip(mode.effects_by_term(), roots, strict=True)]

    @property
    def penalty(self) -> Array:
        return self.search.point.marginal.penalty[: len(self.params)]
