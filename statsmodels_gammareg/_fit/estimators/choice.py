"""Which estimators a family has: those of a likelihood, or those of a quasi-likelihood."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..._families.interface import Family
from ..._numerics.mixed.effects import Effects
from ..._numerics.problem import Problem
from ..._numerics.solvers.reml import estimate_or_nan
from ..._typing import Array
from ..record import Fit
from . import alpha_path, elastic_net, likelihood, smooths
from .mixed import likelihood as mixed
from .quasi import elastic_net as quasi_net
from .quasi import mixed as quasi_mixed
from .quasi import penalised, plain


class Estimators(NamedTuple):
    """Each has the same arguments in both sets."""

    free: Callable[..., Fit]
    constrained: Callable[..., Fit]
    smooths: Callable[..., Fit]
    mixed: Callable[..., Fit]
    net: elastic_net.Minimizer
    tracer: type[alpha_path.Tracer]
    on_some_rows: Callable[[Problem, Array, bool], Array | float]
    on_other_groups: Callable[[Problem, Effects, Array, bool], Array | float]


_LIKELIHOOD = Estimators(
    likelihood.fit_likelihood,
    likelihood.fit_constrained,
    smooths.fit_smooths,
    mixed.fit_mixed,
    elastic_net.minimize_net,
    alpha_path.Tracer,
    estimate_or_nan,
    mixed.estimate_or_nan,
)
_QUASI = Estimators(
    plain.fit_free,
    plain.fit_constrained,
    penalised.fit_smooths,
    quasi_mixed.fit_mixed,
    quasi_net.minimize_net,
    quasi_net.QuasiTracer,
    plain.estimate_or_nan,
    quasi_mixed.estimate_or_nan,
)


def estimators_of(family: Family) -> Estimators:
    return _LIKELIHOOD if family.has_likelihood else _QUASI
