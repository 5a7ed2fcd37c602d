"""Convergence diagnostics of the chains, and their export. This is the only user of ArviZ."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .._design.sample import Sample
from .._families.interface import Family, KnownDistribution
from .._fit.record import Fit, saved_as
from .._messages import listing
from .._numerics.problem import Problem
from .._numerics.resources import row_blocks
from .._numerics.rows import Rows
from .._typing import Array, Seed, repeatable


def _arviz() -> ModuleType:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
            import arviz
    except ImportError as error:
        raise ImportError(
            "R-hat, effective sample sizes and export need ArviZ. Install the 'bayes' extra, "
            "statsmodels_gammareg[bayes]."
        ) from error
    return arviz


@saved_as("mixing")
def mixing(fit: Fit) -> Array:
    """Rank-normalised R-hat, bulk ESS and tail ESS, as rows with a column for each coefficient."""
    assert fit.posterior is not None
    arviz, draws = _arviz(), fit.posterior.draws
    if len(draws) == 1:  # R-hat then compares the halves of the only chain.
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1, draws.shape[2])

    def measures(values: Array) -> list[float]:
        # ArviZ takes a range below 1e-15 for a constant, whatever the units.
        values = (values - values.mean()) / values.std()
        bulk, tail = arviz.ess(values), arviz.ess(values, method="tail", prob=(0.05, 0.95))
        return [float(arviz.rhat(values)), float(bulk), float(tail)]

    with np.errstate(all="ignore"):
        return np.array([measures(values) for values in np.moveaxis(draws, 2, 0)]).T


def export(fit: Fit, log_likelihood: bool, predictive: bool, rng: Seed) -> Any:
    """The draws; and for each row its response, with log-likelihoods or new responses."""
    assert fit.posterior is not None
    arviz, draws = _arviz(), fit.posterior.draws.copy()
    groups = {"posterior": {"params": draws}}
    coords: dict[str, Any] = {"coefficient": list(fit.layout.names)}
    if log_likelihood or predictive:
        rows = fit.problem.rows.in_memory().one_each("Leaving one out")
        problem = replace(fit.problem, rows=rows).densified().unconditioned()
        groups["observed_data"], coords["row"] = {"y": rows.y}, _row_labels(fit.sample)
        pointwise = partial(_pointwise, fit.family, problem, draws)
    if log_likelihood:
        groups["log_likelihood"] = {
            "y": pointwise(lambda distribution, own: distribution.log_density(own.y, own.limits))
        }
    if predictive:
        generator = repeatable(rng)
        groups["posterior_predictive"] = {
            "y": pointwise(lambda distribution, _: distribution.draw(generator))
        }
    labels = {"coords": coords, "dims": {"params": ["coefficient"], "y": ["row"]}}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)


def _row_labels(sample: Sample) -> Array:
    """The data's labels. ArviZ selects by them, so those that repeat are numbered."""
    labels = sample.index.to_flat_index().repeat(sample.counts.astype(int))
    if labels.is_unique and not isinstance(sample.index, pd.MultiIndex):
        return labels.to_numpy()
    text = pd.Series(labels.map(str))
    copies = text.groupby(text).cumcount()
    return np.array([f"{t} ({j + 1})" if j else t for t, j in zip(text, copies, strict=True)])


def _pointwise(
    family: Family,
    problem: Problem,
    draws: Array,
    compute: Callable[[KnownDistribution, Rows], Array],
) -> Array:
    values = np.empty((*draws.shape[:2], problem.n_rows))
    for block in row_blocks(problem.n_rows, max(1, 100_000 // draws[..., 0].size)):
        rows = problem.rows.in_memory()[block]
        values[..., block] = compute(family.distribution_at(problem, draws, rows), rows)
    return values


# The limits that Vehtari et al. (2021) recommend.
_MOST_RHAT, _LEAST_ESS = 1.01, 400


def chain_warnings(fit: Fit) -> list[str]:
    """The reasons why the draws may not represent the posterior; empty if there are none."""
    found = []
    if fit.posterior is not None and fit.posterior.runaway:
        found.append(
            "The mean fits some rows exactly, and the prior lets their shape grow beyond what "
            "floating point resolves. Use a tighter prior for the shape, or fewer shape terms."
        )
    try:
        rhat, *sizes = mixing(fit)
    except ImportError as error:
        return [*found, f"The chains have not been checked. {error}"]
    ess = np.min(sizes, axis=0)
    poor = ~((rhat <= _MOST_RHAT) & (ess >= _LEAST_ESS))
    if poor.any():
        found.append(
            f"The chains have not mixed for {listing(np.array(fit.layout.names)[poor])}: "
            f"R-hat is up to {rhat.max():.3f} (the limit is {_MOST_RHAT}) and the effective sample "
            f"size down to {ess.min():.0f} (the limit is {_LEAST_ESS}). Raise draws and tune, or "
            "use a tighter prior."
        )
    return found
