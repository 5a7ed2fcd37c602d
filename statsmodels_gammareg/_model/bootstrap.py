"""The bootstrap that resamples whole rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._numerics import solver
from .._numerics.linalg import independent_columns
from .._numerics.problem import Problem
from .._numerics.reml import maximize_restricted
from .._report import check_count, progress_bar, warn
from .._typing import Array, Seed
from .robust import whole_counts


def resample_rows(
    problem: Problem, params: Array, reml: bool, nrep: int, rng: Seed, progress: bool
) -> Array:
    """The estimates from `nrep` resamples; a row is NaN where there is none."""
    check_count("nrep", nrep, 2)
    generator = np.random.default_rng(rng)
    counts = whole_counts(problem.weigh(np.ones(problem.n_rows)), "The bootstrap")
    estimates = np.full((nrep, problem.size), np.nan)
    with progress_bar(progress, "bootstrap", nrep) as tick:
        for row in estimates:
            # A resample is a set of frequency weights, so a row's parts cannot come apart.
            drawn = generator.multinomial(counts.sum(), counts / counts.sum())
            resample = replace(problem, freq_weights=drawn.astype(float)).subset(drawn > 0)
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


def estimate_or_nan(problem: Problem, start: Array, reml: bool) -> Array | float:
    """The estimate from some of the rows, which may no longer determine it."""
    designs = [] if problem.penalty is not None else [problem.mean.matrix, problem.shape.matrix]
    if any(len(independent_columns(design)) < design.shape[1] for design in designs):
        return np.nan
    solution = solver.refit(problem, start)
    if reml:
        solution = maximize_restricted(solution)
    return solution.params if solution.converged else np.nan
