"""Plots for a report: relativities, and actual against expected."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._design.other_rows import counts_of, usable
from .._fit.covariates import weighted_quantiles
from .._fit.prediction.distribution import Distribution
from .._fit.prediction.outputs import predicted
from .._fit.record import Fit
from .._messages import check_count, chosen_names
from .._typing import Array, Axes, Figure, Names
from . import canvas


def plot_relativities(
    table: pd.DataFrame, variables: Names, ax: Axes | None, fig: Figure | None
) -> Figure:
    """A panel for each factor: relativities with their limits, over bars of the levels' weights."""
    known = dict(iter(table.groupby(level="variable", sort=False)))
    factors = [name for name, own in known.items() if len(own) > 1]
    names = chosen_names("The variable", factors if variables is None else variables, known)
    fig, axes = canvas.term_panels(len(names), ax, fig)
    for name, panel in zip(names, axes, strict=True):
        own, at = known[name], np.arange(len(known[name]))
        # The bars' heights are shares of the axes, so the one scale stays that of the relativities.
        heights, on_the_axis = 0.25 * own.weight / own.weight.max(), panel.get_xaxis_transform()
        panel.bar(at, heights, color="#DDDDDD", transform=on_the_axis, label="weight")
        panel.axhline(1, color="black", linewidth=0.7)
        width = 2 if len(at) < 60 else 0.5
        panel.vlines(at, own.lower, own.upper, color=canvas.SKY, linewidth=width)
        panel.plot(at, own.relativity, "o", color=canvas.BLUE, markersize=4, label="relativity")
        _log_axis(panel, own[["relativity", "lower", "upper"]].to_numpy())
        canvas.name_levels(panel, list(own.index.get_level_values("level")))
        canvas.label(panel, name, "Relativity")
        canvas.legend_above(panel)
    return fig


def _log_axis(ax: Axes, values: Array) -> None:
    """A log scale with plain numbers, and room for the bars below the values."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    low, high = min(np.nanmin(values), 0.99), max(np.nanmax(values), 1.01)
    ax.set_yscale("log")
    ax.set_ylim(low * (low / high) ** 0.4, high * (high / low) ** 0.05)
    by_factors = LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,))
    ax.yaxis.set_major_locator(MaxNLocator(6) if high < 4 * low else by_factors)
    ax.yaxis.set_minor_locator(NullLocator())
    ax.yaxis.set_major_formatter("{x:g}")


def plot_actual_expected(
    fit: Fit, distribution: Distribution, endog: Any, bins: int, ax: Axes | None
) -> Figure:
    """Mean response and mean prediction, in bands of the prediction that have equal weights."""
    check_count("bins", bins, 2)
    y = distribution.rows.response(endog)
    expected = np.asarray(predicted(fit, distribution, "mean"))
    counts, own = counts_of(distribution.rows), distribution.rows.extra("var_weights")
    weights = counts if own is None else counts * own
    rows = usable(np.isfinite(y + expected + weights) | (counts == 0), "the plot") & (counts > 0)
    y, expected, weights, counts = y[rows], expected[rows], weights[rows], counts[rows]
    edges = np.unique(weighted_quantiles(expected, weights, np.arange(1, bins) / bins))
    bands = np.unique(np.searchsorted(edges, expected), return_inverse=True)[1]
    mean, actual, _ = canvas.by_group(bands, expected, y, weights)
    # From the residuals themselves, so that the bars hold whatever the variance is.
    squares = (weights * (y - expected - (actual - mean)[bands])) ** 2 / counts
    errors = np.sqrt(np.bincount(bands, squares)) / np.bincount(bands, weights)
    ax, at = canvas.one_axes(ax), np.arange(1, len(mean) + 1)
    ax.plot(at, mean, "s-", color=canvas.ORANGE, markersize=4, label="expected")
    label = "actual ± 2 s.e."
    ax.errorbar(at, actual, 2 * errors, fmt="o", color=canvas.BLUE, markersize=4, label=label)
    ax.set_xticks(at[:: 1 + len(at) // 21])
    canvas.label(ax, "Band of the prediction", fit.layout.response)
    canvas.legend_above(ax)
    return canvas.figure_of(ax)
