"""Diagnostic plots: residuals, partial residuals and influence."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from .._design.columns import plain
from .._diagnostics.influence import Influence
from .._diagnostics.residuals import (
    Envelope,
    chosen_terms,
    contribution,
    envelope,
    residuals,
    working_residuals,
)
from .._features import Feature
from .._fit.covariates import is_categorical, levels_of
from .._fit.record import Fit
from .._messages import check_choice, check_count
from .._numerics.algebra.operations import dense
from .._numerics.gamma_functions import TINY
from .._typing import Array, Axes, Figure, Names, Seed
from . import canvas

# --- Residuals ------------------------------------------------------------------------------------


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
    if fit.offers(Feature.DISTRIBUTION_RESIDUALS):
        _check_distribution(axes[2], axes[3], fit, values, kind, rng)
    else:
        squares = residuals(fit, "pearson")[rows] ** 2
        _variance_function(axes[2], mean, squares, counts[rows])
        _largest_rows(axes[3], squares, counts[rows])
    return fig


def _check_distribution(
    left: Axes, right: Axes, fit: Fit, values: Array, kind: str, rng: Seed
) -> None:
    band, name = envelope(fit, values, kind, rng), f"{kind.capitalize()} residual"
    marks = _marks_in_order(fit, values, band)
    _ordered(left, band, 0.0, marks)
    canvas.label(left, "Normal quantile", name, "Q–Q plot with a 95% envelope")
    if kind != "quantile":
        band = envelope(fit, residuals(fit, "quantile"), "quantile", rng)
    _ordered(right, band, band.scores, marks)
    canvas.label(right, "Normal quantile", "Quantile residual − normal quantile", "Worm plot")


def _marks_in_order(fit: Fit, values: Array, band: Envelope) -> canvas.Marks:
    """Mark the censored rows. Their residuals are drawn from the fit, and so are no evidence."""
    rows = fit.sample.counted
    marks = canvas.censoring_of(fit.sample.limits, rows)
    return {kind: np.isin(band.ordered, values[rows][own]) for kind, own in marks.items()}


def _variance_function(ax: Axes, mean: Array, squares: Array, counts: Array) -> None:
    """Squared Pearson residuals average one at every mean, if the variance function is right."""
    centres, average, _ = canvas.binned(mean, squares, counts)
    ax.axhline(1, color="black", linewidth=0.7)
    ax.plot(centres, average, "o-", color=canvas.ORANGE, markersize=3)
    ax.set_ylim(bottom=0)
    ax.set_xscale("log" if mean.max() > 30 * mean.min() else "linear")
    canvas.label(
        ax, "Fitted mean", "Binned mean of squared residuals", "Variance over the fitted one"
    )


def _largest_rows(ax: Axes, squares: Array, counts: Array) -> None:
    """The cumulative Pearson statistic. If it starts high, a few rows dominate the dispersion."""
    order = np.argsort(-squares)
    ranks, shares = np.cumsum(counts[order]), np.cumsum((counts * squares)[order])
    at = np.unique(np.geomspace(1, len(order), 200).round().astype(int)) - 1
    ax.plot(ranks[at], 100 * shares[at] / shares[-1], ".-", color=canvas.BLUE, markersize=3)
    ax.set(xscale="log", ylim=(0, 103))
    canvas.label(
        ax,
        "Rows, largest residual first",
        "% of the Pearson statistic",
        "Contributions to the dispersion",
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


# --- Partial residuals ----------------------------------------------------------------------------

# The fraction of the residuals at either end that may lie off the axis.
_TAIL = 0.03


def plot_partial_residuals(fit: Fit, terms: Names, ax: Axes | None, fig: Figure | None) -> Figure:
    """Partial residuals of each term, with the fitted term and their binned mean."""
    names = chosen_terms(fit, terms)
    fig, axes = canvas.term_panels(len(names), ax, fig)
    working = working_residuals(fit)
    for name, panel in zip(names, axes, strict=True):
        _draw_term(panel, fit, name, working)
    return fig


def _draw_term(ax: Axes, fit: Fit, name: str, working: list[Array]) -> None:
    part, share, described = contribution(fit, name)
    rows = np.intersect1d(np.arange(len(share))[fit.sample.informative(part)], described)
    share, partial, counts = share[rows], (share + working[part])[rows], fit.sample.counts[rows]
    marks = canvas.censoring_of(fit.sample.limits, rows)
    values, categorical = _covariate(fit, name, part)
    x_name = "Fitted term" if values is None else values.name
    if values is not None and categorical:
        levels = levels_of(values.iloc[rows])
        codes = pd.Categorical(values.iloc[rows], levels).codes.astype(int)
        at, fitted, _ = canvas.by_group(codes, codes, share, counts)
        canvas.framed_cloud(ax, canvas.jitter(codes), partial, [fitted], marks, _TAIL)
        ax.hlines(fitted, at - 0.35, at + 0.35, color=canvas.BLUE, linewidth=2, label="fitted term")
        canvas.name_levels(ax, levels)
    else:
        x = share if values is None else plain(values).to_numpy(dtype=float)[rows]
        means = canvas.binned(x, partial, counts)[:2]
        canvas.framed_cloud(ax, x, partial, [share, means[1]], marks, _TAIL)
        # One row from each narrow stretch of x draws the curve.
        line = np.unique(np.round(500 * (x - x.min()) / (np.ptp(x) or 1)), return_index=True)[1]
        ax.plot(x[line], share[line], color=canvas.BLUE, linewidth=2, label="fitted term")
        ax.plot(*means, "o--", color=canvas.ORANGE, markersize=3, label="binned mean")
    canvas.label(ax, x_name, f"Partial residual of the {fit.family.predictors[part]}", name)
    canvas.legend_above(ax)


def _covariate(fit: Fit, name: str, part: int) -> tuple[pd.Series | None, bool]:
    """The one variable that a term depends on, if there is one, and whether it has levels."""
    term = fit.layout.with_columns[name]
    if not fit.layout.recipes:
        columns = dense(fit.sample.designs[part].matrix[:, term.columns])
        single = pd.Series(columns[:, 0], name=name.removeprefix(fit.family.prefix(part)))
        return single if columns.shape[1] == 1 else None, False
    of_one_level = term.block is not None and term.block.level is not None
    codes = term.block.variables if term.block is not None and of_one_level else term.factors
    variables = {variable for code in codes for variable in fit.layout.recipes[part].reads(code)}
    if len(variables) != 1:
        return None, False
    variable = variables.pop()
    return fit.sample.frame[variable], is_categorical(fit, variable)


# --- Influence ------------------------------------------------------------------------------------


def plot_influence(fit: Fit, influence: Influence, labels: int, ax: Axes | None) -> Figure:
    """Studentized residuals against leverage, with the area of a ring for Cook's distance."""
    check_count("labels", labels, 0)
    ax, rows = canvas.one_axes(ax), fit.sample.counted
    x, y = influence.hat_matrix_diag[rows], np.nan_to_num(influence.resid_studentized[rows])
    distance = influence.cooks_distance[0][rows]
    # A row without which there is no estimate is as influential as a row can be.
    largest = np.nanmax(distance, initial=TINY)
    distance = np.nan_to_num(distance, nan=1.01 * largest)
    top = np.argsort(-distance)[: max(labels, 30)]
    canvas.cloud(ax, x, y, marks=canvas.censoring_of(fit.sample.limits, rows))
    areas = 500 * distance[top] / largest
    ax.scatter(x[top], y[top], areas, facecolors="none", edgecolors=canvas.ORANGE)
    ax.axhline(0, color="black", linewidth=0.7)
    ax.margins(0.12)
    canvas.name_points(ax, x[top[:labels]], y[top[:labels]], fit.sample.index[rows][top[:labels]])
    title = f"Influence: ring area is Cook's distance, at most {largest:.2g}"
    canvas.label(ax, "Leverage", "Studentized Pearson residual", title)
    _name_marks(ax)
    return canvas.figure_of(ax)


def plot_index(
    fit: Fit,
    influence: Influence,
    measure: str,
    coefficient: int | None,
    threshold: float | None,
    title: str | None,
    ax: Axes | None,
) -> Figure:
    """One measure against the row's position."""
    name, values = _measure(fit, influence, measure, coefficient)
    ax, rows = canvas.one_axes(ax), np.flatnonzero(np.isfinite(values))
    canvas.cloud(ax, rows, values[rows], marks=canvas.censoring_of(fit.sample.limits, rows))
    top = rows[np.argsort(-np.abs(values[rows]))][: 5 if threshold is None else 20]
    top = top[np.abs(values[top]) > (threshold or 0)]
    ax.margins(0.08)
    canvas.name_points(ax, top, values[top], fit.sample.index[top])
    canvas.label(ax, "Row", name, title or "")
    _name_marks(ax)
    return canvas.figure_of(ax)


def _name_marks(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        canvas.legend_above(ax)


def _measure(
    fit: Fit, influence: Influence, measure: str, coefficient: int | None
) -> tuple[str, Array]:
    if measure.startswith("cook"):
        return "Cook's distance", influence.cooks_distance[0]
    if measure.startswith(("hat", "leverage")):
        return "Leverage", influence.hat_matrix_diag
    if measure.startswith("resid_stu"):
        return "Studentized Pearson residual", influence.resid_studentized
    measures = "cooks", "hat", "resid_studentized", "dfbeta"
    check_choice("y_var", measure.removesuffix("s"), measures)
    check_choice("idx", coefficient, range(len(fit.params)))
    return f"dfbetas of {fit.layout.names[coefficient or 0]}", influence.dfbetas[:, coefficient]


# --- Autocorrelation ------------------------------------------------------------------------------


def plot_autocorrelation(table: pd.DataFrame, step: str, ax: Axes | None) -> Figure:
    """The estimate at each lag, with a bar between its confidence limits."""
    from matplotlib.ticker import MaxNLocator

    ax = canvas.one_axes(ax)
    ax.axhline(0, color="black", linewidth=0.7)
    ax.vlines(table.index, table.lower, table.upper, color=canvas.SKY, linewidth=2)
    ax.plot(table.index, table.estimate, "o", color=canvas.BLUE, markersize=4)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    canvas.label(ax, f"Lag, in steps of {step}", "Autocorrelation of the Pearson residuals")
    return canvas.figure_of(ax)
