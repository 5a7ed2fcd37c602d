"""What Satterthwaite's degrees of freedom need of a fit: its uncertainty at other variances.

They follow from how the variance of an estimate changes with the shape and with Λ. So a fit keeps
all its covariances at the estimate, and again a short step along each axis of those parameters'
own covariance. Any output then gets its degrees of freedom from the code for its standard errors.
Only ratios matter, so these covariances take the expected information, and may be approximate.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...._numerics.algebra.factorizations import stacked_qr
from ...._numerics.covariance import Covariance
from ...._numerics.likelihood import SHAPE
from ...._numerics.mixed.conditional import ByRow
from ...._numerics.mixed.elimination import Elimination
from ...._numerics.mixed.laplace import Marginal, Mode
from ...._numerics.solvers.constraints import Reduction
from ...._typing import Array
from ...random_effects import RandomEffects
from ...record import NEARBY, Fit, Uncertainty
from .estimates import own_roots


def with_satterthwaite(fit: Fit, reduction: Reduction, mode: Mode, root: Array) -> Fit:
    """`root` is one of the covariance of the shape's coefficients, followed by the entries of Λ."""
    if not np.isfinite(root).all():
        return fit
    problem, penalty = reduction.problem, None if fit.smoothing is None else fit.smoothing.penalty
    marginal = Marginal.of(problem, mode.marginal.effects, penalty).cheap
    centre = np.r_[problem.theta(fit.params[reduction.free]), mode.entries]
    steps = np.zeros((1 + len(root), len(centre)))
    moving = np.r_[problem.parts[SHAPE], problem.size : len(centre)]
    steps[1:, moving] = NEARBY * stacked_qr([root.T], len(root))
    found = [_uncertainty(fit, marginal, centre + step, mode) for step in steps]
    nearby = tuple(replace(u, covariance=reduction.covariance_of_all(u.covariance)) for u in found)
    return replace(fit, errors=replace(fit.errors, nearby=nearby))


def _uncertainty(fit: Fit, marginal: Marginal, parameters: Array, mode: Mode) -> Uncertainty:
    """At other parameters, with the estimated effects as they are."""
    problem, effects = marginal.problem, marginal.effects
    theta, entries = np.split(parameters, [problem.size])
    rows, added = ByRow.at(problem, effects, theta), mode.on_rows[2]
    loadings, expected = effects.loadings(entries), rows.derivatives(added, fit.family.fisher)
    precision = marginal.precision(effects, loadings, expected) or mode.precision
    left = Elimination(marginal, loadings, expected, precision, len(added))
    to_effects = effects.to_effects(entries)
    drift = -to_effects @ (left.absorbed @ left.root)
    assert fit.random is not None
    terms = [
        replace(term, cov=root @ root.T, cov_drift=np.zeros((*root.shape, problem.size)))
        for term, root in zip(fit.random.terms, effects.term_roots(entries), strict=True)
    ]
    random = RandomEffects(terms, drift, *own_roots(precision, to_effects))
    return Uncertainty(Covariance(problem.params_root(left.root)), random)
