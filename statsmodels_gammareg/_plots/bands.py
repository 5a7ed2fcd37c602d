"""The fitted mean along one covariate, with prediction bands over the data."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._design.columns import plain
from .._design.formula.recipe import merged
from .._families.recalibrated import normal_scores, ratios_at_scores
from .._features import Feature
from .._fit.covariates import (
    is_categorical,
    levels_of,
    variables_of,
    weighted_quantiles,
    with_values,
)
from .._fit.prediction.distribution import Distribution
from .._fit.prediction.outputs import predictions
from .._fit.record import Fit
from .._messages import as_text, check_choice, silenced
from .._numerics.algebra.operations import dense
from .._numerics.likelihood import MEAN, SHAPE
from .._typing import Array, Axes, Figure, Options
from . import canvas

# --- The typical values at which the other covariates are held ------------------------------------

# More curves than this cannot be told apart.
_MOST_GROUPS = 100


class Reference:
    """Rows in which all but the focal variable are typical.

    `others` lists the random terms whose groups the plot does not show.
    """

    def __init__(self, fit: Fit, focus: Hashable, random_effects: str | None) -> None:
        self.fit, self.focus, layout = fit, focus, fit.layout
        self.table, self.discrete = _covariates(fit)
        check_choice("focus", focus, self.table.columns)
        of_focus = [name for name in layout.groups if {*layout.grouping_columns(name)} == {focus}]
        shown = of_focus if random_effects in (None, "fitted") else []
        self.others = [name for name in layout.groups if name not in shown]
        self.averaged = random_effects == "new" or (random_effects == "fitted" and not shown)
        groupings = {name for term in layout.groups for name in layout.grouping_columns(term)}
        unheld = {focus, *filter(merged(layout.recipes).is_random, groupings)}
        counts = fit.sample.counts
        self.typical = {
            name: _typical(values, counts, name in self.discrete)
            for name, values in self.table.items()
            if name not in unheld
        }
        self.extras = {
            name: weighted_quantiles(fit.sample.extras[name], counts, 0.5)
            for name, label in layout.prediction_extras.items()
            if label != focus
        }

    @property
    def title(self) -> str:
        """What is held, and at which values."""
        named = {self.fit.layout.extras[name] or name: value for name, value in self.extras.items()}
        varying = {name: v for name, v in self.typical.items() if self.table[name].nunique() > 1}
        held = [
            f"{canvas.shortened(name)} = {canvas.shortened(as_text(value, 5))}"
            for name, value in (varying | named).items()
        ]
        lines = ["At " + ", ".join(held)] if held else []
        if self.others:
            groups = ", ".join({self.fit.layout.groups[name].grouping: 0 for name in self.others})
            which = "Over new groups" if self.averaged else "The median group"
            lines.append(f"{which} of {groups}")
        return "\n".join(textwrap.fill(line, 70, max_lines=4, placeholder=" …") for line in lines)

    def _distribution(self, rows: Array, focus: object, **groups: Any) -> Distribution:
        """The distributions at values of the focal variable, in the groups of the fitted `rows`."""
        fit, frame = self.fit, self.table.iloc[rows].reset_index(drop=True)
        frame = with_values(frame, {**self.typical, self.focus: focus})
        follow = [
            name for name, label in fit.layout.prediction_extras.items() if label == self.focus
        ]
        extras: Options = self.extras | dict.fromkeys(follow, focus)
        if fit.layout.recipes:
            return fit.distribution(frame, **extras, **groups)
        design = frame[_design_names(fit)].to_numpy()
        for name, at in zip(fit.family.arguments("exog"), fit.layout.slices, strict=True):
            extras[name] = design[:, at]
        return fit.distribution(**extras)

    def of_the_curve(self, grid: Any) -> Distribution:
        groups = {"random_effects": "new"} if self.averaged else {"exclude": self.others}
        return self._distribution(np.zeros(len(grid), dtype=int), grid, **groups)

    def of_the_points(self) -> Distribution:
        """The distribution of each fitted row.

        It keeps its effects if the bands cover all groups.
        """
        groups = {} if self.averaged else {"exclude": self.others}
        with silenced():  # The curve has given the warnings.
            every, focus = np.arange(len(self.table)), self.table[self.focus].array
            distribution = self._distribution(every, focus, **groups)
            distribution.select("var")
        return distribution

    def of_each_group(self, grid: Any) -> Array:
        """The mean along the grid, with a row for each group, or for a sample of many groups."""
        layout = self.fit.layout
        names = dict.fromkeys(n for term in self.others for n in layout.grouping_columns(term))
        first = np.flatnonzero(~self.table[list(names)].duplicated().to_numpy())
        first = first[:: 1 + (len(first) - 1) // _MOST_GROUPS]
        with silenced():
            distribution = self._distribution(np.repeat(first, len(grid)), [*grid] * len(first))
            return distribution.select("mean").reshape(len(first), -1)


def _typical(values: pd.Series, counts: Array, discrete: bool) -> Any:
    if discrete or values.hasnans:
        levels = pd.Categorical(values)
        # The code of a missing value is −1.
        return levels.categories[np.bincount(levels.codes.astype(int) + 1, counts)[1:].argmax()]
    return weighted_quantiles(plain(values).to_numpy(dtype=float), counts, 0.5)


def _covariates(fit: Fit) -> tuple[pd.DataFrame, set[Hashable]]:
    """The covariates of the fitted rows, and which of them have levels."""
    sample = fit.sample
    if fit.layout.recipes:
        names = variables_of(fit)
        return sample.frame[names], {name for name in names if is_categorical(fit, name)}
    columns = zip(_design_names(fit), _design_columns(fit), strict=True)
    return pd.DataFrame(dict(columns)), set()


def _design_columns(fit: Fit) -> list[Array]:
    return [column for design in fit.sample.designs for column in dense(design.matrix).T]


def _design_names(fit: Fit) -> list[str]:
    """A name for each column of all designs; a column that is in several has its first name."""
    columns, names = _design_columns(fit), fit.layout.names
    return [
        next(n for n, c in zip(names, columns, strict=True) if np.array_equal(c, column))
        for column in columns
    ]


# --- The plot -------------------------------------------------------------------------------------

# The points on a curve, and a relative change that is too small to see.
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
    has_distribution = fit.offers(Feature.DISTRIBUTION)
    label = "{:g}% of new observations" if has_distribution else "{:g}% interval of the mean"
    if not has_distribution and not fit.offers(Feature.INTERVALS):
        widest_first = []
    bands = {
        label.format(100 * p): prediction.conf_int(1 - p, obs=has_distribution)
        for p in widest_first
    }
    shown = [prediction.predicted, *bands.values()]
    limits = fit.sample.limits
    marks = canvas.censoring_of(limits, rows)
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
    """Each response, moved to the same quantile of the row's `reference` distribution.

    A censored row is shown at its limit, or at the middle of its interval.
    """
    limits, own = fit.sample.limits, fit.distribution()
    y = fit.sample.y if limits is None else limits.shown
    pairs = zip(reference.parameters, own.parameters, strict=True)
    ratios = [new / old for new, old in pairs]
    # The squared mean over the variance sets the form of the distribution, apart from its scale.
    variance_function = fit.family.variance_function
    ratios[SHAPE] = variance_function.expected_information(reference.a / own.a, ratios[MEAN])
    same_mean, *same_others = (np.allclose(ratio, 1, atol=_UNSEEN) for ratio in ratios)
    # Then the mean only rescales the distribution. A quasi fit has no quantiles to keep.
    if all(same_others) or not fit.offers(Feature.DISTRIBUTION):
        return (y, False) if same_mean else (y * ratios[MEAN], True)
    if fit.family.is_quasi:  # Its recalibration gives equal gamma probabilities equal quantiles.
        scores = normal_scores(np.where(y > 0, y, own.mean) / own.mean, own.information)
        return (y > 0) * reference.mean * ratios_at_scores(scores, reference.information), True
    # Beyond 37, the normal tail underflows.
    score = np.clip(own.conditional_distribution().residuals(y, "quantile"), -37, 37)
    distribution = reference.conditional_distribution().frozen()
    tail = special.ndtr(-np.abs(score))
    low, high = np.where(score < 0, tail, np.nan), np.where(score < 0, np.nan, tail)
    return np.fmax(distribution.ppf(low), distribution.isf(high)), True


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
