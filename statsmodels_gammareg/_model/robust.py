"""The covariance that `cov_type` and `cov_kwds` ask for."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.sandwich_covariance import kernel_dict
from statsmodels.tools.sm_exceptions import ValueWarning

from .._design.dataset import Sample
from .._design.new_rows import read_groups
from .._numerics import covariance
from .._numerics.climb import Solution
from .._numerics.linalg import symmetric_root
from .._numerics.problem import Problem
from .._report import check_choice, check_count, warn
from .._typing import Array
from .base import refuse_unknown

_KEYWORDS = {
    "nonrobust": (),
    "HC0": (),
    "HC1": (),
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": ("maxlags", "kernel", "weights_func", "use_correction"),
}


@dataclass
class Covariance:
    """A root of the covariance, and what a summary says of it. It holds no rows."""

    root: Array
    cov_type: str = "nonrobust"
    details: dict[str, Any] = field(default_factory=dict)
    df_inference: float | None = None


def check_request(cov_type: str, cov_kwds: Mapping[str, Any]) -> str:
    """Validate the request before fitting, and return the standard spelling of `cov_type`."""
    spelling = {name.lower(): name for name in _KEYWORDS}
    if str(cov_type).upper() in ("HC2", "HC3"):
        raise ValueError(
            f"cov_type={cov_type!r} is not available: it rests on one leverage for each row, and "
            "this model has two predictors. Use 'HC1', or results.bootstrap()."
        )
    cov_type = spelling.get(str(cov_type).lower(), cov_type)
    check_choice("cov_type", cov_type, _KEYWORDS)
    if cov_kwds and not _KEYWORDS[cov_type]:
        raise ValueError(f"cov_type={cov_type!r} takes no cov_kwds, but got {list(cov_kwds)}.")
    refuse_unknown(cov_kwds, _KEYWORDS[cov_type])
    for needed in _KEYWORDS[cov_type][:1]:
        if needed not in cov_kwds:
            raise ValueError(f"cov_type={cov_type!r} needs cov_kwds={{{needed!r}: ...}}.")
    return cov_type


def estimate_covariance(
    solution: Solution, sample: Sample, information: str, cov_type: str, options: Mapping[str, Any]
) -> Covariance:
    """The inverse information, or a sandwich with the observed information as its bread."""
    if cov_type == "nonrobust":
        root = covariance.inverse_information_root(solution, information)
        return Covariance(
            root, details={"description": f"Standard errors use the {information} information."}
        )
    problem, params = solution.problem, solution.params
    bread = covariance.inverse_information_root(solution, "observed")
    result = Covariance(bread, cov_type)
    if not np.isfinite(bread).all():
        result.details["description"] = (
            "The information is singular, so there are no standard errors."
        )
        return result
    if cov_type.startswith("HC"):
        meat = covariance.independent_meat(problem, params, bread)
        meat *= _small_sample_factor(problem) if cov_type == "HC1" else 1.0
        result.details["description"] = (
            f"Standard errors are robust to misspecification ({cov_type})."
        )
    else:
        scores = covariance.row_scores(problem, params) @ bread
        if cov_type == "cluster":
            meat = _cluster_meat(problem, scores, sample, options, result)
        else:
            meat = _serial_meat(problem, scores, options, result)
    result.root = bread @ symmetric_root(meat)
    return result


def _small_sample_factor(problem: Problem) -> float:
    if problem.nobs <= problem.size:
        raise ValueError("A small-sample correction needs more rows than coefficients. Use 'HC0'.")
    return problem.nobs / (problem.nobs - problem.size)


def _cluster_meat(
    problem: Problem, scores: Array, sample: Sample, options: Mapping[str, Any], result: Covariance
) -> Array:
    ways = [
        pd.factorize(codes[sample.counted])[0] for codes in read_groups(options["groups"], sample)
    ]
    counts = [int(codes.max()) + 1 for codes in ways]
    if min(counts) < 2:
        raise ValueError("groups has a single cluster, but a cluster covariance needs several.")
    scores = problem.weigh(scores.T).T

    def one_way(codes: Array) -> Array:
        meat, count = covariance.cluster_meat(scores, codes), codes.max() + 1
        if options.get("use_correction", True):
            meat *= count / (count - 1) * (1 - 1 / problem.nobs) * _small_sample_factor(problem)
        return meat

    meat = one_way(ways[0])
    if len(ways) == 2:
        meat = meat + one_way(ways[1]) - one_way(pd.factorize(ways[0] * counts[1] + ways[1])[0])
        if np.linalg.eigvalsh(meat)[0] < -1e-10 * np.trace(meat):
            warn(
                "The two-way cluster covariance has negative eigenvalues, which were set to zero. "
                "There may be too few clusters.",
                ValueWarning,
            )
    if options.get("df_correction", True) is not False:
        result.df_inference = min(counts) - 1
    result.details["n_groups"] = counts[0] if len(counts) == 1 else tuple(counts)
    sizes = " and ".join(map(str, counts))
    result.details["description"] = f"Standard errors allow for correlation in {sizes} clusters."
    return meat


def _serial_meat(
    problem: Problem, scores: Array, options: Mapping[str, Any], result: Covariance
) -> Array:
    if problem.freq_weights is not None:
        scores = np.repeat(scores, whole_counts(problem.freq_weights, "A HAC covariance"), axis=0)
    lags = options["maxlags"]
    if lags is None:
        lags = int(4 * (len(scores) / 100) ** (2 / 9))  # Newey and West's rule, as in statsmodels.
    check_count("maxlags", lags, 0)
    kernel: Callable[[int], Array] = options.get("weights_func", options.get("kernel", "bartlett"))
    if not callable(kernel):
        check_choice("kernel", kernel, kernel_dict)
        kernel = kernel_dict[kernel]
    meat = covariance.serial_meat(scores, lags, kernel)
    if np.linalg.eigvalsh(meat)[0] < -1e-10 * np.trace(meat):
        raise ValueError("This kernel gives a negative variance. Use kernel='bartlett'.")
    result.details["maxlags"] = lags
    result.details["description"] = f"Standard errors are robust to autocorrelation ({lags} lags)."
    return meat * (_small_sample_factor(problem) if options.get("use_correction", False) else 1.0)


def whole_counts(freq_weights: Array, purpose: str) -> Array:
    """Frequency weights as numbers of rows."""
    if (freq_weights % 1).any():
        raise ValueError(
            f"{purpose} treats freq_weights as repeated rows, so they must be whole numbers. "
            "Weights that express precision belong in var_weights."
        )
    return freq_weights.astype(np.int64)
