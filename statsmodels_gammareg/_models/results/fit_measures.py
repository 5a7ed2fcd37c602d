"""Measures of fit, under the names that code written for a GLM's results reads."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats

from ..._design.partitioned.tasks import is_dask
from ..._features import Feature
from ..._fit.summaries.fit_statistics import (
    deviance_and_pearson,
    deviance_explained,
    null_deviance,
    null_llf,
)
from ..._messages import UnavailableError, check_choice
from ..._numerics.likelihood import MEAN
from ..._typing import Array, Labelled
from ..functions.conversion import fit_of
from .base import BaseResults

_EQUIVALENTS = {
    "family": "The links are model.link and model.link_shape.",
    "null": "Fit the formula 'y ~ 1', or use llnull or null_deviance.",
    "fit_history": "Use mle_retvals.",
    "bic_deviance": "Use bic, which rests on the likelihood.",
    "get_hat_matrix_diag": "Use get_influence().hat_matrix_diag.",
    "resid_anscombe": "Use resid_quantile.",
    "resid_anscombe_scaled": "Use resid_quantile.",
    "resid_anscombe_unscaled": "Use resid_quantile.",
    "plot_added_variable": "Use plot_partial_residuals().",
    "plot_ceres_residuals": "Use plot_partial_residuals().",
}


class FitMeasures(BaseResults):
    """The measures of fit. As in a GLM, the deviances include the weights but not the shape."""

    def __getattr__(self, name: str) -> Any:
        if name in _EQUIVALENTS:
            raise AttributeError(
                f"Unlike a GLM's, these results have no {name}. {_EQUIVALENTS[name]}"
            )
        return super().__getattribute__(name)  # which raises the attribute's own error

    @property
    def mu(self) -> Array:
        """`fittedvalues` as an array; on Dask, the lazy series."""
        values = self.fittedvalues
        return values if is_dask(values) else np.asarray(values)

    @property
    def deviance(self) -> float:
        """The deviance of the fitted means, not scaled by the shape."""
        return float(deviance_and_pearson(self._fit.require(Feature.DEVIANCE))[0])

    @property
    def null_deviance(self) -> float:
        """`deviance` with one mean for all rows; offsets and weights are kept."""
        return null_deviance(self._fit.require(Feature.DEVIANCE))

    @property
    def pearson_chi2(self) -> float:
        """The Pearson statistic, not scaled by the shape.

        Divided by `df_resid`, it is about GLM's scale.
        """
        return float(deviance_and_pearson(self._fit.require(Feature.DEVIANCE))[1])

    @property
    def resid_working(self) -> Labelled:
        """The response residual on the scale of the mean's linear predictor."""
        self._fit.require(Feature.DEVIANCE)
        return self._rows(lambda d: (d.rows.response() / d.mean - 1) / d.inverse_link(MEAN).slope)

    @property
    def bic_llf(self) -> float:
        """The same as `bic`, under GLM's name."""
        return self.bic

    def info_criteria(self, crit: str) -> float:
        """`aic` or `bic` by name, or "aicc" for small samples.

        AICc adds 2k(k + 1)/(n − k − 1) to `aic`, with k = `df_modelwc` and n the sum of the
        frequency weights.

        Examples
        --------
        >>> res = gammareg("foodexp ~ np.log(income)", engel[:20]).fit()
        >>> round(res.info_criteria("aicc") - res.info_criteria("aic"), 1)
        1.5
        """
        check_choice("crit", crit.lower(), ("aic", "aicc", "bic"))
        if crit.lower() != "aicc":
            return getattr(self, crit.lower())
        count, spare = self.df_modelwc, self._fit.spec.wnobs - self.df_modelwc - 1
        if spare <= 0:
            raise ValueError(f"AICc needs more than {count + 1:g} rows. Use fewer parameters.")
        return float(self.aic + 2 * count * (count + 1) / spare)

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimate; NaN, with a warning, for a quasi-likelihood."""
        return self._of_likelihood(self._fit.llf)

    @property
    def df_modelwc(self) -> float:
        """The number of parameters that AIC and BIC count."""
        return self._fit.df

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the parameters of the mean and of the shape."""
        return self._of_likelihood(self._fit.aic)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the sum of the frequency weights as the sample size."""
        return self._of_likelihood(self._fit.bic)

    @property
    def llnull(self) -> float:
        """The maximum log-likelihood with intercepts alone; offsets and weights are kept."""
        return null_llf(fit_of(self).require(Feature.NULL_MODEL))

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against the model with intercepts alone."""
        self._fit.require(Feature.NULL_RATIO)
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The chi-squared p-value of `llr`; NaN if the model is itself the null model."""
        self._fit.require(Feature.NULL_TEST)
        if not all(part.has_constant for part in self._fit.layout.parts if part.names):
            raise UnavailableError(
                "The null model has an intercept in each part, so it is not nested in this one. "
                "Compare two nested fits with lr_test."
            )
        return float(stats.chi2.sf(self.llr, self._fit.df_model))

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """A pseudo R² against the model with intercepts alone.

        Parameters
        ----------
        kind : {"cs", "mcf"}
            "cs" is the Cox–Snell measure, as in ``GLM``. "mcf" is McFadden's, which changes with
            the units of the response.

        Examples
        --------
        >>> round(gammareg("foodexp ~ np.log(income)", engel).fit().pseudo_rsquared(), 2)
        0.89
        """
        kind = {"cox": "cs", "lr": "cs"}.get(kind.lower()[:3], kind.lower()[:3])
        check_choice("kind", kind, ("cs", "mcf"))
        self._fit.require(Feature.NULL_MODEL)
        if kind == "mcf":
            return float(1 - self.llf / self.llnull)
        return float(-np.expm1(2 * (self.llnull - self.llf) / self.model.wnobs))

    @property
    def prsquared(self) -> float:
        """The Cox–Snell pseudo R²."""
        return self.pseudo_rsquared()

    @property
    def deviance_explained(self) -> float:
        """One minus the ratio of the deviance to the null deviance, both at the fitted shapes.

        The null model has one mean for all rows, apart from the offset. Fitted random effects
        count as explained, as in mgcv. With a hurdle it is that of the positive responses.
        """
        fit = self._fit.require(Feature.DEVIANCE_EXPLAINED)
        if fit.random is not None and np.isnan(fit.derived.get("deviance_explained", 0.0)):
            del fit.derived["deviance_explained"]  # Earlier releases saved NaN for it.
        share = deviance_explained(fit)
        if np.isnan(share):
            raise UnavailableError(
                "deviance_explained is not available with zeros at var_power=2, where their "
                "deviance is infinite, or if one mean for all rows has no estimate. Use "
                "diagnostics.gini."
            )
        return share
