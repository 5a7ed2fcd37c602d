"""Confidence intervals from the profile likelihood."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._numerics import solver
from .._numerics.starts import NoValidStartError
from .._report import warn
from .._typing import Array
from .fits import Fit, read_fit
from .nesting import warn_if_robust


class _NoMaximumError(Exception):
    """The likelihood has no usable maximum with the coefficient held at some value."""


def profile_limits(results: Any, alpha: float, positions: list[int]) -> Array:
    """The values of each coefficient at which its likelihood-ratio test has p-value `alpha`."""
    fit = read_fit(results)
    if fit.reml:
        raise ValueError("Profile intervals invert the ML likelihood ratio. Refit with reml=False.")
    warn_if_robust(fit)
    root, limits = results._model_root(), np.full((len(positions), 2), np.nan)
    for row, position in zip(limits, positions, strict=True):
        profile = _Profile(fit, position, root @ root[position])
        for side, sign in enumerate((-1, 1)):
            try:
                row[side] = profile.limit(sign, stats.norm.isf(alpha / 2))
            except _NoMaximumError:
                warn(
                    f"The profile of {results.model.exog_names[position]!r} meets an unbounded "
                    "likelihood or a higher maximum, so a limit is NaN. Use fewer shape terms.",
                    ConvergenceWarning,
                )
    return limits


class _Profile:
    """The likelihood with one coefficient held some standard errors from its estimate."""

    def __init__(self, fit: Fit, position: int, covariances: Array) -> None:
        self.fit, self.position = fit, position
        # How all coefficients move, to first order, when this one moves by a standard error.
        self.direction = covariances / np.sqrt(covariances[position])
        self.top = fit.problem.evaluate(fit.theta).value
        self.solved, self.roots = {0.0: fit.params}, {0.0: 0.0}
        self.name = "mean" if position < fit.problem.mean.size else "shape"
        predictor = getattr(fit.problem, self.name)
        column = position - (0 if self.name == "mean" else fit.problem.mean.size)
        self.column = predictor.matrix[:, column]
        self.rest = predictor.columns([j for j in range(predictor.size) if j != column])

    def limit(self, sign: int, level: float) -> float:
        inner, outer = 0.0, sign * level
        while self.root_of_ratio(outer) < level:
            if abs(outer) > 1e4:
                return sign * np.inf
            inner, outer = outer, 1.5 * outer
        distance = optimize.brentq(lambda d: self.root_of_ratio(d) - level, inner, outer, xtol=1e-8)
        return self.fit.params[self.position] + distance * self.direction[self.position]

    def root_of_ratio(self, distance: float) -> float:
        if distance not in self.roots:
            self.roots[distance] = self._maximize(distance)
        return self.roots[distance]

    def _maximize(self, distance: float) -> float:
        nearest = min(self.solved, key=lambda known: abs(known - distance))
        start = self.solved[nearest] + (distance - nearest) * self.direction
        held = start[self.position]
        offset = held * self.column + (0.0 if self.rest.offset is None else self.rest.offset)
        problem = replace(self.fit.problem, **{self.name: replace(self.rest, offset=offset)})
        try:
            solution = solver.look_further(
                solver.refit(problem, np.delete(start, self.position)), problem
            )
        except NoValidStartError:
            return 1e3  # The value leaves the support, where the likelihood is zero.
        if not solution.converged or solution.value > self.top + 1e-4:
            raise _NoMaximumError
        self.solved[distance] = np.insert(solution.params, self.position, held)
        return float(np.sqrt(max(2 * (self.top - solution.value), 0.0)))
