"""The public diagnostics, which take the results of this package or of a gamma GLM."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from ..._design.clusters import cluster_codes
from ..._design.formula.syntax import caller_scope
from ..._design.partitioned.tasks import checksum
from ..._diagnostics import calibration
from ..._diagnostics import residuals as _residuals
from ..._diagnostics import specification_tests as _tests
from ..._diagnostics.autocorrelation import autocorrelation_table
from ..._features import Feature
from ..._fit.lazy_values import by_row, for_plots, lazy_fitted
from ..._fit.prediction.distribution import Distribution
from ..._fit.record import Fit
from ..._inference.comparison import score_test as _score_test
from ..._inference.hypothesis_test import HypothesisTest
from ..._plots import bands, report_plots, survival_plot
from ..._plots import residual_plots as _residual_plots
from ..._typing import Axes, EvalEnv, Figure, Labelled, Names, Seed, Table, repeatable
from ..results.influence import GammaInfluence
from .conversion import fit_of, gamma_fit_of


def score_test(
    results: Any,
    exog_extra: Table | None = None,
    shape_extra: Table | None = None,
    *,
    eval_env: EvalEnv = None,
) -> HypothesisTest:
    """Test for omitted columns without fitting them. By default, test for a constant shape.

    Parameters
    ----------
    results : results
        A gamma GLM, or a `GammaMeanShape` fit by maximum likelihood. With ``GammaQL``, columns of
        the mean are tested at the Pearson estimate of the dispersion.
    exog_extra, shape_extra : formula or array_like, optional
        Columns to add to the mean and to the shape: ``"~ z + g"``, or values for the fitted
        rows. If neither is given, the mean's columns are added to the shape. Columns that the
        model already spans do not count.
    eval_env : int or dict, optional
        As in :meth:`GammaMeanShape.from_formula`.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
    >>> round(diagnostics.score_test(res, shape_extra="~ income").statistic, 1)
    22.0
    """
    scope = caller_scope(eval_env, depth=1)
    # Only a likelihood has a score for the shape.
    fit = fit_of(results, as_gamma=shape_extra is not None or exog_extra is None)
    return _score_test.score_test(fit, (exog_extra, shape_extra), scope)


def residuals(results: Any, kind: str = "quantile", *, rng: Seed = None) -> Labelled:
    """The residuals of a fit, labelled by the data's index.

    Parameters
    ----------
    results : results
        A gamma GLM, whose shape is then estimated by maximum likelihood, or any fit of this
        package, which also has them as ``resid_<kind>``.
    kind : {"quantile", "pearson", "deviance", "log", "response"}
        All but "response" are scaled by the row's shape, unlike those of ``GLMResults``. In a
        hurdle model, the deviance and log residuals are those of the gamma part, and are NaN for
        zeros. A quasi-likelihood fit has no quantile or log residuals, and no deviance residuals
        for zeros. A censored row has the mean of its residual over its interval, and a truncated
        row is compared with its truncated distribution. Neither has a deviance residual.
    rng : int or Generator, optional
        The source of the quantile residuals of zeros and of censored rows, which are random; by
        default a fixed seed.

    Examples
    --------
    >>> glm = smf.glm("foodexp ~ np.log(income)", engel, family=GammaQL()).fit()
    >>> diagnostics.residuals(glm, "log").head(3).round(2).tolist()
    [-1.22, -1.4, -1.35]
    """
    fit = gamma_fit_of(results)
    if fit.spec.partitions is None:
        return fit.distribution().labelled(_residuals.residuals(fit, kind, rng))
    seed = int(repeatable(rng).integers(2**62))
    # Dask renumbers the partitions that it is asked for, so each seeds its draws by its content.
    return lazy_fitted(
        fit, lambda own: residuals(own, kind, rng=seed + checksum(own.sample.frame, index=True))
    )


def partial_residuals(results: Any, terms: Names = None) -> pd.DataFrame:
    """Each term's centred contribution to its linear predictor, plus the working residual.

    Parameters
    ----------
    results : results
        A gamma GLM, or any fit of this package.
    terms : str or list of str, optional
        By default all but the intercepts. Those of the shape begin with ``shape_``.

    Returns
    -------
    DataFrame
        One column for each term. Those of the mean are R's ``residuals(type="partial")``. The
        smooth of one level of ``by=`` is NaN in the rows of the other levels.

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel, shape_formula="~ income").fit()
    >>> list(diagnostics.partial_residuals(res))
    ['np.log(income)', 'shape_income']
    """
    return _residuals.partial_residuals(gamma_fit_of(results), terms)


def _scored(
    rule: Callable[[Distribution, Any], Labelled],
    fit: Fit,
    exog: Table,
    endog: ArrayLike,
    **options: Any,
) -> Labelled:
    return rule(fit.distribution_to_score(exog, options), endog)


def log_score(
    results: Any,
    exog: Table | None = None,
    endog: ArrayLike | None = None,
    *,
    random_effects: str = "fitted",
    **options: Any,
) -> Labelled:
    """Minus the log density of each response under its fitted distribution. Lower is better.

    Parameters
    ----------
    results : results
        A gamma GLM, whose shape is then estimated by maximum likelihood, or any fit of this
        package. A Bayesian fit is evaluated at the posterior mean.
    exog : DataFrame or array, optional
        New rows, as for ``predict``. By default the fitted ones.
    endog : array_like, optional
        Their responses. A formula model reads them from `exog`.
    random_effects : {"fitted", "zero", "new"}
        As for ``predict``. An unseen level or a new group has the mixture distribution over the
        random effects.
    **options
        `exog_shape`, offsets, exposure and variance weights, as for ``predict``, and the rows'
        `right_censored` and other limits. By default the limits come from the columns that the fit
        named, if `exog` has them, and a truncation limit that was one number applies to all rows. A
        censored row is scored by the probability of its interval.

    Returns
    -------
    Series or ndarray
        One score for each row, NaN where a value is missing. Frequencies are not applied.

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel[:150]).fit()
    >>> print(diagnostics.log_score(res, engel[150:]).mean().round(2))
    5.66
    """
    options |= {"endog": endog, "random_effects": random_effects}
    fit = gamma_fit_of(results).require(Feature.LOG_SCORE)
    return by_row(fit, exog, partial(_scored, _residuals.log_score), options)


def crps(
    results: Any,
    exog: Table | None = None,
    endog: ArrayLike | None = None,
    *,
    random_effects: str = "fitted",
    **options: Any,
) -> Labelled:
    """The continuous ranked probability score, in the units of the response. Lower is better.

    The arguments and the result are those of :func:`log_score`, but responses may be zero, and
    none may be censored or truncated.

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel[:150]).fit()
    >>> print(diagnostics.crps(res, engel[150:]).mean().round(1))
    41.5
    """
    options |= {"endog": endog, "random_effects": random_effects}
    return by_row(gamma_fit_of(results), exog, partial(_scored, _residuals.crps), options)


_LEVELS = 0.01, 0.05, 0.5, 0.95, 0.99


def coverage(
    results: Any,
    exog: Table | None = None,
    endog: ArrayLike | None = None,
    *,
    q: ArrayLike = _LEVELS,
    by: Any = None,
    bins: int | None = None,
    **options: Any,
) -> pd.DataFrame:
    """The share of responses at or below each predicted quantile, overall and in groups.

    Parameters
    ----------
    results : results
        A gamma GLM, or any fit of this package that has a distribution.
    exog, endog, **options
        The rows and their responses, as for :func:`log_score`. Held-out rows are the fair test.
    q : float or sequence of float
        The nominal probabilities. The quantiles are those of ``get_distribution``.
    by, bins
        As for :func:`actual_expected`. By default the groups are five bands of the prediction.

    Returns
    -------
    DataFrame
        The row "all", then one for each group. `weight` counts the rows, with their frequency or
        sampling weights. Each other column is named by a nominal probability, and holds the
        observed share. If a quantile is zero, a zero counts with `q` divided by the probability of
        a zero.

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
    >>> diagnostics.coverage(res, q=[0.05, 0.95], bins=2).round(2)
          weight  0.05  0.95
    band
    all    235.0  0.06  0.97
    1      118.0  0.06  0.98
    2      117.0  0.07  0.96
    """
    fit = gamma_fit_of(results)
    distribution = fit.distribution_to_score(exog, options)
    return calibration.coverage(fit, distribution, endog, q, by, bins)[0]


def plot_coverage(
    results: Any,
    exog: Table | None = None,
    endog: ArrayLike | None = None,
    *,
    q: ArrayLike = _LEVELS,
    by: Any = None,
    bins: int | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Figure:
    """The table of :func:`coverage`, whose arguments it takes, drawn in `ax` on the logit scale.

    A bar holds 95% of the shares that independent rows would give if the quantile were right.

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
    >>> diagnostics.plot_coverage(res).axes[0].get_xlabel()
    'Band of the prediction'
    """
    fit = for_plots(gamma_fit_of(results))
    found = calibration.coverage(fit, fit.distribution_to_score(exog, options), endog, q, by, bins)
    return report_plots.plot_coverage(*found, by is None, ax)


def plot_diagnostics(
    results: Any, kind: str | None = None, *, fig: Figure | None = None, rng: Seed = None
) -> Figure:
    """Residuals against the fitted mean and shape, a Q–Q plot with an envelope, and a worm plot.

    If the shape is constant, the second panel shows the size of the residuals against the fitted
    mean instead: a trend there calls for a shape model. A quasi-likelihood fit has no distribution
    for the last two panels. They then show the variance against the mean, and how much of the
    Pearson statistic the largest rows make up.

    Parameters
    ----------
    results : results
        A gamma GLM, or any fit of this package.
    kind : {"quantile", "pearson", "deviance", "log", "response"}, optional
        The residuals: by default "quantile", and "pearson" for a quasi-likelihood. The worm plot is
        always of quantile residuals.
    fig : Figure, optional
        An empty figure to draw in.
    rng : int or Generator, optional
        The source of the envelope's simulation; by default a fixed seed. The envelope is pointwise,
        at 95%, and treats the estimates as the true values, which makes it a little wide.

    Returns
    -------
    Figure

    Examples
    --------
    >>> glm = smf.glm("foodexp ~ np.log(income)", engel, family=GammaQL()).fit()
    >>> len(diagnostics.plot_diagnostics(glm).axes)
    4
    """
    return _residual_plots.plot_diagnostics(for_plots(gamma_fit_of(results)), kind, fig, rng)


def plot_influence(results: Any, *, labels: int = 5, ax: Axes | None = None) -> Figure:
    """Studentized residuals against leverage, with the area of a ring for Cook's distance.

    Parameters
    ----------
    results : results
        A gamma GLM, a `GammaMeanShape` fit or a `GammaGAM` fit.
    labels : int
        How many of the most influential rows to name by their index.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
    >>> len(diagnostics.plot_influence(res, labels=3).axes[0].texts)
    3
    """
    return GammaInfluence(gamma_fit_of(results)).plot_influence(labels=labels, ax=ax)


def plot_partial_residuals(
    results: Any, terms: Names = None, *, ax: Axes | None = None, fig: Figure | None = None
) -> Figure:
    """Partial residuals of each term, with the fitted term and their binned mean.

    Where the binned mean departs from the fitted line, the term has the wrong form.

    Parameters
    ----------
    results : results
        A gamma GLM, or any fit of this package.
    terms : str or list of str, optional
        By default all but the intercepts. Those of the shape begin with ``shape_``.
    ax, fig : Axes or Figure, optional
        Where to draw one term, or an empty figure for several.

    Returns
    -------
    Figure

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel, shape_formula="~ income").fit()
    >>> [ax.get_title() for ax in diagnostics.plot_partial_residuals(res).axes]
    ['np.log(income)', 'shape_income']
    """
    return _residual_plots.plot_partial_residuals(for_plots(gamma_fit_of(results)), terms, ax, fig)


def plot_fit(
    results: Any,
    focus: Hashable,
    *,
    levels: Sequence[float] = (0.5, 0.95),
    random_effects: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The fitted mean and prediction intervals along one covariate, drawn over the data.

    Other covariates, offsets and weights are held at their median or most common value, which the
    title gives. Each response is moved to those values too, keeping its quantile, so that the
    points can be compared with the bands. A quasi-likelihood fit has confidence bands for the mean
    instead.

    Parameters
    ----------
    results : results
        A gamma GLM, or any fit of this package.
    focus : str
        The covariate on the horizontal axis: a column of the data that a formula reads, or without
        formulas a column of a design.
    levels : sequence of float
        The coverage of each band.
    random_effects : {"zero", "new", "fitted"}, optional
        "zero", the default, shows the median group. "new" shows the mean and the bands over new
        groups. "fitted" adds a curve for each fitted group. If the `focus` is a grouping, its
        fitted levels are shown.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel, shape_formula="~ income").fit()
    >>> diagnostics.plot_fit(res, "income").axes[0].get_ylabel()
    'foodexp'
    """
    return bands.plot_fit(for_plots(gamma_fit_of(results)), focus, levels, random_effects, ax)


def plot_survival(results: Any, *, by: Any = None, ax: Axes | None = None) -> Figure:
    """The fitted survival curve beside the Kaplan–Meier estimate.

    The Kaplan–Meier estimate assumes no distribution. The fitted curve is the one that the model
    expects for the rows at risk, so the two agree if the model holds, even where the limits differ
    with the covariates. Rows may be censored on the right and truncated below, or the reverse.
    Under truncation, both curves begin where 30 rows are at risk, or half of the largest number at
    risk if that is fewer. With a hurdle, the curves are those of the positive values.

    Parameters
    ----------
    results : results
        A gamma GLM, or any fit of this package that has a distribution.
    by : str or array_like, optional
        A column, which need not be in the model, or a label for each row. Each level gets its own
        pair of curves. On Dask it must be a column that the model reads.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure

    Examples
    --------
    >>> capped = engel.assign(seen=engel.foodexp.clip(upper=800), over=engel.foodexp > 800)
    >>> fit = gammareg("seen ~ np.log(income)", capped, right_censored="over").fit()
    >>> diagnostics.plot_survival(fit).axes[0].get_xlabel()
    'seen'
    """
    return survival_plot.plot_survival(for_plots(gamma_fit_of(results)), by, ax)


def plot_actual_expected(
    results: Any,
    exog: Any = None,
    endog: Any = None,
    *,
    by: Any = None,
    bins: int | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Figure:
    """The table of :func:`actual_expected`, whose arguments it takes, drawn in `ax`.

    The error bars are two standard errors of the difference, for independent rows. They come from
    the residuals or from the model's variance, whichever is larger, and stop at zero.

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel[:150]).fit()
    >>> len(diagnostics.plot_actual_expected(res, engel[150:], bins=5).axes[0].get_xticks())
    5
    """
    fit = for_plots(fit_of(results, as_gamma=True))
    table = calibration.actual_expected(
        fit, fit.distribution_to_score(exog, options), endog, by, bins
    )
    return report_plots.plot_actual_expected(table, by is None, fit.layout.response, ax)


# --- Checks of the mean and the variance, which need no distribution and so take zeros ------------


def actual_expected(
    results: Any,
    exog: Table | None = None,
    endog: ArrayLike | None = None,
    *,
    by: Any = None,
    bins: int | None = None,
    **options: Any,
) -> pd.DataFrame:
    """The mean response beside the mean prediction, by any column or in bands of the prediction.

    Parameters
    ----------
    results : results
        A gamma GLM, or any fit of this package.
    exog, endog, **options
        The rows and their responses, as for :func:`log_score`. Held-out rows are the fair test.
    by : str, list of str or array_like, optional
        Columns, which need not be in the model, or a value for each row. A numeric variable with
        fractional values is cut into bands, and missing values get a row of their own.
    bins : int, optional
        The number of bands, by default 10. They have about equal weights. If it is given, a
        variable of whole numbers is cut into bands too.

    Returns
    -------
    DataFrame
        The `weight`, which sums variance weights times frequency weights; the means `actual` and
        `expected` under those weights; and their `ratio`. If the variance weights are also the
        exposures, they count once: the means are totals over the summed weights.

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel[:150]).fit()
    >>> diagnostics.actual_expected(res, engel[150:], bins=2).round(2)
          weight  actual  expected  ratio
    band
    1       43.0  410.96    429.42   0.96
    2       42.0  801.45    758.48   1.06
    """
    fit = fit_of(results, as_gamma=True)
    table = calibration.actual_expected(
        fit, fit.distribution_to_score(exog, options), endog, by, bins
    )
    return table.drop(columns="se")


def gini(
    results: Any,
    exog: Table | None = None,
    endog: ArrayLike | None = None,
    *,
    normalize: bool = False,
    **options: Any,
) -> float:
    """How well the predictions rank the responses: 0 for no skill, and larger is better.

    The rows are ordered by their predictions, and the Lorenz curve is their share of the responses
    against their share of the weight. The index is twice the area between that and the diagonal.
    With an exposure, rates are ranked and the exposure is part of the weight.

    Parameters
    ----------
    results, exog, endog, **options
        As for :func:`actual_expected`.
    normalize : bool
        Divide by the index of a perfect ranking, so that the best is 1.

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel[:150]).fit()
    >>> round(diagnostics.gini(res, engel[150:]), 2)
    0.22
    """
    fit = fit_of(results, as_gamma=True)
    return calibration.gini(fit, fit.distribution_to_score(exog, options), endog, normalize)


def specification_tests(results: Any, *, groups: Any = None) -> pd.DataFrame:
    """The Park test of the variance, and the link and Hosmer–Lemeshow tests of the mean.

    All are robust score tests, which allow for the estimated coefficients; the Hosmer–Lemeshow test
    is the modified one, for a continuous response. With random terms they test the marginal mean
    and variance, and treat the groups as clusters.

    Parameters
    ----------
    results : results
        A gamma GLM, or any fit of this package. The responses may have zeros.
    groups : str, list of str or array_like, optional
        One- or two-way clusters; by default those of the fit's covariance.

    Returns
    -------
    DataFrame
        A χ² `statistic` with its `df` and `pvalue`. The `estimate` of "park" is the power of the
        mean in the variance, which is tested against the fit's own: 2 for the gamma. With a hurdle,
        it is that of the positive part. `lower` and `upper` are its 95% confidence limits, at which
        the test starts to reject. The `estimate` of "link" is the coefficient of the squared linear
        predictor, which should be 0. If the Park test rejects, the printed table says what to do.

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
    >>> diagnostics.specification_tests(res).round(2)
                     estimate  statistic  df  pvalue  lower  upper
    park                 2.63       5.00   1    0.03   2.12   3.06
    link                -0.10       1.99   1    0.16    NaN    NaN
    hosmer-lemeshow       NaN      11.61  10    0.31    NaN    NaN
    <BLANKLINE>
    The Park test cannot distinguish a power other than 2 from a term that is
    missing in the shape: ...
    """
    fit = fit_of(results, as_gamma=True).require(Feature.SPECIFICATION_TESTS)
    if groups is None and fit.glm is not None and fit.errors.cov_type.lower().startswith("cluster"):
        groups = results.cov_kwds["groups"]
    clusters = None if groups is None else cluster_codes(groups, fit.sample)
    return _tests.specification_tests(fit, clusters)


def autocorrelation(
    results: Any, time: Any, *, groups: Any = None, lags: int | None = None, alpha: float = 0.05
) -> pd.DataFrame:
    """The autocorrelation of the Pearson residuals, with confidence limits.

    If the limits of the first lags exclude zero, refit with ``cov_type="AR1"``. That does not
    change the residuals of ordinary terms, whose autocorrelation should then fall off as the powers
    of ρ do. A smooth of time that was chosen for independent rows hides some of it.

    Parameters
    ----------
    results : results
        A gamma GLM, or any fit of this package. Fitted random effects are part of the mean.
    time : str or array_like
        Numbers or dates, in any order and with gaps. A lag of one is the step of the grid on which
        they lie, or else the median gap. Times must not repeat within a series.
    groups : str or array_like, optional
        Labels of separate series, such as subjects or sites. Pairs are taken within each.
    lags : int, optional
        The largest lag; by default ten times the decimal logarithm of the number of rows.
    alpha : float
        One minus the coverage of the limits, which use Bartlett's formula.

    Returns
    -------
    DataFrame
        For each lag that occurs: the `estimate`, its `lower` and `upper` limits, and the number of
        `pairs` of rows.

    Examples
    --------
    >>> nile = sm.datasets.nile.load().data
    >>> res = gammareg("volume ~ year", nile).fit()
    >>> diagnostics.autocorrelation(res, "year", lags=2).round(2).reset_index()
       lag  estimate  lower  upper  pairs
    0    1      0.37   0.17   0.57     99
    1    2      0.24   0.02   0.46     98
    """
    return autocorrelation_table(fit_of(results), time, groups, lags, alpha)[0]


def plot_autocorrelation(
    results: Any,
    time: Any,
    *,
    groups: Any = None,
    lags: int | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Figure:
    """The table of :func:`autocorrelation`, whose arguments it takes, drawn in `ax`.

    Examples
    --------
    >>> res = gammareg("volume ~ year", sm.datasets.nile.load().data).fit()
    >>> diagnostics.plot_autocorrelation(res, "year").axes[0].get_xlabel()
    'Lag, in steps of 1 unit'
    """
    table, step = autocorrelation_table(fit_of(results), time, groups, lags, alpha)
    return _residual_plots.plot_autocorrelation(table, step, ax)
