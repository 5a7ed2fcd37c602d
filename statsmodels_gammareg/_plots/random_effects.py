"""Caterpillar plots of random effects."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._fit.record import Fit
from .._inference.intervals.variance_components import level_effects
from .._messages import UnavailableError, check_alpha, chosen_names
from .._typing import Array, Axes, Figure, Names
from . import canvas


def plot_random_effects(
    fit: Fit, groups: Names, alpha: float, ax: Axes | None, fig: Figure | None
) -> Figure:
    """A panel for each effect of each group."""
    check_alpha(alpha)
    if not (found := level_effects(fit)):
        raise UnavailableError("This fit has no random effects. Use plot_relativities().")
    names = chosen_names("group", groups, found)
    panels = [(name, effect) for name in names for effect in found[name].effects]
    fig, axes = canvas.term_panels(len(panels), ax, fig)
    for (name, effect), panel in zip(panels, axes, strict=True):
        effects, errors, cov = found[name]
        levels = [":".join(map(str, v)) if isinstance(v, tuple) else v for v in effects.index]
        margin = -special.ndtri(alpha / 2) * errors[effect].to_numpy()
        caterpillar(panel, levels, effects[effect].to_numpy(), margin)
        title = f"{effect}, sd {np.sqrt(cov.loc[effect, effect]):.3g}"
        across = f"{name} ({len(levels):,} levels, in order)"
        canvas.label(panel, across, "Effect, link scale", title)
    return fig


def caterpillar(ax: Axes, levels: list[object], effects: Array, margin: Array) -> None:
    """Effects in rising order, with their intervals."""
    order = np.argsort(effects)
    ranks = np.unique(np.linspace(0, len(order) - 1, 1500).round().astype(int))
    shown, crowded = order[ranks], len(order) > 150
    ax.axhline(0, color="black", linewidth=0.7)
    low, high = (effects - margin)[shown], (effects + margin)[shown]
    ax.vlines(ranks, low, high, color=canvas.SKY, linewidth=0.4 if crowded else 1.5)
    ax.plot(ranks, effects[shown], ".", color=canvas.BLUE, markersize=1.5 if crowded else 6)
    canvas.name_levels(ax, [levels[j] for j in order])
