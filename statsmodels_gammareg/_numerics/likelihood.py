"""What solvers ask of the log-likelihood of a row. The families supply it.

Every array may carry leading dimensions, so that many parameter vectors or responses are evaluated
in one call.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from .._typing import Array, T
from .link_functions import InverseLink

# Every family has these two predictors first. Any others have a likelihood of their own.
MEAN, SHAPE = 0, 1
# The information of each row, by pair of predictors (i ≤ j). Pairs that are absent are zero.
Weights = dict[tuple[int, int], Array]


class RowTerms(Protocol):
    """A likelihood, evaluated on some rows.

    Attributes
    ----------
    log_likelihood : the log density plus log y, which is free of the units of y.
    a : the shape of each row's gamma law, its variance weight included.
    ratio, deviance : r = y/μ and d = r − 1 − log r.
    """

    inverse_links: Sequence[InverseLink]
    log_likelihood: Array
    a: Array
    ratio: Array
    deviance: Array

    def scores(self) -> tuple[Array, ...]:
        """The derivative in each linear predictor."""

    def weights(self, information: str) -> Weights:
        """The Fisher information if "expected", and minus the second derivatives if "observed".

        "separate" is the observed information without its entries between predictors. Where the
        family's `fisher` is not "expected", that kind is only a positive definite stand-in.
        """

    def covariances_with(self: T, other: T) -> tuple[Weights, list[Array]]:
        """Under this law: of its scores with the `other`'s, and with the log-likelihood ratio."""
