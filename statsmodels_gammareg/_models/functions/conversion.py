"""The conversion of the results that a user passes, ours or a GLM's, to a `Fit`."""

from __future__ import annotations

from typing import Any

from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.genmod.generalized_linear_model import GLM

from ... import _compat
from ..._fit.estimators.glm import from_glm
from ..._fit.record import Fit
from ..._inference.comparison.submodel import warn_of_scale
from ..glm.family import GammaQL


def fit_of(results: Any, *, as_gamma: bool = False) -> Fit:
    """The record behind results of this package, or its equivalent for a gamma GLM.

    With `as_gamma`, a GLM of GammaQL with the power 2 is taken as the gamma fit with the same
    means. The diagnostics do that, because they examine whether a gamma distribution would fit.
    """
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
    takes_zeros = isinstance(model.family, GammaQL)
    return from_glm(results, takes_zeros and not as_gamma, takes_zeros)


def gamma_fit_of(results: Any) -> Fit:
    """The fit for a diagnostic that needs the gamma distribution, and so allows no zeros."""
    fit = fit_of(results, as_gamma=True)
    if fit.glm is None or fit.family.is_quasi:
        return fit
    if not fit.problem.rows.head.y.all():
        raise ValueError(
            "These diagnostics rest on the gamma distribution, which gives no zeros. For a "
            "GammaQL fit with zeros, plot its resid_pearson, or refit by gammareg(): with "
            "family=GammaQL() or family=Tweedie(), or as a hurdle with zero_formula=."
        )
    if fit.glm.scale_method is not None:
        warn_of_scale()
    return fit
