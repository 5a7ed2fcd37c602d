"""Trace and density plots of the draws."""

from __future__ import annotations

from collections.abc import Callable
from itertools import cycle

import numpy as np
from scipy import stats

from .._fit.record import Fit
from .._messages import chosen_positions
from .._typing import Array, Axes, Coefficients, Figure
from . import canvas

Panel = Callable[[Axes, Array, str], None]
_COLOURS = canvas.BLUE, canvas.ORANGE, canvas.SKY, canvas.GREY


def by_coefficient(
    fit: Fit, draw: Panel, cols: Coefficients, ax: Axes | None, fig: Figure | None
) -> Figure:
    """A figure with a panel for each chosen coefficient."""
    assert fit.posterior is not None
    names = fit.layout.names
    chosen = chosen_positions(cols, names)
    fig, axes = canvas.term_panels(len(chosen), ax, fig)
    for position, panel in zip(chosen, axes, strict=True):
        draw(panel, fit.posterior.draws[..., position], names[position])
    return fig


def trace(ax: Axes, chains: Array, name: str) -> None:
    for values, colour in zip(chains, cycle(_COLOURS)):
        ax.plot(values, color=colour, linewidth=0.4, alpha=0.7)
    canvas.label(ax, "Draw", "", name)


def density(ax: Axes, chains: Array, name: str) -> None:
    low, high = np.quantile(chains, [0.0005, 0.9995])
    grid = np.linspace(low, high, 200)
    for values, colour in zip(chains, cycle(_COLOURS)):
        if np.ptp(values):
            ax.plot(grid, stats.gaussian_kde(values)(grid), color=colour, linewidth=1)
        else:
            ax.axvline(values[0], color=colour)
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", nbins=6)
    canvas.label(ax, "", "Density of each chain", name)
