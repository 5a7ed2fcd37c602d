"""The interface between solvers and the log-likelihood of a row, which the families implement.

Every array may have leading dimensions, so that one call evaluates many parameter vectors or
responses.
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
    a : μ²/Var y. For a gamma that is the shape of each row, its variance weight included.
    ratio, deviance : r = y/μ, and the d in the quasi-likelihood −a·d; for a gamma, r − 1 − log r.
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

        "separate" is the observed information without its entries between predictors. Unless the
        family's `fisher` is "expected", "expected" gives only a positive definite approximation.
        """

    def covariances_with(self: T, other: T) -> tuple[Weights, list[Array]]:
        """The covariances of these scores with those of `other`, and with the log-likelihood ratio.

        They are taken under this distribution, and are what Skovgaard's r* needs.
        """
