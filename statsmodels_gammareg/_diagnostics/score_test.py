"""The score test for columns that a fit leaves out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._design.dataset import SHAPE_PREFIX, Sample
from .._design.extra_columns import read_extra_columns
from .._design.syntax import caller_scope
from .._inference.fits import read_fit
from .._inference.nesting import warn_if_robust
from .._inference.result import HypothesisTest
from .._numerics.linalg import new_columns
from .._numerics.problem import Predictor
from .._typing import Array
from .subject import as_two_part


def score_test(
    results: Any, exog_extra: Any = None, shape_extra: Any = None, *, eval_env: Any = None
) -> HypothesisTest:
    """Test for omitted columns without fitting them. By default, test for a constant shape.

    Parameters
    ----------
    results : results
        A gamma GLM, or a `GammaMeanShape` fit by maximum likelihood.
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
    scope, fit = caller_scope(eval_env, depth=1), read_fit(results)
    if fit.reml:
        raise ValueError("The score test is taken at the ML estimate. Refit with reml=False.")
    warn_if_robust(fit)
    results = as_two_part(results)
    model, problem = results.model, results.model._problem
    extras = [_read(extra, model._sample, scope) for extra in (exog_extra, shape_extra)]
    if exog_extra is None and shape_extra is None:
        extras[1] = problem.mean.matrix, model._layout.mean.names
    (mean, of_mean), (shape, of_shape) = (
        _widen(problem.mean, *extras[0]),
        _widen(problem.shape, *extras[1]),
    )
    names = (*of_mean, *(SHAPE_PREFIX + name for name in of_shape))
    if not names:
        raise ValueError(
            "There is nothing to test: the model already spans these columns. Pass others as "
            "exog_extra or shape_extra."
        )
    wider, params = replace(problem, mean=mean, shape=shape), results.params
    padded = np.r_[
        params[: model.k_mean], [0] * len(of_mean), params[model.k_mean :], [0] * len(of_shape)
    ]
    wider, theta = wider.whitened(wider.theta(padded)) or (wider, wider.theta(padded))
    sums = wider.evaluate(theta, "expected")
    statistic = float(sums.score @ np.linalg.solve(sums.information, sums.score))
    constant = model._layout.shape.constant is not None and not of_mean
    null = "the shape is constant" if constant else "the added coefficients are zero"
    return HypothesisTest(
        "Score test", null, statistic, len(names), None, names, "the fit's own shape, by ML"
    )


def _read(extra: Any, sample: Sample, scope: Mapping[str, Any]) -> tuple[Array, list[str]]:
    matrix, names = (
        (sample.exog[:, :0], []) if extra is None else read_extra_columns(extra, sample, scope)
    )
    return matrix[sample.counted], names


def _widen(predictor: Predictor, matrix: Array, names: list[str]) -> tuple[Predictor, list[str]]:
    new = new_columns(predictor.matrix, matrix) if names else []
    wider = np.hstack([predictor.matrix, matrix[:, new]])
    return Predictor.conditioned(wider, predictor.link, predictor.offset), [names[j] for j in new]
