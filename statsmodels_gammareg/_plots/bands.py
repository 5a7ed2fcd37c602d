"""The fit along one covariate, with predictive bands over the data."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._design.columns import plain
from .._features import Feature
from .._fit.covariates import levels_of
from .._fit.prediction.distribution import Distribution
from .._fit.prediction.outputs import predictions
from .._fit.record import Fit
from .._messages import check_choice
from .._numerics.likelihood import MEAN, SHAPE
from .._typing import Array, Axes, Figure, Options
from . import canvas
from .reference import Reference

# Points on a curve, and a relative change that a plot does not show.
_GRID, _UNSEEN = 200, 0.01


def plot_fit(
    fit: Fit, focus: Hashable, levels: Sequence[float], random_effects: str | None, ax: Axes | None
) -> Figure:
    """The mean and the intervals for a new observation along one covariate, over the data."""
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"levels are coverages between 0 and 1, such as 0.95, not {levels!r}.")
    check_choice("random_effects", random_effects, (None, "fitted", "zero", "new"))
    reference, rows = Reference(fit, focus, random_effects), fit.sample.counted
    discrete, values = focus in reference.discrete, reference.table[focus]
    if discrete:
        names: Any = levels_of(values)
        x, grid = pd.Categorical(values, names).codes.astype(float), np.arange(len(names))
    else:
        x = plain(values).to_numpy(dtype=float)
        shares = np.linspace(0, 1, _GRID)
        names = grid = np.union1d(np.linspace(x.min(), x.max(), _GRID), np.quantile(x, shares))
    ax = canvas.one_axes(ax)
    prediction = predictions(fit, reference.of_the_curve(names), "mean")
    y, moved = _moved_responses(fit, reference.of_the_points())
    widest_first = sorted(levels, reverse=True)
    has_law = fit.offers(Feature.DISTRIBUTION)
    label = "{:g}% of new observations" if has_law else "{:g}% interval of the mean"
    if not has_law and not fit.offers(Feature.INTERVALS):
        widest_first = []
    bands = {label.format(100 * p): prediction.conf_int(1 - p, obs=has_law) for p in widest_first}
    shown = [prediction.predicted, *bands.values()]
    marks = canvas.censoring_of(limits := fit.sample.limits, rows)
    canvas.framed_cloud(ax, (canvas.jitter(x) if discrete else x)[rows], y[rows], shown, marks)
    if random_effects == "fitted" and reference.others:
        curves = reference.of_each_group(names)
        lines = ax.plot(grid, curves.T, color=canvas.BLUE, linewidth=0.5, alpha=0.4)
        lines[0].set_label(f"means of {len(curves)} fitted groups")
    _draw_bands(ax, prediction.predicted, bands, grid, discrete)
    if discrete:
        canvas.name_levels(ax, names)
    response = f"{fit.layout.response}, at typical covariates" if moved else fit.layout.response
    title = reference.title
    if limits is not None and limits.is_truncated.any():
        title = f"{title}\nThe points are truncated, and the bands are not".lstrip()
    canvas.label(ax, focus, response, title)
    if discrete and y.all() and np.nanmax(shown[0]) > 20 * np.nanmin(shown[0]):
        ax.set_yscale("log")
    canvas.legend_above(ax)
    return canvas.figure_of(ax)


def _moved_responses(fit: Fit, reference: Distribution) -> tuple[Array, bool]:
    """The response that each row would have, at the same quantile, under its reference law.

    A censored row has its limit there, or the middle of its interval.
    """
    limits, own = fit.sample.limits, fit.distribution()
    y = fit.sample.y if limits is None else limits.shown
    pairs = zip(reference.parameters, own.parameters, strict=True)
    ratios = [new / old for new, old in pairs]
    ratios[SHAPE] = reference.a / own.a
    same_mean, *same_others = (np.allclose(ratio, 1, atol=_UNSEEN) for ratio in ratios)
    # The mean only scales the law. Without a law there are no quantiles to keep.
    if all(same_others) or not fit.offers(Feature.DISTRIBUTION):
        return (y, False) if same_mean else (y * ratios[MEAN], True)
    # Beyond 37, the normal tail underflows.
    score = np.clip(own.known_law().residuals(y, "quantile"), -37, 37)
    law = reference.known_law().frozen()
    tail = special.ndtr(-np.abs(score))
    low, high = np.where(score < 0, tail, np.nan), np.where(score < 0, np.nan, tail)
    return np.fmax(law.ppf(low), law.isf(high)), True


def _draw_bands(
    ax: Axes, mean: Array, bands: Mapping[str, Array], grid: Array, discrete: bool
) -> None:
    for rank, (label, limits) in enumerate(bands.items()):
        low, high = limits.T
        style: Options = {"color": canvas.SKY, "alpha": min(0.25 + 0.2 * rank, 0.8), "linewidth": 0}
        style["label"] = label
        if discrete:
            ax.bar(grid, high - low, 0.7, low, **style)
        else:
            ax.fill_between(grid, low, high, **style)
            ax.plot(grid, low, grid, high, color=canvas.BLUE, linewidth=0.6)
    ax.use_sticky_edges = False
    ax.plot(grid, mean, "D" if discrete else "-", color=canvas.ORANGE, markersize=4, label="mean")
