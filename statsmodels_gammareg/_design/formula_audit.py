"""Our checks of a formula whose design statsmodels builds, as that of `GammaGLM` is."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from .._messages import listing, warn
from .._typing import Scope
from .formula.bars import split_bars
from .formula.expression import Expression
from .formula.factors import Categories, check_levels
from .formula.probes import holds_summaries, is_logical_code
from .formula.syntax import parse
from .from_formula import defined_values


def ordinary_factors(formula: str, frame: pd.DataFrame, scope: Scope) -> list[str]:
    """The code of the response and of each factor. Terms that patsy would misread are refused."""
    is_logical = partial(is_logical_code, frame=frame, scope=scope)
    try:
        syntax = parse(formula, scope, is_logical, False)
    except ValueError:
        if not split_bars(formula, is_logical)[1]:
            return []  # statsmodels says what is wrong, unless its other parser can read it.
        raise
    if syntax.random or syntax.smooths:
        kind = "random" if syntax.random else "smooth"
        raise ValueError(
            f"{formula!r} has a {kind} term, which GammaGLM does not fit. Use gammareg()."
        )
    if syntax.offsets:
        raise ValueError(f"GammaGLM does not read {syntax.offsets[0]}. Pass its values as offset=.")
    return [*filter(None, [syntax.response]), *syntax.factors]


def warn_of_patsys_traps(
    codes: list[str], frame: pd.DataFrame, scope: Scope, design: pd.DataFrame
) -> None:
    """Evaluate the factors as gammareg() does, with its warnings, and compare with `design`."""
    try:
        expressions = {code: Expression.bind(code, frame, scope) for code in codes}
        values, rows, reading_others = defined_values(frame, expressions, {}, {}, "drop", True)
        for code, value in values.items():
            if isinstance(value, Categories):
                check_levels(value, code, rows.sum())
    except ValueError as doubt:  # patsy has taken it, so the model stands.
        warn(str(doubt))
        return
    advice = "Compute the column beforehand, or use gammareg()."
    if afresh := [c for c, e in expressions.items() if c in reading_others or holds_summaries(e)]:
        warn(
            f"{listing(afresh)} depends on the other rows, so predict computes it afresh from the "
            f"new ones. {advice}"
        )
    if len(design) > rows.sum():
        gaps = [c for c, e in expressions.items() if not e.is_plain and e.missing(frame).any()]
        warn(
            f"{listing(gaps)} turns missing values into ordinary ones, and so keeps "
            f"{len(design) - rows.sum()} rows that lack a value. {advice}"
        )
    elif len(design) == rows.sum():
        for code in set(design.columns).intersection(codes):
            if not isinstance(value := values[code], np.ndarray):
                continue
            if not np.allclose(value.ravel(), design[code], 1e-5, 1e-5 * np.abs(value).max()):
                warn(f"{code!r} overflows the type of its columns. Convert them to float.")
