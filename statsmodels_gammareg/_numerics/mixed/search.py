"""Maximising the marginal likelihood: BFGS steps, checked by its Hessian."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._messages import Tick, no_tick
from ..._typing import Array
from ..algebra.factorizations import inverse_root
from ..problem import Problem
from ..smoothing.search import smoothness_for_quadratic
from ..solvers.bfgs import SearchState, maximize_bfgs
from ..solvers.solution import Status
from ..solvers.start_values import NoValidStartError
from .effects import Effects
from .laplace import Marginal, Mode

Search = SearchState[Mode]

# Squared distances to the maximum in standard errors: the aim, what passes if rounding stops the
# search first, and what is enough to tell two maxima apart.
_NEAR, _NEAR_ENOUGH, _ROUGHLY = 1e-9, 1e-5, 1e-3
# The step of a difference of gradients, in standard errors. It is also about its relative error,
# so that an axis with less than twice that curvature counts as flat.
_DIFFERENCE = 1e-3
_FLAT = 2 * _DIFFERENCE
# Zero is a stationary point of Λ, so a variance starts at this share of a level's noise at least.
_LEAST_START = 0.3
# A grouping that is started low has this share of its usual start.
_LOW_START = 0.03
# Up to so many rows and crossed effects, a search takes a fraction of a second.
_CHEAP_ROWS, _CHEAP_EFFECTS = 10_000, 300
# The smoothness has settled when no term's edf moves by more than a summary would show.
_SETTLED_EDF, _MOST_ROUNDS = 2e-3, 40
# Each restart leaves one saddle, and fits seldom meet two.
_MOST_RESTARTS = 4


def marginal_of(problem: Problem, effects: Effects, penalty: Array) -> Marginal:
    """The marginal likelihood, less a diagonal `penalty` on the coefficients."""
    return Marginal(problem, effects, np.pad(penalty, (0, len(effects.entries))))


def _start_spreads(marginal: Marginal, theta: Array) -> Array:
    """For each entry of Λ, a moment estimate of its effect's standard deviation.

    Without effects, a level's score S has mean zero and variance I + σ²I², I being its information.
    So σ² is about Σ(S² − I)/ΣI².
    """
    effects, problem = marginal.effects, marginal.problem
    etas = np.array(problem.linear(problem.rows.in_memory(), theta))
    sums, spreads = marginal.row_sums(etas, "expected"), []
    for g, row, _ in effects.entries:
        k, values, codes = effects.parts[g][row], effects.values[g][row], effects.groupings[g].codes
        score = np.bincount(codes, values * sums.scores[k])
        weight = np.bincount(codes, values**2 * sums.weights[k, k])
        excess = max(score @ score - weight.sum(), _LEAST_START * weight.sum())
        # At most one on the log scale: a few wild rows can make the estimate huge.
        widest = 1 / np.median(np.abs(problem.links[k].inverse(etas[k]).slope))
        spreads.append(min(np.sqrt(excess / (weight @ weight)), widest))
    return np.array(spreads)


def _start(marginal: Marginal, theta: Array, low: int | None = None) -> Search:
    """Start from coefficients without effects, and uncorrelated effects; grouping `low`'s small."""
    effects = marginal.effects
    groupings, rows, columns = np.transpose(effects.entries)
    spreads = _start_spreads(marginal, theta) * np.where(groupings == low, _LOW_START, 1.0)
    # Under the identity or inverse link, wide effects can leave the link's range.
    for shrink in (1.0, 0.3, 0.03, 0.001):
        parameters = np.r_[theta, np.where(rows == columns, shrink * spreads, 0.0)]
        if (mode := marginal.at(parameters, np.zeros(effects.pattern.size))) is not None:
            # A standard deviation σ from m levels has a variance of the order of σ²/m.
            levels = [effects.groupings[g].levels for g in groupings]
            return _search_at(mode, mode.fixed_information(), levels / spreads**2)
    raise NoValidStartError(
        "No random effects were found that keep every mean and shape positive. Use the log link."
    )


def _search_at(mode: Mode, of_fixed: Array, of_roots: Array) -> Search:
    """A search that begins with these informations, the second being diagonal."""
    curvature = linalg.block_diag(of_fixed, np.diag(of_roots)) + np.diag(mode.marginal.penalty)
    return SearchState(mode, inverse_root(curvature))


def _continued(search: Search, maxiter: int, tick: Tick, near: float = _NEAR) -> Search:
    return maximize_bfgs(search, maxiter, near, _NEAR_ENOUGH, tick)


def maximize_marginal(
    marginal: Marginal, theta: Array, maxiter: int, tick: Tick = no_tick
) -> Search:
    """Two groupings can explain the same pattern, so in small data each is also started low."""
    best, pattern = _continued(_start(marginal, theta), maxiter, tick), marginal.effects.pattern
    crossed = pattern.size - pattern.inner
    if marginal.problem.n_rows > _CHEAP_ROWS or not 0 < crossed <= _CHEAP_EFFECTS:
        return best
    for low in range(len(pattern.groupings)):
        other = _continued(_start(marginal, theta, low), maxiter, tick, _ROUGHLY)
        if other.status is Status.CONVERGED and other.point.value > best.point.value + _ROUGHLY:
            best = _continued(other, maxiter, tick)
    return best


def resumed(search: Search, marginal: Marginal, maxiter: int, tick: Tick) -> Search | None:
    """The maximum of a `marginal` likelihood that differs little from the one of a `search`."""
    mode = marginal.at(search.point.parameters, search.point.u, search.point.precision)
    return None if mode is None else _continued(SearchState(mode, search.root), maxiter, tick)


@dataclass(frozen=True)
class Curvature:
    """A root of the inverse Hessian, and how the effects b move along each of its columns."""

    root: Array
    drift: Array
    is_concave: bool


def _curvature(search: Search) -> Curvature:
    """The Hessian, by differences of the gradient along the search's own axes."""
    mode, size = search.point, search.point.marginal.problem.size

    def effects_at(point: Mode) -> Array:
        return point.marginal.effects.to_effects(point.parameters[size:]) @ point.u

    falls, moves, effects = [], [], effects_at(mode)
    for axis in search.root.T:
        if (trial := mode.moved(_DIFFERENCE * axis)) is None:
            unknown = np.full((len(effects), len(axis)), np.nan)
            return Curvature(search.root * np.nan, unknown, False)
        falls.append((mode.gradient - trial.gradient) @ search.root / _DIFFERENCE)
        moves.append((effects_at(trial) - effects) / _DIFFERENCE)
    values, vectors = np.linalg.eigh((np.array(falls) + np.array(falls).T) / 2)
    # A singular Λ can be turned without changing the model, and such flat axes carry no variance.
    mix = vectors / np.sqrt(np.where(np.abs(values) > _FLAT, np.abs(values), np.inf))
    return Curvature(search.root @ mix, np.column_stack(moves) @ mix, bool(values[0] > -_FLAT))


def confirm_maximum(search: Search, maxiter: int, tick: Tick) -> tuple[Search, Curvature]:
    """Confirm a maximum by its Hessian, and go on from a point that is none."""
    for _ in range(_MOST_RESTARTS):
        mode, curvature = search.point, _curvature(search)
        decrement = np.sum((mode.gradient @ curvature.root) ** 2)
        if search.status is Status.MAXITER or not np.isfinite(decrement):
            break
        if curvature.is_concave and decrement < _NEAR_ENOUGH:
            return replace(search, status=Status.CONVERGED), curvature
        root = curvature.root if curvature.root.any(axis=0).all() else search.root
        if not curvature.is_concave:
            # The first axis is the most convex one, along which a saddle is left.
            mode = mode.moved(curvature.root[:, 0] / 2) or mode
        search = _continued(replace(search, point=mode, root=root), maxiter, tick)
    status = Status.MAXITER if search.status is Status.MAXITER else Status.STALLED
    return replace(search, status=status), curvature


def with_smoothness(
    search: Search, diagonals: Array, fixed: Array, sp: Array, maxiter: int, tick: Tick
) -> tuple[Search, Array]:
    """Alternate between the maximum, and the smoothness for the likelihood's quadratic there."""
    size, edf = len(fixed), np.full(len(sp), np.inf)
    for _ in range(_MOST_ROUNDS):
        if search.status is not Status.CONVERGED:
            return search, sp
        mode, information = search.point, search.point.fixed_information()
        score_at_zero = information @ mode.parameters[:size] + mode.score[:size]
        best = smoothness_for_quadratic(information, score_at_zero, diagonals, fixed, np.log(sp))
        if np.abs(best.wiggly_edf - edf).max() < _SETTLED_EDF:
            return search, sp
        sp, edf, done = np.exp(best.rho), best.wiggly_edf, search.iterations
        marginal = marginal_of(mode.marginal.problem, mode.marginal.effects, best.total)
        of_roots = 1 / np.sum(search.root[size:] ** 2, axis=1)
        search = _search_at(replace(mode, marginal=marginal), information, of_roots)
        search = _continued(search, maxiter, tick)
        search = replace(search, iterations=done + search.iterations)
    return replace(search, status=Status.MAXITER), sp
