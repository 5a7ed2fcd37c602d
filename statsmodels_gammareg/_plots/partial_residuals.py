"""Partial-residual plots."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._design.columns import plain
from .._diagnostics.residuals import chosen_terms, contribution, working_residuals
from .._fit.covariates import is_categorical, levels_of
from .._fit.record import Fit
from .._numerics.algebra.operations import dense
from .._typing import Array, Axes, Figure, Names
from . import canvas

# The share of the residuals at either end that may lie off the axis.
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
