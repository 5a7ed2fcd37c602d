"""The fit along one covariate, with predictive bands over the data."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from .._design.columns import plain
from .._design.formula.recipe import merged
from .._design.layout import argument
from .._diagnostics.residuals import residuals
from .._fit.covariates import (
    is_categorical,
    levels_of,
    variables_of,
    weighted_quantiles,
    with_values,
)
from .._fit.distribution import Distribution
from .._fit.record import Fit
from .._fit.requests import predictions
from .._messages import check_choice, silenced
from .._numerics.matrices import dense
from .._typing import Array
from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GRID = 200
# More curves than this are a blot.
_MOST_GROUPS = 100


def plot_fit(
    fit: Fit, focus: Hashable, levels: Sequence[float], random_effects: str | None, ax: Axes | None
) -> Figure:
    """The mean and the intervals for a new observation along one covariate, over the data."""
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"levels are coverages between 0 and 1, such as 0.95, not {levels!r}.")
    check_choice("random_effects", random_effects, (None, "fitted", "zero", "new"))
    reference, rows = _Reference(fit, focus, random_effects), fit.sample.counted
    discrete, values = focus in reference.discrete, reference.table[focus]
    if discrete:
        names: Any = levels_of(values)
        x, grid = pd.Categorical(values, names).codes.astype(float), np.arange(len(names))
    else:
        x = plain(values).to_numpy(dtype=float)
        names = grid = np.union1d(
            np.linspace(x.min(), x.max(), _GRID), np.quantile(x, np.linspace(0, 1, _GRID))
        )
    ax = canvas.one_axes(ax)
    prediction = predictions(fit, reference.of_the_curve(names), "mean")
    y, moved = _moved_responses(fit, reference.of_the_points())
    bands = {
        level: prediction.conf_int(1 - level, obs=True) for level in sorted(levels, reverse=True)
    }
    shown = [prediction.predicted, *bands.values()]
    canvas.framed_cloud(ax, (canvas.jitter(x) if discrete else x)[rows], y[rows], shown)
    if random_effects == "fitted" and reference.others:
        curves = reference.of_each_group(names)
        lines = ax.plot(grid, curves.T, color=canvas.BLUE, linewidth=0.5, alpha=0.4)
        lines[0].set_label(f"means of {len(curves)} fitted groups")
    _draw_bands(ax, prediction.predicted, bands, grid, discrete)
    if discrete:
        canvas.name_levels(ax, names)
    canvas.label(
        ax, focus, fit.layout.response + ", at typical covariates" * moved, reference.title
    )
    if discrete and y.all() and np.nanmax(shown[0]) > 20 * np.nanmin(shown[0]):
        ax.set_yscale("log")
    canvas.legend_above(ax)
    return canvas.figure_of(ax)


class _Reference:
    """Rows in which all but the focus is typical. `others` are the terms whose groups it hides."""

    def __init__(self, fit: Fit, focus: Hashable, random_effects: str | None) -> None:
        self.fit, self.focus, layout = fit, focus, fit.layout
        self.table, self.discrete = _covariates(fit)
        check_choice("focus", focus, self.table.columns)
        by_level = random_effects in (None, "fitted")
        shown = [
            name
            for name in layout.groups
            if by_level and {*layout.grouping_columns(name)} == {focus}
        ]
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
            name: weighted_quantiles(values, counts, 0.5)
            for name, values in fit.sample.extras.items()
            if name != "freq_weights" and layout.extras[name] != focus
        }

    @property
    def title(self) -> str:
        """What is held, and at which values."""
        named = {self.fit.layout.extras[name] or name: value for name, value in self.extras.items()}
        varying = {name: v for name, v in self.typical.items() if self.table[name].nunique() > 1}
        held = [
            f"{canvas.shortened(name)} = {canvas.shortened(_as_text(value))}"
            for name, value in (varying | named).items()
        ]
        lines = ["At " + ", ".join(held)] if held else []
        if self.others:
            groups = ", ".join({self.fit.layout.groups[name].grouping: 0 for name in self.others})
            lines.append(
                f"{'Over new groups' if self.averaged else 'The median group'} of {groups}"
            )
        return "\n".join(textwrap.fill(line, 70, max_lines=4, placeholder=" …") for line in lines)

    def _laws(self, rows: Array, focus: Any, **groups: Any) -> Distribution:
        """At values of the focus, in the groups of the fitted `rows`."""
        fit, frame = self.fit, self.table.iloc[rows].reset_index(drop=True)
        frame = with_values(frame, {**self.typical, self.focus: focus})
        follow = [name for name, label in fit.layout.extras.items() if label == self.focus]
        extras: dict[str, Any] = self.extras | {
            name: focus for name in follow if name != "freq_weights"
        }
        if fit.layout.recipes:
            return fit.distribution(frame, **extras, **groups)
        design = frame[_design_names(fit)].to_numpy()
        designs: dict[str, Any] = {
            argument("exog", k): design[:, at] for k, at in enumerate(fit.layout.slices)
        }
        return fit.distribution(**designs, **extras)

    def of_the_curve(self, grid: Any) -> Distribution:
        groups = {"random_effects": "new"} if self.averaged else {"exclude": self.others}
        return self._laws(np.zeros(len(grid), dtype=int), grid, **groups)

    def of_the_points(self) -> Distribution:
        """Each fitted row's. It keeps its group's effects where the bands cover all groups."""
        groups = {} if self.averaged else {"exclude": self.others}
        with silenced():  # The curve has given the warnings.
            laws = self._laws(np.arange(len(self.table)), self.table[self.focus].array, **groups)
            laws.select("var")
        return laws

    def of_each_group(self, grid: Any) -> Array:
        """The mean along the grid, with a row for each group, or for a spread of them."""
        names = dict.fromkeys(
            n for term in self.others for n in self.fit.layout.grouping_columns(term)
        )
        first = np.flatnonzero(~self.table[list(names)].duplicated().to_numpy())
        first = first[:: 1 + (len(first) - 1) // _MOST_GROUPS]
        with silenced():
            laws = self._laws(np.repeat(first, len(grid)), [*grid] * len(first))
            return laws.select("mean").reshape(len(first), -1)


def _typical(values: pd.Series, counts: Array, discrete: bool) -> Any:
    if discrete or values.hasnans:
        levels = pd.Categorical(values)
        # The code of a gap is −1.
        return levels.categories[np.bincount(levels.codes.astype(int) + 1, counts)[1:].argmax()]
    return weighted_quantiles(plain(values).to_numpy(dtype=float), counts, 0.5)


def _as_text(value: object) -> str:
    return f"{value:.5g}" if isinstance(value, float | np.floating) else str(value)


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


def _moved_responses(fit: Fit, reference: Distribution) -> tuple[Array, bool]:
    """The response that each row would have, at the same quantile, under its reference law."""
    y, own, mean, a = fit.sample.y, fit.distribution(), reference.mean, reference.a
    if reference.has_hurdle:
        law = reference.frozen()
        same = np.allclose(
            np.c_[law.prob_zero, mean, a], np.c_[own.zero, own.mean, own.a], rtol=1e-2, atol=0
        )
        return (
            (y, False)
            if same
            else (law.isf(special.ndtr(-residuals(fit, "quantile").clip(max=37))), True)
        )
    if np.allclose(a, own.a, rtol=1e-2):
        same = np.allclose(mean, own.mean, rtol=1e-2, atol=0)
        return (y, False) if same else (y * mean / own.mean, True)
    score = np.clip(residuals(fit, "quantile"), -37, 37)
    tail, low = special.ndtr(-np.abs(score)), score < 0
    scaled = np.empty(len(y))
    scaled[low] = special.gammaincinv(a[low], tail[low])
    scaled[~low] = special.gammainccinv(a[~low], tail[~low])
    return scaled * mean / a, True


def _draw_bands(
    ax: Axes, mean: Array, bands: Mapping[float, Array], grid: Array, discrete: bool
) -> None:
    for rank, (level, limits) in enumerate(bands.items()):
        low, high = limits.T
        style: dict[str, Any] = {
            "color": canvas.SKY,
            "alpha": min(0.25 + 0.2 * rank, 0.8),
            "linewidth": 0,
        }
        style["label"] = f"{100 * level:g}% of new observations"
        if discrete:
            ax.bar(grid, high - low, 0.7, low, **style)
        else:
            ax.fill_between(grid, low, high, **style)
            ax.plot(grid, low, grid, high, color=canvas.BLUE, linewidth=0.6)
    ax.use_sticky_edges = False
    ax.plot(grid, mean, "D" if discrete else "-", color=canvas.ORANGE, markersize=4, label="mean")
