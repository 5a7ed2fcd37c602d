"""Methods of the results that the diagnostics layer implements."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def _diagnostics() -> Any:
    from .. import diagnostics

    return diagnostics


class ResidualPlots:
    """What needs only the fitted laws."""

    def partial_residuals(self, terms: Any = None) -> Any:
        """Partial residuals by term: see :func:`.diagnostics.partial_residuals`."""
        return _diagnostics().partial_residuals(self, terms)

    def plot_diagnostics(self, kind: str = "quantile", **options: Any) -> Any:
        """Four plots of the residuals: see :func:`.diagnostics.plot_diagnostics`."""
        return _diagnostics().plot_diagnostics(self, kind, **options)

    def plot_partial_residuals(self, terms: Any = None, **options: Any) -> Any:
        """A plot for each term: see :func:`.diagnostics.plot_partial_residuals`."""
        return _diagnostics().plot_partial_residuals(self, terms, **options)

    def plot_fit(self, focus: Any, **options: Any) -> Any:
        """Predictive bands along one covariate: see :func:`.diagnostics.plot_fit`."""
        return _diagnostics().plot_fit(self, focus, **options)


class Diagnostics(ResidualPlots):
    """What needs an estimate at a maximum."""

    def plot_influence(self, **options: Any) -> Any:
        """Residuals against leverage: see :func:`.diagnostics.plot_influence`."""
        return _diagnostics().plot_influence(self, **options)

    def log_score(self, exog: Any = None, endog: Any = None, **options: Any) -> Any:
        """Minus the log density of each response: see :func:`.diagnostics.log_score`."""
        return _diagnostics().log_score(self, exog, endog, **options)

    def crps(self, exog: Any = None, endog: Any = None, **options: Any) -> Any:
        """The continuous ranked probability score: see :func:`.diagnostics.crps`."""
        return _diagnostics().crps(self, exog, endog, **options)

    def score_test(self, exog_extra: Any = None, shape_extra: Any = None) -> Any:
        """Test for a constant shape, or for other columns: see :func:`.diagnostics.score_test`."""
        return _diagnostics().score_test(self, exog_extra, shape_extra, eval_env=1)

    def get_influence(self) -> Any:
        """Leverage, Cook's distance and dfbetas of each row.

        Returns
        -------
        Influence

        Examples
        --------
        >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
        >>> print(res.get_influence().hat_matrix_diag.sum().round(6))
        2.0
        """
        from .._diagnostics.influence import Influence

        return Influence(self)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[Any, Any] | None = None,
        dummy: bool = False,
        count: bool = False,
        *,
        by: str | None = None,
    ) -> Any:
        """Marginal effects on the mean, with offsets and frequency weights taken into account.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            The average over the rows, the effect at one row of such values, or each row's own.
        method : {"dydx", "eyex", "dyex", "eydx"}
            "ey" takes the logarithm of the mean, and "ex" that of the covariate.
        atexog : dict, optional
            Values at which to hold covariates, by name or column number.
        dummy, count : bool
            Take the change from 0 to 1 for columns of zeros and ones (from the reference level,
            for a factor), and half that from x − 1 to x + 1 for columns of counts.
        by : {"column", "variable"}, optional
            "column" moves one column of the design at a time, as statsmodels does. "variable"
            moves a column of the data through all its transforms and interactions, and compares
            each level of a factor with the first; it is the only choice with smooth terms.

        Returns
        -------
        Margins

        Examples
        --------
        >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
        >>> res.get_margeff(by="variable").margeff.round(3)
        array([0.566])
        """
        from .._diagnostics.margins import marginal_effects

        return marginal_effects(self, at, method, atexog, dummy, count, by)
