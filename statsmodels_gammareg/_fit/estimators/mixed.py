"""From a specification with random terms to a fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._messages import Tick, silenced
from ..._numerics.algebra.rank import has_full_rank
from ..._numerics.covariance import Covariance
from ..._numerics.likelihood import MEAN, SHAPE
from ..._numerics.mixed.effects import Effects, free_entries
from ..._numerics.mixed.laplace import Mode
from ..._numerics.mixed.precision import block_diagonal
from ..._numerics.mixed.search import (
    Curvature,
    Search,
    confirm_maximum,
    marginal_of,
    maximize_marginal,
    resumed,
    with_smoothness,
)
from ..._numerics.problem import Problem
from ..._numerics.resources.threads import serial_blas
from ..._numerics.smoothing.criterion import penalised
from ..._numerics.smoothing.selection import smooth_start
from ..._numerics.solvers.maximize import first_maximum
from ..._numerics.solvers.solution import PENALISED_MAXITER, Solution, Status, runs_away
from ..._typing import Array
from ..random_effects import RandomEffects, TermEstimate
from ..record import Fit, StandardErrors, described
from ..specification import Specification
from .convergence import warn_unless_converged
from .identifiability import (
    Undetermined,
    undetermined_variances,
    unpenalised_design,
    with_undetermined,
)
from .likelihood import recorded
from .smooths import penalty_diagonals, smoothing_of

# An effect that a typical level's data would shrink by more than this has no variance.
_NO_VARIANCE = 1e-5
# A row whose leverage is this near one is fitted exactly: it has a thousandth of a residual.
_EXACT = 1e-3


def effects_of(spec: Specification) -> Effects:
    designs, rows = enumerate(spec.sample.designs), spec.sample.counted
    return Effects([(k, term.rows(rows)) for k, design in designs for term in design.random])


@serial_blas
def fit_mixed(spec: Specification, sp: Array, maxiter: int, tick: Tick) -> Fit:
    """Maximise the marginal likelihood. Smoothing parameters that are NaN are chosen."""
    problem, diagonals = spec.problem, penalty_diagonals(spec.layout)
    undetermined, chooses = undetermined_variances(spec, sp), np.isnan(sp).any()
    with np.errstate(all="ignore"):
        search, sp = search_marginal(problem, effects_of(spec), diagonals, sp, maxiter, tick)
        # The steps that chose the smoothness do not count against maxiter.
        done = search.iterations if chooses else 0
        search = replace(search, iterations=search.iterations - done)
        search, curvature = confirm_maximum(search, maxiter, tick)
    mode = search.point
    status = _status(problem, mode, search.status, sp @ diagonals)
    solution = as_solution(replace(search, status=status, iterations=done + search.iterations))
    fit = recorded(spec, solution, marginal_errors(mode, curvature), "laplace")
    fit = with_random_effects(fit, mode, curvature, sp, undetermined)
    if fit.converged and _shape_runs_away(fit):
        warn_unless_converged(replace(solution, status=Status.UNDETERMINED), spec.layout)
        return replace(fit, convergence=replace(fit.convergence, status=Status.UNDETERMINED.value))
    return fit


def search_marginal(
    problem: Problem,
    effects: Effects,
    diagonals: Array,
    sp: Array,
    maxiter: int,
    tick: Tick,
    near: tuple[Search, Array] | None = None,
) -> tuple[Search, Array]:
    """The maximum, with each `sp` that is NaN chosen. `near` has both for a similar problem."""
    free, sp, search = np.isnan(sp), sp.copy(), None
    fixed = sp[~free] @ diagonals[~free]
    if near is not None:
        sp = near[1].copy()
        search = resumed(near[0], marginal_of(problem, effects, sp @ diagonals), maxiter, tick)
    if search is None or search.status is Status.STALLED:
        theta, rho = smooth_start(problem, diagonals[free], fixed)
        sp[free] = np.exp(rho)
        marginal = marginal_of(problem, effects, sp @ diagonals)
        search = maximize_marginal(marginal, theta, maxiter, tick)
    if free.any():
        search, sp[free] = with_smoothness(search, diagonals[free], fixed, sp[free], maxiter, tick)
    return search, sp


def marginal_errors(mode: Mode, curvature: Curvature) -> StandardErrors:
    problem = mode.marginal.problem
    covariance = Covariance(problem.params(curvature.root[: problem.size].T).T)
    return described(covariance, "nonrobust", "use the Hessian of the marginal likelihood")


def with_random_effects(
    fit: Fit, mode: Mode, curvature: Curvature, sp: Array, undetermined: Undetermined
) -> Fit:
    """The fit with its effects, their variances and its smoothness."""
    smoothing = smoothing_of(fit, sp, sp @ penalty_diagonals(fit.layout)) if len(sp) else None
    # The covariance may have more axes than the curvature. Nothing else moves along them.
    more = [(0, 0), (0, fit.covariance.root.shape[1] - curvature.root.shape[1])]
    root, drift = np.pad(curvature.root, more), np.pad(curvature.drift, more)
    curvature = replace(curvature, root=root, drift=drift)
    random = _estimates(mode, curvature, [undetermined.lost.get(n, 0) for n in fit.layout.random])
    return with_undetermined(replace(fit, random=random, smoothing=smoothing), undetermined)


def _status(problem: Problem, mode: Mode, status: Status, penalty: Array) -> Status:
    """How the search ended, unless the likelihood has no maximum at all."""
    without_effects = penalised(problem, penalty)
    if problem.family.odds and first_maximum(without_effects).status is Status.SEPARATED:
        return Status.SEPARATED  # Random effects cannot undo it.
    # Rounding ends the search to an infinite shape: it stalls, or even looks like a maximum.
    largest = problem.terms_at(problem.rows.in_memory(), list(mode.etas)).a.max()
    if problem.sizes[SHAPE] and runs_away(largest, stuck=status is not Status.CONVERGED):
        return Status.UNBOUNDED
    return status


def _shape_runs_away(fit: Fit) -> bool:
    """Whether the effects fit so many rows exactly that the others do not determine the shape.

    With few rows for each level, the marginal likelihood can level off at an infinite shape.
    """
    assert fit.random is not None
    distribution, rows = fit.distribution(), np.arange(fit.spec.nobs)[fit.sample.informative(SHAPE)]
    if (part := distribution.random_part(MEAN)) is None or not fit.layout.parts[SHAPE].names:
        return False
    with silenced():  # Of rows without weight, which are not among `rows`.
        slope = distribution.inverse_link(MEAN).slope
        weights = (fit.sample.counts * distribution.a * slope**2)[rows]
    # A row's leverage is at most 1 − 1/(1 + weight · z′Σz). The mean's terms come first.
    spread = sum(
        np.einsum("ij,ij->i", term.values[rows] @ estimate.cov, term.values[rows])
        for term, estimate in zip(fit.sample.designs[MEAN].random, fit.random.terms, strict=False)
    )
    if not (weights * spread > 1 / _EXACT).any():
        return False
    z = part.matrix(fit.spec.nobs)[rows, :]
    free = (1 - weights * fit.random.own_covariance(z, z) > _EXACT) | (fit.sample.counts[rows] >= 2)
    if not free.any():
        return True
    return not has_full_rank(unpenalised_design(fit.spec, SHAPE, rows[free]))


def _estimates(mode: Mode, curvature: Curvature, lost: list[int]) -> RandomEffects:
    effects, size, precision = mode.marginal.effects, mode.marginal.problem.size, mode.precision
    parameters, pattern = mode.parameters[size:], effects.pattern
    to_effects = effects.to_effects(parameters)
    moves = [effects.term_roots(axis) for axis in curvature.root[size:].T]
    values = mode.effects_by_term()
    terms, roots = [], effects.term_roots(parameters)
    for i, (design, root) in enumerate(zip(effects.terms, roots, strict=True)):
        change = np.stack([move[i] @ root.T + root @ move[i].T for move in moves], axis=-1)
        cov, singular = _covariance(mode, i, root)
        count = len(free_entries(design.blocks)[0])
        terms.append(TermEstimate(values[i], cov, change, count - lost[i], singular))
    places = np.arange(pattern.inner).reshape(pattern.groupings[0].levels, -1)
    local = block_diagonal([places], [precision.local_roots], pattern.size)
    coupling = sparse.csr_array((pattern.size, 0))
    if precision.shared_roots:
        coupling = sparse.vstack([-precision.ratios, sparse.identity(pattern.size - pattern.inner)])
    local, coupling = to_effects @ local, sparse.csr_array(to_effects @ coupling)
    return RandomEffects(terms, curvature.drift, local, coupling, precision.shared())


def _covariance(mode: Mode, term: int, root: Array) -> tuple[Array, bool]:
    """Σ, with each direction that has no variance set to exactly none, and whether there is one."""
    effects = mode.marginal.effects
    (g, at), basis = effects.places[term], effects.bases[term]
    k = effects.parts[g][at.start]
    weights = mode.expected_weights[k, k]
    information = weights.sum() / effects.groupings[g].levels
    vectors, lengths, _ = np.linalg.svd(np.linalg.solve(basis, root))
    kept = lengths**2 * information > _NO_VARIANCE
    root = basis @ vectors[:, kept] * lengths[kept] if not kept.all() else root
    design = effects.terms[term]
    signal = np.sum(root**2, axis=1) * np.mean(design.values**2, axis=0) * information
    root = np.where(signal[:, None] > _NO_VARIANCE, root, 0.0)
    return np.where(design.blocks[:, None] == design.blocks, root @ root.T, 0.0), not kept.all()


@serial_blas
def refit_mixed(fit: Fit, problem: Problem, params: Array) -> Solution:
    """The maximum of the marginal likelihood with other fixed terms."""
    marginal = marginal_of(problem, effects_of(fit.spec), np.zeros(problem.size))
    with np.errstate(all="ignore"):
        return as_solution(maximize_marginal(marginal, problem.theta(params), PENALISED_MAXITER))


def as_solution(search: Search) -> Solution:
    mode, problem = search.point, search.point.marginal.problem
    theta = mode.parameters[: problem.size]
    return Solution(problem, theta, mode.log_likelihood, search.status, search.iterations)
