"""Profile limits for the standard deviations of random effects."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import linalg, optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._features import Feature
from ..._fit.estimators.mixed.maximum import marginal_of, refit_mixed
from ..._fit.record import Fit
from ..._messages import warn
from ..._numerics.mixed.effects import Effects
from ..._numerics.solvers.start_values import NoValidStartError
from ..._typing import Array
from ..comparison.nesting import warn_if_robust
from ..comparison.submodel import Submodel

# Of a limit, relative to the bracket that holds it.
_TOLERANCE = 1e-5
# A profile that is within its level after so many doublings of the sd has no upper limit.
_MOST_DOUBLINGS = 30


class _NoMaximumError(Exception):
    """The likelihood has no maximum with the standard deviation held at some value."""


class VarianceProfile:
    """The marginal likelihood, or the restricted one, with all other parameters at their best."""

    def __init__(self, fit: Fit) -> None:
        self._model = Submodel.of(fit.require(Feature.VARIANCE_PROFILE)).compared_with(fit)
        warn_if_robust(self._model)

    def limits(self, term: int, effect: int, label: str, alpha: float) -> Array:
        """The lower one is zero unless `lr_test` rejects a zero variance at `alpha`/2."""
        assert self._model.fit.random is not None
        sd = np.sqrt(self._model.fit.random.terms[term].cov[effect, effect])
        ratio, unit = self._ratio(term, effect)
        level, found = stats.norm.isf(alpha / 2), np.full(2, np.nan)

        def excess(value: float) -> float:
            return (0.0 if value == sd else np.sqrt(ratio(value))) - level

        try:
            found[0] = 0.0 if excess(0.0) < 0 else _root(excess, 0.0, sd)
            found[1] = _upper_limit(excess, sd, max(1.5 * sd, unit))
        except (_NoMaximumError, NoValidStartError):
            warn(
                f"The likelihood has no maximum with {label} held at some values, so a limit is "
                "NaN. Use method='wald', or the log link.",
                ConvergenceWarning,
            )
        return found

    def _ratio(self, term: int, effect: int) -> tuple[Callable[[float], float], float]:
        """The likelihood ratio as a function of the sd, and an sd that would just be noticed."""
        model = self._model
        bases, first, multiple = _turned_to(model.effects, term, effect)
        effects = Effects(model.fit.spec.random_designs, bases)
        g, columns = effects.places[term]
        is_held = [entry == (g, *[columns.start + first] * 2) for entry in effects.entries]
        marginal = marginal_of(model.problem, effects, model.fit.reml)

        @cache
        def ratio(sd: float) -> float:
            found = refit_mixed(marginal, model.params, np.where(is_held, sd / multiple, np.nan))
            if not found.converged:
                raise _NoMaximumError
            return max(2 * (model.value - found.value), 0.0)

        k, problem = effects.parts[g][columns.start], model.fit.conditional
        information = problem.terms(model.fit.params).weights("expected")[k, k]
        return ratio, abs(multiple) / np.sqrt(problem.rows.head.counts @ information)


def _turned_to(effects: Effects, term: int, effect: int) -> tuple[list[Array], int, float]:
    """Bases in which an effect is a multiple of its block's first column; that column and multiple.

    Λ is triangular, so the effect's sd is then that multiple of one entry of Λ.
    """
    blocks, bases = effects.terms[term].blocks, [basis.copy() for basis in effects.bases]
    at = np.flatnonzero(blocks == blocks[effect])
    turn, multiple = linalg.qr(bases[term][effect, at, None])
    bases[term][:, at] = bases[term][:, at] @ turn
    return bases, at[0], multiple[0, 0]


def _root(excess: Callable[[float], float], low: float, high: float) -> float:
    return optimize.brentq(excess, low, high, xtol=_TOLERANCE * high)


def _upper_limit(excess: Callable[[float], float], low: float, high: float) -> float:
    for _ in range(_MOST_DOUBLINGS):
        if excess(high) > 0:
            return _root(excess, low, high)
        low, high = high, 2 * high
    return np.inf
