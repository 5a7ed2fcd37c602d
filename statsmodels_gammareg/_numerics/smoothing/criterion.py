"""The Laplace-approximate restricted likelihood of the smoothing parameters.

With ρ their logarithms, S the penalty, H the observed information and A = H + S, it is

    ℓ(θ) − ½ θ′Sθ + ½ log |S|₊ − ½ log |A|

at the θ that maximises the first two terms (Wood, Pya and Säfken 2016).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._caching import cached_property
from ..._typing import Array
from ..algebra.factorizations import multiplicity
from ..covariance import Covariance, covariance_from, factored_information
from ..link_functions import InverseLink
from ..problem import Penalty, Problem
from ..rows import Rows
from ..solvers.solution import Solution, has_vanishing_means

# About the fourth root of eps: a central difference then keeps eight digits.
_DIFFERENCE = 1e-4


def penalised(problem: Problem, diagonal: Array) -> Problem:
    """The problem with a diagonal penalty."""
    return replace(problem, penalty=Penalty(np.sqrt(diagonal), np.zeros(len(diagonal))))


@dataclass(frozen=True)
class Criterion:
    """The criterion at `rho`, if the likelihood is quadratic."""

    rho: Array
    penalties: Array  # Sⱼ: each term's diagonal times its exp(ρ), one in each row
    total: Array  # S, with the terms whose weight is fixed
    params: Array
    penalised_value: float
    covariance: Covariance  # the inverse of A
    log_det: float  # of A

    @property
    def _shares(self) -> Array:
        """Each penalty's share of the total. Those of a tensor product overlap."""
        return self.penalties / np.where(self.total > 0, self.total, 1.0)

    @property
    def value(self) -> float:
        log_penalty = np.log(self.total[self.penalties.any(axis=0)]).sum()
        return float(self.penalised_value + (log_penalty - self.log_det) / 2)

    @property
    def moves(self) -> Array:
        """dθ/dρⱼ = −A⁻¹Sⱼθ in each row, since the penalised score stays at zero."""
        return -self.covariance.times((self.penalties * self.params).T).T

    @property
    def wiggly_edf(self) -> Array:
        """tr(S⁻Sⱼ) − tr(A⁻¹Sⱼ): the edf that each term has beyond its unpenalised columns."""
        return self._shares.sum(axis=1) - self.penalties @ self.covariance.variances

    @property
    def has_vanishing_means(self) -> bool:
        """Whether the means of some zeros are falling without limit, so that no maximum exists."""
        return False

    def log_det_gradient(self) -> Array:
        """g, the gradient of log |A| in θ."""
        return np.zeros(len(self.params))

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """The gradient, and the Hessian less its terms in fourth and squared third derivatives.

        The first two terms are stationary in θ, so only log |A| feels θ move. The gradient is

            ½ [tr(S⁻Sⱼ) − tr(A⁻¹Sⱼ) − θ′Sⱼθ − g′·dθ/dρⱼ].

        Each part is proportional to exp(ρⱼ), which puts the gradient on the Hessian's diagonal. The
        rest comes from S⁻, A⁻¹ and θ, by d(M⁻¹) = −M⁻¹·dM·M⁻¹.
        """
        params, covariance, moves = self.params, self.covariance, self.moves
        g = self.log_det_gradient()
        gradient = (self.wiggly_edf - self.penalties @ params**2 - moves @ g) / 2
        through_moves = (self.penalties * covariance.times(g)) @ moves.T
        hessian = (
            np.diag(gradient)
            - self._shares @ self._shares.T / 2
            - moves @ (self.penalties * params).T
            + (covariance.squared_traces(self.penalties) + through_moves + through_moves.T) / 2
        )
        return gradient, hessian


@dataclass(frozen=True)
class PenalisedFit(Criterion):
    """The criterion of a problem's own likelihood, whose H moves with θ."""

    solution: Solution

    @classmethod
    def of(cls, rho: Array, penalties: Array, total: Array, solution: Solution) -> PenalisedFit:
        problem, factor = factored_information(solution, "observed")
        # The factor is in working coordinates, and those of the predictors carry it back.
        factors = [factor, *(p.factor for p in problem.predictors if p.factor is not None)]
        halves = [np.nan if f is None else np.log(np.abs(f.diagonal())).sum() for f in factors]
        estimate = solution.params, solution.value, covariance_from(problem, factor)
        return cls(rho, penalties, total, *estimate, 2 * sum(halves), solution)

    @property
    def has_vanishing_means(self) -> bool:
        return has_vanishing_means(self.solution.problem, self.solution.theta)

    def log_det_gradient(self) -> Array:
        problem, params = self.solution.problem.unconditioned(), self.params
        covariance = self.covariance

        def block_sums(block: Rows) -> tuple[Array]:
            x, parts = block.designs, problem.parts

            def of_predictors(i: int, j: int) -> Array:
                return covariance.of_rows(x[i], parts[i], x[j], parts[j])

            etas = problem.linear(block, params)
            slopes = information_slopes(problem, block, etas, of_predictors)
            return (np.concatenate([slope @ own for slope, own in zip(slopes, x, strict=True)]),)

        return problem.rows.sum(block_sums)[0]


def information_slopes(
    problem: Problem, block: Rows, etas: list[Array], covariance: Callable[[int, int], Array]
) -> list[Array]:
    """The derivative of a log determinant in each row's predictors, by central differences.

    d log |A| = tr(A⁻¹·dA) is the sum over rows of tr(C·dW), where W is the row's information and C
    the `covariance` of its predictors under A⁻¹.
    """
    # A predictor with neither coefficients nor effects is held, and its slope is never used.
    free = [k for k, size in enumerate(problem.sizes) if size or covariance(k, k).any()]
    steps = {k: _step(problem.links[k].inverse(etas[k])) for k in free}
    # Up and down in the first of them, then in the second, and so on.
    stencil = np.kron(np.eye(len(etas))[:, free], [1.0, -1.0])[..., None]
    moved = [eta + stencil[k] * steps[k] if k in free else eta for k, eta in enumerate(etas)]
    weights = problem.terms_at(block, moved).weights("observed")
    pairs = [(i, j) for i, j in weights if i in free and j in free]
    products = [weights[i, j] * (multiplicity(i, j) * covariance(i, j)) for i, j in pairs]
    traces, slopes = block.weigh(np.sum(products, axis=0)), [np.zeros(block.n_rows)] * len(etas)
    for j, k in enumerate(free):
        slopes[k] = (traces[2 * j] - traces[2 * j + 1]) / (2 * steps[k])
    return slopes


def _step(link: InverseLink) -> Array | float:
    """A step in the linear predictor that is small on the link's own scale."""
    slope = np.where(np.abs(link.slope) < 1e-250, 1.0, np.abs(link.slope))  # on a plateau
    return _DIFFERENCE / np.maximum(slope, np.abs(link.curvature) / slope)
