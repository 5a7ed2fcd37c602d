"""The result of a search for a maximum, and the limits that all solvers share."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from ..._typing import Array
from ..algebra.bordered import Symmetric
from ..likelihood import MEAN
from ..problem import Problem

# This is a coefficient of variation of 1e-10. Beyond it, residuals are mostly rounding error.
_LARGEST_SHAPE = 1e20
# Normal equations lose half of their digits once the rows' shapes differ by this factor.
_LARGEST_SHAPE_IF_STUCK = 1e8
# In smooth fits to trawl surveys that converged, means stayed above 1e-32 of the largest response.
_VANISHED_MEAN = 1e-50
# One step may raise the largest shape by at most this factor, so that it cannot skip a maximum.
SHAPE_GROWTH = 1e4

# The default limits on iterations. Hard fits take a few dozen, and more with smooth or random
# terms.
MAXITER, PENALISED_MAXITER = 200, 300

# If the user allows fewer iterations than this, a failure is blamed on that limit.
FAIR_MAXITER = 50


def shape_diverges(max_shape: float, stuck: bool = False) -> bool:
    """Whether the likelihood is rising towards an infinite shape.

    Rounding error often stops such a search early, so a lower threshold applies once it is `stuck`.
    """
    return bool(max_shape > (_LARGEST_SHAPE_IF_STUCK if stuck else _LARGEST_SHAPE))


def has_vanishing_means(problem: Problem, theta: Array) -> bool:
    """Whether the quasi-likelihood is rising without limit, as the means of some zeros fall.

    At the power 2, a zero adds −a·log μ. Once that outweighs a penalty, each step lowers the
    penalty further, and the search would go on until the means underflow.
    """
    rows = problem.rows.head
    if not problem.family.fits_zeros_by_the_mean or rows.y.all():
        return False
    mean = problem.links[MEAN].inverse(problem.linear(rows, theta)[MEAN]).value
    return bool(mean.min() < _VANISHED_MEAN * rows.y.max())


def rounding_floor(nobs: float, max_shape: float) -> float:
    """The Newton decrement that rounding error alone can leave.

    A row's standardised residual has an error of about eps·√a, so the floor grows with the shape.
    It is capped so that a search at an absurd shape does not count as converged.
    """
    return nobs * min(1e-13 + 1e-25 * max_shape, 1e-6)


def value_noise(value: float, nobs: float, max_shape: float = 0.0) -> float:
    """The rounding error of a log-likelihood: of its sum, and of a·d in each row."""
    return 1e-13 * (abs(value) + nobs * (1 + np.sqrt(max_shape) / 10))


class Status(Enum):
    """How a fit ended."""

    CONVERGED = "converged"
    MAXITER = "iteration limit"
    STALLED = "stalled"
    UNBOUNDED = "unbounded likelihood"
    BOUNDARY = "link at its bound"
    UNDETERMINED = "shape not determined"
    SEPARATED = "separation of the zeros"
    UNIDENTIFIED = "no estimate within the limits"
    VANISHING = "mean falling to zero"
    POWER_AT_BOUND = "variance power at its bound"


@dataclass
class Solution:
    """The end of a search, in the working coordinates of `problem`.

    `information` holds the kind of information that the last pass summed. `others` holds
    the values of other local maxima, and infinity if the likelihood is unbounded elsewhere.
    """

    problem: Problem
    theta: Array
    value: float
    status: Status
    iterations: int
    information: dict[str, Symmetric] = field(default_factory=dict)
    others: list[float] = field(default_factory=list)

    @classmethod
    def at(cls, problem: Problem, theta: Array, status: Status, iterations: int = 0) -> Solution:
        """A search that has ended at `theta`."""
        return cls(problem, theta, float(problem.evaluate(theta).value), status, iterations)

    @classmethod
    def given(cls, problem: Problem, params: Array) -> Solution:
        """Wrap a known maximum, so that its information can be computed."""
        return cls(problem, problem.theta(params), np.nan, Status.CONVERGED, 0)

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def params(self) -> Array:
        return self.problem.params(self.theta)
