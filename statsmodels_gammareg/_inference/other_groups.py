"""Other samples like a mixed fit's own: drawn from it with new groups, or resampled by cluster."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._fit.record import Fit
from .._numerics.mixed.effects import Effects
from .._numerics.problem import Problem
from .._numerics.rows import whole_counts
from .._typing import Array


class Simulation:
    """Responses from a fit, with new effects for every level. Each copy of a row gets its own."""

    def __init__(self, fit: Fit, purpose: str) -> None:
        counts = whole_counts(fit.spec.problem.rows.in_memory().counts, purpose)
        self._fit, self._copies = fit, np.repeat(np.arange(len(counts)), counts)

    def effects(self, fit: Fit) -> Effects:
        """Those of any fit to the same rows."""
        return Effects([(k, term.rows(self._copies)) for k, term in fit.spec.random_designs])

    def problem(self, problem: Problem, y: Array) -> Problem:
        """Any problem on the same rows, with these responses."""
        rows = replace(problem.rows.in_memory(), freq_weights=None)[self._copies]
        return replace(problem, rows=replace(rows, y=y))

    def responses(self, count: int, rng: np.random.Generator) -> Iterator[Array]:
        fit = self._fit
        rows = np.arange(fit.spec.nobs)[fit.sample.counted][self._copies]
        new = fit.distribution(random_effects="new") if fit.spreads else fit.distribution()
        weights = np.broadcast_to(new.var_weights, fit.spec.nobs)[rows]
        for _ in range(count):
            drawn = new.with_drawn_effects(rng, 1) if fit.spreads else new
            parameters = [np.ravel(values)[rows] for values in drawn.parameters]
            yield fit.family.law(parameters, weights).draw(rng)


def resampled_clusters(
    fit: Fit, clusters: Array, count: int, rng: np.random.Generator
) -> Iterator[tuple[Problem, Effects]]:
    """Clusters drawn with replacement. The groups of each copy are new ones."""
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
