"""What all plots share: figures, colours, labels, and scatter plots of any number of points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from types import ModuleType
from typing import Literal, cast

import numpy as np

from .._numerics.limits import Limits
from .._typing import Array, Artist, Axes, Figure, Index, Options

# These are from the Okabe–Ito palette, which is safe for colour-blind readers.
BLUE, ORANGE, SKY, GREY = "#0072B2", "#D55E00", "#56B4E9", "#555555"
_GREEN = "#009E73"
_PALETTE = BLUE, ORANGE, _GREEN, "#CC79A7", "#E69F00", SKY, "#000000"
# A censored row's marker points to where its true value lies.
_MARKERS = {"right-censored": "^", "left-censored": "v", "interval-censored": "D"}
Marks = dict[str, Array]
LEGEND: Options = {"ncols": 2, "fontsize": "small", "frameon": False, "borderaxespad": 0.1}
# Beyond this many points, a scatter plot is replaced by a density.
_MOST_POINTS = 5000
# More names than this overlap on an axis, even upright.
_MOST_LABELS = 40
# Where names must stay whole the figure grows, up to the width of a poster.
_MOST_WHOLE_LABELS = 200
# The letters that fit along an axis; in inches, the width of one and the height of a small line.
_LETTERS, _LETTER, _LINE = 40, 0.075, 0.13
# A legend beside the axes has columns of this many entries.
_LEGEND_ROWS = 16


def _pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install the 'plot' extra, statsmodels_gammareg[plot]."
        ) from error
    return plt


def one_axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    return ax or _pyplot().figure(figsize=(6.4, 4.4), layout="constrained").add_subplot()


def figure_of(ax: Axes) -> Figure:
    return cast("Figure", ax.figure)


def panels(
    fig: Figure | None, count: int, columns: int = 2, height: float = 3.4, width: float = 4.6
) -> tuple[Figure, list[Axes]]:
    """The given figure or a new one, and a grid of axes in it."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    if fig is None:
        fig = _pyplot().figure(figsize=(width * columns, height * rows), layout="constrained")
    return fig, [fig.add_subplot(rows, columns, j + 1) for j in range(count)]


def term_panels(
    count: int, ax: Axes | None, fig: Figure | None, room: Sequence[float] = (0, 0)
) -> tuple[Figure, list[Axes]]:
    """A figure with axes for each of `count` terms, wider and higher by `room`. `ax` takes one."""
    if not count or (ax is not None and count > 1):
        raise ValueError(f"There are {count} terms to plot. ax= takes one, and fig= several.")
    if ax is not None:
        return figure_of(ax), [ax]
    columns = 1 if room[0] > 3 else 3 if count > 4 and not room[0] else 2
    return panels(fig, count, columns, 3.4 + room[1], 4.6 + room[0])


def label(ax: Axes, x: object = "", y: object = "", title: object = "") -> None:
    """Label axes with plain text: a dollar sign in a column's name is not mathematics."""
    ax.set_xlabel(str(x), parse_math=False)
    ax.set_ylabel(str(y), parse_math=False)
    ax.set_title(str(title), parse_math=False, fontsize="medium")


def name_levels(ax: Axes, levels: Sequence[object], whole: bool = False) -> None:
    """Put the name of every level at 0, 1, 2, …, or of none if there are too many to read.

    Names that must stay `whole` need the room that `room_for` gives.
    """
    if len(levels) > (_MOST_WHOLE_LABELS if whole else _MOST_LABELS):
        ax.set_xticks([])
        return
    names = list(map(str if whole else shortened, levels))
    ax.set_xticks(range(len(names)), names, parse_math=False, **_turned(names))
    if whole:
        ax.set_xlim(-0.6, len(names) - 0.4)


def _turned(names: Sequence[str]) -> Options:
    """Names stand side by side while they fit, and are else slanted or upright."""
    if len(names) * max(map(len, names)) <= _LETTERS:
        return {}
    if len(names) > 14:
        return {"rotation": 90, "fontsize": "small" if len(names) < 26 else "x-small"}
    return {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}


def room_for(names: Sequence[str]) -> tuple[float, float]:
    """The inches by which a panel must be wider and higher to show these names whole."""
    style = _turned(names) if 0 < len(names) <= _MOST_WHOLE_LABELS else None
    if not style:
        return 0.0, 0.0
    length, angle = _LETTER * max(map(len, names)), np.radians(style["rotation"])
    # Slanted names stick out on the left, and upright ones need a line each.
    return max(length * np.cos(angle) - 1, _LINE * len(names) - 4, 0), length * np.sin(angle)


def sized_axes(levels: Sequence[str], entries: Sequence[str]) -> Axes:
    """The axes of a new figure, with room for these names below and for a legend beside."""
    ax, (wider, higher) = one_axes(None), room_for(levels)
    if entries:
        columns = math.ceil(len(entries) / _LEGEND_ROWS)
        wider += columns * (0.6 + _LETTER * max(map(len, entries))) - 0.8
    figure_of(ax).set_size_inches(
        figure_of(ax).get_size_inches() + np.array([max(wider, 0), higher])
    )
    return ax


def colours(count: int) -> list[str]:
    """The Okabe–Ito colours, or for more groups viridis, which is safe too."""
    from matplotlib import colormaps, colors

    if count <= len(_PALETTE):
        return list(_PALETTE[:count])
    return [colors.to_hex(colormaps["viridis"](share)) for share in np.linspace(0, 0.9, count)]


def legend_beside(ax: Axes, handles: Sequence[Artist], entries: Sequence[str], title: str) -> None:
    """A legend on the right, whose entries are plain text whatever they begin with."""
    columns = math.ceil(len(entries) / _LEGEND_ROWS)
    style: Options = {"ncols": columns, "loc": "center left", "bbox_to_anchor": (1.02, 0.5)}
    legend = ax.legend(handles, ["entry"] * len(entries), title="title", **(LEGEND | style))
    for text, words in zip(
        [legend.get_title(), *legend.get_texts()], [title, *entries], strict=True
    ):
        text.set(text=words, parse_math=False)


def shortened(name: object) -> str:
    text = str(name)
    return text if len(text) <= 24 else f"{text[:14]}…{text[-9:]}"


def jitter(codes: Array) -> Array:
    """Jitter the points of each level, the same way on every call."""
    return codes + np.random.default_rng(0).uniform(-0.25, 0.25, len(codes))


def censoring_of(limits: Limits | None, rows: Index) -> Marks:
    """Which of some rows are censored, by kind."""
    return {} if limits is None else limits[rows].censoring


def mark_censored(ax: Axes, x: Array, y: Array, marks: Marks) -> Array:
    """Draw the censored rows, or a sample if they are many. Return a mask of the others."""
    is_plain, every = np.ones(len(x), dtype=bool), 1 + (len(x) - 1) // _MOST_POINTS
    for kind, rows in marks.items():
        if rows.any():
            style: Options = {"facecolors": "none", "edgecolors": _GREEN, "linewidths": 0.6}
            style |= {"s": 14, "marker": _MARKERS[kind], "alpha": 0.7, "zorder": 1.5}
            ax.scatter(x[rows][::every], y[rows][::every], label=kind, **style)
            is_plain &= ~rows
    return is_plain


def cloud(ax: Axes, x: Array, y: Array, log_x: bool = False, marks: Marks | None = None) -> None:
    """Points, or for many of them a density in which a lone outlier still shows."""
    is_plain = mark_censored(ax, x, y, marks or {})
    if is_plain.any():
        _plain_cloud(ax, x[is_plain], y[is_plain], log_x)
    if log_x:
        ax.set_xscale("log")


def _plain_cloud(ax: Axes, x: Array, y: Array, log_x: bool) -> None:
    if len(x) <= _MOST_POINTS:
        alpha = float(np.clip(12 / np.sqrt(len(x)), 0.25, 0.7))
        ax.scatter(x, y, s=12, color=GREY, alpha=alpha, linewidths=0)
    else:
        from matplotlib.colors import LinearSegmentedColormap

        greys = LinearSegmentedColormap.from_list("density", ["#C8C8C8", "#606060"])
        scale: Literal["log", "linear"] = "log" if log_x else "linear"
        ax.hexbin(x, y, gridsize=90, bins="log", mincnt=1, cmap=greys, xscale=scale, linewidths=0)


def framed_cloud(
    ax: Axes, x: Array, y: Array, shown: Sequence[Array], marks: Marks, tail: float = 0.01
) -> None:
    """A scatter plot whose axis covers all that is `shown`. Outliers are drawn at its edge."""
    wanted = np.concatenate([np.quantile(y, [tail, 1 - tail]), *map(np.ravel, shown)])
    low, high = wanted[np.isfinite(wanted)].min(), wanted[np.isfinite(wanted)].max()
    span = high - low
    low = low - 0.1 * span if y.min() < low - 0.6 * span else -np.inf
    high = high + 0.1 * span if y.max() > high + 0.6 * span else np.inf
    inside = (y >= low) & (y <= high)
    cloud(ax, x[inside], y[inside], marks={kind: rows[inside] for kind, rows in marks.items()})
    for far, edge, marker in ((y > high, high, "^"), (y < low, low, "v")):
        if far.any():
            last = y[far][np.abs(y[far] - edge).argmax()]
            text = f"{far.sum():,} beyond, to {last:{',.0f' if abs(last) >= 100 else '.3g'}}"
            at = x[far][:: 1 + far.sum() // _MOST_POINTS]
            heights = np.full(len(at), edge)
            ax.plot(at, heights, marker, color=GREY, markersize=4, alpha=0.6, label=text)


def legend_above(ax: Axes) -> None:
    """A legend between the axes and their title, where it covers no data."""
    from matplotlib.transforms import ScaledTranslation

    rows = math.ceil(len(ax.get_legend_handles_labels()[0]) / 2)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), **LEGEND)
    # A pad would last only until the user's own set_title. But matplotlib sets every title above
    # inset axes, so tiny empty ones mark the legend's top: 13 points for each row.
    above = ScaledTranslation(0, (8 + 13 * rows) / 72, ax.figure.dpi_scale_trans)
    spacer = ax.inset_axes((0, 0.99, 0.01, 0.01), transform=ax.transAxes + above)
    spacer.set(xticks=[], yticks=[], frame_on=False, navigate=False)


def name_points(ax: Axes, x: Array, y: Array, names: Sequence[object]) -> None:
    """Name points, each name in the nearest place that no other name or named point takes."""
    ax.autoscale_view()
    size = np.array(ax.bbox.size) * 72 / ax.figure.dpi
    places = ax.transLimits.transform(np.c_[x, y]) * size
    taken = [(left - 4, bottom - 4, 8.0) for left, bottom in places]
    style: Options = {"textcoords": "offset points", "parse_math": False, "fontsize": "small"}
    line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5}

    def is_free(left: float, bottom: float, width: float) -> bool:
        clashes = (-width < left - a < w and abs(bottom - b) < 11 for a, b, w in taken)
        return 0 < left < size[0] - width and 0 < bottom < size[1] - 10 and not any(clashes)

    heights = [6 + sign * step for step in range(0, 240, 12) for sign in (1, -1)]
    for point, (left, bottom), name in zip(np.c_[x, y], places, map(shortened, names), strict=True):
        width = 5.5 * len(name)
        moves = [(dx, dy) for dy in heights for dx in (12, -12 - width)]
        dx, dy = next((m for m in moves if is_free(left + m[0], bottom + m[1], width)), moves[0])
        taken.append((left + dx, bottom + dy, width))
        ax.annotate(name, tuple(point), (dx, dy), arrowprops=line, **style)


def binned(x: Array, y: Array, weights: Array) -> tuple[Array, Array, Array]:
    """In bins of about equal counts: the mean of x, and the mean and standard deviation of y."""
    count = int(np.clip(np.sqrt(len(x)) / 2.5, 2, 25))
    edges = np.unique(np.quantile(x, np.arange(1, count) / count))
    return by_group(np.searchsorted(edges, x), x, y, weights)


def by_group(codes: Array, x: Array, y: Array, weights: Array) -> tuple[Array, Array, Array]:
    """For each code in use: the mean of x, and the mean and standard deviation of y."""
    totals = np.bincount(codes, weights)
    sums = np.array([np.bincount(codes, weights * v) for v in (x, y, y * y)])
    x_mean, mean, square = sums[:, totals > 0] / totals[totals > 0]
    return x_mean, mean, np.sqrt(np.maximum(square - mean**2, 0.0))
