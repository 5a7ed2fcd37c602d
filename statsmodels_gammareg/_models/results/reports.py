"""The methods of all results that give tables for a paper or a tariff."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from ..._fit.prediction.outputs import without_alias
from ..._fit.record import Fit
from ..._fit.summaries.fit_statistics import variance_parts
from ..._inference.marginal_effects import EffectRequest
from ..._inference.marginal_means import MeansRequest
from ..._inference.rating_tables import rating_table, relativities
from ..._messages import as_names, listing, warn
from ..._numerics.likelihood import MEAN
from ..._plots.report_plots import plot_relativities
from ..._typing import Axes, Figure, Names, Table
from ..functions.conversion import fit_of
from .marginal_means import MarginalMeans
from .margins import Margins, marginal_effects


class Reports:
    """Marginal means, marginal effects and rating tables, as methods of `BaseResults`."""

    _fit: Fit

    def marginal_means(
        self,
        focus: str | Sequence[str],
        by: Names = None,
        at: Mapping[Hashable, Any] | None = None,
        which: str = "mean",
        weights: str = "equal",
        random_effects: str = "zero",
    ) -> MarginalMeans:
        """Estimated marginal means, adjusted for the other variables, as in emmeans.

        Parameters
        ----------
        focus, by : str or list of str
            Columns of the data, or factors that a formula makes, such as "C(day.dt.quarter)".
            `focus` is the focal variable, whose means are compared within each level of `by`. A
            numeric focal variable gives a curve over its range.
        at : dict, optional
            One value or a list for any variable, offset or exposure. The values of `focus` and `by`
            are shown in that order, and those of other variables are averaged over.
        which : str
            The quantity, as for `predict`.
        weights : {"equal", "proportional", "observed"}
            "equal" and "proportional" hold numeric covariates at their means, and average each
            linear predictor over the other factors: equally, or by how often their combinations
            occur. "observed" sets the focal variable in each fitted row of the subgroup and
            averages the predictions; `by` may then be any column.
        random_effects : {"zero", "new", "fitted"}
            "zero" is the median group, and "new" is the mean over new groups. "fitted" uses each
            row's own group with observed weights, and otherwise the groups named in `focus`, `by`
            or `at`.

        Returns
        -------
        MarginalMeans
            It has ``summary_frame``, ``contrasts`` and ``plot``. A mean that needs an empty cell is
            NaN, with a warning.

        Examples
        --------
        >>> res = gammareg("invest ~ np.log(value) + firm", sm.datasets.grunfeld.load().data).fit()
        >>> means = res.marginal_means("firm", at={"firm": ["IBM", "Chrysler"], "value": 500})
        >>> means.summary_frame().estimate.round(1).tolist()
        [62.6, 62.5]
        """
        if which == "mean-marginal":
            which, random_effects = "mean", "new"
        named: list[list[Hashable]] = [[*as_names(names)] for names in (focus, by)]
        request = MeansRequest(named[0], named[1], dict(at or {}), which, weights, random_effects)
        return MarginalMeans(fit_of(self), request)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[Hashable, Any] | None = None,
        dummy: bool = False,
        count: bool = False,
        *,
        by: str | None = None,
        data: Table | None = None,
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
            `dummy` takes the change from 0 to 1 for columns of zeros and ones, which for a factor
            is the change from its reference level. `count` takes half the change from x − 1 to x +
            1 for columns of counts.
        by : {"column", "variable"}, optional
            "column" moves one column of the design at a time, as statsmodels does. "variable"
            moves a column of the data through all its transforms and interactions, and compares
            each level of a factor with the first; it is the only choice with smooth terms.
        data : DataFrame or array, optional
            The rows to average over, as for `predict`; by default the fitted ones.
        which : {"mean", "shape", "dispersion", "var", "prob-zero", "mean-nonzero"}
            The quantity that the effects are on. By column, it must be "mean" or "shape".
        random_effects : {"fitted", "zero", "new"}
            The effects in each row's own group, in the median group, or on the mean over groups.
        **extras
            `exclude`, and other designs, offsets and weights of `data`, as for `predict`.

        Returns
        -------
        Margins
            After a Bayesian fit, they summarise 500 draws. After an elastic net, they have no
            standard errors.

        Examples
        --------
        >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
        >>> res.get_margeff(by="variable").margeff.round(3)
        array([0.566])
        """
        which, random_effects = without_alias(which, random_effects)
        exclude = self._fit.layout.excluded(extras.pop("exclude", None))
        moves = at, method, atexog or {}, dummy, count
        request = EffectRequest(*moves, which, exclude, random_effects)
        return marginal_effects(fit_of(self), request, by, data, extras)

    def relativities(
        self,
        alpha: float = 0.05,
        *,
        which: str = "mean",
        reference: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The factor by which each level multiplies the prediction, under the log link.

        Factors that interact or are nested get a row for each combination. A linear term gets the
        row "+1", for one unit more. Curves and random-effects terms get no row. An offset that
        reads the same variable is included. After an elastic net, the confidence limits are NaN.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the confidence intervals.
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
        table: pd.DataFrame | None = None,
        **options: Any,
    ) -> Figure:
        """A panel for each factor, with confidence intervals and weights.

        It draws a `table` from `rating_table`, or else `relativities` with these `options`.

        Examples
        --------
        >>> res = gammareg("foodexp ~ pd.qcut(income, 3, labels=list('abc'))", engel).fit()
        >>> res.plot_relativities().axes[0].get_xlabel()
        'income'
        """
        if table is not None and options:
            raise TypeError(f"A table is drawn as it is. Pass {listing(options)} where it is made.")
        table = self.relativities(**options) if table is None else table
        return plot_relativities(table, variables, ax, fig)

    def rating_table(
        self,
        alpha: float = 0.05,
        *,
        which: str = "mean",
        reference: Mapping[str, Any] | None = None,
        at: Mapping[Hashable, Any] | None = None,
    ) -> pd.DataFrame:
        """The whole tariff: a base rate and factors, which multiply to a row's prediction.

        It is `relativities` with a row "base", with each factor relative to its largest level, and
        with the credibility factor of each level of a random term. The factor of a linear term or a
        random slope is for one unit, from zero. The base is for an exposure of one, and for zero in
        the offsets that are not in the table.

        Parameters
        ----------
        alpha, which, reference
            As for `relativities`.
        at : dict, optional
            The points at which to tabulate a numeric covariate, such as that of a smooth term or of
            an ``offset()`` that imposes a scale. The point nearest to the covariate's mean is the
            reference. Points have no weight.

        Examples
        --------
        >>> res = gammareg("foodexp ~ s(income)", engel).fit()
        >>> res.rating_table(at={"income": [500, 1000, 2000]}).relativity.round(2).tolist()
        [655.48, 0.53, 1.0, 1.76]
        """
        return rating_table(fit_of(self), which, alpha, reference or {}, at or {})

    def variance_explained(self) -> pd.Series:
        """Shares of the variance of log y, by Nakagawa, Johnson and Schielzeth (2017).

        It needs the log link. Offsets are left out, and with a hurdle so are the zeros.

        Returns
        -------
        Series
            The "marginal" R² of the fixed and smooth terms, the "conditional" R² with the groups
            too, and the "icc": the groups' share of what the fixed terms leave.

        Examples
        --------
        >>> firms = sm.datasets.grunfeld.load().data
        >>> res = gammareg("invest ~ np.log(value) + (1 | firm)", firms).fit()
        >>> res.variance_explained().round(2).to_dict()
        {'marginal': 0.77, 'conditional': 0.94, 'icc': 0.73}
        """
        fit = fit_of(self)
        unknown = [name for name in fit.undetermined if fit.layout.groups[name].part == MEAN]
        if unknown:
            warn(
                "These shares rest on a variance that the data cannot determine: "
                f"{listing(unknown)}."
            )
        fixed, groups, rows = parts = variance_parts(fit)
        shares = [fixed / parts.sum(), (fixed + groups) / parts.sum(), groups / (groups + rows)]
        name = f"log {fit.layout.response}, of all {fit.family.row_kinds[0]}"
        return pd.Series(shares, ["marginal", "conditional", "icc"], name=name)
