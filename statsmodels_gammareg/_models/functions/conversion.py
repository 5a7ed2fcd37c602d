"""From whatever results a user passes to the `Fit` that they stand for."""

from __future__ import annotations

from typing import Any

from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.genmod.generalized_linear_model import GLM

from ... import _compat
from ..._fit.estimators.glm import from_glm
from ..._fit.record import Fit
from ..._inference.comparison.submodel import warn_of_scale
from ..glm.family import GammaQL


def fit_of(results: Any) -> Fit:
    """The record behind results of this package, or the equivalent of a gamma GLM's."""
    results = _compat.unwrap(results)
    fit = getattr(results, "_fit", results)
    if isinstance(fit, Fit):
        fit.spec.check_arrays()
        return fit
    model = getattr(results, "model", None)
    regularized = getattr(results, "regularized", False) or "Regularized" in type(results).__name__
    if regularized or hasattr(model, "penal"):
        raise ValueError(
            "This fit is penalised, so likelihood-ratio and deviance statistics do not have their "
            "usual distributions. Refit without the penalty."
        )
    if not isinstance(model, GLM) or isinstance(model, GEE):
        raise TypeError(
            "Expected the results of fitting a gamma GLM or GammaMeanShape by maximum "
            f"likelihood, not {type(results).__name__}."
        )
    return from_glm(results, quasi=isinstance(model.family, GammaQL))


def gamma_fit_of(results: Any) -> Fit:
    """The same, for what needs the gamma distribution itself."""
    fit = fit_of(results)
    if fit.glm is not None and not fit.problem.rows.head.y.all():
        raise ValueError(
            "These diagnostics rest on the gamma distribution, which gives no zeros. For a "
            "GammaQL fit with zeros, plot its resid_pearson, or refit by gammareg(): with "
            "family=GammaQL(), or as a hurdle with zero_formula=."
        )
    if fit.glm is not None and fit.glm.scale_method is not None:
        warn_of_scale()
    return fit
