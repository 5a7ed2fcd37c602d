"""Markov chain Monte Carlo sampling of the posterior.

1. `find_modes` locates the posterior's modes, and coordinates in which it is roughly standard
normal. A mixture of multivariate t distributions approximates it there.

2. `Chains` has three Metropolis–Hastings moves: a Fisher-scoring proposal for each predictor, an
independence proposal from the mixture (a "jump"), and a Hamiltonian move.

3. `sample` tunes the mixture and decides which moves are needed. Both stay fixed for the draws that
are kept.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._messages import Tick
from .._typing import Array
from .algebra.factorizations import invert_upper, symmetric_root
from .covariance import inverse_information
from .gamma_functions import TINY
from .problem import Penalty, Problem, Sums
from .solvers.batch_newton import FAR_BELOW, maximize_many
from .solvers.newton import local_maximum
from .solvers.solution import Solution, Status, shape_diverges
from .solvers.start_values import default_start, is_cheap_to_search, random_starts

# --- The mixture that approximates the posterior, with heavier tails ------------------------------

# This is added to each component's weight, so that a mode without draws is still proposed.
_LEAST_WEIGHT = 0.03


class Mixture:
    """Component j has centre ``centres[j]`` and scale matrix ``roots[j] · roots[j]′``."""

    def __init__(self, centres: Array, roots: Array, weights: Array) -> None:
        self.centres, self.roots, self.weights = centres, roots, weights / weights.sum()
        self.size = centres.shape[1]
        # In many dimensions, few degrees of freedom would put most draws at the wrong radius.
        self.df = 4.0 + self.size
        self._inverses = np.linalg.inv(roots)
        self._log_scales = np.log(self.weights) - np.linalg.slogdet(roots)[1]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        which = np.searchsorted(self.weights.cumsum()[:-1], rng.random(count))
        noise = rng.standard_normal((count, self.size))
        noise *= np.sqrt(self.df / rng.chisquare(self.df, (count, 1)))
        return self.centres[which] + np.einsum("nij,nj->ni", self.roots[which], noise)

    def _by_component(self, points: Array) -> Array:
        deviations = (points - self.centres[:, None]) @ self._inverses.swapaxes(1, 2)
        distances = (deviations * deviations).sum(axis=-1) / self.df
        return self._log_scales[:, None] - (self.df + self.size) / 2 * np.log1p(distances)

    def log_density(self, points: Array) -> Array:
        """The log density, up to a constant."""
        return np.logaddexp.reduce(self._by_component(points), axis=0)

    def refitted(self, points: Array) -> Mixture:
        """Move each component towards the points that belong to it."""
        shares = np.exp(self._by_component(points) - self.log_density(points))
        # The present component counts as this many points, so that few cannot collapse it.
        inertia, centres, roots = 10.0 * self.size, [], []
        for centre, root, share in zip(self.centres, self.roots, shares, strict=True):
            total = share.sum() + inertia
            centres.append((share @ points + inertia * centre) / total)
            deviations = points - centres[-1]
            roots.append(
                symmetric_root(
                    (deviations.T * share @ deviations + inertia * root @ root.T) / total
                )
            )
        return Mixture(np.array(centres), np.array(roots), shares.mean(axis=1) + _LEAST_WEIGHT)

    def joined(self, other: Mixture, share: float, stretch: float = 1.0) -> Mixture:
        """Give a `share` of the weight to the components of `other`, widened by `stretch`."""
        centres = np.vstack([self.centres, other.centres])
        roots = np.vstack([self.roots, stretch * other.roots])
        return Mixture(centres, roots, np.r_[(1 - share) * self.weights, share * other.weights])


# --- The modes of the posterior -------------------------------------------------------------------

# A mode is ignored if its mass is below exp(−12) times the largest, as no chain would visit it.
_NEGLIGIBLE = 12.0


class Modes(NamedTuple):
    """The log posterior `target` in coordinates θ, where the coefficients are basis · θ."""

    target: Problem
    basis: Array
    mixture: Mixture
    runaway: bool


def find_modes(problem: Problem) -> Modes:
    """Find the modes of a problem whose penalty is the prior."""
    assert problem.penalty is not None
    start = default_start(problem)
    found = [local_maximum(problem, start)]
    at_prior = problem.theta(problem.penalty.centre)
    if np.isfinite(problem.evaluate(at_prior).value):
        found.append(local_maximum(problem, at_prior))
    maxima = [s for s in found if s.converged]
    best = max(maxima, key=lambda solution: solution.value, default=None)
    around = (problem, start) if best is None else (best.problem, best.theta)
    white, base = around[0].whitened(around[1]) or around
    target = _in_own_coordinates(white)
    maxima = [local_maximum(target, white.theta(s.params), warm=True) for s in maxima]
    maxima = [s for s in maxima + _other_maxima(target, base) if s.converged]
    # A mode at the edge of the support is no maximum; tuning then learns the posterior's shape.
    modes = _normal_approximations(maxima) or Mixture(
        base[None], np.eye(len(base))[None], np.ones(1)
    )
    runaway = any(s.status is Status.UNBOUNDED for s in found)
    return Modes(target, white.params(np.eye(white.size)).T, modes, runaway)


def _in_own_coordinates(problem: Problem) -> Problem:
    """Transform the designs to working coordinates once, rather than in each of many passes."""
    assert problem.penalty is not None
    rows, basis = problem.rows.in_memory(), problem.params(np.eye(problem.size)).T
    rows = replace(rows, designs=tuple(problem.working(rows)))
    prior = Penalty(problem.penalty.root @ basis, problem.theta(problem.penalty.centre))
    return replace(problem.unconditioned(), rows=rows, penalty=prior)


def _other_maxima(target: Problem, base: Array) -> list[Solution]:
    if not is_cheap_to_search(target.n_rows, target.size):
        return []
    ends = maximize_many(target, random_starts(target, base))
    tops = ends.theta[ends.converged & (ends.value > target.evaluate(base).value - FAR_BELOW)]
    distinct = np.unique(tops.round(1), axis=0, return_index=True)[1]
    return [local_maximum(target, theta, warm=True) for theta in tops[distinct]]


def _normal_approximations(maxima: list[Solution]) -> Mixture | None:
    """A component for each distinct mode, weighted by the normal approximation of its mass."""
    centres: list[Array] = []
    roots, log_masses = [], []
    for maximum in maxima:
        root = inverse_information(maximum, "observed").root
        if not np.isfinite(root).all():
            continue
        if all(np.linalg.norm(np.linalg.solve(root, maximum.params - c)) > 0.1 for c in centres):
            centres.append(maximum.params)
            roots.append(root)
            log_masses.append(maximum.value + np.linalg.slogdet(root)[1])
    if not centres:
        return None
    masses = np.array(log_masses) - max(log_masses)
    kept = [j for j in np.argsort(-masses) if masses[j] > -_NEGLIGIBLE]
    return Mixture(np.array(centres)[kept], np.array(roots)[kept], np.exp(masses[kept] / 2))


# --- Metropolis–Hastings moves --------------------------------------------------------------------
# Each move updates all chains at once. Densities are on the log scale. Outside the support they are
# −∞ or NaN, and either rejects the proposal.


class Chains:
    """The state of every chain. Each move returns its acceptance rate."""

    def __init__(self, target: Problem, starts: Array, rng: np.random.Generator) -> None:
        self.target, self.rng = target, rng
        self.point = target.evaluate(starts, "expected")

    def scoring_move(self, part: slice) -> float:
        """Propose one block from a weighted least-squares step, with the prior (Cepeda et al.)."""
        here = self.point
        forward, root, drift = _scoring_proposal(here, part)
        noise, theta = self.rng.standard_normal(drift.shape), here.theta.copy()
        step = root @ (drift + noise)
        theta[:, part] += step[..., 0]
        trial = self.target.evaluate(theta, "expected")
        backward, _, drift = _scoring_proposal(trial, part)
        noise_back = -backward @ step - drift
        scales = backward.diagonal(axis1=1, axis2=2) / forward.diagonal(axis1=1, axis2=2)
        log_proposals = (np.log(scales) + (noise**2 - noise_back**2)[..., 0] / 2).sum(axis=1)
        return self._decide(trial, trial.value - here.value + log_proposals)

    def jumps(self, mixture: Mixture, count: int) -> float:
        """Make `count` independence proposals in a row, which can cross from mode to mode."""
        chains = len(self.point.theta)
        trials = self.target.evaluate(mixture.draw(count * chains, self.rng), "expected")
        densities = mixture.log_density(np.vstack([self.point.theta, trials.theta]))
        current, offered = self.point.value - densities[:chains], trials.value - densities[chains:]
        thresholds = offered + self.rng.standard_exponential(len(offered))
        chosen, accepted = np.full(chains, -1), 0
        for turn in np.arange(len(offered)).reshape(count, chains):
            taken = thresholds[turn] > current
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


def _scoring_proposal(point: Sums, part: slice) -> tuple[Array, Array, Array]:
    """The normal proposal of a scoring move.

    Returns the upper Cholesky factor of its precision, that factor's inverse, and the factor times
    the scoring step. Where there is no factor these are NaN, which rejects moves both to and from
    that point.
    """
    matrices = point.information[:, part, part]
    factors, roots = np.full((2, *matrices.shape), np.nan)
    for chain, matrix in enumerate(matrices):
        factor, failed = lapack.dpotrf(matrix)
        if not failed:
            factors[chain], roots[chain] = factor, invert_upper(factor)
    return factors, roots, roots.swapaxes(1, 2) @ point.score[:, part, None]


# --- Tuning and running the chains ----------------------------------------------------------------

# Each window of tuning uses what was learned from the one before. Three updates are enough.
_WINDOWS = 4
# The weight that the proposal reserves for the modes, and for twice the standard deviation, in case
# tuning has missed part of the posterior.
_DEFENSIVE = 0.15
# The acceptance rate at which the Hamiltonian step size is aimed, as in Stan.
_TARGET_RATE = 0.8
# Scoring moves suffice above this acceptance rate and below this autocorrelation at lag one.
_EASY_RATE, _EASY_AUTOCORRELATION = 0.75, 0.45
# If jumps are accepted less often than the first rate, the draws are too poor to refit the mixture.
# Below the second rate, Hamiltonian moves are added.
_USEFUL_JUMPS, _ENOUGH_JUMPS = 0.15, 0.3
# Where the scoring moves do well, a jump on every fourth sweep is enough to explore the tails.
_RARE_JUMPS = 4
# Jumps are evaluated together, and are cheap while jumps × chains × rows is below the first value.
_JUMP_CELLS, _MOST_JUMPS, _MOST_LEAPS = 8000, 12, 16


class Run(NamedTuple):
    """The draws, each move's acceptance rate, and whether a shape became too large to compute."""

    draws: Array
    acceptance: dict[str, float]
    runaway: bool


def sample(
    problem: Problem, draws: int, tune: int, chains: int, rng: np.random.Generator, tick: Tick
) -> Run:
    """Sample the posterior of a problem whose penalty is the prior."""
    with np.errstate(all="ignore"):
        found = find_modes(problem)
        sampler = _Sampler(found, Chains(found.target, _starts(found, chains, rng), rng))
        for window, sweeps in enumerate(np.array_split(range(tune), _WINDOWS)):
            if len(sweeps):
                sampler.adapt(sampler.run(len(sweeps), tick, tuning=True), first=window == 0)
        run = sampler.run(draws, tick, tuning=False)
    return Run(run.draws @ found.basis.T, run.acceptance, run.runaway or found.runaway)


def _starts(found: Modes, chains: int, rng: np.random.Generator) -> Array:
    """Start the chains at the modes in turn, with twice their standard deviation.

    A start whose density is extremely low is moved towards its mode.
    """
    target, modes = found.target, found.mixture
    which = np.arange(chains) % len(modes.centres)
    centres, noise = modes.centres[which], rng.standard_normal((chains, target.size))
    deviations = 2 * np.einsum("cij,cj->ci", modes.roots[which], noise)
    floor = target.evaluate(centres).value - 4 * target.size - 10
    for _ in range(200):
        low = target.evaluate(centres + deviations).value < floor
        if not low.any():
            break
        deviations[low] *= 0.7
    return centres + deviations


class _Sampler:
    """One sweep: a scoring move for each predictor, then jumps, then perhaps a Hamiltonian move."""

    def __init__(self, found: Modes, chains: Chains) -> None:
        self.chains, self.modes = chains, found.mixture
        self.fitted, self.proposal = (
            self.modes,
            self.modes.joined(self.modes, _DEFENSIVE, stretch=2),
        )
        named = zip(chains.target.family.predictors, chains.target.parts, strict=True)
        self.blocks = {name: part for name, part in named if part.stop > part.start}
        self.jumps, self.jump_every = 1, 1
        self.hamiltonian, self.step = False, self.modes.size**-0.25

    def run(self, sweeps: int, tick: Tick, tuning: bool) -> Run:
        point, rates = self.chains.point, defaultdict(list)
        draws, largest = np.empty((len(point.theta), sweeps, self.modes.size)), 0.0
        for sweep in range(sweeps):
            for name, part in self.blocks.items():
                rates[name].append(self.chains.scoring_move(part))
            if not sweep % self.jump_every:
                rates["jump"].append(self.chains.jumps(self.proposal, self.jumps))
            if self.hamiltonian:
                rates["hamiltonian"].append(self._hamiltonian_move(tuning))
            draws[:, sweep], largest = point.theta, max(largest, point.max_shape.max())
            tick(1)
        acceptance = {name: float(np.mean(values)) for name, values in rates.items()}
        return Run(draws, acceptance, shape_diverges(largest))

    def _hamiltonian_move(self, tuning: bool) -> float:
        # A path of length π/2 takes a standard normal distribution to an independent point.
        leaps = min(int(np.ceil(2 / self.step)), _MOST_LEAPS)
        root = self.fitted.roots[self.fitted.weights.argmax()]
        rate = self.chains.hamiltonian_move(root, self.step, leaps)
        if tuning:
            self.step = min(self.step * np.exp(0.2 * (rate - _TARGET_RATE)), 1.2)
        return rate

    def adapt(self, run: Run, first: bool) -> None:
        """Refit the mixture to the last window's draws, and add moves if they mixed badly."""
        rates, points = run.acceptance, run.draws
        if first:  # The chains were still leaving their starts.
            points = points[:, points.shape[1] // 2 :]
        scoring = min(rates[name] for name in self.blocks)
        if rates["jump"] > _USEFUL_JUMPS or self.hamiltonian:
            self.fitted = self.fitted.refitted(points.reshape(-1, self.modes.size))
            with_modes = self.fitted.joined(self.modes, _DEFENSIVE)
            self.proposal = with_modes.joined(self.fitted, _DEFENSIVE, stretch=2)
        easy = scoring > _EASY_RATE and len(self.modes.centres) == 1
        easy = easy and _autocorrelation(points) < _EASY_AUTOCORRELATION
        if easy and self.jumps == 1:
            self.jump_every = _RARE_JUMPS
            return
        cells = len(run.draws) * self.chains.target.n_rows * max(1, self.modes.size / 10)
        wanted = min(2 / max(rates["jump"], 0.01), _JUMP_CELLS / cells, _MOST_JUMPS)
        self.jumps, self.jump_every = max(int(wanted), 1), 1
        self.hamiltonian |= rates["jump"] < _ENOUGH_JUMPS and not easy


def _autocorrelation(draws: Array) -> float:
    """The largest autocorrelation at lag one. Chains that disagree have a high value."""
    if draws.shape[1] < 10:
        return 1.0
    moves = np.mean(np.diff(draws, axis=1) ** 2, axis=(0, 1))
    return float(np.max(1 - moves / (2 * draws.var(axis=(0, 1)) + TINY)))
