"""Which variance components are identified by the data."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._design.new_rows import NewRows
from ..._messages import listing, silenced, warn
from ..._numerics.algebra.operations import Matrix
from ..._numerics.likelihood import MEAN, SHAPE
from ..._numerics.mixed.covariance_span import deficiency
from ..._numerics.mixed.effects import RandomDesign
from ..._typing import Array
from ..record import Fit
from ..specification import Specification


class Undetermined(NamedTuple):
    """By term: a mask of the unidentified entries of Σ, and the number of parameters lost."""

    entries: dict[str, Array]
    lost: dict[str, int]


def informative_rows(spec: Specification, k: int) -> Array:
    """The rows with information on a predictor. A repeated row appears twice, which suffices."""
    sample = spec.rows_in_memory
    rows = np.arange(len(sample.y))[sample.informative(k)]
    return np.r_[rows, rows[sample.counts[rows] >= 2]]


def group_designs(spec: Specification, k: int, rows: Array) -> dict[str, RandomDesign]:
    """The terms of a predictor that have effects by level, on some fitted rows."""
    with silenced():
        groups = NewRows(spec.layout, spec.rows_in_memory).groups(k)
    return {name: term.rows(rows) for name, term in groups.items()}


def undetermined_variances(spec: Specification, sp: Array) -> Undetermined:
    """Find the unidentified variances, and refuse those confounded with the residual variance.

    A smooth whose `sp` is given has no variance to determine.
    """
    layout, found = spec.layout, Undetermined({}, {})
    given = {name for name, value in zip(layout.penalties, sp, strict=True) if not np.isnan(value)}
    for k in sorted({term.part for name, term in layout.groups.items() if name not in given}):
        rows = informative_rows(spec, k)
        terms = {n: t for n, t in group_designs(spec, k, rows).items() if n not in given}
        fixed = unpenalised_design(spec, k, rows)
        test = deficiency(list(terms.values()), fixed, _noise(spec, k, rows))
        flags = [mask.any() for mask in test.with_noise]
        confounded = dict(itertools.compress(terms.items(), flags))
        if confounded:
            raise ValueError(_too_few_rows(confounded))
        for name, mask, lost in zip(terms, test.among_terms, test.lost, strict=True):
            if mask.any():
                found.entries[name], found.lost[name] = mask, lost
    return found


def unpenalised_design(spec: Specification, k: int, rows: Array) -> Matrix:
    """The columns of a predictor that no penalty reaches, on some fitted rows."""
    matrix, penalised = spec.rows_in_memory.designs[k].matrix, spec.layout.parts[k].penalised
    matrix = matrix[:, np.flatnonzero(~penalised)] if penalised.any() else matrix
    return matrix if np.array_equal(rows, np.arange(len(matrix))) else matrix[rows]


def _noise(spec: Specification, k: int, rows: Array) -> Matrix:
    """The columns along which the residual variance on the scale of predictor `k` is estimated."""
    if k == MEAN:
        return unpenalised_design(spec, SHAPE, rows)
    # A binary response does not identify its latent scale. The variance about a log shape is known.
    return np.ones((len(rows), 1 if k in spec.layout.family.odds else 0))


def _too_few_rows(terms: dict[str, RandomDesign]) -> str:
    names = listing(terms)
    if all(np.bincount(term.codes).max() == 1 for term in terms.values()):
        return (
            f"Every level of {names} has one row, so its variance cannot be separated from the "
            "residual variance of the response. Drop the term."
        )
    return (
        f"The levels of {names} have as many effects as rows, so their variances cannot be "
        "separated from the residual variance of the response. Use fewer effects, such as (1 | "
        "g) for (t | g)."
    )


def undetermined_note(entries: dict[str, Array]) -> str:
    """What to say of variances that have no estimate."""
    return (
        f"The data cannot determine some variances or correlations of {listing(entries)}: other "
        "values fit just as well. That happens where an effect does not vary within the levels, "
        "where two groupings make the same groups, or where fixed terms span the effects. "
        "variance_components() has NaN for them. Drop the effect or the grouping."
    )


def with_undetermined(fit: Fit, undetermined: Undetermined) -> Fit:
    """The fit, with a record and a warning of the variances that have no estimate."""
    if undetermined.entries:
        warn(undetermined_note(undetermined.entries))
    return replace(fit, undetermined=undetermined.entries)
