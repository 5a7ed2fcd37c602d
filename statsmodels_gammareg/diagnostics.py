"""Residuals, scores, tests and plots that also take a plain gamma GLM.

The fits of this package have each of them as a method or attribute too.
"""

from ._models.functions.diagnostics import (
    actual_expected,
    autocorrelation,
    coverage,
    crps,
    gini,
    log_score,
    partial_residuals,
    plot_actual_expected,
    plot_autocorrelation,
    plot_coverage,
    plot_diagnostics,
    plot_fit,
    plot_influence,
    plot_partial_residuals,
    plot_survival,
    residuals,
    score_test,
    specification_tests,
)

__all__ = [
    "actual_expected",
    "autocorrelation",
    "coverage",
    "crps",
    "gini",
    "log_score",
    "partial_residuals",
    "plot_actual_expected",
    "plot_autocorrelation",
    "plot_coverage",
    "plot_diagnostics",
    "plot_fit",
    "plot_influence",
    "plot_partial_residuals",
    "plot_survival",
    "residuals",
    "score_test",
    "specification_tests",
]
