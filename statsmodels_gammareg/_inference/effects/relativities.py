"""A log-linear fit as a tariff: the factor by which each level multiplies the prediction."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import total_ordering
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._features import Feature
from ..._fit.outlasting.tariff_cells import Cells, tariff
from ..._fit.prediction.from_draws import rests_on_few_draws, warn_of_few_draws
from ..._fit.record import Fit, wald_limits
from ..._messages import check_alpha, check_choice, warn
from ..._numerics.algebra.operations import Matrix, dense
from ..._numerics.link_functions import LogLink
from ..._tables import with_notes
from ..._typing import Array
from ..intervals.variance_components import smooths_without_variance


class Rated(NamedTuple):
    """The levels of a variable, each with its relativity, limits and weight."""

    labels: list[Hashable]
    values: Array


class Block(NamedTuple):
    """The rows of one variable in a tariff. `base` is the position of their reference, if any."""

    labels: list[Hashable]
    design: Matrix
    offset: Array
    weights: Array
    base: int | None


def relativities(
    fit: Fit, which: str, alpha: float, reference: Mapping[str, object]
) -> pd.DataFrame:
    """A row for each level of each factor, or of each combination of those that interact."""
    check_alpha(alpha)
    k = multiplied_predictor(fit, which)
    found, rated = tariff(fit, k), {}
    if not found["cells"]:
        none = f"The {which} has no factors or linear terms, and so no relativities."
        raise ValueError(" ".join(found["doubts"]) or none)
    for name in reference:
        check_choice("In reference, the variable", name, found["cells"])
    for doubt in found["doubts"]:
        warn(doubt)
    for name, cells in found["cells"].items():
        labels, design = cell_labels(fit, k, cells), cells["design"]
        # The level that the coding takes as its base, or else the first.
        coded = int(np.argmax(abs(design) @ np.ones(design.shape[1]) == 0))
        base = position(labels, reference.get(name), coded) if cells["factors"] else None
        block = Block(labels, design, cells["offset"], cells["weights"], base)
        rated[name] = against_base(fit, k, block, alpha)
    return as_table(rated)


def position(labels: list[Hashable], reference: object, default: int) -> int:
    """That of the reference level, if one was chosen."""
    if reference is None:
        return default
    check_choice("The reference level", reference, labels)
    return labels.index(reference)


def as_table(rated: Mapping[str, Rated], notes: Sequence[str] = ()) -> pd.DataFrame:
    values = np.vstack([own.values for own in rated.values()])
    index = _index({name: own.labels for name, own in rated.items()})
    table = pd.DataFrame(values, index, ["relativity", "lower", "upper", "weight"])
    is_text = all(isinstance(label, str) for label in index.levels[1])
    return table if is_text and not notes else with_notes(table, notes)


def multiplied_predictor(fit: Fit, which: str) -> int:
    if not fit.layout.recipes:
        raise ValueError("Relativities need a formula's levels. Use gammareg(), or np.exp(params).")
    if which == "mean":
        fit.require(Feature.MEAN_RELATIVITIES)
    check_choice("which", which, fit.family.multiplied)
    k = fit.family.multiplied[which]
    if not isinstance(fit.spec.link_functions[k], LogLink):
        raise ValueError(f"Levels multiply the {which} only under the log link. Use get_margeff().")
    return k


def cell_labels(fit: Fit, k: int, cells: Cells) -> list[Hashable]:
    if not cells["factors"]:
        return ["+1"]
    known = [fit.layout.recipes[k].levels[code] for code in cells["factors"]]
    labels = [[own[j] for own, j in zip(known, row, strict=True)] for row in cells["codes"]]
    return [label[0] if len(label) == 1 else ":".join(map(str, label)) for label in labels]


def against_base(fit: Fit, k: int, block: Block, alpha: float) -> Rated:
    """Each row's ratio to the reference, or to none, with its limits and weight."""
    labels, design, offset, weights, base = block
    if base is None:
        found = ratios(fit, k, design, np.zeros(design.shape[1]), alpha) * np.exp(offset)[:, None]
    else:
        found = ratios(fit, k, design, dense(design[[base]])[0], alpha)
        found *= np.exp(offset - offset[base])[:, None]
    for name in smooths_without_variance(fit):
        term, used = fit.layout.smooths[name], np.flatnonzero(np.ones(len(labels)) @ abs(design))
        if term.part == k and len(used) and np.isin(used, term.columns).all():
            found = without_intervals(found, repr(name))
    if base is not None:
        found[base] = 1.0
    return Rated(labels, np.c_[found, weights])


def without_intervals(factors: Array, term: str) -> Array:
    """Factors of a term whose variance is estimated as zero, with NaN for their intervals."""
    warn(
        f"The variance of {term} is estimated as zero, so its factors are all one and have no "
        "confidence intervals. The levels may still differ: for an upper limit on their standard "
        "deviation, fit (1 | g) and call variance_components(method='profile')."
    )
    return factors * [1.0, np.nan, np.nan]


def ratios(fit: Fit, k: int, design: Matrix, base: Array, alpha: float) -> Array:
    """The predictions of rows of a design over that of the row `base`, with limits."""
    at, tails = fit.layout.slices[k], [alpha / 2, 1 - alpha / 2]
    if fit.posterior is not None:
        draws = np.exp(fit.posterior.pooled[:, at] @ (dense(design) - base).T)
        warn_of_few_draws(rests_on_few_draws(draws))
        return np.c_[draws.mean(axis=0), np.quantile(draws, tails, axis=0).T]

    def variances(of: Fit) -> Array:
        covariances = of.covariance.times(np.pad(base, (at.start, len(of.params) - at.stop)))[at]
        own = of.covariance.of_rows(design, at, design, at)
        return np.maximum(own - 2 * (design @ covariances) + base @ covariances, 0)

    return exponentiated(fit, design @ fit.params[at] - base @ fit.params[at], variances, alpha)


def exponentiated(fit: Fit, logs: Array, variances: Callable[[Fit], Array], alpha: float) -> Array:
    """Factors with their limits, from their logarithms and how to find the variances of those."""
    errors = np.sqrt(variances(fit)) if fit.shrinkage is None else np.full(len(logs), np.nan)
    limits = wald_limits(fit.reference_law(variances), logs, errors, alpha)
    with np.errstate(over="ignore"):  # One degree of freedom may set no upper limit.
        return np.exp(np.c_[logs, limits])


@total_ordering
class _Flag:
    """Equal to True or False, but not to 1 or 0, with which pandas would merge them in an index."""

    def __init__(self, value: bool) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, bool | np.bool_ | _Flag) and bool(other) == self.value

    def __lt__(self, other: Any) -> bool:
        return self.value < (other.value if isinstance(other, _Flag) else other)

    def __hash__(self) -> int:
        return hash(self.value)

    def __bool__(self) -> bool:
        return self.value

    def __repr__(self) -> str:
        return repr(self.value)

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (repr(self),)  # A saved table names no private class.


def _index(levels: Mapping[str, list[Hashable]]) -> pd.MultiIndex:
    labels = [level for own in levels.values() for level in own]
    if any(not isinstance(label, bool) and label in (0, 1) for label in labels):
        labels = [_Flag(label) if isinstance(label, bool) else label for label in labels]
    # Flags come first, so that a search for True meets them before it meets 1.
    distinct = list(dict.fromkeys(sorted(labels, key=lambda label: not isinstance(label, _Flag))))
    places = {level: j for j, level in enumerate(distinct)}
    variables = np.repeat(np.arange(len(levels)), [len(own) for own in levels.values()])
    names = [list(levels), pd.Index(distinct, dtype=object, tupleize_cols=False)]
    codes = [variables, [places[label] for label in labels]]
    return pd.MultiIndex(names, codes, names=["variable", "level"])
