"""The covariance for a stratified sample of primary units, by linearisation (Binder 1983).

Let U be the weighted scores summed over a primary unit. Stratum h has nₕ units, which are the
fraction fₕ of those in the population. The meat of the sandwich is

    Σₕ (1 − fₕ) · nₕ/(nₕ − 1) · Σᵢ (Uₕᵢ − Ūₕ)(Uₕᵢ − Ūₕ)′.

A row outside `subset`, or with a missing value, has a score of zero, and its unit still counts. So
the design is read from all rows of the data, and not from the fitted ones.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._design.checks import where
from ..._design.clusters import coded_labels, named, row_labels
from ..._design.columns import to_vector
from ..._design.sample import Sample
from ..._messages import listing
from ..._numerics.sandwich import Sandwich, cluster_totals
from ..._typing import Array
from ..record import StandardErrors, described


class SurveyDesign(NamedTuple):
    """The primary units that have a fitted row of positive weight, and the strata of those."""

    units: Array  # the unit of each such row
    strata: Array  # the stratum of each unit
    sizes: Array  # nₕ, which also counts the units without such a row
    fractions: Array  # fₕ


def survey_standard_errors(
    sandwich: Sandwich, sample: Sample, options: Mapping[str, Any]
) -> StandardErrors:
    """The design-based standard errors, on as many degrees of freedom as units less strata."""
    options = {name: given for name, given in options.items() if given is not None}
    units, strata, sizes, fractions = read_design(options, sample)
    factors = (1 - fractions) * sizes / np.maximum(sizes - 1, 1)
    if options.keys() & {"strata", "groups"}:
        rows = sandwich.problem.rows.in_memory()
        weights = rows.counts * np.sqrt(factors)[strata[units]]
        totals = cluster_totals(sandwich.scores(rows), units, weights)
        # Σ (U − Ū)(U − Ū)′ is Σ UU′ − TT′/n for the stratum's total T, which keeps scores sparse.
        of_strata = cluster_totals(totals, strata, sizes[strata] ** -0.5)
        meat = sandwich.whitened(totals.T @ totals - of_strata.T @ of_strata)
        covariance = sandwich.of_whitened(meat)
    else:  # Each row is a unit of a single stratum, whose total score is zero.
        covariance = sandwich.around(sandwich.independent_meat() * float(factors[0]))
    # As in R's survey package, only the units and strata with a fitted row give degrees of freedom.
    df = max(len(strata) - len(sizes), 1)
    what = f"allow for a survey of {len(strata):,} "
    what += "primary units" if "groups" in options else "independent rows"
    what += f" in {len(sizes):,} strata" if len(sizes) > 1 else ""
    what += ", with a finite population correction" if "fpc" in options else ""
    counts = {"n_groups": len(strata), "n_strata": len(sizes)}
    errors = described(covariance, "survey", what, df, **counts)
    return replace(errors, clusters=units if "groups" in options else None)


def read_design(options: Mapping[str, Any], sample: Sample) -> SurveyDesign:
    """Read and check `strata`, `groups` and `fpc`."""
    count = len(sample.source_index)
    strata, labels, units = np.zeros(count, int), None, np.arange(count)
    if "strata" in options:
        strata, labels = coded_labels(_of_all_rows(options["strata"], sample, "strata"), "strata")
    if "groups" in options:
        # Units are nested in strata, so the same label in two strata names two units.
        within = coded_labels(_of_all_rows(options["groups"], sample, "groups"), "groups")[0]
        units = pd.factorize(strata * (within.max() + 1) + within)[0]
    elif "freq_weights" in sample.extras:
        raise ValueError(
            "Without groups, cov_type='survey' takes each row for one primary unit, which rules "
            "out freq_weights. If they are the weights of the survey, give them as "
            "sampling_weights. Otherwise repeat the rows."
        )
    stratum_of_unit = np.empty(units.max() + 1, int)
    stratum_of_unit[units] = strata
    sizes = np.bincount(stratum_of_unit)
    fractions = np.zeros(len(sizes))
    if "fpc" in options:
        fractions = _sampled_fractions(options["fpc"], sample, strata, labels, sizes)

    fitted = np.arange(count) if sample.positions is None else sample.positions
    row_units, used_units = pd.factorize(units[fitted[sample.counted]])
    unit_strata, used = pd.factorize(stratum_of_unit[used_units])
    alone = used[(sizes[used] == 1) & (fractions[used] < 1)]
    if len(alone):
        if labels is None:
            raise ValueError("groups has a single primary unit, but a survey needs several.")
        raise ValueError(
            f"The stratum {listing(labels[alone])} has only one primary unit, so its variance "
            "cannot be estimated. Merge it with a similar stratum. If rows were removed from the "
            "data to study a subpopulation, keep them and use subset=. If the unit was certain to "
            "be drawn, give its stratum an fpc of 1."
        )
    return SurveyDesign(row_units, unit_strata, sizes[used], fractions[used])


def _of_all_rows(given: Any, sample: Sample, name: str) -> pd.Series:
    """A design variable in every row of the data, fitted or not."""
    count = len(sample.source_index)
    if not isinstance(given, str) and np.shape(given) != (count,):
        raise ValueError(
            f"{name} has the shape {np.shape(given)}, but needs one value for each of the {count} "
            "rows of the data. Rows that the model leaves out still belong to the design. For a "
            "sample in several stages, give the first stage alone."
        )
    values = row_labels(given, replace(sample, positions=None), name)
    if values.hasnans:
        raise ValueError(
            f"{named(values, name)} is missing in {where(values.isna().to_numpy(), values.index)}. "
            "The design needs it in every row, including those that the model leaves out. Give "
            "them a value, or remove them from the data."
        )
    return values


def _sampled_fractions(
    given: object, sample: Sample, strata: Array, labels: pd.Index | None, sizes: Array
) -> Array:
    """fₕ, from the number of units in the population, or from a value of at most one."""
    if isinstance(given, Real):
        given = np.full(len(strata), given)
    column = _of_all_rows(given, sample, "fpc")
    name = named(column, "fpc")
    values, of_stratum = to_vector(column, name), np.empty(len(sizes))
    of_stratum[strata] = values
    faults = {
        "varies within": np.unique(strata[~np.isclose(values, of_stratum[strata])]),
        "is negative in": np.flatnonzero(of_stratum < 0),
        "is below the number of sampled units in": np.flatnonzero(
            (of_stratum > 1) & (of_stratum < sizes)
        ),
    }
    for fault, which in faults.items():
        if len(which):
            place = "the sample" if labels is None else f"the stratum {listing(labels[which])}"
            raise ValueError(
                f"{name} {fault} {place}. It must be the stratum's number of primary units in the "
                "population, or the fraction of them that was sampled."
            )
    return np.where(of_stratum > 1, sizes / np.maximum(of_stratum, 1), of_stratum)
