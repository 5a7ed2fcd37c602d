"""Residuals, scores, tests and plots that also take a plain gamma GLM.

The fits of this package have each of them as a method or attribute too.
"""

from ._diagnostics.plot_fit import plot_fit
from ._diagnostics.plot_residuals import plot_diagnostics, plot_influence
from ._diagnostics.plot_terms import plot_partial_residuals
from ._diagnostics.residuals import partial_residuals, residuals
from ._diagnostics.score_test import score_test
from ._diagnostics.scores import crps, log_score

__all__ = [
    "crps",
    "log_score",
    "partial_residuals",
    "plot_diagnostics",
    "plot_fit",
    "plot_influence",
    "plot_partial_residuals",
    "residuals",
    "score_test",
]
