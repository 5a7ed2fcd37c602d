"""Residuals of any gamma fit, whole or by term."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._numerics.residuals import RESIDUALS
from .._report import check_choice
from .._typing import Array
from .subject import as_two_part, frequencies


def residuals(results: Any, kind: str = "quantile") -> Any:
    """The residuals of a fit, labelled by the data's index.

    Parameters
    ----------
    results : results
        A gamma GLM, whose shape is then estimated by maximum likelihood, or any fit of this
        package, which also has them as ``resid_<kind>``.
    kind : {"quantile", "pearson", "deviance", "log", "response"}
        All but "response" are scaled by the row's shape, unlike those of ``GLMResults``.

    Examples
    --------
    >>> glm = smf.glm("foodexp ~ np.log(income)", engel, family=GammaQL()).fit()
    >>> diagnostics.residuals(glm, "log").head(3).round(2).tolist()
    [-1.22, -1.4, -1.35]
    """
    check_choice("kind", kind, RESIDUALS)
    results = as_two_part(results)
    return results._fitted.labelled(results._residuals(kind))


def partial_residuals(results: Any, terms: Any = None) -> pd.DataFrame:
    """Each term's centred share of its linear predictor, plus that predictor's working residual.

    Parameters
    ----------
    results : results
        A gamma GLM, or any fit of this package.
    terms : str or list of str, optional
        By default all but the intercepts. Those of the shape begin with ``shape_``.

    Returns
    -------
    DataFrame
        One column for each term. Those of the mean are R's ``residuals(type="partial")``.

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel, shape_formula="~ income").fit()
    >>> list(diagnostics.partial_residuals(res))
    ['np.log(income)', 'shape_income']
    """
    results = as_two_part(results)
    working = working_residuals(results)
    columns = {}
    for name in chosen_terms(results, terms):
        part, share = contribution(results, name)
        columns[name] = share + working[part]
    return pd.DataFrame(columns, index=results.model._sample.index)


def chosen_terms(results: Any, terms: Any) -> list[str]:
    """The names asked for, or those of all terms that vary."""
    layout = results.model._layout
    known = [
        name
        for name in layout.terms | layout.smooths
        if np.ptp(columns_of(results, name)[1], axis=0).any()
    ]
    names = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
    for name in names:
        check_choice("term", name, known)
    return names


def columns_of(results: Any, term: str) -> tuple[int, Array, Array]:
    """Which part a term is in (0 for the mean), its columns and its coefficients."""
    model = results.model
    at = (model._layout.terms | model._layout.smooths)[term]
    part = int(at.start >= model.k_mean)
    design, first = (model._sample.exog, model._sample.exog_shape)[part], part * model.k_mean
    return part, design[:, at.start - first : at.stop - first], results._point[at]


def contribution(results: Any, term: str) -> tuple[int, Array]:
    """Which part a term is in, and its centred share of that part's linear predictor."""
    part, columns, coefficients = columns_of(results, term)
    share = columns @ coefficients
    return part, share - np.average(share, weights=frequencies(results))


def working_residuals(results: Any) -> tuple[Array, Array]:
    """Each row's score over its information, for the mean and for the shape."""
    rows = results.model._terms(results._point)
    scores, weights = rows.scores(), rows.expected()
    return scores[0] / weights.mean, scores[1] / weights.shape
