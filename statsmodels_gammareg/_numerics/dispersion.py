"""Estimates of a constant dispersion, given the fitted means.

`theta`, and with it `problem.y`, may hold one fit in each row.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._typing import Array
from .problem import Problem
from .special import half_deviance, shape_terms

METHODS = ("pearson", "deviance", "mle", "reml")


class MeanFit:
    """A fitted mean, with the statistics that tests between gamma GLMs are made of."""

    def __init__(self, problem: Problem, theta: Array) -> None:
        self.problem = problem
        mean = problem.mean.link.respond(problem.mean.linear(theta)).value
        ratio, misfit = half_deviance(problem.y, mean)
        weights = problem.prior_weights()
        # With zeros, `deviance` is right up to a constant that cancels between fits.
        self.deviance = 2 * misfit @ weights
        self.pearson = (ratio - 1) ** 2 @ weights
        self.df_resid = problem.nobs - problem.mean.size
        if problem.var_weights is None:
            self._weights, self._counts = np.ones(1), np.array([problem.nobs])
        else:
            self._weights, self._counts = (
                problem.var_weights,
                problem.weigh(np.ones(problem.n_rows)),
            )

    def dispersion(self, method: str) -> Any:
        """The estimate by one of `METHODS`."""
        if method in ("pearson", "deviance"):
            return (self.pearson if method == "pearson" else self.deviance) / self.df_resid
        lost = self.problem.mean.size if method == "reml" else 0
        # Solve Σ a·B(a) − lost/2 = α·D/2. In logarithms it is nearly linear, since ½ < a·B < 1.
        shape = (self.problem.nobs - lost) / self.deviance
        for _ in range(50):
            terms = shape_terms(np.multiply.outer(shape, self._weights))
            total = terms.slope @ self._counts - lost / 2
            slope = 1 + (terms.curvature - terms.slope) @ self._counts / total
            step = np.log(2 * total / (shape * self.deviance)) / slope
            shape = shape * np.exp(step)
            if not (np.abs(step) > 1e-12).any():
                break
        return 1 / shape

    def kernel(self, dispersion: Any) -> Any:
        """The log-likelihood at a dispersion, plus Σ log y."""
        norm = shape_terms(np.multiply.outer(1 / dispersion, self._weights)).norm
        return norm @ self._counts - self.deviance / (2 * dispersion)
