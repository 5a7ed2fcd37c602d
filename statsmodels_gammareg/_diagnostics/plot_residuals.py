"""Plots that show whether a model fits, and which rows sway it."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._numerics.residuals import RESIDUALS
from .._report import check_choice, check_count
from .._typing import Array, Seed
from . import canvas
from .envelope import Envelope, envelope
from .subject import as_two_part, frequencies


def plot_diagnostics(
    results: Any, kind: str = "quantile", *, fig: Any = None, rng: Seed = None
) -> Any:
    """Residuals against the fitted mean and shape, a Q–Q plot with an envelope, and a worm plot.

    If the shape is constant, the second panel shows the size of the residuals against the
    fitted mean instead: a trend there asks for a shape model.

    Parameters
    ----------
    results : results
        A gamma GLM, or any fit of this package.
    kind : {"quantile", "pearson", "deviance", "log", "response"}
        The residuals. The worm plot is always of quantile residuals.
    fig : Figure, optional
        An empty figure to draw in.
    rng : int or Generator, optional
        The source of the envelope's simulation; by default a fixed seed. The envelope is
        pointwise, at 95%, and takes the estimates as true, which makes it a little wide.

    Returns
    -------
    Figure

    Examples
    --------
    >>> glm = smf.glm("foodexp ~ np.log(income)", engel, family=GammaQL()).fit()
    >>> len(diagnostics.plot_diagnostics(glm).axes)
    4
    """
    check_choice("kind", kind, RESIDUALS)
    results = as_two_part(results)
    values, name = results._residuals(kind), f"{kind.capitalize()} residual"
    fig, axes = canvas.panels(fig, 4)
    rows, counts, laws = results.model._sample.counted, frequencies(results), results._fitted
    mean, shape, shown = laws.mean.value[rows], laws.a[rows], values[rows]
    _against(axes[0], mean, shown, counts[rows], spread=True)
    canvas.label(axes[0], "Fitted mean", name, "Residuals against the mean")
    if np.ptp(shape) > 1e-8 * shape[0]:
        _against(axes[1], shape, shown, counts[rows], spread=True)
        canvas.label(axes[1], "Fitted shape", name, "Residuals against the shape")
    else:
        _against(axes[1], mean, np.abs(shown), counts[rows], spread=False)
        canvas.label(axes[1], "Fitted mean", f"|{name}|", "Spread under the constant shape")
    band = envelope(results, values, kind, rng)
    _ordered(axes[2], band, 0.0)
    canvas.label(axes[2], "Normal quantile", name, "Q–Q plot with a 95% envelope")
    if kind != "quantile":
        band = envelope(results, results._residuals("quantile"), "quantile", rng)
    _ordered(axes[3], band, band.scores)
    canvas.label(axes[3], "Normal quantile", "Quantile residual − normal quantile", "Worm plot")
    return fig


def _against(ax: Any, x: Array, y: Array, counts: Array, spread: bool) -> None:
    canvas.cloud(ax, x, y, log_x=bool(x.max() > 30 * x.min()))
    centres, mean, deviation = canvas.binned(x, y, counts)
    ax.axhline(0 if spread else np.average(y, weights=counts), color="black", linewidth=0.7)
    ax.plot(centres, mean, "o-", color=canvas.ORANGE, markersize=3, label="binned mean")
    if spread:
        ax.plot(centres, mean + deviation, "--", color=canvas.SKY, label="± 1 s.d.")
        ax.plot(centres, mean - deviation, "--", color=canvas.SKY)
    ax.margins(y=0.12)
    ax.legend(loc="upper right", ncols=2, fontsize="small", frameon=False, borderaxespad=0.1)


def _ordered(ax: Any, band: Envelope, trend: Array | float) -> None:
    ax.fill_between(
        band.scores, band.low - trend, band.high - trend, color=canvas.SKY, alpha=0.35, linewidth=0
    )
    ax.plot(band.scores, band.middle - trend, color=canvas.BLUE, linewidth=1)
    ax.plot(band.scores, band.ordered - trend, ".", color=canvas.GREY, markersize=4)


def plot_influence(results: Any, *, labels: int = 5, ax: Any = None) -> Any:
    """Studentized residuals against leverage, with the area of a ring for Cook's distance.

    Parameters
    ----------
    results : results
        A gamma GLM, a `GammaMeanShape` fit or a `GammaGAM` fit.
    labels : int
        How many of the most influential rows to name by their index.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel).fit()
    >>> len(diagnostics.plot_influence(res, labels=3).axes[0].texts)
    3
    """
    check_count("labels", labels, 0)
    results = as_two_part(results)
    if not hasattr(results, "get_influence"):
        raise TypeError("Influence needs an estimate at a maximum. Use fit(), or arviz.loo.")
    influence, ax = results.get_influence(), canvas.one_axes(ax)
    rows = results.model._sample.counted
    x, y = influence.hat_matrix_diag[rows], np.nan_to_num(influence.resid_studentized[rows])
    distance = influence.cooks_distance[0][rows]
    # A row without which there is no estimate is as influential as a row can be.
    largest = np.nanmax(distance, initial=1e-300)
    distance = np.nan_to_num(distance, nan=1.01 * largest)
    top = np.argsort(-distance)[: max(labels, 30)]
    canvas.cloud(ax, x, y)
    ax.scatter(
        x[top], y[top], 500 * distance[top] / largest, facecolors="none", edgecolors=canvas.ORANGE
    )
    ax.axhline(0, color="black", linewidth=0.7)
    index = results.model._sample.index[rows]
    for rank, row in enumerate(top[:labels]):
        place = {"xytext": (10, -14 if rank % 2 else 8), "textcoords": "offset points"}
        ax.annotate(str(index[row]), (x[row], y[row]), parse_math=False, fontsize="small", **place)
    ax.margins(0.12)
    title = f"Influence: ring area is Cook's distance, at most {largest:.2g}"
    canvas.label(ax, "Leverage", "Studentized Pearson residual", title)
    return ax.figure
