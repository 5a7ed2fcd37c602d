"""Estimates of a constant dispersion given the fitted means, and the Pearson check of a fit.

The coefficients `theta`, and with them the response, may hold a separate fit in each row.
"""

from __future__ import annotations

import numpy as np

from .._caching import cached_property
from .._typing import Array
from .gamma_functions import shape_terms
from .likelihood import MEAN
from .problem import Problem
from .rows import Rows

METHODS = ("pearson", "deviance", "mle", "reml")

# A ratio of the Pearson statistic to its mean is reported beyond this value, or its reciprocal.
# Standard errors are then wrong by a fifth or more.
_RATIO_THRESHOLD = 1.45
# Random effects with this many effective degrees of freedom (edf) per row absorb most of a heavy
# tail, so a lower threshold applies. In simulations of gamma responses, the ratio stayed below 1.2.
_SMALL_GROUPS, _THRESHOLD_IN_SMALL_GROUPS = 0.05, 1.25
# The ratio must also be this many standard deviations from one. The statistic is skewed, so the
# usual two would give false alarms.
_Z_THRESHOLD = 4.0
# A zero has an infinite deviance. The reported deviance replaces it by this fraction of the
# smallest positive response.
ZERO_FRACTION = 1e-9


class MeanFit:
    """The deviance and the Pearson statistic of a fitted mean, which tests of gamma GLMs use."""

    def __init__(self, problem: Problem, theta: Array) -> None:
        self.problem, variance_function = problem, problem.family.variance_function

        def block_sums(block: Rows) -> tuple[Array, Array]:
            mean = problem.links[MEAN].inverse(problem.linear(block, theta)[MEAN]).value
            deviances = 2 * variance_function.half_deviance(block.y, mean)
            squares = variance_function.pearson_residuals(block.y, mean) ** 2
            return deviances @ block.prior_weights, squares @ block.prior_weights

        # With zeros and the power 2, `deviance` is right up to a constant that cancels between
        # fits.
        self.deviance, self.pearson = problem.rows.sum(block_sums)
        self.df_resid = problem.nobs - problem.sizes[MEAN]

    def deviance_from(self, origin: float) -> float:
        """The deviance. A zero's is infinite at the power 2, and counts as 2w·log(μ/origin)."""
        if self.problem.family.variance_function.power != 2:
            return float(self.deviance)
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
        """Estimate the dispersion by one of `METHODS`."""
        if method in ("pearson", "deviance"):
            return (self.pearson if method == "pearson" else self.deviance) / self.df_resid
        weights, counts = self._by_weight
        lost = self.problem.sizes[MEAN] if method == "reml" else 0
        # Solve Σ a·B(a) − lost/2 = α·D/2 by Newton's method in log α. On that scale the equation is
        # nearly linear, since ½ < a·B < 1.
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


def pearson_ratio(problem: Problem, theta: Array, edf: float) -> float:
    """The Pearson statistic of a fit over its mean, or exactly one unless they clearly differ.

    `edf` is the effective degrees of freedom of the random effects. In a group of n rows with its
    own mean, and A = Σ a, the proportions y/Σy are Dirichlet and the statistic has the mean (n −
    1)/(1 + 1/A). Over all rows its mean is therefore about (n − edf)/(1 + edf/Σ a).

    A row contributes its squared score in log μ, divided by a. Under censoring or truncation the
    mean of that term is not one, but the fraction of the row's information that remains.
    """
    problem = problem.mean_and_shape()
    power = problem.family.variance_function.power

    def block_sums(block: Rows) -> list[Array]:
        rows = problem.terms(theta, block)
        # The variance of a squared Pearson residual is 2 plus the excess kurtosis.
        variances = 2 + power * (2 * power - 1) / rows.a
        if block.limits is None:
            squares, fractions = rows.a * (rows.ratio - 1) ** 2, np.ones(1)
        else:
            uncensored = rows.inverse_links[MEAN].expected(rows.a)
            squares = rows.scores()[MEAN] ** 2 / uncensored
            fractions = rows.weights("observed")[MEAN, MEAN] / uncensored
        by_row = squares, rows.a, fractions
        sums = [block.weigh(np.broadcast_to(values, block.n_rows)).sum() for values in by_row]
        return [*sums, block.weigh_variances(np.broadcast_to(variances, block.n_rows)).sum()]

    statistic, total, remaining, variance = problem.rows.sum(block_sums)
    statistic *= problem.nobs / remaining
    mean = max(problem.nobs - edf, 1.0) / (1 + edf / total)
    ratio, sd = statistic / mean, np.sqrt(variance) / mean
    threshold = (
        _RATIO_THRESHOLD if edf < _SMALL_GROUPS * problem.nobs else _THRESHOLD_IN_SMALL_GROUPS
    )
    is_large = ratio > 0 and abs(np.log(ratio)) > np.log(threshold)
    return float(ratio) if is_large and abs(ratio - 1) > _Z_THRESHOLD * sd else 1.0
