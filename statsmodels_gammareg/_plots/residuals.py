"""Plots that show whether a model fits."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._diagnostics.envelope import Envelope, envelope
from .._diagnostics.residuals import residuals
from .._features import Feature
from .._fit.record import Fit
from .._messages import check_choice
from .._typing import Array, Axes, Figure, Seed
from . import canvas


def plot_diagnostics(fit: Fit, kind: str | None, fig: Figure | None, rng: Seed) -> Figure:
    """Residuals against the fitted mean and shape, and two checks of what else the fit assumes."""
    kind = fit.family.plotted_residuals[0] if kind is None else kind
    values, name = residuals(fit, kind, rng), f"{kind.capitalize()} residual"
    check_choice("kind", kind, fit.family.plotted_residuals)
    fig, axes = canvas.panels(fig, 4)
    rows, counts, distribution = fit.sample.counted, fit.sample.counts, fit.distribution()
    mean, shape, shown = distribution.select("mean")[rows], distribution.a[rows], values[rows]
    against = partial(_against, counts[rows], canvas.censoring_of(fit.sample.limits, rows))
    against(axes[0], mean, shown, spread=True)
    canvas.label(axes[0], "Fitted mean", name, "Residuals against the mean")
    if np.ptp(shape) > 1e-8 * shape[0]:
        against(axes[1], shape, shown, spread=True)
        canvas.label(axes[1], "Fitted shape", name, "Residuals against the shape")
    else:
        against(axes[1], mean, np.abs(shown), spread=False)
        canvas.label(axes[1], "Fitted mean", f"|{name}|", "Spread under the constant shape")
    if fit.offers(Feature.LAW_RESIDUALS):
        _check_law(axes[2], axes[3], fit, values, kind, rng)
    else:
        squares = residuals(fit, "pearson")[rows] ** 2
        _variance_function(axes[2], mean, squares, counts[rows])
        _largest_rows(axes[3], squares, counts[rows])
    return fig


def _check_law(left: Axes, right: Axes, fit: Fit, values: Array, kind: str, rng: Seed) -> None:
    band, name = envelope(fit, values, kind, rng), f"{kind.capitalize()} residual"
    _ordered(left, band, 0.0, marks := _marks_in_order(fit, values, band))
    canvas.label(left, "Normal quantile", name, "Q–Q plot with a 95% envelope")
    if kind != "quantile":
        band = envelope(fit, residuals(fit, "quantile"), "quantile", rng)
    _ordered(right, band, band.scores, marks)
    canvas.label(right, "Normal quantile", "Quantile residual − normal quantile", "Worm plot")


def _marks_in_order(fit: Fit, values: Array, band: Envelope) -> canvas.Marks:
    """Censored rows are drawn from the fitted law, so their fitting it is no evidence."""
    marks = canvas.censoring_of(fit.sample.limits, rows := fit.sample.counted)
    return {kind: np.isin(band.ordered, values[rows][own]) for kind, own in marks.items()}


def _variance_function(ax: Axes, mean: Array, squares: Array, counts: Array) -> None:
    """Squared Pearson residuals average one at every mean, if the variance follows its square."""
    centres, average, _ = canvas.binned(mean, squares, counts)
    ax.axhline(1, color="black", linewidth=0.7)
    ax.plot(centres, average, "o-", color=canvas.ORANGE, markersize=3)
    ax.set_ylim(bottom=0)
    ax.set_xscale("log" if mean.max() > 30 * mean.min() else "linear")
    canvas.label(
        ax, "Fitted mean", "Binned mean of squared residuals", "Variance over the fitted one"
    )


def _largest_rows(ax: Axes, squares: Array, counts: Array) -> None:
    """A curve that starts high shows a dispersion that rests on a few rows."""
    order = np.argsort(-squares)
    ranks, shares = np.cumsum(counts[order]), np.cumsum((counts * squares)[order])
    at = np.unique(np.geomspace(1, len(order), 200).round().astype(int)) - 1
    ax.plot(ranks[at], 100 * shares[at] / shares[-1], ".-", color=canvas.BLUE, markersize=3)
    ax.set(xscale="log", ylim=(0, 103))
    canvas.label(
        ax,
        "Rows, largest residual first",
        "% of Pearson's statistic",
        "What the dispersion rests on",
    )


def _against(
    counts: Array, marks: canvas.Marks, ax: Axes, x: Array, y: Array, spread: bool
) -> None:
    canvas.cloud(ax, x, y, log_x=bool(x.max() > 30 * x.min()), marks=marks)
    centres, mean, deviation = canvas.binned(x, y, counts)
    ax.axhline(0 if spread else np.average(y, weights=counts), color="black", linewidth=0.7)
    ax.plot(centres, mean, "o-", color=canvas.ORANGE, markersize=3, label="binned mean")
    if spread:
        ax.plot(centres, mean + deviation, "--", color=canvas.SKY, label="± 1 s.d.")
        ax.plot(centres, mean - deviation, "--", color=canvas.SKY)
    ax.margins(y=0.12)
    ax.legend(loc="upper right", **canvas.LEGEND)


def _ordered(ax: Axes, band: Envelope, trend: Array | float, marks: canvas.Marks) -> None:
    low, high = band.low - trend, band.high - trend
    ax.fill_between(band.scores, low, high, color=canvas.SKY, alpha=0.35, linewidth=0)
    ax.plot(band.scores, band.middle - trend, color=canvas.BLUE, linewidth=1)
    shown = band.ordered - trend
    is_plain = canvas.mark_censored(ax, band.scores, shown, marks)
    ax.plot(band.scores[is_plain], shown[is_plain], ".", color=canvas.GREY, markersize=4)
