"""Run the chains. Tuning decides which moves a posterior needs; afterwards they stay fixed."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..._messages import Tick
from ..._typing import Array
from ..gamma_functions import TINY
from ..problem import Problem
from ..solvers.solution import runs_away
from .modes import Modes, find_modes
from .moves import Chains

# Tuning learns from one window of draws in the next, and three such steps settle it.
_WINDOWS = 4
# The share of jumps kept for the modes, and for twice the spread, in case tuning has missed mass.
_DEFENSIVE = 0.15
# The acceptance at which the Hamiltonian step is aimed, as in Stan.
_TARGET_RATE = 0.8
# Scoring moves suffice above this acceptance and below this autocorrelation at lag one.
_EASY_RATE, _EASY_PERSISTENCE = 0.75, 0.45
# Below the first rate of jumps the draws teach nothing, and below the second they need help.
_USEFUL_JUMPS, _ENOUGH_JUMPS = 0.15, 0.3
# Where the scoring moves do well, a jump on every fourth sweep still guards the tails.
_RARE_JUMPS = 4
# Jumps are evaluated together, and cost little while their rows number no more than this.
_JUMP_CELLS, _MOST_JUMPS, _MOST_LEAPS = 8000, 12, 16


class Run(NamedTuple):
    """The draws, each move's acceptance rate, and whether shapes outran floating point."""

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
    """Twice as dispersed as the modes, which take turns, but not where the density is hopeless."""
    target, modes = found.target, found.mixture
    which = np.arange(chains) % len(modes.centres)
    centres, noise = modes.centres[which], rng.standard_normal((chains, target.size))
    gaps = 2 * np.einsum("cij,cj->ci", modes.roots[which], noise)
    floor = target.evaluate(centres).value - 4 * target.size - 10
    for _ in range(200):
        if not (low := target.evaluate(centres + gaps).value < floor).any():
            break
        gaps[low] *= 0.7
    return centres + gaps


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
        return Run(draws, acceptance, runs_away(largest))

    def _hamiltonian_move(self, tuning: bool) -> float:
        # A path of length π/2 takes a standard normal law to an independent point.
        leaps = min(int(np.ceil(2 / self.step)), _MOST_LEAPS)
        root = self.fitted.roots[self.fitted.weights.argmax()]
        rate = self.chains.hamiltonian_move(root, self.step, leaps)
        if tuning:
            self.step = min(self.step * np.exp(0.2 * (rate - _TARGET_RATE)), 1.2)
        return rate

    def adapt(self, run: Run, first: bool) -> None:
        """Learn the posterior's shape, and add moves if the last window mixed badly."""
        rates, points = run.acceptance, run.draws
        if first:  # The chains were still leaving their starts.
            points = points[:, points.shape[1] // 2 :]
        scoring = min(rates[name] for name in self.blocks)
        if rates["jump"] > _USEFUL_JUMPS or self.hamiltonian:
            self.fitted = self.fitted.refitted(points.reshape(-1, self.modes.size))
            with_modes = self.fitted.joined(self.modes, _DEFENSIVE)
            self.proposal = with_modes.joined(self.fitted, _DEFENSIVE, stretch=2)
        easy = scoring > _EASY_RATE and len(self.modes.centres) == 1
        easy = easy and _persistence(points) < _EASY_PERSISTENCE
        if easy and self.jumps == 1:
            self.jump_every = _RARE_JUMPS
            return
        cells = len(run.draws) * self.chains.target.n_rows * max(1, self.modes.size / 10)
        wanted = min(2 / max(rates["jump"], 0.01), _JUMP_CELLS / cells, _MOST_JUMPS)
        self.jumps, self.jump_every = max(int(wanted), 1), 1
        self.hamiltonian |= rates["jump"] < _ENOUGH_JUMPS and not easy


def _persistence(draws: Array) -> float:
    """The largest autocorrelation at lag one; chains that disagree count as persistent."""
    if draws.shape[1] < 10:
        return 1.0
    moves = np.mean(np.diff(draws, axis=1) ** 2, axis=(0, 1))
    return float(np.max(1 - moves / (2 * draws.var(axis=(0, 1)) + TINY)))
