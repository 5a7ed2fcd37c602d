"""The fit along one covariate, with predictive bands over the data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._design.columns import plain
from .._report import check_choice
from .._typing import Array
from . import canvas
from .covariates import is_categorical, levels_of, variables_of, weighted_quantiles, with_values
from .subject import as_two_part, frequencies

_GRID = 200


def plot_fit(
    results: Any, focus: Any, *, levels: Sequence[float] = (0.5, 0.95), ax: Any = None
) -> Any:
    """The mean and the intervals for a new observation along one covariate, over the data.

    Other covariates, offsets and weights are held at their median or most common value. Each
    response is moved there too, keeping its quantile, so that points and bands compare.

    Parameters
    ----------
    results : results
        A gamma GLM, or any fit of this package.
    focus : str
        A column of the data that a formula reads; without formulas, a column of a design.
    levels : sequence of float
        The coverage of each band.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Figure

    Examples
    --------
    >>> res = gammareg("foodexp ~ np.log(income)", engel, shape_formula="~ income").fit()
    >>> diagnostics.plot_fit(res, "income").axes[0].get_ylabel()
    'foodexp'
    """
    results = as_two_part(results)
    if not all(0 < level < 1 for level in levels):
        raise ValueError(f"levels are coverages between 0 and 1, such as 0.95, not {levels!r}.")
    model, rows = results.model, results.model._sample.counted
    table, discrete = _covariates(model)
    check_choice("focus", focus, table.columns)
    if focus in discrete:
        names: Any = levels_of(table[focus])
        x, grid = pd.Categorical(table[focus], names).codes.astype(float), np.arange(len(names))
    else:
        x = plain(table[focus]).to_numpy(dtype=float)
        names = grid = np.union1d(
            np.linspace(x.min(), x.max(), _GRID), np.quantile(x, np.linspace(0, 1, _GRID))
        )
    new = _reference_rows(results, table, discrete, focus, names)
    ax = canvas.one_axes(ax)
    y, moved = _moved_responses(results, results._laws(**new), grid, x)
    canvas.cloud(ax, canvas.jitter(x)[rows] if focus in discrete else x[rows], y[rows])
    _draw_bands(
        ax, results.get_prediction(**new), grid, sorted(levels, reverse=True), focus in discrete
    )
    if focus in discrete:
        canvas.name_levels(ax, names)
    canvas.label(ax, focus, model.endog_names + ", at typical covariates" * moved)
    return ax.figure


def _covariates(model: Any) -> tuple[pd.DataFrame, set[Any]]:
    """The covariates of the fitted rows, and which of them have levels."""
    layout, sample = model._layout, model._sample
    if layout.mean.recipe is not None:
        names = variables_of(model)
        return sample.frame[names], {name for name in names if is_categorical(model, name)}
    columns = zip(_design_names(model), [*sample.exog.T, *sample.exog_shape.T], strict=True)
    return pd.DataFrame(dict(columns)), set()


def _design_names(model: Any) -> list[str]:
    """A name for each column of both designs; a column that is in both has the mean's."""
    names, sample = list(model.exog_names), model._sample
    for j, column in enumerate(sample.exog_shape.T):
        twins = [i for i in range(model.k_mean) if np.array_equal(sample.exog[:, i], column)]
        names[model.k_mean + j] = names[(twins or [model.k_mean + j])[0]]
    return names


def _reference_rows(
    results: Any, table: pd.DataFrame, discrete: set[Any], focus: Any, grid: Any
) -> dict[str, Any]:
    """The arguments of a prediction along `grid`."""
    model, counts = results.model, frequencies(results)
    typical = {
        name: values.mode().iloc[0]
        if name in discrete or values.hasnans
        else weighted_quantiles(plain(values).to_numpy(dtype=float), counts, 0.5)
        for name, values in table.items()
    }
    frame = with_values(
        table.iloc[[0] * len(grid)].reset_index(drop=True), {**typical, focus: grid}
    )
    extras = {
        name: grid
        if model._layout.extras[name] == focus
        else weighted_quantiles(values, counts, 0.5)
        for name, values in model._sample.extras.items()
        if name != "freq_weights"
    }
    if model._layout.mean.recipe is not None:
        return {"exog": frame, **extras}
    design = frame[_design_names(model)].to_numpy()
    return {"exog": design[:, : model.k_mean], "exog_shape": design[:, model.k_mean :], **extras}


def _moved_responses(results: Any, reference: Any, grid: Array, x: Array) -> tuple[Array, bool]:
    """The response that each row would have, at the same quantile, under the reference law."""
    y, own = results.model._sample.y, results._fitted
    mean, a = (np.exp(np.interp(x, grid, np.log(v))) for v in (reference.mean.value, reference.a))
    if np.allclose(a, own.a, rtol=1e-2):
        same = np.allclose(mean, own.mean.value, rtol=1e-2, atol=0)
        return (y, False) if same else (y * mean / own.mean.value, True)
    score = np.clip(results._residuals("quantile"), -37, 37)
    tail, low = special.ndtr(-np.abs(score)), score < 0
    scaled = np.empty(len(y))
    scaled[low] = special.gammaincinv(a[low], tail[low])
    scaled[~low] = special.gammainccinv(a[~low], tail[~low])
    return scaled * mean / a, True


def _draw_bands(ax: Any, prediction: Any, grid: Array, levels: list[float], discrete: bool) -> None:
    for rank, level in enumerate(levels):
        low, high = prediction.conf_int(1 - level, obs=True).T
        style = {"color": canvas.SKY, "alpha": min(0.25 + 0.2 * rank, 0.8), "linewidth": 0}
        style["label"] = f"{100 * level:g}% of new observations"
        if discrete:
            ax.bar(grid, high - low, 0.7, low, **style)
        else:
            ax.fill_between(grid, low, high, **style)
            ax.plot(grid, low, grid, high, color=canvas.BLUE, linewidth=0.6)
    ax.use_sticky_edges = False
    ax.plot(grid, prediction.predicted, "D" if discrete else "-", color=canvas.ORANGE, label="mean")
    rising = prediction.predicted[-1] > prediction.predicted[0]
    ax.legend(loc="upper left" if rising else "upper right", fontsize="small")
