"""Groups whose responses are all zero, in a quasi-likelihood or Tweedie fit.

Such a level of a fixed factor has no estimate, and is refused. In a quasi-likelihood fit with a
power above 1.5, such a level of a random term gets a credibility estimate, which the summary
reports.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._features import Feature
from ..._messages import listing
from ..._numerics.algebra.operations import Matrix, dense, generic, row_keys
from ..._numerics.algebra.rank import aliased_columns, has_full_rank
from ..._numerics.likelihood import MEAN, SHAPE
from ..._numerics.mixed.effects import RandomDesign
from ..._numerics.pearson import NO_ZERO_LEVELS, ZeroLevels, has_only_zeros, needs_credibility
from ..._numerics.problem import Problem
from ..._numerics.rows import Rows
from ..._typing import Array
from ..record import Fit, saved_as
from ..specification import Specification
from .identifiability import group_designs

# A product below this fraction of the size of its terms is zero, up to rounding error.
_ROUNDING = 1e-8
# A larger fraction of all-zero levels gets a warning. In simulations, a true sd of 0.3 was
# estimated as 0.43 with 7% of such levels, and as 0.8 with a third.
_MANY_LEVELS = 0.1


def refuse_zero_cells(spec: Specification, problem: Problem, kept: Array | None = None) -> None:
    """Refuse unpenalised columns that the positive responses do not determine.

    Along such a direction only the means of zeros change, and their quasi-likelihood keeps rising
    as those fall. A Tweedie likelihood does the same as their shapes fall. If some columns are
    penalised, `kept` is a mask of the others.
    """
    family = spec.layout.family
    if not family.fits_zeros_by_the_mean or problem.rows.head.y.all():
        return
    problem = problem if kept is None else problem.with_only(kept)
    for k in [MEAN] if family.is_quasi else [MEAN, SHAPE]:
        _refuse_in_predictor(spec, problem, k)


def _refuse_in_predictor(spec: Specification, problem: Problem, k: int) -> None:
    rows = problem.rows.head
    x, positive = rows.designs[k], rows.y > 0
    if not x.shape[1] or has_full_rank(x[positive]):
        return
    dropped, shares = aliased_columns(x[positive])
    direction = np.zeros(x.shape[1])
    direction[dropped] = generic(len(dropped))
    direction[np.delete(np.arange(x.shape[1]), dropped)] = -shares @ direction[dropped]
    moved = _moves(x, direction)
    if not moved.any():
        return
    # On Dask, a positive row outside the pilot sample may still determine it.
    if problem.rows.sum(lambda b: (np.sum(_moves(b.designs[k], direction) & (b.y > 0)),))[0]:
        return
    raise ValueError(
        f"The response {spec.layout.response!r} has only zeros {_where(spec, moved, k)}, so the "
        f"{spec.layout.family.predictors[k]} there has no positive estimate. Merge those rows with "
        "others, drop them, or make the term a random effect, such as (1 | g)."
    )


def _moves(x: Matrix, direction: Array) -> Array:
    return np.abs(x @ direction) > _ROUNDING * np.abs(direction).max() * (abs(x) @ (direction != 0))


def _where(spec: Specification, moved: Array, k: int) -> str:
    """The levels of the first term that has cells of zeros among the `moved` rows."""
    sample, terms = spec.rows_in_memory, spec.layout.terms_of(k)
    rows = np.arange(len(sample.y))[sample.counted]
    x, varying = sample.designs[k].matrix[rows], []
    for name, term in terms.items():
        cells, distinct = pd.factorize(row_keys(x[:, term.columns]))
        is_empty = np.bincount(cells, (sample.y[rows] > 0) | ~moved) == 0
        # A numeric covariate has many distinct values, which are not levels.
        if is_empty.any() and len(distinct) <= len(term.columns) + 1:
            return _levels(spec, k, name, rows[np.unique(cells, return_index=True)[1][is_empty]])
        varying += [name] * (len(distinct) > 1)
    index = sample.index[rows[moved]]
    return f"in {len(index)} rows (at {listing(index, 3)}) that {listing(varying)} single out"


def _levels(spec: Specification, k: int, name: str, rows: Array) -> str:
    """The values that a term reads in some rows."""
    sample, term = spec.rows_in_memory, spec.layout.terms_of(k)[name]
    if not spec.layout.recipes:
        values = dense(sample.designs[k].matrix[:, term.columns][rows]).ravel()
        return f"where the column {name!r} is {listing(values)}"
    reads = [v for code in sorted(term.factors) for v in spec.layout.recipes[k].reads(code)]
    frame = sample.frame.iloc[rows][list(dict.fromkeys(reads))]
    levels = frame.iloc[:, 0] if frame.shape[1] == 1 else frame.itertuples(False, None)
    return f"where {', '.join(map(str, frame))} is {listing(levels)}"


def _groups(spec: Specification) -> tuple[dict[str, RandomDesign], Rows]:
    """The terms with an effect for each level, and the in-memory rows with positive weight."""
    sample = spec.rows_in_memory
    counted = np.arange(len(sample.y))[sample.counted]
    return group_designs(spec, MEAN, counted), sample.rows[counted]


def zero_levels_of(spec: Specification) -> ZeroLevels:
    """The all-zero levels of the layout's `groups` that get credibility estimates."""
    if (
        not spec.layout.groups
        or spec.rows_in_memory.y.all()
        or not needs_credibility(spec.layout.family)
    ):
        return NO_ZERO_LEVELS
    designs, rows = _groups(spec)
    found = ZeroLevels([designs[name] for name in spec.layout.groups], rows.y)
    if len(found.rows):
        spec.require(Feature.ZERO_LEVELS)
    return found


@saved_as("zero_level_counts")
def zero_level_counts(fit: Fit) -> dict[str, tuple[int, int]]:
    """For each term that has all-zero levels: their number, and the number of all its levels."""
    if not fit.family.is_quasi or not fit.layout.groups or fit.spec.rows_in_memory.y.all():
        return {}
    designs, rows = _groups(fit.spec)
    counts = {
        name: (len(np.unique(design.codes[has_only_zeros(design, rows.y)])), design.levels)
        for name, design in designs.items()
    }
    return {name: pair for name, pair in counts.items() if pair[0]}


def zero_level_notes(fit: Fit) -> Iterator[tuple[str, bool]]:
    """A note for each such term, and whether it has enough all-zero levels to bias the fit."""
    for name, (count, levels) in zero_level_counts(fit).items():
        note = f"{count:,} of the {levels:,} levels of {name} have only zeros."
        if needs_credibility(fit.family):
            note += " Their effects are Bühlmann credibility estimates."
        is_many = count > max(_MANY_LEVELS * levels, 2)
        if is_many:
            note += (
                " With so few positive values per level, the variance between levels is "
                "overestimated. Use family=Tweedie(), which gives a zero its probability; or "
                "larger groups; or a hurdle, with zero_formula= in place of family=."
            )
        yield note, is_many
