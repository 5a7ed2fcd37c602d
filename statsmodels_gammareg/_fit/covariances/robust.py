"""The covariance that `cov_type` and `cov_kwds` ask for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._design.clusters import cluster_codes
from ..._features import Feature
from ..._messages import check_choice, refuse_unknown, warn
from ..._numerics.covariance import Covariance, LowRankCovariance, inverse_information
from ..._numerics.sandwich import Sandwich, cluster_totals
from ..._numerics.solvers.solution import Solution
from ..._typing import Array
from ..record import JACKKNIVES, StandardErrors, described
from ..specification import Specification
from .autocorrelation import hac_standard_errors
from .clusters_on_dask import cluster_meats
from .survey import survey_standard_errors

MISSPECIFICATION = "are robust to misspecification ({})"
# Below this many clusters the sandwich is clearly too small. benchmarks/dependence.py measures it.
FEW_CLUSTERS = 50
_SERIAL = ("maxlags", "kernel", "weights_func", "use_correction")
_KEYWORDS = {
    "nonrobust": (),
    "HC0": (),
    "HC1": (),
    "cluster": ("groups", "use_correction", "df_correction"),
    **dict.fromkeys(JACKKNIVES, ("groups", "use_correction", "df_correction")),
    "survey": ("strata", "groups", "fpc"),
    "AR1": ("time", "groups"),
    "HAC": (*_SERIAL, "time"),
    "hac-panel": (*_SERIAL, "groups", "time", "df_correction"),
    "hac-groupsum": (*_SERIAL, "time", "df_correction"),
}
# The row of each covariance in the table of features. Every model has the others.
_FEATURES = {
    **dict.fromkeys(("HC0", "HC1"), Feature.ROBUST),
    **dict.fromkeys(("HAC", "hac-panel", "hac-groupsum"), Feature.HAC),
    **dict.fromkeys(JACKKNIVES, Feature.JACKKNIFE),
    "survey": Feature.SURVEY,
    "AR1": Feature.AR1,
}


class CovarianceRequest(NamedTuple):
    """The arguments of `fit` that choose the covariance."""

    cov_type: str = "nonrobust"
    options: Mapping[str, Any] = {}
    information: str | None = None  # by default, the family's `fisher`

    @property
    def is_serial(self) -> bool:
        return self.cov_type.lower().startswith("hac")

    @property
    def follows_the_fit(self) -> bool:
        """Whether the covariance is computed from a finished fit, which it may repeat."""
        return self.cov_type in (*JACKKNIVES, "AR1")


def read_request(
    cov_type: str, cov_kwds: Mapping[str, object] | None, information: str | None = None
) -> CovarianceRequest:
    """Validate the request before fitting, and give `cov_type` its standard spelling."""
    check_choice("information", information or "expected", ("expected", "observed"))
    cov_kwds = cov_kwds or {}
    spelling = {name.lower(): name for name in _KEYWORDS}
    spelling |= {"eim": "nonrobust", "nw-panel": "hac-panel", "nw-groupsum": "hac-groupsum"}
    if str(cov_type).upper() in ("HC2", "HC3"):
        raise ValueError(
            f"cov_type={cov_type!r} is not available: it needs one leverage for each row, and "
            "this model has two predictors. Use 'HC1', or results.bootstrap()."
        )
    cov_type = spelling.get(str(cov_type).lower(), cov_type)
    check_choice("cov_type", cov_type, _KEYWORDS)
    if cov_kwds and not _KEYWORDS[cov_type]:
        raise ValueError(f"cov_type={cov_type!r} takes no cov_kwds, but got {list(cov_kwds)}.")
    refuse_unknown(cov_kwds, _KEYWORDS[cov_type])
    for needed in _KEYWORDS[cov_type][:1] if cov_type != "survey" else ():
        if needed not in cov_kwds:
            raise ValueError(f"cov_type={cov_type!r} needs cov_kwds={{{needed!r}: ...}}.")
    return CovarianceRequest(cov_type, cov_kwds, information)


def request_for(
    spec: Specification,
    cov_type: str | None = None,
    cov_kwds: Mapping[str, object] | None = None,
    information: str | None = None,
) -> CovarianceRequest:
    """Read a request, and refuse it if the model's family, terms, weights or rows rule it out."""
    default = "survey" if spec.layout.is_sampled else "nonrobust"
    request = read_request(default if cov_type is None else cov_type, cov_kwds, information)
    if request.information == "expected":
        spec.require(Feature.EXPECTED_INFORMATION)
    if request.cov_type in _FEATURES:
        spec.require(_FEATURES[request.cov_type])
    if request.cov_type == "nonrobust" and spec.layout.is_sampled:
        raise ValueError(
            f"cov_type={cov_type!r} is not available with sampling_weights: the inverse "
            "information takes the weights for counts. Leave cov_type out, for a sandwich."
        )
    if request.is_serial and spec.layout.smooths:
        warn(
            "A HAC covariance does not change the choice of smoothness. Under autocorrelation, "
            "smooths of time then follow the noise, and their tests reject far too often. Use "
            "cov_type='AR1'.",
            SpecificationWarning,
        )
    warn_of_fractional_frequencies(spec.rows_in_memory.extras.get("freq_weights"), request)
    return request


def warn_of_fractional_frequencies(weights: Array | None, request: CovarianceRequest) -> None:
    """Warn if `freq_weights` look like the weights of a survey."""
    if request.cov_type != "nonrobust" and weights is not None and (weights % 1).any():
        warn(
            "freq_weights are not whole numbers, but a robust covariance takes them for counts of "
            "repeated rows. If they are the weights of a survey, the standard errors can be far "
            "too small: give them to gammareg() as sampling_weights.",
            SpecificationWarning,
        )


def standard_errors(
    solution: Solution,
    spec: Specification,
    request: CovarianceRequest,
    inverse: Callable[[str], Covariance] | None = None,
    held: int = 0,
) -> StandardErrors:
    """The inverse information, or a sandwich with the observed information as its bread.

    Under `held` constraints, `inverse` gives the inverse of either information.
    """
    cov_type, options = request.cov_type, request.options
    information = request.information or spec.layout.family.fisher
    inverse = inverse or partial(inverse_information, solution)
    if cov_type == "nonrobust":
        what = f"use the {information} information"
        return described(inverse(information), cov_type, what, information=information)
    # R's svyglm has the expected information as its bread, which a survey covariance can ask for.
    bread = inverse((cov_type == "survey" and request.information) or "observed")
    if not bread.is_finite:
        return described(bread, cov_type, "do not exist, since the information is singular")
    sandwich = Sandwich(solution.problem, solution.params, bread, held)
    if cov_type == "cluster":
        return clustered(sandwich, spec, options)
    if cov_type == "survey":
        return survey_standard_errors(sandwich, spec.sample, options)
    if request.is_serial:
        return hac_standard_errors(sandwich, spec.sample, cov_type, options)
    meat = sandwich.independent_meat() * (sandwich.correction() if cov_type == "HC1" else 1.0)
    return described(sandwich.around(meat), cov_type, MISSPECIFICATION.format(cov_type))


def clustered(
    sandwich: Sandwich, spec: Specification, options: Mapping[str, Any]
) -> StandardErrors:
    """The one-way or two-way cluster covariance, as the `options` say."""

    def factor(count: int) -> float:
        if count < 2:
            raise ValueError("groups has a single cluster, but a cluster covariance needs several.")
        return sandwich.correction(count) if options.get("use_correction", True) else 1.0

    if spec.partitions is not None:
        if isinstance(sandwich.bread, LowRankCovariance):
            raise ValueError("On Dask, 'cluster' takes at most 2,000 coefficients. Use 'HC1'.")
        ways, meats = [], cluster_meats(sandwich, spec.partitions, options["groups"])
    else:
        ways = cluster_codes(options["groups"], spec.sample)
        rows = sandwich.problem.rows.in_memory()
        if len(ways) == 2:
            ways.append(pd.factorize(ways[0] * (ways[1].max() + 1) + ways[1])[0])
        scores = sandwich.scores(rows)
        totals = [cluster_totals(scores, codes, rows.counts) for codes in ways]
        if len(ways) == 1:
            count = totals[0].shape[0]
            covariance = sandwich.around_totals(totals[0] * np.sqrt(factor(count)))
            return replace(_described(covariance, [count], options), clusters=ways[0])
        meats = [(own.shape[0], own.T @ own) for own in totals]
    # Cameron, Gelbach and Miller (2011): add the meats of both ways, and subtract their
    # intersection's.
    terms = [factor(count) * sandwich.whitened(own) for count, own in meats]
    meat = terms[0] if len(terms) == 1 else terms[0] + terms[1] - terms[2]
    if np.linalg.eigvalsh(meat)[0] < -1e-10 * np.trace(meat):
        warn(
            "The two-way cluster covariance has negative eigenvalues, which were set to zero. "
            "There may be too few clusters."
        )
    errors = _described(sandwich.of_whitened(meat), [count for count, _ in meats[:2]], options)
    return replace(errors, two_way=tuple(ways[:2]))


def _described(
    covariance: Covariance, counts: list[int], options: Mapping[str, object]
) -> StandardErrors:
    what = f"allow for correlation in {' and '.join(map(str, counts))} clusters"
    df = None if options.get("df_correction", True) is False else min(counts) - 1
    n_groups = counts[0] if len(counts) == 1 else tuple(counts)
    return described(covariance, "cluster", what, df, n_groups=n_groups)


def few_cluster_notes(details: Mapping[str, Any]) -> Iterator[str]:
    """What a summary says if the `details` of a cluster or survey sandwich show few clusters."""
    counts = np.ravel(details.get("n_groups", FEW_CLUSTERS))
    if counts.min() < FEW_CLUSTERS:
        which = ", on the grouping with fewer clusters" if len(counts) > 1 else ""
        if "n_strata" in details:
            which = ", with groups that give each primary unit its own label"
        yield (
            f"With only {counts.min()} clusters, these standard errors are too small and tests "
            f"reject too often. Use the jackknife, cov_type='cluster-crv3'{which}."
        )
