"""What code written for GLM results reads."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._design.partitioned.tasks import is_dask
from .._fit.derived import mean_misfit, null_deviance
from .._fit.record import Fit
from .._messages import check_choice
from .._numerics.likelihood import MEAN
from .._typing import Array, Labelled
from .report_results import ReportResults

_EQUIVALENTS = {
    "family": "The law is gamma, and the links are model.link and model.link_shape.",
    "null": "Fit the formula 'y ~ 1', or use llnull or null_deviance.",
    "fit_history": "Use mle_retvals.",
    "bic_deviance": "Use bic, which rests on the likelihood.",
    "get_hat_matrix_diag": "Use get_influence().hat_matrix_diag.",
    **dict.fromkeys(
        ("resid_anscombe", "resid_anscombe_scaled", "resid_anscombe_unscaled"),
        "Use resid_quantile.",
    ),
    **dict.fromkeys(
        ("plot_added_variable", "plot_ceres_residuals"), "Use plot_partial_residuals()."
    ),
}


class GLMAttributes(ReportResults):
    """The measures of the mean's fit. As in a GLM, weights enter them and the shape does not."""

    def __getattr__(self, name: str) -> Any:
        if name in _EQUIVALENTS:
            raise AttributeError(
                f"These results have no {name}, as a GLM's do. {_EQUIVALENTS[name]}"
            )
        return super().__getattribute__(name)  # which raises the attribute's own error

    def _without_zeros(self, name: str) -> Fit:
        if self._fit.layout.has_hurdle:
            raise ValueError(f"{name} is not defined with a hurdle. Use llf or resid_pearson.")
        return self._fit

    @property
    def mu(self) -> Array:
        """`fittedvalues` as an array; on Dask, the lazy series."""
        values = self.fittedvalues
        return values if is_dask(values) else np.asarray(values)

    @property
    def deviance(self) -> float:
        """The gamma deviance of the fitted means, not scaled by the shape."""
        return float(mean_misfit(self._without_zeros("deviance"))[0])

    @property
    def null_deviance(self) -> float:
        """`deviance` with one mean for all rows; offsets and weights are kept."""
        return null_deviance(self._without_zeros("null_deviance"))

    @property
    def pearson_chi2(self) -> float:
        """Pearson's statistic, not scaled by the shape. Over `df_resid`, about GLM's scale."""
        return float(mean_misfit(self._without_zeros("pearson_chi2"))[1])

    @property
    def resid_working(self) -> Labelled:
        """The response residual on the scale of the mean's linear predictor."""
        self._without_zeros("resid_working")
        return self._rows(
            lambda laws: (laws.rows.response() / laws.mean - 1) / laws.response(MEAN).slope
        )

    @property
    def bic_llf(self) -> float:
        """`bic`."""
        return self._fit.bic

    def info_criteria(self, crit: str) -> float:
        """`aic` or `bic`, by name.

        Examples
        --------
        >>> round(gammareg("foodexp ~ np.log(income)", engel).fit().info_criteria("aic"))
        2718
        """
        check_choice("crit", crit.lower(), ("aic", "bic"))
        return getattr(self._fit, crit.lower())
