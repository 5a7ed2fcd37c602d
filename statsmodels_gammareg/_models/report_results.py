"""What goes in a report: effects, relativities, payments under a cover, and their plots."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._fit.partitioned import by_row
from .._fit.record import Fit
from .._fit.requests import expected_payment, without_alias
from .._inference.column_effects import EffectRequest
from .._inference.relativities import relativities
from .._plots import tariff
from .._typing import Labelled, Names
from . import diagnostic_functions
from .base_results import BaseResults
from .margins import Margins, marginal_effects
from .reading import fit_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _expected_payment(fit: Fit, exog: Any, deductible: Any, limit: Any, **options: Any) -> Labelled:
    return expected_payment(fit, fit.distribution(exog, **options), deductible, limit)


class ReportResults(BaseResults):
    """Adds the tables and plots that analysts report."""

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[Any, Any] | None = None,
        dummy: bool = False,
        count: bool = False,
        *,
        by: str | None = None,
        data: Any = None,
        which: str = "mean",
        random_effects: str = "fitted",
        **extras: Any,
    ) -> Margins:
        """Marginal effects, with offsets and frequency weights taken into account.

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
        data : DataFrame or array, optional
            The rows to average over, as for `predict`; by default the fitted ones.
        which : {"mean", "shape", "dispersion", "var", "prob-zero", "mean-nonzero"}
            What the effects are on. By column, one of the first two.
        random_effects : {"fitted", "zero", "new"}
            The effects in each row's own group, in the median group, or on the mean over groups.
        **extras
            `exclude`, and other designs, offsets and weights of `data`, as for `predict`.

        Returns
        -------
        Margins
            Of a posterior, they summarise 500 draws. An elastic net's have no standard errors.

        Examples
        --------
        >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
        >>> res.get_margeff(by="variable").margeff.round(3)
        array([0.566])
        """
        which, random_effects = without_alias(which, random_effects)
        exclude = self._fit.layout.excluded(extras.pop("exclude", None))
        request = EffectRequest(
            at, method, atexog or {}, dummy, count, which, exclude, random_effects
        )
        return marginal_effects(fit_of(self), request, by, data, extras)

    def relativities(
        self,
        alpha: float = 0.05,
        *,
        which: str = "mean",
        reference: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The factor by which each level multiplies the prediction, under the log link.

        Factors that interact or are nested get a row for each combination. A linear term gets
        the row "+1", for one unit more. Curves and bars get none. An offset that reads the
        same variable counts. An elastic net's limits are NaN.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the limits.
        which : {"mean", "shape", "mean-nonzero"}
            The prediction. A hurdle's overall mean has no relativities.
        reference : dict, optional
            The level of a variable that gets the relativity 1; by default the formula's.

        Returns
        -------
        DataFrame
            By variable and level: `relativity`, `lower`, `upper`, and the `weight` of the level,
            which is the sum of its rows' variance weights times frequency weights.

        Examples
        --------
        >>> data = engel.assign(band=pd.qcut(engel.income, 2, labels=["low", "high"]))
        >>> gammareg("foodexp ~ band", data).fit().relativities().loc["band"].round(2)
               relativity  lower  upper  weight
        level
        low          1.00   1.00   1.00   118.0
        high         1.83   1.71   1.96   117.0
        """
        return relativities(fit_of(self), which, alpha, reference or {})

    def plot_relativities(
        self,
        variables: Names = None,
        *,
        ax: Axes | None = None,
        fig: Figure | None = None,
        **options: Any,
    ) -> Figure:
        """A panel for each factor, with limits and weights. `options` go to `relativities`.

        Examples
        --------
        >>> res = gammareg("foodexp ~ pd.qcut(income, 3, labels=list('abc'))", engel).fit()
        >>> res.plot_relativities().axes[0].get_xlabel()
        'income'
        """
        return tariff.plot_relativities(self.relativities(**options), variables, ax, fig)

    def expected_payment(
        self,
        exog: Any = None,
        deductible: Any = 0.0,
        limit: Any = np.inf,
        *,
        random_effects: str = "fitted",
        **options: Any,
    ) -> Labelled:
        """The expected part of the response between two amounts.

        That is ``E[min(y, limit) − min(y, deductible)]``, with zeros counted in a hurdle model.

        Parameters
        ----------
        exog, random_effects, **options
            The rows, as for `predict`. Where rows are averages of claims, pass ``var_weights=1``
            for the payment on one claim. A new group's is the mean over the groups' effects.
        deductible, limit : float, array_like or str
            The amounts, or the columns that hold them. Both are on the scale of the loss, so
            the largest payment is their difference.

        Examples
        --------
        >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
        >>> res.expected_payment({"income": [1000]}, deductible=600, limit=700).round().tolist()
        [46.0]
        """
        options |= {"deductible": deductible, "limit": limit, "random_effects": random_effects}
        return by_row(self._fit, exog, _expected_payment, options)

    def plot_actual_expected(self, exog: Any = None, endog: Any = None, **options: Any) -> Figure:
        """By bands of the prediction: see :func:`.diagnostics.plot_actual_expected`."""
        return diagnostic_functions.plot_actual_expected(self._fit, exog, endog, **options)
