"""Metropolis–Hastings moves, each for all chains at once and each leaving the posterior as it is.

Densities stay in logarithms. Outside the support they are −∞ or NaN, and both are rejected.
"""

from __future__ import annotations

import numpy as np

from .._numerics.linalg import cholesky
from .._numerics.problem import Problem, Sums
from .._typing import Array
from .mixture import Mixture


class Chains:
    """The state of every chain. Each move returns the share of its proposals that were taken."""

    def __init__(self, target: Problem, starts: Array, rng: np.random.Generator) -> None:
        self.target, self.rng = target, rng
        self.point = target.evaluate(starts, "expected")

    def scoring_move(self, part: slice) -> float:
        """Propose one block from a weighted least-squares step, with the prior (Cepeda et al.)."""
        here = self.point
        forward, centre = _scoring_law(here, part)
        noise, theta = self.rng.standard_normal(centre.shape), here.theta.copy()
        theta[:, part] = centre + _solve(forward, noise)
        trial = self.target.evaluate(theta, "expected")
        backward, centre = _scoring_law(trial, part)
        noise_back = np.einsum("cij,cj->ci", backward, here.theta[:, part] - centre)
        scales = backward.diagonal(axis1=1, axis2=2) / forward.diagonal(axis1=1, axis2=2)
        log_proposals = (np.log(scales) + (noise**2 - noise_back**2) / 2).sum(axis=1)
        return self._decide(trial, trial.value - here.value + log_proposals)

    def jumps(self, mixture: Mixture, count: int) -> float:
        """Make `count` independence proposals in a row, which can cross from mode to mode."""
        chains = len(self.point.theta)
        trials = self.target.evaluate(mixture.draw(count * chains, self.rng), "expected")
        densities = mixture.log_density(np.vstack([self.point.theta, trials.theta]))
        current, offered = self.point.value - densities[:chains], trials.value - densities[chains:]
        bars = offered + self.rng.standard_exponential(len(offered))
        chosen, accepted = np.full(chains, -1), 0
        for turn in np.arange(len(offered)).reshape(count, chains):
            taken = bars[turn] > current
            chosen[taken], current[taken] = turn[taken], offered[turn[taken]]
            accepted += int(np.count_nonzero(taken))
        self._take(trials, chosen >= 0, chosen[chosen >= 0])
        return accepted / len(offered)

    def hamiltonian_move(self, root: Array, step: float, leaps: int) -> float:
        """Follow the gradient for some leapfrog steps; root · root′ is the inverse mass matrix."""
        here = trial = self.point
        # Short steps now and then let a chain out of a sharply curved tail.
        steps = step * self.rng.uniform(0.3, 1.3, (len(here.theta), 1))
        momentum = first = self.rng.standard_normal(here.theta.shape)
        for left in reversed(range(leaps)):
            momentum = momentum + steps / 2 * (trial.score @ root)
            theta = trial.theta + steps * (momentum @ root.T)
            trial = self.target.evaluate(theta, None if left else "expected")
            momentum = momentum + steps / 2 * (trial.score @ root)
        return self._decide(trial, trial.value - here.value + (first**2 - momentum**2).sum(1) / 2)

    def _decide(self, trial: Sums, log_ratio: Array) -> float:
        taken = log_ratio > -self.rng.standard_exponential(len(log_ratio))
        self._take(trial, taken, taken)
        return np.count_nonzero(taken) / len(taken)

    def _take(self, trials: Sums, chains: Array, which: Array) -> None:
        for field, new in zip(self.point, trials, strict=True):
            field[chains] = new[which]


def _scoring_law(point: Sums, part: slice) -> tuple[Array, Array]:
    """The upper factor of the proposal's precision, and its centre."""
    factors = _upper_factors(point.information[:, part, part])
    step = _solve(factors, _solve(factors.swapaxes(1, 2), point.score[:, part]))
    return factors, point.theta[:, part] + step


def _upper_factors(matrices: Array) -> Array:
    """NaN where there is none, which blocks moves to that point and from it alike."""
    factors = np.full(matrices.shape, np.nan)
    try:
        return np.linalg.cholesky(matrices).swapaxes(1, 2)
    except np.linalg.LinAlgError:
        for chain, matrix in enumerate(matrices):
            if (factor := cholesky(matrix)) is not None:
                factors[chain] = factor
    return factors


def _solve(matrices: Array, vectors: Array) -> Array:
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    except np.linalg.LinAlgError:  # Entries beyond the range of floats
        if len(matrices) == 1:
            return np.full(vectors.shape, np.nan)
        return np.vstack([_solve(m[None], v[None]) for m, v in zip(matrices, vectors, strict=True)])
