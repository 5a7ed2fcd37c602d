"""The power of a Tweedie family, estimated by its profile likelihood.

Every estimator fits at a known power. `profile_power` repeats such a fit at other powers, each time
from the last estimates, and takes Newton steps on the values that they reach. The curvature of that
profile gives the variance of the power, and the other estimates' derivatives along it give their
covariances with the power. "The Tweedie distribution" in ``docs/methods.md`` has the formulas.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
from scipy import special

from ..._design.checks import intercepts
from ..._families.tweedie import TweedieFamily
from ..._numerics.likelihood import SHAPE
from ..._numerics.link_functions import LogLink
from ..._numerics.problem import Problem
from ..._numerics.rows import Rows
from ..._numerics.solvers.maximize import refit
from ..._numerics.solvers.solution import Solution, Status
from ..._typing import Array
from ..record import Fit, saved_as

T = TypeVar("T")

# --- The search, on the scale x = logit(p − 1) ----------------------------------------------------

# The power stays this far from 1 and 2, where the distribution degenerates. mgcv has the same
# limits.
MARGIN = 0.01
_BOUND = float(special.logit(1 - MARGIN))
# Steps are short, so that the search ends at the maximum nearest to its start. Rounded data has
# spurious ones near the power 1.
_LONGEST_STEP = 1.0
# The derivatives are central differences over this many standard errors. The values then differ by
# 0.005, far more than their error.
_DIFFERENCE = 0.1
# Until it is known, the standard error of x is taken to be this value over the root of n.
_FIRST_ERROR = 4.0
# The last step is below this many standard errors. The error after it is about its square.
_TOLERANCE = 0.01
# The curvature that is used where the profile is not concave. It only keeps the step finite.
_FLAT = 1e-12
# Ten steps cross the whole range of the power, which leaves thirty to converge.
_MOST_STEPS = 40
# A step is halved at most this many times.
_MOST_HALVINGS = 8
# If choosing the penalties anew changes the value by less than this, the power would not move.
_UNCHANGED, _MOST_ROUNDS = 1e-3, 10


@dataclass(frozen=True)
class Maximum(Generic[T]):
    """The `result` of an estimator at a known power, and its `estimates` as one vector."""

    result: T
    problem: Problem
    value: float
    estimates: Array
    status: Status

    @property
    def power(self) -> float:
        return self.problem.family.variance_function.power

    @property
    def x(self) -> float:
        return float(special.logit(self.power - 1))

    @property
    def power_by_x(self) -> float:
        """The derivative of the power in x."""
        return (self.power - 1) * (2 - self.power)


@dataclass(frozen=True)
class PowerProfile:
    """The standard error of the power, and the derivative of each estimate along the profile.

    The standard error is NaN unless `status` is converged.
    """

    standard_error: float
    moves: Array
    status: Status


# Fits a problem, given the result at a nearby power and start values for the estimates.
Refit = Callable[[Problem, T, Array], Maximum[T]]


def with_power(problem: Problem, power: float) -> Problem:
    assert isinstance(problem.family, TweedieFamily)
    return replace(problem, family=problem.family.with_power(power))


def profile_power(
    first: Maximum[T], fit: Refit[T], moves: Array, renew: Callable[[T], Maximum[T]] | None = None
) -> tuple[T, PowerProfile]:
    """The result at the best power, starting from `first`, with a guess of its `moves`.

    `fit` keeps any smoothing parameters, and follows one local maximum. `renew` chooses those
    again, or looks for a higher maximum. The search is repeated until that changes nothing.
    """
    best, error = first, np.nan
    for _ in range(_MOST_ROUNDS):
        start = best.power
        best, profile = _search(best, fit, moves, error)
        if renew is None or profile.status is not Status.CONVERGED:
            return best.result, profile
        value, moves, error = best.value, profile.moves, profile.standard_error
        best = renew(best.result)
        is_settled = abs(best.power - start) < _TOLERANCE * error
        if best.status is Status.CONVERGED and (is_settled or abs(best.value - value) < _UNCHANGED):
            return best.result, profile
    return best.result, PowerProfile(np.nan, moves, Status.STALLED)


def _search(
    centre: Maximum[T], fit: Refit[T], moves: Array, error: float
) -> tuple[Maximum[T], PowerProfile]:
    """Newton's method in x. `error` is the standard error of the power, or NaN if it is unknown."""

    def moved(step: float) -> Maximum[T]:
        power = 1 + special.expit(centre.x + step)
        start = centre.estimates + (power - centre.power) * moves
        return fit(with_power(centre.problem, power), centre.result, start)

    def ended(status: Status) -> tuple[Maximum[T], PowerProfile]:
        return centre, PowerProfile(np.nan, moves, status)

    if centre.status is not Status.CONVERGED:
        return ended(centre.status)
    # Lengths in x are measured in its standard error, or in one where the profile is flat.
    guess = _FIRST_ERROR / np.sqrt(centre.problem.nobs)
    unit = min(guess if np.isnan(error) else error / centre.power_by_x, 1.0)
    for _ in range(_MOST_STEPS):
        width = _DIFFERENCE * unit
        below, above = moved(-width), moved(width)
        failures = [side.status for side in (below, above) if side.status is not Status.CONVERGED]
        if failures:
            return ended(failures[0])
        moves = (above.estimates - below.estimates) / (above.power - below.power)
        slope = (above.value - below.value) / (2 * width)
        curvature = max((2 * centre.value - above.value - below.value) / width**2, _FLAT)
        if abs(centre.x) > _BOUND - 1e-6 and slope * centre.x > 0:
            return ended(Status.POWER_AT_BOUND)
        step, unit = slope / curvature, min(curvature**-0.5, 1.0)
        # A difference over too short a width has given the curvature too few digits.
        is_last = abs(step) < _TOLERANCE * unit and 5 * width > _DIFFERENCE * unit
        ends = max(-_LONGEST_STEP, -_BOUND - centre.x), min(_LONGEST_STEP, _BOUND - centre.x)
        higher = _uphill(moved, centre.value, float(np.clip(step, *ends)), width)
        if higher is None:
            return ended(Status.STALLED)
        centre = higher
        if is_last:
            error = centre.power_by_x / np.sqrt(curvature)
            return centre, PowerProfile(error, moves, Status.CONVERGED)
    return ended(Status.MAXITER)


def _uphill(
    moved: Callable[[float], Maximum[T]], value: float, step: float, width: float
) -> Maximum[T] | None:
    """Halve a step until it gains. Within `width`, the differences have shown that it does."""
    for length in step * 0.5 ** np.arange(_MOST_HALVINGS):
        trial = moved(length)
        if trial.status is Status.CONVERGED and (abs(length) < width or trial.value > value):
            return trial
    return None


def first_moves(problem: Problem) -> Array:
    """A guess of the coefficients' derivatives in the power, which keeps the variance as it is.

    The variance is μᵖ/α, so the intercept of log α grows by a typical log μ.
    """
    moves, shape = np.zeros(problem.size), problem.parts[SHAPE]
    rows = problem.rows.head
    if isinstance(problem.links[SHAPE], LogLink):
        at = np.flatnonzero(intercepts(problem)[shape])
        column = rows.designs[SHAPE][:1][:, at] @ np.ones(len(at))
        moves[shape.start + at] = np.log(rows.y[rows.y > 0]).mean() / column[0] if len(at) else 0.0
    return moves


# --- Fits without smooth or random terms ----------------------------------------------------------


def at_best_power(
    solution: Solution,
    fit: Callable[[Problem, Array], Solution] = refit,
    renew: Callable[[Solution], Solution] | None = None,
) -> tuple[Solution, PowerProfile | None]:
    """Maximise over the power too, if the family estimates it. `fit` starts from coefficients."""
    if not solution.problem.family.estimates_power:
        return solution, None
    given = solution.problem

    def maximum(found: Solution) -> Maximum[Solution]:
        # A solver may have changed the coordinates, or added a penalty for constraints.
        problem = replace(given, family=found.problem.family)
        return Maximum(found, problem, found.value, found.params, found.status)

    best, profile = profile_power(
        maximum(solution),
        lambda problem, _, start: maximum(fit(problem, start)),
        first_moves(given),
        renew and (lambda found: maximum(renew(found))),
    )
    iterations = best.iterations if best is solution else solution.iterations + best.iterations
    return replace(best, status=status_of_refit(profile), iterations=iterations), profile


def status_of_refit(profile: PowerProfile) -> Status:
    """For a test or a resample, the value at a bound of the power serves as the maximum."""
    return Status.CONVERGED if profile.status is Status.POWER_AT_BOUND else profile.status


# --- Data that another distribution suits better --------------------------------------------------

AT_ONE = (
    "For counts, use family=GammaQL(var_power=1), or statsmodels' Poisson or NegativeBinomial. For "
    "coarsely rounded amounts, fix the power, as in Tweedie(var_power=1.5)."
)
AT_TWO = (
    "For positive responses, leave family out, which fits the gamma distribution, or use "
    "family=GammaQL(), whose var_power may be up to 3. With zeros, use a hurdle: zero_formula= in "
    "place of family=."
)
# Whole numbers are taken for counts if more than this fraction of the positive ones equal one.
_ONES = 0.05


@saved_as("response_kinds")
def _response_kinds(fit: Fit) -> Array:
    """How many responses are zero, one, and not whole numbers."""

    def block_sums(block: Rows) -> tuple[Array]:
        return (np.array([block.y == 0, block.y == 1, block.y % 1 > 0]) @ block.counts,)

    return fit.spec.problem.rows.sum(block_sums)[0]


def power_notes(fit: Fit) -> Iterator[str]:
    """Say if an estimated power is a finite maximum, but the data belong at an end of its range."""
    if fit.errors.power is None or not fit.converged:
        return
    zeros, ones, fractions = _response_kinds(fit)
    power, error = fit.family.variance_function.power, fit.errors.power.standard_error
    has_many_ones = ones > _ONES * (fit.spec.wnobs - zeros)
    if not fractions and (has_many_ones or power - 2 * error < 1 + MARGIN):
        yield (
            "The responses look like counts, but the Tweedie distribution is continuous above "
            f"zero. Its power, probabilities and AIC do not describe them. {AT_ONE}"
        )
    elif not zeros and power + 2 * error > 2 - MARGIN:
        yield f"The response has no zeros, and the power is not clearly below 2. {AT_TWO}"
