"""The marginal likelihood by Laplace's method, and its gradient.

With η = Xβ + A·u, it is ℓ(η) − ½u′u − ½ log |H| at the u that maximises the first two terms,
where H = I + A′WA and W is the observed information of the rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._caching import cached_property
from ..._typing import Array
from ..likelihood import MEAN
from ..problem import Problem
from ..rows import Rows
from ..solvers.line_search import line_search
from ..solvers.solution import SHAPE_GROWTH, value_noise
from .approximate import ApproximatePrecision
from .conditional import ByRow, Conditional, Derivatives, Pooled, Sensitivity, can_pool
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
MOST_MODE_STEPS = 100
# A wild step shows in so many rows.
_SOME_ROWS = 500


class _Joint(NamedTuple):
    """The joint log density of the responses and the effects, at `u`."""

    u: Array
    added: Array
    derivatives: Derivatives

    @property
    def value(self) -> float:
        return self.derivatives.value - self.u @ self.u / 2


def _along(
    start: _Joint, step: Array, slope: float, evaluate: Callable[[Array], _Joint], n_rows: int
) -> _Joint | None:
    found = line_search(
        lambda share: evaluate(start.u + share * step),
        lambda trial: trial.value - start.value,
        slope,
        10 * value_noise(start.value, n_rows),
        tries=30,
    )
    return None if found is None else found[0]


def settled_decrement(u: Array, derivatives: Derivatives) -> float:
    """The Newton decrement below which the effects count as at their mode."""
    return _SETTLED_MODE * len(u) + _ROUNDING * derivatives.weights[MEAN, MEAN].sum()


@dataclass(frozen=True)
class Marginal:
    """The marginal likelihood of a problem's coefficients, followed by the parameters of Λ.

    It is lowered by ½ Σ penalty·θ², where the smooths' `penalty` is zero for those of Λ. A search
    leaves the combinations of parameters in the rows of `held` as they are at its start.
    """

    problem: Problem
    effects: Effects
    penalty: Array
    held: Array
    is_approximate: bool = False  # whether log |H| is that of an `ApproximatePrecision`

    @classmethod
    def of(cls, problem: Problem, effects: Effects, penalty: Array | None = None) -> Marginal:
        """With nothing held, and perhaps a diagonal `penalty` on the coefficients."""
        size = problem.size + len(effects.entries)
        free = cls(problem, effects, np.zeros(size), np.empty((0, size)))
        return free if penalty is None else free.with_penalty(penalty)

    def with_penalty(self, penalty: Array) -> Marginal:
        return replace(self, penalty=np.pad(penalty, (0, len(self.effects.entries))))

    def holding(self, rows: Array) -> Marginal:
        """With more combinations held. They may leave out the last parameters."""
        rows = np.pad(rows, [(0, 0), (0, len(self.penalty) - rows.shape[1])])
        return replace(self, held=np.vstack([self.held, rows]))

    @property
    def unsearched(self) -> Array:
        """The combinations of parameters that a search does not move."""
        return self.held

    @property
    def is_dear(self) -> bool:
        """Whether an evaluation is mostly the work on one large dense matrix."""
        return self.effects.by_cell.pattern.is_dear and not self.is_approximate

    @property
    def cheap(self) -> Marginal:
        """The likelihood itself, or if that is dear its approximation."""
        return replace(self, is_approximate=True) if self.is_dear else self

    @cached_property
    def _some_rows(self) -> Rows:
        return self.problem.rows.sample(_SOME_ROWS)

    def leaps(self, theta: Array, step: Array, factor: float = SHAPE_GROWTH) -> bool:
        """Whether a step multiplies some row's parameter by more than a `factor`.

        Far below its maximum the likelihood is nearly linear in the log shape, so BFGS proposes
        such steps. The search for a mode there is long and leads nowhere.
        """
        problem = self.problem
        before, after = (problem.linear(self._some_rows, at) for at in (theta, theta + step))
        for link, old, new in zip(problem.links, before, after, strict=True):
            ratios = link.inverse(new).value / link.inverse(old).value
            if ((ratios > factor) | (ratios < 1 / factor)).any():
                return True
        return False

    def precision(
        self, effects: Effects, loadings: list[Array], derivatives: Derivatives
    ) -> Precision | None:
        def by_row(i: int, j: int) -> Array:
            left, right = (list(zip(effects.parts[g], loadings[g], strict=True)) for g in (i, j))
            return np.array([[a * b * derivatives.weight(k, m) for m, b in right] for k, a in left])

        kind = ApproximatePrecision if self.is_approximate else Precision
        try:
            found = kind(effects.pattern, by_row)
        except np.linalg.LinAlgError:
            return None
        return found if np.isfinite(found.log_det) else None

    def conditional(self, parameters: Array, u: Array) -> Conditional:
        """The log-likelihood as a function of effects that are near `u`."""
        theta, entries = np.split(parameters, [self.problem.size])
        if not can_pool(self.problem, self.effects):
            return ByRow.at(self.problem, self.effects, theta)
        cells = self.effects.by_cell
        return Pooled(self.problem, self.effects, theta, cells.times(cells.loadings(entries), u, 1))

    def at(self, parameters: Array, u: Array, near: Precision | None = None) -> Mode | None:
        """Find the mode of the effects from `u`, with a first step by a `near` precision."""
        conditional = self.conditional(parameters, u)
        # The approximation has the same mode, so a dear H is factored only there.
        if self.is_dear and (mode := self.cheap.mode_of(conditional, parameters, u)) is not None:
            u, near = mode.u, None
        return self.mode_of(conditional, parameters, u, near)

    def mode_of(
        self, conditional: Conditional, parameters: Array, u: Array, near: Precision | None = None
    ) -> Mode | None:
        effects = conditional.effects
        loadings = effects.loadings(parameters[self.problem.size :])

        def evaluate(u: Array) -> _Joint:
            added = effects.times(loadings, u, conditional.n_parts)
            return _Joint(u, added, conditional.derivatives(added))

        joint: _Joint | None = evaluate(u)
        for _ in range(MOST_MODE_STEPS):
            if joint is None or joint.value == -np.inf:
                break
            u, added, observed = joint
            gradient = effects.transpose_times(loadings, observed.scores) - u
            exact = None if near is not None else self.precision(effects, loadings, observed)
            metric = near or exact
            if metric is None:
                expected = conditional.derivatives(added, "expected")
                metric = self.precision(effects, loadings, expected)
            if metric is None:
                break
            step = metric.newton_step(gradient)
            decrement = step @ gradient
            if exact is not None and decrement < settled_decrement(u, observed):
                return Mode(self, parameters, u, conditional, loadings, added, observed, exact)
            near = exact if _REUSE[0] < decrement / len(u) < _REUSE[1] else None
            joint = _along(joint, step, decrement, evaluate, self.problem.n_rows)
        return None


@dataclass(frozen=True)
class Mode:
    """The effects at their mode, for given `parameters`. Its rows are the `conditional`'s."""

    marginal: Marginal
    parameters: Array
    u: Array
    conditional: Conditional
    loadings: list[Array]
    added: Array
    observed: Derivatives
    precision: Precision

    @property
    def theta(self) -> Array:
        """The coefficients, in the problem's working coordinates."""
        return self.parameters[: self.marginal.problem.size]

    @property
    def entries(self) -> Array:
        """The parameters of Λ."""
        return self.parameters[self.marginal.problem.size :]

    @property
    def joint_value(self) -> float:
        """What the mode maximises, less the penalty."""
        prior = self.u @ self.u + self.marginal.penalty @ self.parameters**2
        return float(self.observed.value - prior / 2)

    @property
    def value(self) -> float:
        return self.joint_value - self.precision.log_det / 2

    @property
    def log_likelihood(self) -> float:
        return float(self.value + self.marginal.penalty @ self.parameters**2 / 2)

    @property
    def gradient(self) -> Array:
        return self.score - self.marginal.penalty * self.parameters

    @property
    def noise(self) -> float:
        # An error left in the mode passes to log |H| with a slope of about one for each effect.
        of_mode = 1e-7 + np.sqrt(_SETTLED_MODE) * len(self.u)
        return 10 * value_noise(self.value, self.marginal.problem.n_rows) + of_mode

    def moved(self, step: Array) -> Mode | None:
        if self.marginal.leaps(self.theta, step[: len(self.theta)]):
            return None
        return self.marginal.at(self.parameters + step, self.u, self.precision)

    @cached_property
    def on_rows(self) -> tuple[ByRow, list[Array], Array]:
        """The `conditional`, `loadings` and `added` of the rows themselves."""
        if isinstance(self.conditional, ByRow):
            return self.conditional, self.loadings, self.added
        effects = self.marginal.effects
        rows = ByRow.at(self.marginal.problem, effects, self.theta)
        loadings = effects.loadings(self.entries)
        return rows, loadings, effects.times(loadings, self.u, rows.n_parts)

    def by_row(self) -> Mode:
        """The same mode on those."""
        rows, loadings, added = self.on_rows
        if rows is self.conditional:
            return self
        return replace(
            self, conditional=rows, loadings=loadings, added=added, observed=rows.derivatives(added)
        )

    @cached_property
    def expected(self) -> Derivatives:
        """With the kind of information that stands for Fisher's."""
        return self.conditional.derivatives(self.added, self.marginal.problem.family.fisher)

    def covariances(self, precision: Precision) -> tuple[list[Array], Array]:
        """Each row's share of H⁻¹A′ and of A·H⁻¹·A′.

        The first has columns × predictors × rows for each grouping, and the second is predictors ×
        predictors × rows.
        """
        effects, inverse = self.conditional.effects, precision.selected_inverse
        own = [np.zeros((g.width, *self.added.shape)) for g in effects.groupings]
        for (i, j), pairs in effects.pattern.pairs.items():
            block = inverse[i, j].transpose(1, 2, 0).take(pairs.of_row, axis=2)
            # Only the blocks with i ≤ j are stored, so each stands for its mirror image too.
            for (g, h), entries in {(j, i): block.swapaxes(0, 1), (i, j): block}.items():
                for column, k in enumerate(effects.parts[h]):
                    own[g][:, k] += entries[:, column] * self.loadings[h][column]
        among = np.zeros((len(self.added), *self.added.shape))
        for parts, loading, of_grouping in zip(effects.parts, self.loadings, own, strict=True):
            for k, a, with_predictors in zip(parts, loading, of_grouping, strict=True):
                among[k] += a * with_predictors
        return own, among

    def solved(self, t: Array) -> tuple[Array, Array]:
        """v = H⁻¹(A′t + 2u), and A·v."""
        effects = self.conditional.effects
        v = self.precision.solve(effects.transpose_times(self.loadings, t) + 2 * self.u)
        return v, effects.times(self.loadings, v, len(t))

    def score_by_row(self) -> tuple[Sensitivity, list[Array]]:
        """The gradient of `log_likelihood` in each row's predictors, and its shares of that in Λ.

        Let s be the rows' scores, t the derivative of log |H| in their predictors, and
        dη = X·dβ + dA·u the change in η with u held. The first two terms are stationary in u, so
        they change by s′dη. The last changes by
            −tr(H⁻¹A′W·dA) − ½ t′(dη + A·du).
        The mode keeps A′s − u at zero, which gives H·du = dA′s − A′W·dη. With v = H⁻¹A′t, one solve
        serves all parameters: t′A·du = s′dA·v − v′A′W·dη. In all, the change is
            (s + ½(WAv − t))′dη − tr(H⁻¹A′W·dA) − ½ s′dA·v.
        Taking 2(A′s − u) from A′t also removes the error that is left in the mode, to first order.
        """
        effects, observed = self.conditional.effects, self.observed
        own, among = self.covariances(self.precision)
        t = self.conditional.log_det_slopes(self.added, observed, among)
        v, shift = self.solved(t - 2 * observed.scores)
        by_eta = observed.scores + (observed.weighted(shift) - t) / 2
        u_by_row, v_by_row, of_entries = effects.by_row(self.u), effects.by_row(v), []
        for g, row, column in effects.entries:
            # This entry of Λ puts the term's values of `row` into the `column` of A.
            k = effects.parts[g][column]
            through_a = observed.weighted(own[g][column])[k]
            through_a = through_a + observed.scores[k] * v_by_row[g][column] / 2
            through_eta = by_eta[k] * u_by_row[g][column]
            of_entries.append(effects.values[g][row] * (through_eta - through_a))
        return Sensitivity(by_eta, shift, among), of_entries

    @cached_property
    def score(self) -> Array:
        """The gradient of `log_likelihood`."""
        sensitivity, of_entries = self.score_by_row()
        of_coefficients = self.conditional.coefficient_score(self.added, sensitivity)
        return np.concatenate([of_coefficients, [shares.sum() for shares in of_entries]])

    def effects_by_term(self) -> list[Array]:
        """The effects b of each term, as levels × columns."""
        return self.marginal.effects.by_term(self.entries, self.u)
