"""The estimators of a family: those of a likelihood, or those of a quasi-likelihood."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..._families.interface import Family
from ..._numerics.mixed.effects import Effects
from ..._numerics.problem import Problem
from ..._typing import Array
from ..record import Fit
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
