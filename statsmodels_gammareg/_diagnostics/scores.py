"""Proper scoring rules, to compare models on rows that they were not fitted to."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._design.checks import check_response
from .._numerics import residuals
from .._typing import Array
from .subject import as_two_part


def log_score(results: Any, exog: Any = None, endog: Any = None, **options: Any) -> Any:
    """Minus the log density of each response under its fitted law. Lower is better.

    Parameters
    ----------
    results : results
        A gamma GLM, whose shape is then estimated by maximum likelihood, a `GammaMeanShape`
        fit or a `GammaGAM` fit.
    exog : DataFrame or array, optional
        New rows, as for ``predict``. By default the fitted ones.
    endog : array_like, optional
        Their responses. A formula model reads them from `exog`.
    **options
        `exog_shape`, offsets, exposure and variance weights, as for ``predict``.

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
    laws, y = _observed(results, exog, endog, options)
    present = ~np.isnan(y)
    check_response(y[present], laws.rows.layout.response, laws.rows.index[present])
    return laws.labelled(-residuals.log_density(y, laws.mean.value, laws.a))


def crps(results: Any, exog: Any = None, endog: Any = None, **options: Any) -> Any:
    """The continuous ranked probability score, in the units of the response. Lower is better.

    The arguments and the result are those of :func:`log_score`, but responses may be zero.

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel[:150]).fit()
    >>> print(diagnostics.crps(res, engel[150:]).mean().round(1))
    41.5
    """
    laws, y = _observed(results, exog, endog, options)
    checked = ~np.isnan(y) & (y != 0)
    check_response(y[checked], laws.rows.layout.response, laws.rows.index[checked])
    with np.errstate(over="ignore"):
        return laws.labelled(residuals.crps(y, laws.mean.value, laws.a))


def _observed(results: Any, exog: Any, endog: Any, options: dict[str, Any]) -> tuple[Any, Array]:
    laws = as_two_part(results)._laws(exog, **options)
    return laws, laws.rows.response(endog)
