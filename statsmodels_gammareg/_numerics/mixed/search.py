"""Maximising the marginal likelihood: BFGS steps, checked by its Hessian."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._messages import Tick, no_tick
from ..._typing import Array
from ..algebra.factorizations import inverse_root, unit_columns
from ..smoothing.search import smoothness_for_quadratic
from ..solvers.bfgs import SearchState, maximize_bfgs
from ..solvers.solution import Status
from ..solvers.start_values import NoValidStartError
from .curvature import Curvature, cheapened, curvature_at
from .elimination import Elimination
from .laplace import Marginal, Mode

Search = SearchState[Mode]

# Squared distances to the maximum in standard errors: the aim, the aim if steps are dear, what
# passes if rounding stops the search first, and what is enough to tell two maxima apart.
_NEAR, _NEAR_IF_DEAR, _NEAR_ENOUGH, _ROUGHLY = 1e-9, 1e-6, 1e-5, 1e-3
# From here on, a thousandth of a standard error is a millionth of a coefficient's usual size.
_MANY_ROWS = 100_000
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


def _start_spreads(marginal: Marginal, theta: Array) -> Array:
    """For each entry of Λ, a moment estimate of its effect's standard deviation.

    Without effects, a level's score S has mean zero and variance I + σ²I², I being its information.
    So σ² is about Σ(S² − I)/ΣI².
    """
    problem, none = marginal.problem, np.zeros(len(marginal.effects.entries))
    conditional = marginal.conditional(np.r_[theta, none], np.zeros(marginal.effects.size))
    effects, spreads = conditional.effects, []
    added = np.zeros((conditional.n_parts, len(effects.groupings[0].codes)))
    sums = conditional.derivatives(added, "expected")
    etas = problem.linear(problem.rows.sample(_CHEAP_ROWS), theta)
    for g, row, _ in effects.entries:
        k, values, codes = effects.parts[g][row], effects.values[g][row], effects.groupings[g].codes
        score = np.bincount(codes, values * sums.scores[k])
        weight = np.bincount(codes, values**2 * sums.weights[k, k])
        excess = max(score @ score - weight.sum(), _LEAST_START * weight.sum())
        # At most one on the log scale: a few wild rows can make the estimate huge.
        widest = 1 / np.median(np.abs(problem.links[k].inverse(etas[k]).slope))
        spreads.append(min(np.sqrt(excess / (weight @ weight)), widest))
    return np.array(spreads)


def _start(marginal: Marginal, theta: Array, held: Array | None, low: int | None = None) -> Search:
    """Start from coefficients without effects, and uncorrelated effects; grouping `low`'s small."""
    effects = marginal.effects
    groupings, rows, columns = np.transpose(effects.entries)
    spreads = _start_spreads(marginal, theta) * np.where(groupings == low, _LOW_START, 1.0)
    # Under the identity or inverse link, wide effects can leave the link's range.
    for shrink in (1.0, 0.3, 0.03, 0.001):
        entries = np.where(rows == columns, shrink * spreads, 0.0)
        entries = entries if held is None else np.where(np.isnan(held), entries, held)
        if (mode := marginal.at(np.r_[theta, entries], np.zeros(effects.size))) is not None:
            # A standard deviation σ from m levels has a variance of the order of σ²/m.
            levels = [effects.groupings[g].levels for g in groupings]
            return search_at(mode, Elimination.expected(mode).information, levels / spreads**2)
    raise NoValidStartError(
        "No random effects were found that keep every mean and shape positive and finite. Use the "
        "log link, or fewer terms if the mean can fit some rows exactly."
    )


def search_at(mode: Mode, of_fixed: Array, of_entries: Array) -> Search:
    """A search that begins with these informations, the second being diagonal."""
    marginal = mode.marginal
    root = inverse_root(
        linalg.block_diag(of_fixed, np.diag(of_entries)) + np.diag(marginal.penalty)
    )
    if len(held := marginal.unsearched):
        root = root @ linalg.null_space(unit_columns((held @ root).T).T)
    return SearchState(mode, root)


def continued(search: Search, maxiter: int, tick: Tick, near: float = _NEAR) -> Search:
    marginal = search.point.marginal
    if marginal.is_dear or marginal.problem.n_rows >= _MANY_ROWS:
        near = max(near, _NEAR_IF_DEAR)
    return maximize_bfgs(search, maxiter, near, _NEAR_ENOUGH, tick)


def maximize_marginal(
    marginal: Marginal, theta: Array, maxiter: int, tick: Tick = no_tick, held: Array | None = None
) -> Search:
    """The maximum. The entries of Λ are `held` at those values that are not NaN."""
    if held is not None:
        marginal = marginal.holding(np.eye(len(marginal.penalty))[len(theta) :][~np.isnan(held)])
    if marginal.is_dear:
        rough = continued(_start(marginal.cheap, theta, held), maxiter, tick, _ROUGHLY)
        # From the approximation's maximum and with its Hessian, a step or two reach the exact one.
        rough = _with_root(rough, curvature_at(rough.point, rough.root))
        if (found := resumed(rough, marginal, maxiter, tick)) is not None:
            return found
    best = continued(_start(marginal, theta, held), maxiter, tick)
    pattern = marginal.effects.by_cell.pattern
    if (
        marginal.problem.n_rows > _CHEAP_ROWS
        or not 0 < pattern.size - pattern.inner <= _CHEAP_EFFECTS
    ):
        return best
    # Two groupings can explain the same pattern, so in small data each is also started low.
    for low in range(len(pattern.groupings)):
        other = continued(_start(marginal, theta, held, low), maxiter, tick, _ROUGHLY)
        if other.status is Status.CONVERGED and other.point.value > best.point.value + _ROUGHLY:
            best = continued(other, maxiter, tick)
    return best


def _with_root(search: Search, curvature: Curvature) -> Search:
    """The search with that Hessian, unless it would never move along some axis."""
    is_whole = np.isfinite(curvature.root).all() and curvature.root.any(axis=0).all()
    return replace(search, root=curvature.root) if is_whole else search


def resumed(search: Search, marginal: Marginal, maxiter: int, tick: Tick) -> Search | None:
    """The maximum of a `marginal` likelihood that differs little from the one of a `search`."""
    mode = marginal.at(search.point.parameters, search.point.u, search.point.precision)
    return None if mode is None else continued(replace(search, point=mode), maxiter, tick)


def confirm_maximum(search: Search, maxiter: int, tick: Tick) -> tuple[Search, Curvature]:
    """Confirm a maximum by its Hessian, and go on from a point that is none."""
    for _ in range(_MOST_RESTARTS):
        mode, curvature = search.point, curvature_at(search.point, search.root)
        decrement = np.sum((mode.gradient @ curvature.root) ** 2)
        if search.status is Status.MAXITER or not np.isfinite(decrement):
            break
        if curvature.is_concave and decrement < _NEAR_ENOUGH:
            return replace(search, status=Status.CONVERGED), curvature
        if not curvature.is_concave:
            # The first axis is the most convex one, along which a saddle is left.
            mode = mode.moved(curvature.root[:, 0] / 2) or mode
        search = continued(replace(_with_root(search, curvature), point=mode), maxiter, tick)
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
        mode = search.point
        information = Elimination.expected(cheapened(mode)).information
        score_at_zero = information @ mode.theta + mode.score[:size]
        best = smoothness_for_quadratic(information, score_at_zero, diagonals, fixed, np.log(sp))
        if np.abs(best.wiggly_edf - edf).max() < _SETTLED_EDF:
            return search, sp
        sp, edf, done = np.exp(best.rho), best.wiggly_edf, search.iterations
        marginal = mode.marginal.with_penalty(best.total)
        if (moved := marginal.at(mode.parameters, mode.u)) is None:
            return replace(search, status=Status.STALLED), sp
        of_entries = 1 / np.sum(search.root[size:] ** 2, axis=1)
        search = continued(search_at(moved, information, of_entries), maxiter, tick)
        search = replace(search, iterations=done + search.iterations)
    return replace(search, status=Status.MAXITER), sp
