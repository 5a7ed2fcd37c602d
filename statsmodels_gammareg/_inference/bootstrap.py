"""The bootstrap: resampling of rows or clusters, and simulation of new groups from a mixed fit."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._design.clusters import cluster_codes
from .._features import Feature
from .._fit.covariances.mixed_clusters import check_whole_groups, split_groups
from .._fit.estimators.choice import estimators_of
from .._fit.record import Fit
from .._messages import MOST_REPEATS, UnavailableError, check_count, progress_bar, warn
from .._numerics.mixed.effects import Effects
from .._numerics.problem import Problem
from .._numerics.resources import serial_blas
from .._numerics.rows import whole_counts
from .._numerics.solvers.start_values import NoValidStartError
from .._typing import Array, Seed

# --- Samples for a mixed fit ----------------------------------------------------------------------


class Simulation:
    """Responses simulated from a fit, with new effects for every level.

    A row with a frequency weight is repeated, and each copy gets its own response.
    """

    def __init__(self, fit: Fit, purpose: str) -> None:
        counts = whole_counts(fit.spec.problem.rows.in_memory().counts, purpose)
        self._fit, self._copies = fit, np.repeat(np.arange(len(counts)), counts)

    def effects(self, fit: Fit) -> Effects:
        """The random terms of any fit to the same rows, on the repeated rows."""
        return Effects([(k, term.rows(self._copies)) for k, term in fit.spec.random_designs])

    def problem(self, problem: Problem, y: Array) -> Problem:
        """Any problem on the same rows, on the repeated rows and with these responses."""
        rows = replace(problem.rows.in_memory(), freq_weights=None)[self._copies]
        return replace(problem, rows=replace(rows, y=y))

    def responses(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        fit = self._fit
        rows = np.arange(fit.spec.nobs)[fit.sample.counted][self._copies]
        groups = "new" if fit.effect_covariances else "fitted"
        new = fit.distribution(random_effects=groups)
        weights = np.broadcast_to(new.var_weights, fit.spec.nobs)[rows]
        for _ in range(count):
            drawn = new.with_drawn_effects(rng, 1) if fit.effect_covariances else new
            parameters = [np.ravel(values)[rows] for values in drawn.parameters]
            yield fit.family.distribution(parameters, weights).draw(rng)


def resampled_clusters(
    fit: Fit, clusters: Array, count: int, rng: np.random.Generator
) -> Iterator[tuple[Problem, Effects]]:
    """Clusters drawn with replacement. The groups in each copy of a cluster count as new ones."""
    designs = fit.spec.random_designs
    members = np.split(np.argsort(clusters, kind="stable"), np.cumsum(np.bincount(clusters))[:-1])
    for _ in range(count):
        drawn = [members[j] for j in rng.integers(len(members), size=len(members))]
        rows, copy = np.concatenate(drawn), np.repeat(np.arange(len(drawn)), list(map(len, drawn)))
        terms = []
        for k, term in designs:
            levels, codes = np.unique(copy * term.levels + term.codes[rows], return_inverse=True)
            terms.append((k, replace(term.rows(rows), codes=codes, levels=len(levels))))
        yield fit.problem.subset(rows), Effects(terms)


# --- The estimates from each sample ---------------------------------------------------------------

Estimate = Array | float  # NaN if there is none


def _clusters(fit: Fit, groups: ArrayLike) -> Array | None:
    """The clusters that the user gives, or else those of the fit's covariance."""
    clusters = [fit.errors.clusters] if groups is None else cluster_codes(groups, fit.sample)
    if len(clusters) > 1:
        raise ValueError("The bootstrap resamples one kind of cluster. Pass one column as groups.")
    cov_type = fit.errors.cov_type
    if cov_type == "survey":
        warn("bootstrap ignores the strata and the fpc of cov_type='survey'.")
    elif clusters[0] is None and fit.errors.allows_dependence:
        message = f"bootstrap draws rows independently, and ignores cov_type={cov_type!r}."
        warn(f"{message} Pass groups=.")
    return clusters[0]


def _from_rows(fit: Fit, clusters: Array | None, nrep: int, rng: Generator) -> Iterator[Estimate]:
    problem, rows = fit.problem, fit.problem.rows.in_memory()
    if clusters is None:
        counts = whole_counts(rows.counts, "The bootstrap")
    else:
        counts = np.ones(clusters.max() + 1, int)
    estimate = estimators_of(fit.family).on_some_rows
    for _ in range(nrep):
        # A resample is a set of frequency weights, which keeps all designs of a row together.
        drawn = rng.multinomial(counts.sum(), counts / counts.sum())
        drawn = drawn if clusters is None else drawn[clusters] * rows.counts
        resample = replace(rows, freq_weights=drawn.astype(float))[drawn > 0]
        yield estimate(replace(problem, rows=resample), fit.params, fit.reml)


def _from_groups(fit: Fit, clusters: Array | None, nrep: int, rng: Generator) -> Iterator[Estimate]:
    samples: Iterator[tuple[Problem, Effects]]
    if clusters is None and not fit.family.is_quasi and fit.offers(Feature.REPLICATES):
        simulation = Simulation(fit, "The bootstrap")
        effects = simulation.effects(fit)
        samples = (
            (simulation.problem(fit.problem, y), effects) for y in simulation.responses(nrep, rng)
        )
    else:
        clusters = _outermost(fit) if clusters is None else clusters
        check_whole_groups(fit.spec, [clusters])
        samples = resampled_clusters(fit, clusters, nrep, rng)
    refit = estimators_of(fit.family).on_other_groups
    for problem, effects in samples:
        estimate: Estimate = np.nan
        with np.errstate(all="ignore"), suppress(NoValidStartError):
            estimate = refit(problem, effects, fit.params, fit.reml)
        yield estimate


def _outermost(fit: Fit) -> Array:
    """The levels of the grouping in which all others are nested."""
    levels = [np.unique(term.codes, return_inverse=True)[1] for _, term in fit.spec.random_designs]
    fewest = min(levels, key=np.max)
    if split_groups(fit.spec, fewest):
        raise UnavailableError(
            "With family=GammaQL(), censoring or truncation the bootstrap resamples whole groups, "
            "and crossed terms leave none that are independent. Use "
            "conf_int() after fit(reml=True)."
        )
    return fewest


@serial_blas
def bootstrap_estimates(
    fit: Fit, groups: Any, nrep: int, rng: Seed, progress: bool | None
) -> Array:
    """The estimates from `nrep` samples; NaN where there is none."""
    check_count("nrep", nrep, 2, MOST_REPEATS)
    source = _from_rows if fit.random is None else _from_groups
    found = source(fit, _clusters(fit, groups), nrep, np.random.default_rng(rng))
    estimates = np.full((nrep, len(fit.params)), np.nan)
    with progress_bar(progress, "bootstrap", nrep) as tick:
        for row, estimate in zip(estimates, found, strict=True):
            row[:] = estimate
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
