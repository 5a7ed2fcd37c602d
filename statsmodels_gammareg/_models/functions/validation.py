"""The public checks of a fitted mean and variance, which need no law and so take zeros."""

from __future__ import annotations

from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from ..._design.clusters import cluster_codes
from ..._diagnostics import calibration
from ..._diagnostics import specification_tests as _tests
from ..._features import Feature
from ..._typing import Table
from .conversion import fit_of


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
        Columns, which need not be in the model, or a value for each row. Numbers with fractions
        are cut into bands, and missing values get a row of their own.
    bins : int, optional
        The number of bands, by default 10. They have about equal weights. If it is given, whole
        numbers are cut into bands too.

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
    fit = fit_of(results)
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
    fit = fit_of(results)
    return calibration.gini(fit, fit.distribution_to_score(exog, options), endog, normalize)


def specification_tests(results: Any, *, groups: Any = None) -> pd.DataFrame:
    """Park's test of the variance; the link test and the modified Hosmer–Lemeshow test of the mean.

    All are robust score tests, which allow for the estimated coefficients. With random terms they
    test the mean and the variance over all groups, which are then clusters.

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
        mean in the variance, which is 2 for the gamma; with a hurdle, that of the positive part.
        That of "link" is the coefficient of the squared linear predictor, which should be 0. If
        Park's test rejects, a term may be missing in the shape, and the printed table says so.

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
    >>> diagnostics.specification_tests(res).round(2)
                     estimate  statistic  df  pvalue
    park                 2.63       5.00   1    0.03
    link                -0.10       1.99   1    0.16
    hosmer-lemeshow       NaN      11.61  10    0.31
    <BLANKLINE>
    Park's test cannot tell a power other than 2 from a term that is missing in
    the shape: ...
    """
    fit = fit_of(results).require(Feature.SPECIFICATION_TESTS)
    if groups is None and fit.glm is not None and fit.errors.cov_type.lower() == "cluster":
        groups = results.cov_kwds["groups"]
    clusters = None if groups is None else cluster_codes(groups, fit.sample)
    return _tests.specification_tests(fit, clusters)
