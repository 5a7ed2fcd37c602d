"""How far responses are from their fitted laws: residuals, whole or by term, and proper scores."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._design.layout import Placed
from .._design.responses import refuse_limits, seen_responses
from .._families.gamma_residuals import RESIDUALS
from .._families.interface import Residuals
from .._fit.covariates import factor_values
from .._fit.prediction.distribution import Distribution
from .._fit.record import Fit
from .._messages import check_choice, chosen_names
from .._numerics.algebra.operations import Matrix, dense
from .._typing import Array, Labelled, Names, Seed


def residuals(fit: Fit, kind: str, rng: Seed = None) -> Array:
    """One kind of residual for each fitted row."""
    check_choice("kind", kind, RESIDUALS)
    return law_as_seen(fit).residuals(fit.sample.y, kind, rng)


def law_as_seen(fit: Fit) -> Residuals:
    """What the fitted rows are measured against."""
    law, limits = fit.distribution().known_law(), fit.sample.limits
    return law if limits is None else law.seen_within(limits)


def partial_residuals(fit: Fit, terms: Names) -> pd.DataFrame:
    """Each term's centred share of its linear predictor, plus that predictor's working residual."""
    working = working_residuals(fit)
    columns = {}
    for name in chosen_terms(fit, terms):
        part, share, rows = contribution(fit, name)
        columns[name] = np.full(len(share), np.nan)
        columns[name][rows] = (share + working[part])[rows]
    return pd.DataFrame(columns, index=fit.sample.index)


def chosen_terms(fit: Fit, terms: Names) -> list[str]:
    """The names asked for, or those of all terms that vary."""
    placed = fit.layout.with_columns
    known = [name for name, term in placed.items() if _varies(_columns(fit, term))]
    return chosen_names("term", terms, known)


def _columns(fit: Fit, term: Placed) -> Matrix:
    return fit.sample.designs[term.part].matrix[:, term.columns]


def _varies(columns: Matrix) -> bool:
    return columns.shape[1] > 1 or bool(np.ptp(dense(columns)))


def _term_rows(fit: Fit, name: str) -> Array:
    """The positions of the rows that a term describes: all, or those of its level of ``by=``."""
    term = fit.layout.smooths.get(name)
    if term is None or term.block is None or term.block.level is None:
        return np.arange(len(fit.sample.y))
    values = factor_values(fit.layout.recipes[term.part], fit.sample)
    return np.flatnonzero(term.block.multiplier(values))


def contribution(fit: Fit, name: str) -> tuple[int, Array, Array]:
    """A term's predictor, its centred share of that predictor, and the rows that it describes."""
    term = fit.layout.with_columns[name]
    share, rows = _columns(fit, term) @ fit.params[term.at], _term_rows(fit, name)
    return term.part, share - np.average(share[rows], weights=fit.sample.counts[rows]), rows


def working_residuals(fit: Fit) -> list[Array]:
    """Each row's score over its information, for each predictor."""
    terms = fit.all_rows.terms(fit.params)
    weights = terms.weights("expected")
    with np.errstate(invalid="ignore"):  # A zero has none in the gamma part.
        return [score / weights[k, k] for k, score in enumerate(terms.scores())]


def log_score(distribution: Distribution, endog: ArrayLike | None) -> Labelled:
    """Minus the log density of each response under its fitted law. Lower is better."""
    family = distribution.family
    seen = seen_responses(distribution.rows, endog, bool(family.odds) or not family.has_likelihood)
    return distribution.labelled(-distribution.law().log_density(*seen))


def crps(distribution: Distribution, endog: ArrayLike | None) -> Labelled:
    """The continuous ranked probability score, in the units of the response. Lower is better."""
    refuse_limits(distribution.rows, endog)
    y = seen_responses(distribution.rows, endog, zeros=True).y
    with np.errstate(over="ignore"):
        return distribution.labelled(distribution.law().crps(y))
