"""The log-likelihood at given coefficients, as a function of what the random effects add.

`ByRow` evaluates the family on every row. `Pooled` is the same function where sums over cells of
rows suffice, so that the search for the effects never returns to the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from ..._typing import Array, swapped
from ..likelihood import MEAN, SHAPE, Weights
from ..link_functions import InverseLink, LogLink
from ..problem import Problem
from ..resources.blocks import sum_blocks
from ..rows import Rows
from ..smoothing.criterion import information_slopes
from .effects import Effects

# A pooled pass does so little for each row that the interpreter would show in the usual blocks.
_BLOCK_ROWS = 2**16


class Derivatives(NamedTuple):
    """The log-likelihood, and its derivatives in each row or cell, with frequencies applied."""

    value: float
    scores: Array
    weights: Weights

    def weight(self, i: int, j: int) -> Array | float:
        return self.weights.get((min(i, j), max(i, j)), 0.0)

    def weighted(self, by_part: Array) -> Array:
        """W·v, row by row."""
        parts = range(len(by_part))
        return np.array([sum(self.weight(i, j) * by_part[j] for j in parts) for i in parts])


class Sensitivity(NamedTuple):
    """What the marginal score needs of each row or cell, as `Mode.score_by_row` names it."""

    by_eta: Array  # s + ½(WAv − t)
    shift: Array  # Av
    covariance: Array  # A·H⁻¹·A′


def _finite(total: float) -> float:
    return float(total) if np.isfinite(total) else -np.inf


@dataclass(frozen=True)
class ByRow:
    """`fixed` has the predictors without the effects, as predictors × rows."""

    problem: Problem
    effects: Effects
    fixed: Array

    @classmethod
    def at(cls, problem: Problem, effects: Effects, theta: Array) -> ByRow:
        return cls(problem, effects, np.array(problem.linear(problem.rows.in_memory(), theta)))

    @property
    def n_parts(self) -> int:
        return len(self.fixed)

    def _on_rows(
        self, added: Array, function: Callable[[Rows], Sequence[Array]], *more: Array
    ) -> list[Array]:
        """Join what `function` makes of blocks whose offsets are the predictors, then `more`."""
        offsets = (*(self.fixed + added), *more)
        return replace(self.problem.rows.in_memory(), designs=(), offsets=offsets).by_row(function)

    def derivatives(self, added: Array, information: str = "observed") -> Derivatives:
        pairs: list[tuple[int, int]] = []
        is_constant = self.problem.has_one_shape and SHAPE not in self.effects.predictors

        def of_block(block: Rows) -> list[Array]:
            etas = [*cast("list[Array]", block.offsets)]
            if is_constant:  # Its dear functions are then evaluated once.
                etas[SHAPE] = etas[SHAPE][:1]
            terms = self.problem.terms_at(block, etas)
            weights = terms.weights(information)
            pairs[:] = weights
            value = block.weigh(terms.log_likelihood).sum()
            by_row = (
                np.broadcast_to(v, block.n_rows) for v in (*terms.scores(), *weights.values())
            )
            return [value[None], *map(block.weigh, by_row)]

        values, *rest = self._on_rows(added, of_block)
        weights = dict(zip(pairs, rest[self.n_parts :], strict=True))
        return Derivatives(_finite(values.sum()), np.array(rest[: self.n_parts]), weights)

    def largest_shape(self, added: Array) -> float:
        return self.problem.terms_at(
            self.problem.rows.in_memory(), list(self.fixed + added)
        ).a.max()

    def log_det_slopes(self, added: Array, observed: Derivatives, covariance: Array) -> Array:
        """The derivative of log |H| in each row's predictors: tr(A·H⁻¹·A′ · dW/dη) by row."""

        def slopes(block: Rows) -> list[Array]:
            *etas, own = cast("list[Array]", block.offsets)
            return information_slopes(self.problem, block, etas, lambda i, j: own[i, j])

        return np.array(self._on_rows(added, slopes, covariance))

    def coefficient_score(self, added: Array, sensitivity: Sensitivity) -> Array:
        designs = self.problem.working(self.problem.rows.in_memory())
        return np.concatenate([s @ x for s, x in zip(sensitivity.by_eta, designs, strict=True)])


def can_pool(problem: Problem, effects: Effects) -> bool:
    """Whether the effects only multiply the mean of a gamma law, or of its quasi-likelihood."""
    is_log = isinstance(problem.links[MEAN], LogLink)
    return is_log and effects.predictors == {MEAN} and problem.family.is_gamma_in_the_mean


class Pooled:
    """Rows to whose log mean the effects add the same form a cell.

    With a row's shape a and r = y/μ, adding δ to log μ adds −aδ − a·r(e^−δ − 1) to its ℓ. So a cell
    enters only through A = Σ a and S = Σ a·r. One pass finds those, at effects `near` the mode:
    δ then stays small, and at a large shape the terms do not cancel.
    """

    n_parts = 1

    def __init__(self, problem: Problem, effects: Effects, theta: Array, near: Array) -> None:
        self.problem, self.effects, self._near = problem, effects.by_cell, near[MEAN]
        self._cells, rows = effects.cells, problem.rows.in_memory()
        self._a, self._ar = np.empty((2, rows.n_rows))

        def of_block(at: slice) -> tuple[Array, Array, list[tuple[slice, InverseLink]]]:
            designs = problem.working(block := rows[at])
            first = designs[SHAPE][:1] if problem.has_one_shape else designs[SHAPE]
            etas = problem.linear(block, theta, [*swapped(tuple(designs), SHAPE, first)])
            etas[MEAN] += self._near.take(self._cells[at])
            terms = problem.terms_at(block, etas)
            self._a[at] = a = block.weigh(terms.a)
            self._ar[at] = a * terms.ratio
            score = [block.weigh(s) @ x for s, x in zip(terms.scores(), designs, strict=True)]
            value = block.weigh(terms.log_likelihood).sum()
            return value, np.concatenate(score), [(at, terms.inverse_links[SHAPE])]

        self._value, self._score, shapes = sum_blocks(rows.n_rows, of_block, _BLOCK_ROWS)
        self._shapes = {at.start: shape for at, shape in shapes}
        totals = (np.bincount(self._cells, v, len(self._near)) for v in (self._a, self._ar))
        self._total_a, self._total_ar = totals

    def derivatives(self, added: Array, information: str = "observed") -> Derivatives:
        delta = added[MEAN] - self._near
        change = self._total_ar * np.expm1(-delta)
        observed = self._total_ar + change
        value = self._value - self._total_a @ delta - change.sum()
        weights = {(MEAN, MEAN): self._total_a if information == "expected" else observed}
        return Derivatives(_finite(value), (observed - self._total_a)[None], weights)

    def largest_shape(self, added: Array) -> float:
        return (self._a / self.problem.rows.in_memory().counts).max()

    def log_det_slopes(self, added: Array, observed: Derivatives, covariance: Array) -> Array:
        """W = S·e^−δ has the derivative −W."""
        return -covariance[MEAN] * observed.weights[MEAN, MEAN]

    def coefficient_score(self, added: Array, sensitivity: Sensitivity) -> Array:
        """The score of the first pass, and what δ and log |H| add to each row's.

        At the mode a row has the weight w = a·r·e^−δ and the score w − a. Let m be its cell's Av
        and c its variance. In log μ, ½(WAv − t) is ½w(m + c). In log α it is −½(m(w − a) + cw),
        and the row's own score has changed as its ℓ has.
        """
        problem, rows = self.problem, self.problem.rows.in_memory()
        delta, shift = added[MEAN] - self._near, sensitivity.shift[MEAN]
        of_log_det = np.exp(-delta) * (shift + sensitivity.covariance[MEAN, MEAN]) / 2
        by_ar, by_a = np.expm1(-delta) + of_log_det, shift / 2 - delta

        def of_block(at: slice) -> tuple[Array, Array]:
            x, z = problem.working(rows[at])[: SHAPE + 1]
            of_mean = self._ar[at] * by_ar.take(cells := self._cells[at])
            of_shape = self._a[at] * by_a.take(cells) - of_mean
            return of_mean @ x, self._shapes[at.start].score(of_shape) @ z

        change = np.concatenate(sum_blocks(rows.n_rows, of_block, _BLOCK_ROWS))
        return self._score + np.r_[change, np.zeros(problem.size - len(change))]


Conditional = ByRow | Pooled
