"""Partial-residual plots."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._design.columns import plain
from .._design.dataset import SHAPE_PREFIX
from . import canvas
from .covariates import is_categorical, levels_of
from .residuals import chosen_terms, columns_of, contribution, working_residuals
from .subject import as_two_part, frequencies


def plot_partial_residuals(
    results: Any, terms: Any = None, *, ax: Any = None, fig: Any = None
) -> Any:
    """Partial residuals of each term, with the fitted term and their binned mean.

    Where the binned mean leaves the fitted line, the term has the wrong form.

    Parameters
    ----------
    results : results
        A gamma GLM, or any fit of this package.
    terms : str or list of str, optional
        By default all but the intercepts. Those of the shape begin with ``shape_``.
    ax, fig : Axes or Figure, optional
        Where to draw one term, or an empty figure for several.

    Returns
    -------
    Figure

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel, shape_formula="~ income").fit()
    >>> [ax.get_title() for ax in diagnostics.plot_partial_residuals(res).axes]
    ['np.log(income)', 'shape_income']
    """
    results = as_two_part(results)
    names = chosen_terms(results, terms)
    fig, axes = canvas.term_panels(len(names), ax, fig)
    working = working_residuals(results)
    for name, panel in zip(names, axes, strict=True):
        _draw_term(panel, results, name, working)
    axes[0].legend(fontsize="small")
    return fig


def _draw_term(ax: Any, results: Any, name: str, working: Any) -> None:
    rows, (part, share) = results.model._sample.counted, contribution(results, name)
    share, partial, counts = share[rows], (share + working[part])[rows], frequencies(results)[rows]
    values, categorical = _covariate(results, name, part)
    x_name = "Fitted term" if values is None else values.name
    if values is not None and categorical:
        levels = levels_of(values.iloc[rows])
        codes = pd.Categorical(values.iloc[rows], levels).codes.astype(int)
        canvas.cloud(ax, canvas.jitter(codes), partial)
        at, fitted, _ = canvas.by_group(codes, codes, share, counts)
        ax.hlines(fitted, at - 0.35, at + 0.35, color=canvas.BLUE, linewidth=2, label="fitted term")
        canvas.name_levels(ax, levels)
    else:
        x = share if values is None else plain(values).to_numpy(dtype=float)[rows]
        canvas.cloud(ax, x, partial)
        # One row from each narrow stretch of x draws the curve.
        line = np.unique(np.round(500 * (x - x.min()) / (np.ptp(x) or 1)), return_index=True)[1]
        ax.plot(x[line], share[line], color=canvas.BLUE, linewidth=2, label="fitted term")
        ax.plot(
            *canvas.binned(x, partial, counts)[:2],
            "o--",
            color=canvas.ORANGE,
            markersize=3,
            label="binned mean",
        )
    canvas.label(ax, x_name, f"Partial residual of the {('mean', 'shape')[part]}", name)


def _covariate(results: Any, name: str, part: int) -> tuple[pd.Series | None, bool]:
    """The one variable that a term depends on, if there is one, and whether it has levels."""
    model = results.model
    own = (model._layout.mean, model._layout.shape)[part]
    bare = name.removeprefix(SHAPE_PREFIX) if part else name
    if own.recipe is None:
        columns = columns_of(results, name)[1]
        return pd.Series(columns[:, 0], name=bare) if columns.shape[1] == 1 else None, False
    codes = {t.name: t.factors for t in own.terms} | {b.label: b.factors for b in own.recipe.blocks}
    variables = {variable for code in codes[bare] for variable in own.recipe.reads(code)}
    if len(variables) != 1:
        return None, False
    variable = variables.pop()
    return model._sample.frame[variable], is_categorical(model, variable)
