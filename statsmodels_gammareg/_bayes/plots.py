"""Trace and density plots of the draws."""

from __future__ import annotations

from collections.abc import Callable
from itertools import cycle
from typing import Any

import numpy as np
from scipy import stats

from .._diagnostics import canvas
from .._model.wald import positions
from .._typing import Array

_COLOURS = canvas.BLUE, canvas.ORANGE, canvas.SKY, canvas.GREY


def by_coefficient(
    posterior: Any, draw: Callable[[Any, Array, str], None], cols: Any, ax: Any, fig: Any
) -> Any:
    """A figure with a panel for each chosen coefficient."""
    names = posterior.model.exog_names
    chosen = positions(cols, names)
    fig, axes = canvas.term_panels(len(chosen), ax, fig)
    for position, panel in zip(chosen, axes, strict=True):
        draw(panel, posterior.draws[..., position], names[position])
    return fig


def trace(ax: Any, chains: Array, name: str) -> None:
    for values, colour in zip(chains, cycle(_COLOURS)):
        ax.plot(values, color=colour, linewidth=0.4, alpha=0.7)
    canvas.label(ax, "Draw", "", name)


def density(ax: Any, chains: Array, name: str) -> None:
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
