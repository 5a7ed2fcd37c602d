"""The mean of the likelihood ratio under the reduced model, by parametric bootstrap."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._messages import progress_bar, warn
from ..._numerics.dispersion import MeanFit
from ..._numerics.mixed.effects import Effects
from ..._numerics.problem import Problem
from ..._numerics.resources.blocks import row_blocks
from ..._numerics.solvers.batch_newton import maximize_many
from ..._numerics.solvers.constraints import Reduction
from ..._numerics.solvers.newton import local_maximum
from ..._numerics.solvers.reml import maximize_restricted, restricted_value
from ..._numerics.solvers.solution import Solution
from ..._numerics.solvers.start_values import LinearPart, NoValidStartError
from ..._typing import Array, Seed, repeatable
from ..other_groups import Simulation
from .submodel import Submodel, glm_ratio

# Such a spring lowers a ratio by one part in 2,500, far less than the simulation's own error.
_STIFFNESS = 50.0


def null_ratios(
    reduced: Submodel, full: Submodel, method: str, nrep: int, rng: Seed, progress: bool | None
) -> Array:
    """The statistic on each simulated response for which both models have a maximum."""
    if full.fit.random is None:
        chunks = _with_new_responses(reduced, full, method, nrep, repeatable(rng))
    else:
        chunks = _with_new_groups(reduced, full, nrep, repeatable(rng))
    ratios = []
    with progress_bar(progress, "Bartlett bootstrap", nrep) as tick, np.errstate(all="ignore"):
        for chunk in chunks:
            ratios.append(chunk)
            tick(len(chunk))
    return _usable(np.concatenate(ratios))


def _with_new_groups(
    reduced: Submodel, full: Submodel, nrep: int, rng: np.random.Generator
) -> Iterator[Array]:
    simulation = Simulation(reduced.fit, "The Bartlett correction")
    effects = [simulation.effects(m.fit if m.fit.random else full.fit) for m in (reduced, full)]

    def value(model: Submodel, own: Effects, y: Array) -> float:
        try:
            found = model.maximum(simulation.problem(model.problem, y), model.params, own)
        except NoValidStartError:
            return np.nan
        return found.value if found.converged else np.nan

    for y in simulation.responses(nrep, rng):
        yield np.maximum([2 * (value(full, effects[1], y) - value(reduced, effects[0], y))], 0.0)


def _with_new_responses(
    reduced: Submodel, full: Submodel, method: str, nrep: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Without random terms, many samples are fitted at once."""
    truth = reduced.with_free_shape()
    law = full.fit.family.law_at(truth.problem, truth.theta, _one_row_each(truth.problem).rows.head)
    if not np.isfinite(law.mean + law.variance).all():
        raise ValueError(
            "The reduced fit gives some rows no law to simulate from: they lie outside the range "
            "of its link. Use the log link."
        )
    small, large = _one_row_each(reduced.problem), _one_row_each(full.problem)
    small, large = small.densified(), large.densified()
    small, start = _whitened(small, small.theta(reduced.params))
    large = _whitened(large, _embed(small, start[None], large)[0])[0]
    small = _with_ties(small, start, reduced)
    for chunk in row_blocks(nrep, 10 if full.fit.reml else max(1, 32768 // small.n_rows)):
        y = law.draw(rng, (chunk.stop - chunk.start, small.n_rows))
        yield _ratios(small.with_responses(y), large.with_responses(y), start, full, method)


def _with_ties(problem: Problem, theta: Array, reduced: Submodel) -> Problem:
    """The problem with a spring that holds the constraints across predictors, if there are any."""
    if not reduced.ties or reduced.fit.constraints is None:
        return problem
    ties = Reduction(reduced.fit.problem, reduced.fit.constraints).ties
    scale = ties.whitening(Solution.given(problem, problem.params(theta)))
    return replace(problem, penalty=ties.spring(_STIFFNESS * scale))


def _one_row_each(problem: Problem) -> Problem:
    """Repeat rows by their frequency, since each copy needs its own simulated response."""
    return replace(problem, rows=problem.rows.in_memory().one_each("The Bartlett correction"))


def _whitened(problem: Problem, theta: Array) -> tuple[Problem, Array]:
    return problem.whitened(theta) or (problem, theta)


def _embed(small: Problem, thetas: Array, large: Problem) -> Array:
    """The coefficients with which the larger model reproduces fits of the smaller."""
    parts = []
    for k, eta in enumerate(small.linear(small.rows.in_memory(), thetas)):
        outer = LinearPart(large, k)
        if small.links[k] != outer.link:
            eta = outer.link.apply(small.links[k].inverse(eta).value)
        gap, (span, factor) = eta - outer.offset, np.linalg.qr(outer.design())
        parts.append(np.linalg.solve(factor, (gap @ span).T).T)
    return np.hstack(parts)


def _fit_all(problem: Problem, starts: Array) -> tuple[Array, Array]:
    """Coefficients and values of all responses; the value is NaN where there is no maximum."""
    thetas, values, converged, runaway = maximize_many(problem, starts)
    for index in np.flatnonzero(~converged & ~runaway):
        solution = local_maximum(problem.with_responses(problem.rows.head.y[index]), starts[index])
        converged[index] = solution.converged
        thetas[index], values[index] = problem.theta(solution.params), solution.value
    return thetas, np.where(converged, values, np.nan)


def _ratios(small: Problem, large: Problem, start: Array, full: Submodel, method: str) -> Array:
    inner, inner_values = _fit_all(small, np.tile(start, (len(small.rows.head.y), 1)))
    # Going on from the reduced fit keeps the ratio from falling below zero.
    outer, outer_values = _fit_all(large, _embed(small, inner, large))
    if full.fit.reml:
        return 2 * (_restricted_maxima(large, outer) - _restricted_maxima(small, inner))
    ratios = 2 * (outer_values - inner_values)
    if not full.is_glm:
        return ratios
    of_glms = glm_ratio(MeanFit(small, inner), MeanFit(large, outer), method)
    return np.where(np.isnan(ratios), np.nan, of_glms)


def _restricted_maxima(problem: Problem, thetas: Array) -> Array:
    values = []
    for y, theta in zip(problem.rows.head.y, thetas, strict=True):
        found = maximize_restricted(local_maximum(problem.with_responses(y), theta, warm=True))
        values.append(restricted_value(found.problem, found.theta) if found.converged else np.nan)
    return np.array(values)


def _usable(ratios: Array) -> Array:
    usable = ratios[np.isfinite(ratios)]
    failed = len(ratios) - len(usable)
    message = (
        f"The likelihood has no maximum in {failed} of {len(ratios)} simulated samples, so the "
        "Bartlett factor is unreliable. Use fewer shape or random terms."
    )
    if failed > len(ratios) / 2:
        raise ValueError(message)
    if failed > len(ratios) / 20:
        warn(message, ConvergenceWarning)
    return usable
