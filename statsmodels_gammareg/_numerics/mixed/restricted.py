"""The restricted likelihood: Laplace's integral over the effects and the mean's coefficients.

Those coefficients join the effects at a joint mode, and log |H| gains log |K|, K being what
`Elimination` leaves of their information. This is what glmmTMB maximises with ``REML = TRUE``.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from ..._caching import cached_property
from ..._messages import Tick
from ..._typing import Array
from ..algebra.factorizations import cholesky
from ..likelihood import MEAN
from ..solvers.bfgs import SearchState
from ..solvers.line_search import line_search
from ..solvers.solution import Status
from .curvature import Curvature, cheapened, differences
from .elimination import Elimination
from .laplace import MOST_MODE_STEPS, Marginal, Mode, settled_decrement
from .precision import Precision
from .search import Search, confirm_maximum, continued

# At a wild trial's tiny shape, censored rows draw the mean up until it overflows. Means that have
# grown by this factor are on that way, and creeping to its end would take minutes.
_ASTRAY = 1e40


@dataclass(frozen=True)
class Restricted(Marginal):
    """The mean's coefficients keep their place among the parameters, where they are a start."""

    @property
    def unrestricted(self) -> Marginal:
        return Marginal(*(getattr(self, field.name) for field in fields(Marginal)))

    @property
    def unsearched(self) -> Array:
        return np.vstack([self.held, np.eye(self.problem.sizes[MEAN], len(self.penalty))])

    def at(self, parameters: Array, u: Array, near: Precision | None = None) -> Mode | None:
        """Find the joint mode by Newton steps in the coefficients, with the effects at theirs."""
        mode = self.unrestricted.cheap.at(parameters, u, None if self.is_dear else near)
        start = parameters[: self.problem.size]
        for _ in range(MOST_MODE_STEPS):
            if mode is None or self.leaps(start, mode.theta - start, _ASTRAY):
                break
            left = _of_the_mean(mode := mode.by_row())
            if not (np.isfinite(left.penalised).all() and left.penalised.diagonal().all()):
                break
            gradient = _reduced(mode, left, mode.observed.scores)
            step = left.root @ (gradient @ left.root)
            if (decrement := step @ gradient) < settled_decrement(u, mode.observed):
                return self._at_joint_mode(mode, left)
            mode = _along(mode, step, left.absorbed @ -step, decrement)
        return None

    def _at_joint_mode(self, mode: Mode, left: Elimination) -> Mode | None:
        if self.is_dear:
            if (exact := self.unrestricted.at(mode.parameters, mode.u)) is None:
                return None
            left = _of_the_mean(mode := exact.by_row())
        if (factor := cholesky(left.penalised)) is None:
            return None
        state = {field.name: getattr(mode, field.name) for field in fields(Mode)}
        state["marginal"] = self
        log_det = 2 * np.log(factor.diagonal()).sum()
        return JointMode(**state, unrestricted=mode, left=left, log_det=log_det)


def _of_the_mean(mode: Mode) -> Elimination:
    return Elimination(mode.marginal, mode.loadings, mode.observed, mode.precision, MEAN + 1)


def _reduced(mode: Mode, left: Elimination, by_row: Array, prior: float = 1.0) -> Array:
    """[A X]′·by_row less `prior` times the priors' pull, with the effects' part eliminated."""
    pull = (mode.marginal.penalty * mode.parameters)[mode.marginal.problem.parts[MEAN]]
    of_effects = mode.marginal.effects.transpose_times(mode.loadings, by_row) - prior * mode.u
    return by_row[MEAN] @ left.designs[MEAN] - prior * pull - of_effects @ left.absorbed


def _along(mode: Mode, step: Array, of_effects: Array, slope: float) -> Mode | None:
    step = np.r_[step, np.zeros(len(mode.parameters) - len(step))]
    found = line_search(
        lambda share: mode.marginal.at(mode.parameters + share * step, mode.u + share * of_effects),
        lambda trial: trial.joint_value - mode.joint_value,
        slope,
        mode.noise,
        tries=30,
    )
    return None if found is None else found[0]


@dataclass(frozen=True)
class JointMode(Mode):
    """The gradient is that of any mode, with [A X] in the place of A.

    The inverse of the joint precision is H⁻¹ plus, for each axis of K⁻¹, the outer product of the
    move along it. So each product with H⁻¹ gains a sum over those axes.
    """

    unrestricted: Mode  # the marginal likelihood's, at the same parameters
    left: Elimination
    log_det: float  # of K

    @property
    def value(self) -> float:
        return super().value - self.log_det / 2

    def covariances(self, precision: Precision) -> tuple[list[Array], Array]:
        own, among = super().covariances(precision)
        for of_effects, of_predictors in self.left.axes():
            among += of_predictors[:, None] * of_predictors
            for total, moves in zip(own, self.marginal.effects.by_row(of_effects), strict=True):
                total += moves[:, None] * of_predictors
        return own, among

    def solved(self, t: Array) -> tuple[Array, Array]:
        left, (v, shift) = self.left, super().solved(t)
        gradient = _reduced(self.unrestricted, left, t, -2.0)
        more_v, more_shift = left.along(left.root @ (gradient @ left.root))
        return v + more_v, shift + more_shift

    @cached_property
    def score(self) -> Array:
        """In the mean's coefficients, it is the joint one, which balances their penalty."""
        score, mean = super().score, self.marginal.problem.parts[MEAN]
        score[mean] = (self.marginal.penalty * self.parameters)[mean]
        return score


def marginal_mean(restricted: Search, maxiter: int, tick: Tick) -> Search:
    """The mean's coefficients from the marginal likelihood, at the restricted maximum's others.

    That is Lee and Nelder's HL(1,1). The joint mode's own are biased where groups are small.
    """
    joint = restricted.point
    assert isinstance(joint, JointMode)
    root = np.eye(len(joint.parameters), len(joint.left.root)) @ joint.left.root
    return continued(SearchState(joint.unrestricted, root), maxiter, tick)


def with_marginal_mean(
    restricted: Search, curvature: Curvature, maxiter: int, tick: Tick
) -> tuple[Search, Curvature]:
    """The same with a curvature: the coefficients have their own, and also follow the others."""
    search, own = confirm_maximum(marginal_mean(restricted, maxiter, tick), maxiter, tick)
    others = curvature.root.copy()
    others[search.point.marginal.problem.parts[MEAN]] = 0.0
    falls, moves = differences(cheapened(search.point), others)
    follow = own.mixed(-own.root.T @ falls)
    root, drift = np.c_[own.root, others + follow.root], np.c_[own.drift, moves + follow.drift]
    status = search.status if restricted.status is Status.CONVERGED else restricted.status
    iterations = restricted.iterations + search.iterations
    return replace(search, status=status, iterations=iterations), Curvature(root, drift)
