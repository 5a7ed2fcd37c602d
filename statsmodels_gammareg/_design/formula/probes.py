"""Experiments on a factor's code, which find out how it will behave on new data.

They find the column types that it needs, the summaries of the data that it computes, whether a
row's value depends on other rows, and whether it turns missing values into ordinary ones.
"""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import silenced, warn
from ..._typing import Array, Scope
from ..columns import kind_of
from .expression import Expression, Trace, has_inner_scope
from .factors import Categories, Value, evaluate, is_missing, read_value
from .transforms import Coded

# The code is run dozens of times, so on no more rows than these experiments need.
_PROBE_ROWS = 300
# Calls that give each row a value of its own, and NaN for NaN.
_ROW_WISE = re.compile(
    r"I|C|offset|factor|_transform\d+|abs|np\.(log|log1p|log2|log10|exp|sqrt|abs|square|sin|cos)"
)
_SUMMARIES = ("quantile", "mean", "median", "sum", "std", "min", "max", "size", "value_counts")
_MISSING_AS_TEXT = {"nan", "None", "<NA>", "NaT"}


def study(expression: Expression, frame: pd.DataFrame, rows: Array) -> tuple[Expression, bool]:
    """Prepare an expression for new data, and say whether it still depends on other rows."""
    if expression.is_plain or not expression.columns:
        return expression, False
    frame = frame[expression.columns]
    _check_operators(expression, frame)
    with silenced():
        expression, frame = _choose_types(expression, frame, rows)
        steps = Trace(expression.program, {}).nodes
        reads_others = False
        if has_inner_scope(expression.program) or not all(map(_is_row_wise, steps)):
            learned = _with_summaries_learned(expression, frame)
            reads_others = _reads_other_rows(learned, frame)
            expression = expression if reads_others else learned
        if not all(_is_row_wise(node) and not isinstance(node, ast.Compare) for node in steps):
            expression.hiding_steps = _hiding_steps(expression, frame)
    expression.checksums = expression.shared_checksums()
    return expression, reads_others


def _is_row_wise(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return _ROW_WISE.fullmatch(ast.unparse(node.func)) is not None
    if isinstance(node, ast.BinOp):
        return not isinstance(node.op, ast.MatMult)
    return not isinstance(node, ast.Attribute | ast.Subscript)


def _check_operators(expression: Expression, frame: pd.DataFrame) -> None:
    """Catch R's | and ^, which in Python are bitwise operators that integers silently accept."""
    if "|" not in expression.program and "^" not in expression.program:
        return
    tree = ast.parse(expression.program, mode="eval").body
    for node in ast.walk(tree):
        if not isinstance(node, ast.BinOp) or not isinstance(node.op, ast.BitOr | ast.BitXor):
            continue
        sides = [replace(expression, program=ast.unparse(side)) for side in (node.left, node.right)]
        if all(_is_logical(side, frame) for side in sides):
            continue
        if isinstance(node.op, ast.BitXor):
            warn(
                f"In {expression.code!r}, ^ is Python's bitwise XOR and not a power. For a power, "
                "write I(x**2); for XOR, np.bitwise_xor."
            )
        elif node is tree:
            raise ValueError(
                f"In {expression.code!r} the bar is a bitwise OR. Write a random term in brackets "
                "of its own, as in y ~ x + (1 | g), or a bitwise OR inside I()."
            )


def is_logical_code(code: str, frame: pd.DataFrame, scope: Scope) -> bool:
    """Whether some code gives True and False."""
    try:
        return _is_logical(Expression.bind(code.strip(), frame, scope), frame)
    except ValueError:
        return False


def _is_logical(expression: Expression, frame: pd.DataFrame) -> bool:
    try:
        complete = frame[expression.columns][~expression.missing(frame)]
        value = expression.run(expression.inputs(complete))
    except ValueError:
        return False
    return kind_of(pd.Series(np.ravel(value))) == "boolean"


def _switched(expression: Expression, old: str, new: str) -> Expression:
    return replace(expression, types=[kind.switched(old, new) for kind in expression.types or []])


def _choose_types(
    expression: Expression, frame: pd.DataFrame, rows: Array
) -> tuple[Expression, pd.DataFrame]:
    """Choose column types with which the code runs, and return the rows on which it runs.

    Dates stored as objects lack ``.dt``, and integers do not take negative powers.
    """
    complete, failures = ~expression.missing(frame), []
    dated = _switched(expression, "date", "datetime")
    for candidate in (expression, dated, _switched(dated, "integer", "float")):
        for usable in (frame, frame[complete], frame[complete & rows]):
            try:
                raw = candidate.run(candidate.inputs(usable), np.ones(len(usable), dtype=bool))
            except ValueError as error:
                failures.append(error)
            else:
                return _floats_if_possible(candidate, usable, raw), usable
    raise failures[0]


def _floats_if_possible(expression: Expression, frame: pd.DataFrame, raw: Any) -> Expression:
    """Use floats for integers where the result is the same: they cannot overflow."""
    floating = _switched(expression, "integer", "float")
    if floating.types == expression.types:
        return expression
    as_floats = _try(floating, floating.inputs(frame))
    if as_floats is None:
        return expression
    cells = raw.data if isinstance(raw, Coded) else raw
    if not _same(_try(expression, expression.inputs(frame)), as_floats):
        exact = [v.astype(object) if v.dtype.kind == "i" else v for v in expression.inputs(frame)]
        unbounded = _try(expression, exact)
        if unbounded is None:
            overflowed = re.search(r"\*|power|square|prod", expression.program) is not None
            overflowed &= re.search(r"str|format|['\"]", expression.program) is None
        else:
            overflowed = _same(unbounded, as_floats)
        integers = (v for v in exact if v.dtype.kind == "O" and kind_of(v) == "integer")
        if not overflowed or any((v.abs() > 2**53).any() for v in integers):
            return expression
    whole = np.ndim(cells) == 1 and kind_of(pd.Series(cells).astype(object)[:1000]) == "integer"
    return replace(floating, whole_numbers=whole)


def _try(expression: Expression, inputs: list[pd.Series]) -> Value | None:
    with suppress(ValueError, TypeError, OverflowError):
        return read_value(expression.run(inputs), expression, len(inputs[0]), None)
    return None


def _same(first: Value | None, second: Value | None) -> bool:
    if isinstance(first, Categories) and isinstance(second, Categories):
        codes, unseen = first.recode(second.levels)
        return not unseen and np.array_equal(codes, second.codes)
    if not isinstance(first, np.ndarray) or not isinstance(second, np.ndarray):
        return False
    floor = 1e-12 * np.abs(second[np.isfinite(second)]).max(initial=0)
    return first.shape == second.shape and np.allclose(first, second, 1e-9, floor, equal_nan=True)


def _with_summaries_learned(expression: Expression, frame: pd.DataFrame) -> Expression:
    """Replace each summary of the rows, such as ``x.mean()``, by its value at the fit."""
    trace, found = Trace(expression.program), {}
    expression.run(expression.inputs(frame), trace=trace)
    pending = [len(trace.nodes) - 1] if trace.nodes else []
    while pending:
        step = pending.pop()
        if _is_summary(trace.nodes[step], trace.values.get(step), len(frame)):
            found[step] = f"_learned{step}"
        else:
            pending += trace.inputs[step]
    values, transforms = expression.opened
    values = values | {name: trace.values[step] for step, name in found.items()}
    program = Trace(expression.program, found).program
    return replace(expression, program=program, memory=(values, transforms))


def holds_summaries(expression: Expression) -> bool:
    """Whether `study` has replaced a summary of the rows by its value."""
    return re.search(r"\b_learned\d", expression.program) is not None


def _is_summary(node: ast.AST, value: object, n_rows: int) -> bool:
    if isinstance(value, pd.Series):
        # A Series of some of the rows would be matched to new rows by their labels.
        call = ast.unparse(getattr(node, "func", node))
        is_named = re.search(rf"\.({'|'.join(_SUMMARIES)})\)?$", call) is not None
        return is_named and len(value) < n_rows / 2
    if isinstance(value, np.ndarray | list | tuple):
        return np.size(np.asarray(value, dtype=object)) < min(n_rows / 2, 100)
    return value is not None and pd.api.types.is_scalar(value)


def _with_missing_values(frame: pd.DataFrame) -> pd.DataFrame:
    """A few rows, in which each column is missing both alone and together with the others."""
    frame = frame.iloc[:: math.ceil(len(frame) / _PROBE_ROWS)].copy()
    turn = np.arange(len(frame)) % (2 * frame.shape[1] + 3)
    for j, name in enumerate(frame.columns):
        values = frame[name].astype("Int64") if frame[name].dtype.kind in "iu" else frame[name]
        values = values.astype(object) if values.dtype.kind == "b" else values
        frame[name] = values.where((turn != 2 * j + 1) & (turn != 2 * frame.shape[1] + 1)).array
    return frame


def _subsets(frame: pd.DataFrame, value: Value) -> Iterator[Array]:
    """Subsets of the rows, in which a row's value would change if it depended on the others."""
    rng, count = np.random.default_rng(0), len(frame)
    some = np.sort(rng.permutation(count)[: min(count // 2 + 1, _PROBE_ROWS)])
    yield some
    keys = [value.codes if isinstance(value, Categories) else value.reshape(count, -1)[:, 0]]
    keys += [v.to_numpy(float, na_value=np.nan) for _, v in frame.items() if v.dtype.kind in "fiu"]
    alone = {*some[:3], *np.flatnonzero(frame.isna().any(axis=1))[:4]}
    for key in keys[:4]:
        order = np.argsort(key)[: max((key == key).sum(), 1)]
        alone |= {order[0], order[len(order) // 2], order[-1]}
        yield np.sort(order[: min(count // 3 + 1, _PROBE_ROWS)])
    yield from (np.array([row]) for row in sorted(alone))


def _reads_other_rows(expression: Expression, frame: pd.DataFrame) -> bool:
    """Whether a row's value changes in a subset of the rows, or the code fails there."""
    try:
        for rows in (frame, _with_missing_values(frame)):
            whole = evaluate(expression, rows)
            categorical = isinstance(whole, Categories)
            for subset in _subsets(rows, whole):
                part = evaluate(expression, rows.iloc[subset], categorical=categorical)
                kept = ~(is_missing(part) & expression.missing(rows.iloc[subset]))
                kept |= ~is_missing(whole[subset])
                if kept.any() and not _same(part[kept], whole[subset][kept]):
                    return True
    except (ValueError, TypeError):
        return True
    return _matches_by_label(expression, frame)


def _matches_by_label(expression: Expression, frame: pd.DataFrame) -> bool:
    """Whether the code pairs rows with a Series of the caller's, as in ``x.fillna(other)``."""
    if not any(isinstance(v, pd.Series | pd.DataFrame) for v in expression.opened[0].values()):
        return False
    frame = _with_missing_values(frame)
    moved = frame.set_axis(frame.index[::-1])
    return not _same(*(_try(expression, expression.inputs(rows)) for rows in (frame, moved)))


def _hiding_steps(expression: Expression, frame: pd.DataFrame) -> list[int]:
    """The steps that turn a missing value into an ordinary one, as ``x > 1`` makes it False.

    There are none if the code gives missing values a class of their own, as ``x.isna()`` does.
    """
    frame, trace = _with_missing_values(frame), Trace(expression.program)
    with suppress(ValueError):  # The steps before a failure have been seen.
        expression.run(expression.inputs(frame), trace=trace)
    count, hiding = len(frame), []
    for step, node in enumerate(trace.nodes):
        if isinstance(node, ast.Compare):
            hiding.append(step)
            continue
        sources = trace.sources(step, count) if trace.has_rows(step, count) else []
        if sources:
            lost = trace.missing(sources, count) & ~trace.missing([step], count)
            treatment = _treatment(trace.values[step], [trace.values[s] for s in sources], lost)
            if treatment == "marked":
                return []
            if treatment == "hidden":
                hiding.append(step)
    return hiding


def _treatment(value: object, sources: list[object], lost: Array) -> str:
    """How a step treated the missing values in the rows `lost`.

    They were "filled" with a chosen value, "marked" as a class of their own, or "hidden" in an
    ordinary class.
    """
    cells = np.asarray(value, dtype=object).reshape(len(lost), -1)
    if not lost.any() or lost.all():
        return "filled"
    classes, others = ({*map(str, map(list, cells[rows]))} for rows in (lost, ~lost))
    if {*map(str, cells[lost].ravel())} <= _MISSING_AS_TEXT:
        return "hidden"
    flags = pd.Series(cells.ravel()).dropna().infer_objects()
    if flags.dtype == bool and len(others) == 1 and not classes & others:
        return "marked"
    for source in sources:
        given = np.asarray(source, dtype=object).reshape(len(lost), -1)
        known = ~pd.isna(given).any(axis=1) & ~pd.isna(cells).any(axis=1)
        if given.shape == cells.shape and (given[known] == cells[known]).all():
            return "filled"
    discrete = flags.dtype.kind != "f" or flags.isin([0, 1]).all()
    return "hidden" if discrete and classes <= others else "filled"
