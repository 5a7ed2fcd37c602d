"""Residuals, partial residuals, proper scoring rules, and the envelope of a Q–Q plot."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special, stats

from .._design.layout import Placed
from .._design.new_rows import checked_responses, refuse_limits
from .._families.gamma_distribution import RESIDUALS
from .._families.interface import Residuals
from .._fit.covariates import factor_values, weighted_quantiles
from .._fit.prediction.distribution import Distribution
from .._fit.record import Fit
from .._fit.summaries.tail_check import effective_count
from .._messages import check_choice, chosen_names
from .._numerics.algebra.operations import Matrix, dense
from .._typing import Array, Labelled, Names, Seed, repeatable


def residuals(fit: Fit, kind: str, rng: Seed = None) -> Array:
    """One kind of residual for each fitted row."""
    check_choice("kind", kind, RESIDUALS)
    return observed_distribution(fit).residuals(fit.sample.y, kind, rng)


def observed_distribution(fit: Fit) -> Residuals:
    """The fitted distribution of the rows as they were observed, with any limits."""
    distribution, limits = fit.distribution().conditional_distribution(), fit.sample.limits
    return distribution if limits is None else distribution.observed_within(limits)


def partial_residuals(fit: Fit, terms: Names) -> pd.DataFrame:
    """Each term's centred contribution to its predictor, plus that predictor's working residual."""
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
    """A term's predictor, its centred contribution to it, and the rows that it describes."""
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
    """Minus the log density of each response under its fitted distribution. Lower is better."""
    seen = checked_responses(distribution.rows, endog, distribution.family.has_exact_zeros)
    return distribution.labelled(-distribution.predictive_distribution().log_density(*seen))


def crps(distribution: Distribution, endog: ArrayLike | None) -> Labelled:
    """The continuous ranked probability score, in the units of the response. Lower is better."""
    refuse_limits(distribution.rows, endog)
    y = checked_responses(distribution.rows, endog, zeros=True).y
    with np.errstate(over="ignore"):
        return distribution.labelled(distribution.predictive_distribution().crps(y))


# --- The envelope of a Q–Q plot -------------------------------------------------------------------

# The most points that a plot can resolve, and the most simulated responses per row and in all.
_MOST_RANKS, _COPIES, _MOST_DRAWS = 500, 200, 3_000_000


class Envelope(NamedTuple):
    """Normal scores, ordered residuals, and their pointwise 2.5%, 50% and 97.5% points."""

    scores: Array
    ordered: Array
    low: Array
    middle: Array
    high: Array


def envelope(fit: Fit, residuals: Array, kind: str, rng: Seed) -> Envelope:
    """Uniform order statistics, transformed by the quantile function of the residuals.

    That distribution is normal for quantile residuals, and is otherwise simulated from the fit.
    This gives what sorting many simulated samples would, without sorting each.
    """
    counts = fit.sample.counts
    total = max(round(counts.sum()), 2)
    positions = (_ranks(total) - 0.5) / total
    ordered = weighted_quantiles(residuals, counts, positions)
    pool = None if kind == "quantile" else _simulated(fit, kind, counts, rng)
    size = effective_count(fit, counts) if fit.layout.is_sampled else total
    # A finite pool adds its own noise, as a smaller sample would.
    size = size if pool is None else 1 / (1 / size + 1 / len(pool))
    distribution = stats.beta(positions * size + 0.5, (1 - positions) * size + 0.5)
    levels = distribution.ppf(np.array([[0.025], [0.5], [0.975]]))
    bands = special.ndtri(levels) if pool is None else pool[(levels * (len(pool) - 1)).astype(int)]
    return Envelope(special.ndtri(distribution.median()), ordered, *bands)


def _ranks(total: int) -> Array:
    """All ranks, or for many rows ranks evenly spaced on the normal scale, with both tails."""
    if total <= _MOST_RANKS:
        return np.arange(1, total + 1)
    edge = special.ndtri(0.5 / total)
    spaced = np.ceil(total * special.ndtr(np.linspace(edge, -edge, _MOST_RANKS)))
    return np.unique(np.r_[1:21, spaced, total - 19 : total + 1])


def _simulated(fit: Fit, kind: str, counts: Array, rng: Seed) -> Array:
    generator = repeatable(rng)
    draws = int(min(_COPIES * counts.sum(), _MOST_DRAWS))
    # Systematic sampling gives each row its share of the draws.
    rows = np.searchsorted(np.cumsum(counts), (np.arange(draws) + 0.5) * counts.sum() / draws)
    distribution = fit.distribution()
    parameters = [values[rows] for values in distribution.parameters]
    sampled = fit.family.distribution(parameters, distribution.var_weights[rows])
    return np.sort(sampled.residuals(sampled.draw(generator), kind))
