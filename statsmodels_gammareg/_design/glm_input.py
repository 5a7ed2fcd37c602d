"""The input of `GammaGLM`, whose design statsmodels builds: extra columns, and formula checks."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLM

from .. import _compat
from .._messages import listing, warn
from .._typing import Array, Scope, Subset
from .columns import check_index, column, has_index, to_pandas, to_vector
from .formula.expression import Expression
from .formula.factors import Categories, check_levels
from .formula.probes import holds_summaries, is_logical_code
from .formula.syntax import parse, split_bars
from .from_formula import defined_values, subset_positions

# --- Matching weights, offsets and clusters to the fitted rows ------------------------------------


def subsetted(
    data: pd.DataFrame, subset: Subset, by_row: Mapping[str, object]
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """The rows in `subset`, and the per-row arguments `by_row` restricted to those rows."""
    kept = subset_positions(subset, data)
    frame, vectors = data if subset is None else data.iloc[kept], {}
    for name, given in by_row.items():
        values = _for_rows(given, name, data, frame.index, kept)
        label = given if isinstance(given, str) else getattr(given, "name", None)
        vectors[name] = pd.Series(to_vector(values, name), frame.index, name=label)
    return frame, vectors


def for_fitted_rows(model: GLM, cov_kwds: Mapping[str, object] | None) -> dict[str, Any]:
    """The options of a covariance, with `groups` and `time` as arrays for the fitted rows."""
    options, labels = dict(cov_kwds or {}), model.data.row_labels
    index = pd.RangeIndex(len(model.endog)) if labels is None else labels
    frame = getattr(model.data, "frame", None)
    if not isinstance(frame, pd.DataFrame):
        frame = pd.DataFrame(index=range(len(index) + len(_compat.dropped_positions(model))))
    kept = np.delete(np.arange(len(frame)), _compat.dropped_positions(model))
    for name in ("groups", "time"):
        given = options.get(name)
        if isinstance(given, list | tuple) and len(given) <= 2:
            options[name] = [_for_rows(own, name, frame, index, kept) for own in given]
        elif given is not None:
            options[name] = _for_rows(given, name, frame, index, kept)
    return options


def _for_rows(
    values: object, name: str, frame: pd.DataFrame, index: pd.Index, kept: Array
) -> Array:
    """Values for the rows `index`, which are at the positions `kept` of `frame`.

    They may be a column's name, or values for those rows or for all of the frame.
    """
    if isinstance(values, str):
        values = column(frame, values, name)
    values = to_pandas(values)
    values = values if has_index(values) else np.asarray(values)
    if not np.ndim(values):
        return np.full(len(index), values)
    if len(values) == len(index):
        refuse_other_order(values, name, index)
        return np.asarray(values)
    if len(values) == len(frame):
        refuse_other_order(values, name, frame.index)
        return np.asarray(values)[kept]
    raise ValueError(
        f"{name} has length {len(values)}, but the model has {len(index)} rows. Give a column's "
        "name, or a value for each row."
    )


def refuse_other_order(values: Any, name: str, index: pd.Index) -> None:
    """Refuse the same labels in another order, since statsmodels pairs rows by position."""
    if has_index(values) and len(values) == len(index) and values.index.isin(index).all():
        check_index(name, values.index, "the data", index)


# --- Checks of the formula ------------------------------------------------------------------------


def ordinary_factors(formula: str, frame: pd.DataFrame, scope: Scope) -> list[str]:
    """The code of the response and of each factor. Terms that patsy would misread are refused."""
    is_logical = partial(is_logical_code, frame=frame, scope=scope)
    try:
        syntax = parse(formula, scope, is_logical, False)
    except ValueError:
        if not split_bars(formula, is_logical)[1]:
            # statsmodels will report the error, unless its other parser can read the formula.
            return []
        raise
    if syntax.random or syntax.smooths:
        kind = "random" if syntax.random else "smooth"
        raise ValueError(
            f"{formula!r} has a {kind} term, which GammaGLM does not fit. Use gammareg()."
        )
    if syntax.offsets:
        raise ValueError(f"GammaGLM does not read {syntax.offsets[0]}. Pass its values as offset=.")
    return [*filter(None, [syntax.response]), *syntax.factors]


def warn_of_patsy_pitfalls(
    codes: list[str], frame: pd.DataFrame, scope: Scope, design: pd.DataFrame
) -> None:
    """Evaluate the factors as gammareg() does, with its warnings, and compare with `design`."""
    try:
        expressions = {code: Expression.bind(code, frame, scope) for code in codes}
        values, rows, reading_others = defined_values(frame, expressions, {}, {}, "drop", True)
        for code, value in values.items():
            if isinstance(value, Categories):
                check_levels(value, code, rows.sum())
    except ValueError as error:  # patsy has accepted the formula, so the model is kept.
        warn(str(error))
        return
    advice = "Compute the column beforehand, or use gammareg()."
    recomputed = [c for c, e in expressions.items() if c in reading_others or holds_summaries(e)]
    if recomputed:
        warn(
            f"{listing(recomputed)} depends on the other rows, so predict recomputes it from the "
            f"new rows. {advice}"
        )
    if len(design) > rows.sum():
        incomplete = [
            c for c, e in expressions.items() if not e.is_plain and e.missing(frame).any()
        ]
        warn(
            f"{listing(incomplete)} turns missing values into ordinary ones, and so keeps "
            f"{len(design) - rows.sum()} rows that lack a value. {advice}"
        )
    elif len(design) == rows.sum():
        for code in set(design.columns).intersection(codes):
            value = values[code]
            if not isinstance(value, np.ndarray):
                continue
            if not np.allclose(value.ravel(), design[code], 1e-5, 1e-5 * np.abs(value).max()):
                warn(f"{code!r} overflows the type of its columns. Convert them to float.")
