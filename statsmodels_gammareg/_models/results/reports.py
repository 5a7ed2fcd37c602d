"""The tables that go into a paper or a tariff, which every kind of results has."""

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
    """Part of `BaseResults`."""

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
        """Means by a factor or along a number, adjusted for the other variables, as in emmeans.

        Parameters
        ----------
        focus, by : str or list of str
            Columns of the data, or factors that a formula makes, such as "C(day.dt.quarter)". The
            means of the focus are compared within each level of `by`. A number as the focus gives
            a curve over its range.
        at : dict, optional
            One value or a list for any variable, offset or exposure. Those of the focus and `by`
            are shown in that order, and others are averaged over.
        which : str
            The quantity, as for `predict`.
        weights : {"equal", "proportional", "observed"}
            The first two hold numbers at their means, and average each linear predictor over the
            other factors: equally, or by how often their combinations occur. "observed" sets the
            focus in each fitted row of the subgroup and averages the predictions; `by` may then be
            any column.
        random_effects : {"zero", "new", "fitted"}
            The median group, the mean over new groups, or fitted groups: each row's own with
            observed weights, and else those named in `focus`, `by` or `at`.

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
        table: pd.DataFrame | None = None,
        **options: Any,
    ) -> Figure:
        """A panel for each factor, with limits and weights.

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

        It is `relativities` with a row "base", each factor against its largest level, and the
        credibility factor of each level of a random term. The factor of a linear term or a random
        slope is for one unit, from zero. The base is for an exposure of one, and for zero in the
        offsets that are not tabled.

        Parameters
        ----------
        alpha, which, reference
            As for `relativities`.
        at : dict, optional
            The points at which to table a number, such as that of a smooth term or of an
            ``offset()`` that imposes a scale. The one nearest to its mean is the reference. Points
            have no weight.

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
            warn(f"These rest on a variance that the data cannot determine: {listing(unknown)}.")
        fixed, groups, rows = parts = variance_parts(fit)
        shares = [fixed / parts.sum(), (fixed + groups) / parts.sum(), groups / (groups + rows)]
        name = f"log {fit.layout.response}, of all {fit.family.row_kinds[0]}"
        return pd.Series(shares, ["marginal", "conditional", "icc"], name=name)
