"""The marginal likelihood by Laplace's method, and its gradient.

With η = Xβ + A·u, it is ℓ(η) − ½u′u − ½ log |H| at the u that maximises the first two terms,
where H = I + A′WA and W is the observed information of the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from ..._caching import cached_property
from ..._typing import Array
from ..algebra.bordered import square
from ..algebra.cross_products import assemble
from ..algebra.factorizations import inverse_root
from ..algebra.operations import dense
from ..likelihood import MEAN, Weights
from ..problem import Problem
from ..rows import Rows
from ..smoothing.criterion import information_slopes
from ..solvers.line_search import line_search
from ..solvers.solution import value_noise
from .effects import Effects
from .precision import Precision

# The Newton decrement of the mode, for each effect, at which it is settled. The marginal likelihood
# is not stationary in u, so an error in u passes to it at first order.
_SETTLED_MODE = 1e-17
# What rounding leaves of that decrement, for each unit of the rows' information: about (100 eps)².
_ROUNDING = 1e-27
# Between these decrements for each effect, a factor of H serves for one more step. Above them H
# changes too much, and below them the next step is the last, which needs the exact H.
_REUSE = 1e-9, 1e-3
# From a start that is too low by d in log μ, Newton's method takes about d steps.
_MOST_MODE_STEPS = 100


class _RowSums(NamedTuple):
    """The log-likelihood, and its derivatives in each row with the frequencies applied."""

    value: float
    scores: Array
    weights: Weights


class _Joint(NamedTuple):
    """The joint log density of the responses and the effects, at `u`."""

    u: Array
    etas: Array
    sums: _RowSums

    @property
    def value(self) -> float:
        return self.sums.value - self.u @ self.u / 2


def _along(
    start: _Joint, step: Array, slope: float, evaluate: Callable[[Array], _Joint]
) -> _Joint | None:
    found = line_search(
        lambda share: evaluate(start.u + share * step),
        lambda trial: trial.value - start.value,
        slope,
        10 * value_noise(start.value, start.etas.shape[1]),
        tries=30,
    )
    return None if found is None else found[0]


def _weight(weights: Weights, i: int, j: int) -> Array | float:
    return weights.get((min(i, j), max(i, j)), 0.0)


@dataclass(frozen=True)
class Marginal:
    """The marginal likelihood of a problem's coefficients, followed by the parameters of Λ.

    It is lowered by ½ Σ penalty·θ², where the smooths' `penalty` is zero for those of Λ.
    """

    problem: Problem
    effects: Effects
    penalty: Array

    def on_rows(
        self, etas: Array, function: Callable[[Rows], Sequence[Array]], *more: Array
    ) -> list[Array]:
        """Join by row what `function` makes of blocks whose offsets are `etas`, and then `more`."""
        rows = replace(self.problem.rows.in_memory(), designs=(), offsets=(*etas, *more))
        return rows.by_row(function)

    def row_sums(self, etas: Array, information: str = "observed") -> _RowSums:
        pairs: list[tuple[int, int]] = []

        def derivatives(block: Rows) -> list[Array]:
            terms = self.problem.terms_at(block, cast("list[Array]", block.offsets))
            weights = terms.weights(information)
            pairs[:] = weights
            value = block.weigh(terms.log_likelihood).sum()
            return [value[None], *map(block.weigh, (*terms.scores(), *weights.values()))]

        values, *rest = self.on_rows(etas, derivatives)
        value = float(total) if np.isfinite(total := values.sum()) else -np.inf
        weights = dict(zip(pairs, rest[len(etas) :], strict=True))
        return _RowSums(value, np.array(rest[: len(etas)]), weights)

    def precision(self, loadings: list[Array], weights: Weights) -> Precision | None:
        parts = self.effects.parts

        def by_row(i: int, j: int) -> Array:
            left, right = (list(zip(parts[g], loadings[g], strict=True)) for g in (i, j))
            return np.array([[a * b * _weight(weights, k, m) for m, b in right] for k, a in left])

        try:
            found = Precision(self.effects.pattern, by_row)
        except np.linalg.LinAlgError:
            return None
        return found if np.isfinite(found.log_det) else None

    def at(self, parameters: Array, u: Array, near: Precision | None = None) -> Mode | None:
        """Find the mode of the effects from `u`, with a first step by a `near` precision."""
        size, effects = self.problem.size, self.effects
        fixed = np.array(self.problem.linear(self.problem.rows.in_memory(), parameters[:size]))
        roots = effects.roots(parameters[size:])
        loadings = [root.T @ v for root, v in zip(roots, effects.values, strict=True)]

        def evaluate(u: Array) -> _Joint:
            etas = fixed + effects.times(loadings, u, len(fixed))
            return _Joint(u, etas, self.row_sums(etas))

        joint: _Joint | None = evaluate(u)
        for _ in range(_MOST_MODE_STEPS):
            if joint is None or joint.value == -np.inf:
                break
            u, etas, sums = joint
            gradient = effects.transpose_times(loadings, sums.scores) - u
            exact = None if near is not None else self.precision(loadings, sums.weights)
            metric = near or exact
            metric = metric or self.precision(loadings, self.row_sums(etas, "expected").weights)
            if metric is None:
                break
            step = metric.solve(gradient)
            decrement = step @ gradient
            settled = _SETTLED_MODE * len(u) + _ROUNDING * sums.weights[MEAN, MEAN].sum()
            if exact is not None and decrement < settled:
                return Mode(self, parameters, u, loadings, etas, sums, exact)
            near = exact if _REUSE[0] < decrement / len(u) < _REUSE[1] else None
            joint = _along(joint, step, decrement, evaluate)
        return None


@dataclass(frozen=True)
class Mode:
    """The effects at their mode, for given `parameters`."""

    marginal: Marginal
    parameters: Array
    u: Array
    loadings: list[Array]
    etas: Array
    sums: _RowSums
    precision: Precision

    @property
    def log_likelihood(self) -> float:
        return float(self.sums.value - (self.u @ self.u + self.precision.log_det) / 2)

    @property
    def value(self) -> float:
        return self.log_likelihood - self.marginal.penalty @ self.parameters**2 / 2

    @property
    def gradient(self) -> Array:
        return self.score - self.marginal.penalty * self.parameters

    @property
    def noise(self) -> float:
        # The second term is what the error left in the mode passes on.
        return 10 * value_noise(self.value, self.etas.shape[1]) + 1e-7

    def moved(self, step: Array) -> Mode | None:
        return self.marginal.at(self.parameters + step, self.u, self.precision)

    def _weighted(self, by_part: Array) -> Array:
        """W·v, row by row."""
        parts, weights = range(len(by_part)), self.sums.weights
        return np.array([sum(_weight(weights, i, j) * by_part[j] for j in parts) for i in parts])

    def _covariances_with_predictors(self, precision: Precision) -> list[Array]:
        """H⁻¹A′ on each row's own effects, as columns × predictors × rows for each grouping."""
        effects, inverse = self.marginal.effects, precision.selected_inverse
        found = [np.zeros((g.width, *self.etas.shape)) for g in effects.groupings]
        for (i, j), pairs in effects.pattern.pairs.items():
            block = inverse[i, j].transpose(1, 2, 0).take(pairs.of_row, axis=2)
            # Only the blocks with i ≤ j are stored, so each stands for its mirror image too.
            for (g, h), entries in {(j, i): block.swapaxes(0, 1), (i, j): block}.items():
                for column, k in enumerate(effects.parts[h]):
                    found[g][:, k] += entries[:, column] * self.loadings[h][column]
        return found

    def _among_predictors(self, covariances: list[Array]) -> Array:
        """From those, each row's block of A·H⁻¹·A′, as predictors × predictors × rows."""
        found = np.zeros((len(self.etas), *self.etas.shape))
        for g, parts in enumerate(self.marginal.effects.parts):
            for k, a, own in zip(parts, self.loadings[g], covariances[g], strict=True):
                found[k] += a * own
        return found

    def _log_det_slopes(self, covariances: list[Array]) -> Array:
        """t, the derivative of log |H| in each row's predictors: tr(A·H⁻¹·A′ · dW/dη) by row."""
        problem, of_predictors = self.marginal.problem, self._among_predictors(covariances)

        def slopes(block: Rows) -> list[Array]:
            *etas, own = cast("list[Array]", block.offsets)
            return information_slopes(problem, block, etas, lambda i, j: own[i, j])

        return np.array(self.marginal.on_rows(self.etas, slopes, of_predictors))

    @cached_property
    def score(self) -> Array:
        """The gradient of `log_likelihood`.

        Let s be the rows' scores, and dη = X·dβ + dA·u the change in η with u held. The first two
        terms are stationary in u, so they change by s′dη. The last changes by

            −tr(H⁻¹A′W·dA) − ½ t′(dη + A·du).

        The mode keeps A′s − u at zero, which gives H·du = dA′s − A′W·dη. With v = H⁻¹A′t, one solve
        serves all parameters: t′A·du = s′dA·v − v′A′W·dη. In all, the change is

            (s + ½(WAv − t))′dη − tr(H⁻¹A′W·dA) − ½ s′dA·v.
        """
        problem, effects, scores = self.marginal.problem, self.marginal.effects, self.sums.scores
        covariances = self._covariances_with_predictors(self.precision)
        t = self._log_det_slopes(covariances)
        v = self.precision.solve(effects.transpose_times(self.loadings, t))
        by_eta = scores + (self._weighted(effects.times(self.loadings, v, len(t))) - t) / 2
        designs = problem.working(problem.rows.in_memory())
        of_fixed = [slope @ x for slope, x in zip(by_eta, designs, strict=True)]
        u_by_row, v_by_row, of_roots = effects.by_row(self.u), effects.by_row(v), []
        for g, row, column in effects.entries:
            # This entry of Λ puts the term's values of `row` into the `column` of A.
            k = effects.parts[g][column]
            through_a = self._weighted(covariances[g][column])[k]
            through_a = through_a + scores[k] * v_by_row[g][column] / 2
            of_roots.append(effects.values[g][row] @ (by_eta[k] * u_by_row[g][column] - through_a))
        return np.concatenate([*of_fixed, of_roots])

    def effects_by_term(self) -> list[Array]:
        """The effects b of each term, as levels × columns."""
        effects = self.marginal.effects
        flat = effects.to_effects(self.parameters[self.marginal.problem.size :]) @ self.u
        pieces = np.split(flat, np.cumsum([term.size for term in effects.terms])[:-1])
        return [b.reshape(term.levels, -1) for b, term in zip(pieces, effects.terms, strict=True)]

    @cached_property
    def expected_weights(self) -> Weights:
        return self.marginal.row_sums(self.etas, "expected").weights

    def fixed_information(self) -> Array:
        """About minus the Hessian in the coefficients: X′WX less what the effects take up."""
        return self._eliminated()[0]

    def mean_variances(self) -> Array:
        """The variance of each row's fitted predictor of the mean, by the expected information.

        Given the coefficients it is A·H⁻¹·A′. The effects move against the coefficients, so those
        add their own covariance through X − A·H⁻¹·A′WX.
        """
        problem, effects = self.marginal.problem, self.marginal.effects
        information, precision, absorbed = self._eliminated()
        variances = self._among_predictors(self._covariances_with_predictors(precision))[MEAN, MEAN]
        x, mean = problem.working(problem.rows.in_memory())[MEAN], problem.parts[MEAN]
        for axis in inverse_root(information + np.diag(self.marginal.penalty[: problem.size])).T:
            taken_up = effects.times(self.loadings, absorbed @ axis, len(self.etas))[MEAN]
            variances += (x @ axis[mean] - taken_up) ** 2
        return variances

    def _eliminated(self) -> tuple[Array, Precision, Array]:
        """With the expected W: the `fixed_information`, H, and H⁻¹·A′WX."""
        problem, effects, weights = (
            self.marginal.problem,
            self.marginal.effects,
            self.expected_weights,
        )
        precision = self.marginal.precision(self.loadings, weights) or self.precision
        designs = problem.working(problem.rows.in_memory())
        information, columns = square(assemble(designs, weights)), []
        for k, design in enumerate(designs):
            for j in range(design.shape[1]):
                by_part = np.zeros(self.etas.shape)
                by_part[k] = dense(design[:, [j]])[:, 0] * weights[k, k]
                columns.append(effects.transpose_times(self.loadings, by_part))
        shared = np.column_stack(columns) if columns else np.empty((len(self.u), 0))
        absorbed = precision.solve(shared) if columns else shared
        return information - shared.T @ absorbed, precision, absorbed
