"""Plots of the rows that sway a fit."""

from __future__ import annotations

import numpy as np

from .._diagnostics.influence import Influence
from .._fit.record import Fit
from .._messages import check_choice, check_count
from .._numerics.gamma_functions import TINY
from .._typing import Array, Axes, Figure
from . import canvas


def plot_influence(fit: Fit, influence: Influence, labels: int, ax: Axes | None) -> Figure:
    """Studentized residuals against leverage, with the area of a ring for Cook's distance."""
    check_count("labels", labels, 0)
    ax, rows = canvas.one_axes(ax), fit.sample.counted
    x, y = influence.hat_matrix_diag[rows], np.nan_to_num(influence.resid_studentized[rows])
    distance = influence.cooks_distance[0][rows]
    # A row without which there is no estimate is as influential as a row can be.
    largest = np.nanmax(distance, initial=TINY)
    distance = np.nan_to_num(distance, nan=1.01 * largest)
    top = np.argsort(-distance)[: max(labels, 30)]
    canvas.cloud(ax, x, y, marks=canvas.censoring_of(fit.sample.limits, rows))
    areas = 500 * distance[top] / largest
    ax.scatter(x[top], y[top], areas, facecolors="none", edgecolors=canvas.ORANGE)
    ax.axhline(0, color="black", linewidth=0.7)
    ax.margins(0.12)
    canvas.name_points(ax, x[top[:labels]], y[top[:labels]], fit.sample.index[rows][top[:labels]])
    title = f"Influence: ring area is Cook's distance, at most {largest:.2g}"
    canvas.label(ax, "Leverage", "Studentized Pearson residual", title)
    _name_marks(ax)
    return canvas.figure_of(ax)


def plot_index(
    fit: Fit,
    influence: Influence,
    measure: str,
    coefficient: int | None,
    threshold: float | None,
    title: str | None,
    ax: Axes | None,
) -> Figure:
    """One measure against the row's position."""
    name, values = _measure(fit, influence, measure, coefficient)
    ax, rows = canvas.one_axes(ax), np.flatnonzero(np.isfinite(values))
    canvas.cloud(ax, rows, values[rows], marks=canvas.censoring_of(fit.sample.limits, rows))
    top = rows[np.argsort(-np.abs(values[rows]))][: 5 if threshold is None else 20]
    top = top[np.abs(values[top]) > (threshold or 0)]
    ax.margins(0.08)
    canvas.name_points(ax, top, values[top], fit.sample.index[top])
    canvas.label(ax, "Row", name, title or "")
    _name_marks(ax)
    return canvas.figure_of(ax)


def _name_marks(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        canvas.legend_above(ax)


def _measure(
    fit: Fit, influence: Influence, measure: str, coefficient: int | None
) -> tuple[str, Array]:
    if measure.startswith("cook"):
        return "Cook's distance", influence.cooks_distance[0]
    if measure.startswith(("hat", "leverage")):
        return "Leverage", influence.hat_matrix_diag
    if measure.startswith("resid_stu"):
        return "Studentized Pearson residual", influence.resid_studentized
    measures = "cooks", "hat", "resid_studentized", "dfbeta"
    check_choice("y_var", measure.removesuffix("s"), measures)
    check_choice("idx", coefficient, range(len(fit.params)))
    return f"dfbetas of {fit.layout.names[coefficient or 0]}", influence.dfbetas[:, coefficient]
