"""Plots for a report: marginal means, relativities, actual against expected, and coverage."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from .._fit.covariates import row_codes
from .._messages import as_text, chosen_names, row_names
from .._typing import Array, Axes, Figure, Names, Options
from . import canvas

# --- Marginal means -------------------------------------------------------------------------------

# Markers and lines differ as well as colours, for print in black and white.
_MARKERS, _LINES = "os^Dv<>PX", ("-", "--", "-.", ":")


def plot_means(
    table: pd.DataFrame, n_by: int, is_curve: bool, quantity: str, title: str, ax: Axes | None
) -> Figure:
    """Plot a table whose first `n_by` index levels are subgroups, and the rest focal variables."""
    keys = table.index.to_frame(index=False)
    by, focus = keys.iloc[:, :n_by], keys.iloc[:, n_by:]
    subgroups, labels = _named(by, ", ")
    x, names = _named(focus, ":")
    is_curve = is_curve and len(names) > 2
    if is_curve:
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


# --- Relativities, and actual against expected ----------------------------------------------------


def plot_relativities(
    table: pd.DataFrame, variables: Names, ax: Axes | None, fig: Figure | None
) -> Figure:
    """A panel for each factor: relativities with their limits, over bars of the levels' weights."""
    known = dict(iter(table.groupby(level="variable", sort=False)))
    factors = [name for name, own in known.items() if len(own) > 1]
    names = chosen_names("The variable", factors if variables is None else variables, known)
    levels = {
        name: list(map(as_text, known[name].index.get_level_values("level"))) for name in names
    }
    room = np.max([(0, 0), *map(canvas.room_for, levels.values())], axis=0)
    fig, axes = canvas.term_panels(len(names), ax, fig, room)
    for name, panel in zip(names, axes, strict=True):
        own, at = known[name], np.arange(len(known[name]))
        # The bars are scaled to the axes, so the only y scale is that of the relativities.
        heights, on_the_axis = 0.25 * own.weight / own.weight.max(), panel.get_xaxis_transform()
        if heights.notna().any():  # The points of a curve have no weights.
            panel.bar(at, heights, color="#DDDDDD", transform=on_the_axis, label="weight")
        panel.axhline(1, color="black", linewidth=0.7)
        width = 2 if len(at) < 60 else 0.5
        panel.vlines(at, own.lower, own.upper, color=canvas.SKY, linewidth=width)
        panel.plot(at, own.relativity, "o", color=canvas.BLUE, markersize=4, label="relativity")
        _log_axis(panel, own[["relativity", "lower", "upper"]].to_numpy())
        canvas.name_levels(panel, levels[name], whole=True)
        canvas.label(panel, name, "Relativity")
        canvas.legend_above(panel)
    return fig


def _log_axis(ax: Axes, values: Array) -> None:
    """A log scale with plain numbers, and room for the bars below the values."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    shown = values[np.isfinite(values) & (values > 0)]  # Few degrees of freedom may set no limit.
    low, high = shown.min(initial=0.99), shown.max(initial=1.01)
    ax.set_yscale("log")
    ax.set_ylim(low * (low / high) ** 0.4, high * (high / low) ** 0.05)
    by_factors = LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,))
    by_steps = MaxNLocator(8, steps=[1, 2, 5, 10])  # Each of these steps puts a tick at one.
    ax.yaxis.set_major_locator(by_steps if high < 4 * low else by_factors)
    ax.yaxis.set_minor_locator(NullLocator())
    ax.yaxis.set_major_formatter("{x:g}")


def plot_actual_expected(
    table: pd.DataFrame, in_bands: bool, response: str, ax: Axes | None
) -> Figure:
    """Mean response and mean prediction. Bands of the prediction are numbered from one."""
    names = [] if in_bands else row_names(table.index.to_frame())
    ax, at = ax or canvas.sized_axes(names, []), np.arange(len(table)) + in_bands
    style = "s-" if in_bands else "s"
    ax.plot(at, table.expected, style, color=canvas.ORANGE, markersize=4, label="expected")
    bars: Options = {"fmt": "o", "color": canvas.BLUE, "markersize": 4, "label": "actual ± 2 s.e."}
    ax.errorbar(at, table.actual, [np.minimum(2 * table.se, table.actual), 2 * table.se], **bars)
    if in_bands:
        ax.set_xticks(at[:: 1 + len(at) // 21])
    else:
        canvas.name_levels(ax, names, whole=True)
    by = ":".join(str(name) for name in table.index.names if name is not None)
    canvas.label(ax, "Band of the prediction" if in_bands else by, response)
    canvas.legend_above(ax)
    return canvas.figure_of(ax)


def plot_coverage(table: pd.DataFrame, sizes: Array, in_bands: bool, ax: Axes | None) -> Figure:
    """The observed share below each quantile, over the range that holds 95% of correct shares."""
    from matplotlib.ticker import NullLocator

    names, levels = row_names(table.index.to_frame()), table.columns[1:].to_numpy(dtype=float)
    ax, at = ax or canvas.sized_axes(names, []), np.arange(len(table))
    # The logit scale cannot show 0 or 1, so a share is drawn at least half a row away from them.
    sizes = np.maximum(np.round(sizes), 1)
    margin = np.minimum(0.5 / sizes, min(levels.min(), 1 - levels.max()) / 2)
    for j, (level, colour) in enumerate(zip(levels, canvas.colours(len(levels)), strict=True)):
        low, high = np.clip(stats.binom(sizes, level).interval(0.95) / sizes, margin, 1 - margin)
        labels = [""] * 3 if j else ["nominal", "95% sampling range", "observed"]
        ax.axhline(level, color="black", linewidth=0.7, label=labels[0])
        ax.bar(at, high - low, 0.5, low, color="#DDDDDD", label=labels[1])
        observed = np.clip(table.iloc[:, j + 1], margin, 1 - margin)
        # A stem ties each share to its own probability, from which it may be far.
        shifted = at + 0.06 * (j - (len(levels) - 1) / 2)
        ax.vlines(shifted, level, observed, color=colour, linewidth=1)
        ax.plot(shifted, observed, "o", color=colour, markersize=4, label=labels[2])
    ax.use_sticky_edges = False
    ax.set_yscale("logit")
    ax.set_yticks(levels, [f"{100 * level:g}%" for level in levels])
    ax.yaxis.set_minor_locator(NullLocator())
    canvas.name_levels(ax, names, whole=True)
    by = ":".join(str(name) for name in table.index.names if name is not None)
    canvas.label(ax, "Band of the prediction" if in_bands else by, "Share at or below the quantile")
    canvas.legend_above(ax)
    return canvas.figure_of(ax)
