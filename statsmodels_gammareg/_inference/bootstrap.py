"""The bootstrap that resamples whole rows, or whole clusters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._fit.record import Fit
from .._messages import check_count, listing, progress_bar, warn
from .._numerics.problem import Problem
from .._numerics.reml import estimate_or_nan
from .._numerics.rows import whole_counts
from .._typing import Array, Seed


def no_resampling(fit: Fit) -> ValueError:
    """The refusal for a fit with random or smooth terms."""
    if fit.layout.random:
        return ValueError(
            "The bootstrap resamples rows, and so is not valid with the random effects of "
            f"{listing(fit.layout.random)}. Use conf_int(), or refit to the draws of "
            "simulate(random_effects='new')."
        )
    return ValueError(
        "The bootstrap repeats rows, which makes smooth terms too wiggly, so it is not valid for a "
        "penalised fit. Use the Bayesian intervals of get_prediction."
    )


def resample_rows(
    problem: Problem,
    params: Array,
    reml: bool,
    nrep: int,
    rng: Seed,
    progress: bool,
    clusters: Array | None = None,
) -> Array:
    """The estimates from `nrep` resamples of rows or of `clusters`; NaN where there is none."""
    check_count("nrep", nrep, 2)
    rows = problem.rows.in_memory()
    generator = np.random.default_rng(rng)
    counts = (
        whole_counts(rows.counts, "The bootstrap")
        if clusters is None
        else np.ones(clusters.max() + 1, int)
    )
    estimates = np.full((nrep, problem.size), np.nan)
    with progress_bar(progress, "bootstrap", nrep) as tick:
        for row in estimates:
            # A resample is a set of frequency weights, so a row's parts cannot come apart.
            drawn = generator.multinomial(counts.sum(), counts / counts.sum())
            drawn = drawn if clusters is None else drawn[clusters] * rows.counts
            resample = replace(
                problem, rows=replace(rows, freq_weights=drawn.astype(float))[drawn > 0]
            )
            row[:] = estimate_or_nan(resample, params, reml)
            tick(1)
    failed = int(np.isnan(estimates[:, 0]).sum())
    cause = "a category was left without rows, or the likelihood was unbounded"
    if failed > nrep - 2:
        raise ValueError(f"Almost no resample has an estimate: {cause}. Use fewer terms.")
    if failed:
        warn(
            f"{failed} of {nrep} resamples have no estimate: {cause}. They are NaN among the "
            "draws, and the mean and standard deviation leave them out.",
            ConvergenceWarning,
        )
    return estimates
