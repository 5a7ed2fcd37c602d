"""Marginal means and curves, with their limits."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._fit.covariates import row_codes
from .._messages import row_names
from .._typing import Array, Axes, Figure, Options
from . import canvas

# Markers and lines differ as well as colours, for print in black and white.
_MARKERS, _LINES = "os^Dv<>PX", ("-", "--", "-.", ":")


def plot_means(
    table: pd.DataFrame, n_by: int, is_curve: bool, quantity: str, title: str, ax: Axes | None
) -> Figure:
    """The first `n_by` levels of the table's index make the subgroups, and the rest the focus."""
    keys = table.index.to_frame(index=False)
    by, focus = keys.iloc[:, :n_by], keys.iloc[:, n_by:]
    subgroups, labels = _named(by, ", ")
    x, names = _named(focus, ":")
    if is_curve := is_curve and len(names) > 2:
        x, names = focus.iloc[:, 0].to_numpy(), []
    ax = ax or canvas.sized_axes(names, labels if n_by else [])
    handles = []
    for j, colour in enumerate(canvas.colours(len(labels))):
        rows = np.flatnonzero(subgroups == j)
        own, at = (part.iloc[rows[np.argsort(x[rows])]] for part in (table, pd.Series(x)))
        if is_curve:
            style: Options = {"linestyle": _LINES[j % len(_LINES)]}
            ax.fill_between(at, own.lower, own.upper, color=colour, alpha=0.2, linewidth=0)
        else:
            style = {"marker": _MARKERS[j % len(_MARKERS)], "linestyle": "none", "markersize": 5}
            at = at + (j - (len(labels) - 1) / 2) * min(0.7 / len(labels), 0.2)
            ax.vlines(at, own.lower, own.upper, color=colour, linewidth=1.3)
        handles += ax.plot(at, own.estimate, color=colour, **style)
    if names:
        canvas.name_levels(ax, names, whole=True)
    canvas.label(ax, ":".join(map(str, focus)), quantity, title)
    if n_by:
        canvas.legend_beside(ax, handles, labels, ", ".join(map(str, by)))
    return canvas.figure_of(ax)


def _named(keys: pd.DataFrame, separator: str) -> tuple[Array, list[str]]:
    """Each row's position among the distinct rows, and their names."""
    codes = row_codes(keys)
    distinct = keys.iloc[np.unique(codes, return_index=True)[1]]
    return codes, row_names(distinct, separator) or [""]
