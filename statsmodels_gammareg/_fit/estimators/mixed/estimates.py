"""What a fit records of the effects and their variances."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...._numerics.covariance import Covariance
from ...._numerics.mixed.curvature import Curvature
from ...._numerics.mixed.effects import free_entries
from ...._numerics.mixed.laplace import Mode
from ...._numerics.mixed.precision import Precision, block_diagonal
from ...._typing import Array
from ...random_effects import RandomEffects, TermEstimate
from ...record import Fit, StandardErrors, described
from ..identifiability import Undetermined, with_undetermined
from ..smooths import penalty_diagonals, smoothing_of

# An effect that a typical level's data would shrink by more than this has no variance.
_NO_VARIANCE = 1e-5


def marginal_errors(mode: Mode, curvature: Curvature) -> StandardErrors:
    covariance = Covariance(mode.marginal.problem.params_root(curvature.root))
    return described(covariance, "nonrobust", "use the Hessian of the marginal likelihood")


def with_random_effects(
    fit: Fit, mode: Mode, curvature: Curvature, sp: Array, undetermined: Undetermined
) -> Fit:
    """The fit with its effects, their variances and its smoothness."""
    # The covariance may have more axes than the curvature. Nothing else moves along them.
    curvature = curvature.mixed(np.eye(curvature.root.shape[1], fit.covariance.root.shape[1]))
    lost = [undetermined.lost.get(name, 0) for name in fit.layout.random]
    fit = replace(fit, random=_estimates(mode, curvature, lost))
    if len(sp):
        penalty = sp @ penalty_diagonals(fit.layout)
        fit = replace(fit, smoothing=smoothing_of(fit, fit.model_covariance, sp, penalty))
    return with_undetermined(fit, undetermined)


def _estimates(mode: Mode, curvature: Curvature, lost: list[int]) -> RandomEffects:
    effects, values = mode.marginal.effects, mode.effects_by_term()
    moves = [effects.term_roots(axis) for axis in curvature.root[len(mode.theta) :].T]
    terms, roots = [], effects.term_roots(mode.entries)
    for i, (design, root) in enumerate(zip(effects.terms, roots, strict=True)):
        change = np.zeros((*root.shape, len(moves)))
        for j, move in enumerate(moves):
            change[..., j] = move[i] @ root.T + root @ move[i].T
        cov, singular = _covariance(mode, i, root)
        count = len(free_entries(design.blocks)[0])
        terms.append(TermEstimate(values[i], cov, change, count - lost[i], singular))
    own = own_roots(mode.precision, effects.to_effects(mode.entries))
    return RandomEffects(terms, curvature.drift, *own)


def own_roots(
    precision: Precision, to_effects: sparse.csr_array
) -> tuple[sparse.csr_array, sparse.csr_array, Array | sparse.csr_array]:
    """The covariance of the effects b given the parameters, as `RandomEffects` holds it."""
    pattern = precision.pattern
    places = np.arange(pattern.inner).reshape(pattern.groupings[0].levels, -1)
    local = block_diagonal([places], [precision.local_roots], pattern.size)
    coupling = sparse.csr_array((pattern.size, 0))
    if precision.shared_roots:
        coupling = sparse.vstack([-precision.ratios, sparse.identity(pattern.size - pattern.inner)])
    return to_effects @ local, sparse.csr_array(to_effects @ coupling), precision.shared


def _covariance(mode: Mode, term: int, root: Array) -> tuple[Array, bool]:
    """Σ, with each direction that has no variance set to exactly none, and whether there is one."""
    effects = mode.marginal.effects
    (g, at), basis = effects.places[term], effects.bases[term]
    k = effects.parts[g][at.start]
    information = mode.expected.weights[k, k].sum() / effects.groupings[g].levels
    vectors, lengths, _ = np.linalg.svd(np.linalg.solve(basis, root))
    kept = lengths**2 * information > _NO_VARIANCE
    root = basis @ vectors[:, kept] * lengths[kept] if not kept.all() else root
    design = effects.terms[term]
    signal = np.sum(root**2, axis=1) * np.mean(design.values**2, axis=0) * information
    root = np.where(signal[:, None] > _NO_VARIANCE, root, 0.0)
    return np.where(design.blocks[:, None] == design.blocks, root @ root.T, 0.0), not kept.all()
