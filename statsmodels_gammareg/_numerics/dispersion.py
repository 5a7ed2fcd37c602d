"""Estimates of a constant dispersion given the fitted means, and a check of the fitted ones.

`theta`, and with it the response, may hold one fit in each row.
"""

from __future__ import annotations

import numpy as np

from .._caching import cached_property
from .._typing import Array
from .gamma_functions import half_deviance, shape_terms
from .likelihood import MEAN
from .problem import Problem
from .rows import Rows

METHODS = ("pearson", "deviance", "mle", "reml")

# Standard errors are then off by a fifth or more.
_PLAIN_RATIO = 1.45
# Effects with this many edf for each row absorb most of a heavy tail, and leave less of it to see.
# In simulations of gamma responses, the ratio stayed below 1.2.
_SMALL_GROUPS, _PLAIN_IN_SMALL_GROUPS = 0.05, 1.25
# In standard deviations; the statistic is skewed, so the usual two would cry wolf.
_PLAIN_DISTANCE = 4.0
# A reported deviance measures a zero from this fraction of the smallest positive response.
ZERO_FRACTION = 1e-9


class MeanFit:
    """A fitted mean, with the statistics that tests between gamma GLMs are made of."""

    def __init__(self, problem: Problem, theta: Array) -> None:
        self.problem = problem

        def block_sums(block: Rows) -> tuple[Array, Array]:
            mean = problem.links[MEAN].inverse(problem.linear(block, theta)[MEAN]).value
            ratio, misfit = half_deviance(block.y, mean)
            return 2 * misfit @ block.prior_weights, (ratio - 1) ** 2 @ block.prior_weights

        # With zeros, `deviance` is right up to a constant that cancels between fits.
        self.deviance, self.pearson = problem.rows.sum(block_sums)
        self.df_resid = problem.nobs - problem.sizes[MEAN]

    def deviance_from(self, origin: float) -> float:
        """The deviance in which a zero counts as 2w·log(μ/origin)."""
        of_zeros = self.problem.rows.sum(lambda block: (block.prior_weights @ (block.y == 0),))[0]
        return float(self.deviance + 2 * of_zeros * (1 - np.log(origin)))

    @cached_property
    def _by_weight(self) -> tuple[Array, Array]:
        """The distinct variance weights, and how many observations have each."""
        rows = self.problem.rows.in_memory()
        if rows.var_weights is None:
            return np.ones(1), np.array([rows.nobs])
        weights, codes = np.unique(rows.var_weights, return_inverse=True)
        return weights, np.bincount(codes, rows.counts)

    def dispersion(self, method: str) -> Array:
        """The estimate by one of `METHODS`."""
        if method in ("pearson", "deviance"):
            return (self.pearson if method == "pearson" else self.deviance) / self.df_resid
        weights, counts = self._by_weight
        lost = self.problem.sizes[MEAN] if method == "reml" else 0
        # Solve Σ a·B(a) − lost/2 = α·D/2. In logarithms it is nearly linear, since ½ < a·B < 1.
        shape = (self.problem.nobs - lost) / self.deviance
        for _ in range(50):
            terms = shape_terms(np.multiply.outer(shape, weights))
            total = terms.slope @ counts - lost / 2
            slope = 1 + (terms.curvature - terms.slope) @ counts / total
            step = np.log(2 * total / (shape * self.deviance)) / slope
            shape = shape * np.exp(step)
            if not (np.abs(step) > 1e-12).any():
                break
        return 1 / shape

    def log_likelihood(self, dispersion: Array) -> Array:
        """The log-likelihood at a dispersion, plus Σ log y."""
        weights, counts = self._by_weight
        norm = shape_terms(np.multiply.outer(1 / dispersion, weights)).norm
        return norm @ counts - self.deviance / (2 * dispersion)


def pearson_excess(problem: Problem, theta: Array, edf: float) -> float:
    """Pearson's statistic over its mean if that is plainly not one, and else one.

    `edf` are those of random effects. In a group of n rows with a mean of its own, and A = Σ a, the
    shares y/Σy are Dirichlet and the statistic has the mean (n − 1)/(1 + 1/A). So over all rows it
    has about (n − edf)/(1 + edf/Σ a).

    A row's term is its squared score in log μ, over a. With limits, its mean is not one, but the
    share of that information which is left.
    """
    problem = problem.mean_and_shape()

    def block_sums(block: Rows) -> list[Array]:
        rows = problem.terms(theta, block)
        by_row = rows.a * (rows.ratio - 1) ** 2, 2 + 6 / rows.a, rows.a, np.ones(1)
        if block.limits is not None:
            whole = rows.inverse_links[MEAN].expected(rows.a)
            shares = rows.weights("observed")[MEAN, MEAN] / whole
            by_row = rows.scores()[MEAN] ** 2 / whole, *by_row[1:3], shares
        return [block.weigh(np.broadcast_to(values, block.n_rows)).sum() for values in by_row]

    statistic, variance, total, left = problem.rows.sum(block_sums)
    statistic *= problem.nobs / left
    mean = max(problem.nobs - edf, 1.0) / (1 + edf / total)
    ratio, spread = statistic / mean, np.sqrt(variance) / mean
    least = _PLAIN_RATIO if edf < _SMALL_GROUPS * problem.nobs else _PLAIN_IN_SMALL_GROUPS
    plain = ratio > 0 and abs(np.log(ratio)) > np.log(least)
    return float(ratio) if plain and abs(ratio - 1) > _PLAIN_DISTANCE * spread else 1.0
