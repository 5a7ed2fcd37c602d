"""The choice of estimators for a family, and the covariances that call an estimator again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..._families.interface import Family
from ..._messages import Tick
from ..._numerics.mixed.effects import Effects
from ..._numerics.problem import Problem
from ..._typing import Array
from ..covariances.ar1 import fit_with_ar1_errors
from ..covariances.jackknife import jackknife_standard_errors, read_clusters
from ..covariances.robust import CovarianceRequest
from ..record import Fit
from ..specification import Specification
from . import likelihood, mixed, quasi, regularized, smooths


class Estimators(NamedTuple):
    """One estimator for each kind of fit. It has the same arguments for every family."""

    free: Callable[..., Fit]
    constrained: Callable[..., Fit]
    smooths: Callable[..., Fit]
    mixed: Callable[..., Fit]
    net: regularized.Minimizer
    tracer: type[regularized.Tracer]
    on_some_rows: Callable[[Problem, Array, bool], Array | float]
    on_other_groups: Callable[[Problem, Effects, Array, bool], Array | float]


_LIKELIHOOD = Estimators(
    likelihood.fit_likelihood,
    likelihood.fit_constrained,
    smooths.fit_smooths,
    mixed.fit_mixed,
    regularized.minimize_net,
    regularized.Tracer,
    likelihood.estimate_or_nan,
    mixed.estimate_or_nan,
)
_QUASI = Estimators(
    quasi.fit_free,
    quasi.fit_constrained,
    quasi.fit_smooths,
    quasi.fit_mixed,
    quasi.minimize_net,
    quasi.QuasiTracer,
    quasi.estimate_or_nan,
    quasi.mixed_estimate_or_nan,
)


def estimators_of(family: Family) -> Estimators:
    return _QUASI if family.is_quasi else _LIKELIHOOD


def fit_with_covariance(
    estimate: Callable[[CovarianceRequest, Array], Fit],
    spec: Specification,
    request: CovarianceRequest,
    sp: Array,
    tick: Tick,
) -> Fit:
    """The fit with the requested covariance. `estimate` takes a request and the values of `sp`.

    The estimators make the sandwiches themselves. The jackknife refits to other rows, and AR(1)
    errors refit at another smoothness.
    """
    if not request.follows_the_fit:
        return estimate(request, sp)
    model_based = partial(estimate, CovarianceRequest(information=request.information))
    if request.cov_type == "AR1":
        return fit_with_ar1_errors(model_based, spec, request, sp)
    clusters, fit = read_clusters(spec, request), model_based(sp)
    refit = estimators_of(fit.family).on_some_rows
    return replace(fit, errors=jackknife_standard_errors(fit, request, clusters, refit, tick))
