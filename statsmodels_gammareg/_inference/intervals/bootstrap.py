"""The bootstrap that resamples whole rows, or whole clusters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._design.clusters import cluster_codes
from ..._fit.estimators.choice import estimators_of
from ..._fit.record import Fit
from ..._messages import check_count, progress_bar, warn
from ..._numerics.rows import whole_counts
from ..._typing import Array, Seed


def _clusters(fit: Fit, groups: ArrayLike) -> Array | None:
    """Those that the user gives, else those of the fit's covariance."""
    clusters = [fit.errors.clusters] if groups is None else cluster_codes(groups, fit.sample)
    if len(clusters) > 1:
        raise ValueError("The bootstrap resamples one kind of cluster. Pass one column as groups.")
    cov_type = fit.errors.cov_type
    if clusters[0] is None and cov_type.lower().startswith(("cluster", "hac")):
        message = f"bootstrap draws rows independently, and ignores cov_type={cov_type!r}."
        warn(f"{message} Pass groups=.")
    return clusters[0]


def resample_rows(fit: Fit, groups: Any, nrep: int, rng: Seed, progress: bool) -> Array:
    """The estimates from `nrep` resamples of rows or of clusters; NaN where there is none."""
    check_count("nrep", nrep, 2)
    problem, clusters, generator = fit.problem, _clusters(fit, groups), np.random.default_rng(rng)
    rows = problem.rows.in_memory()
    if clusters is None:
        counts = whole_counts(rows.counts, "The bootstrap")
    else:
        counts = np.ones(clusters.max() + 1, int)
    estimate = estimators_of(fit.family).on_some_rows
    estimates = np.full((nrep, problem.size), np.nan)
    with progress_bar(progress, "bootstrap", nrep) as tick:
        for row in estimates:
            # A resample is a set of frequency weights, so a row's parts cannot come apart.
            drawn = generator.multinomial(counts.sum(), counts / counts.sum())
            drawn = drawn if clusters is None else drawn[clusters] * rows.counts
            resample = replace(rows, freq_weights=drawn.astype(float))[drawn > 0]
            row[:] = estimate(replace(problem, rows=resample), fit.params, fit.reml)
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
