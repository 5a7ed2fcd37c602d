"""Stateful transforms, learned from all partitions. Splines keep the knots of the pilot."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from patsy.state import Center, Standardize

from ..._typing import Array
from ..formula.expression import Expression, without_gaps
from ..formula.transforms import Polynomials, is_built_in_basis
from .reader import Reader
from .tasks import DaskFrame, first_pass

Key = tuple[str, int]  # a factor's code, and the position of a transform in it
Call = tuple[list[Any], dict[str, Any]]
_BY_SUMS = (Center, Standardize, "poly")


@dataclass
class _Watched(Expression):
    """Notes the arguments that each transform gets."""

    calls: dict[int, Call] = field(default_factory=dict)

    def _transform(self, index: int, learn: Array | None) -> Callable[..., Any]:
        apply = super()._transform(index, learn)

        def watch(*args: object, **options: object) -> Any:
            self.calls[index] = without_gaps(args), options
            return apply(*args, **options)

        return watch


def _calls(expression: Expression, rows: pd.DataFrame) -> dict[int, Call]:
    watched = _Watched(**{f.name: getattr(expression, f.name) for f in fields(expression)})
    watched.run(watched.inputs(rows))
    return watched.calls


def _transforms(expressions: Mapping[str, Expression]) -> Iterator[tuple[Key, Any, dict[str, Any]]]:
    for code, expression in expressions.items():
        for index, (kind, state) in enumerate(expression.opened[1]):
            assert state is not None
            yield (code, index), kind, state


def rounds_needed(expressions: Mapping[str, Expression]) -> int:
    """A transform of a transform can learn only after the inner one has."""
    return max(1, *(len(e.opened[1]) for e in expressions.values()))


def partial_sums(expressions: Mapping[str, Expression], rows: pd.DataFrame) -> dict[Key, Array]:
    """What each built-in transform needs of some fitted rows, in a form that adds up."""
    sums = {}
    for (code, index), kind, state in _transforms(expressions):
        if kind in _BY_SUMS:
            args, options = _calls(expressions[code], rows)[index]
            x = np.asarray(args[0], dtype=float).reshape(len(args[0]), -1)
            if kind != "poly":
                gaps = x - _centre(kind, state)
                sums[code, index] = np.array([np.sum(gaps**power, axis=0) for power in range(3)])
            elif state["centres"]:
                vars(polynomials := Polynomials()).update(state)
                constant = np.full(len(x), state["first"])
                basis = np.c_[constant, polynomials.transform(*args, **options)]
                sums[code, index] = np.array([basis.T @ basis, basis.T @ (x * basis)])
    return sums


def _centre(kind: type, state: Mapping[str, Any]) -> Array:
    centre = state["_sum"] / state["_count"] if kind is Center else state["current_mean"]
    return np.asarray(centre, float)


def learn_from_sums(expressions: Mapping[str, Expression], sums: Mapping[Key, Array]) -> None:
    for key, kind, state in _transforms(expressions):
        if key not in sums:
            continue
        if kind == "poly":  # The recurrence is the matrix of x in an orthonormal basis.
            gram, of_x = sums[key]
            lift = np.linalg.inv(np.linalg.cholesky(gram))
            jacobi = lift @ of_x @ lift.T
            state.update(centres=list(jacobi.diagonal()[:-1]), ratios=[0.0, *jacobi.diagonal(1)])
            state["first"] *= lift[0, 0]
            continue
        counts, first, second = sums[key]
        count, mean = int(counts[0]), _centre(kind, state) + first / counts
        if kind is Center:
            state.update(_sum=count * mean, _count=count)
        else:
            state.update(current_n=count, current_mean=mean, current_M2=second - first**2 / counts)


def learn_in_turn(frame: DaskFrame, reader: Reader) -> None:
    """A user's own transform can only be shown the partitions one after another."""
    for (code, index), kind, state in _transforms(reader.expressions):
        if kind in _BY_SUMS or is_built_in_basis(kind):
            continue
        transform = kind()
        for number in range(frame.npartitions):
            teach = partial(_teach, reader, code, index, transform)
            _, taught = first_pass(frame.partitions[number], teach, list.pop)
            transform = transform if taught is None else taught
        transform.memorize_finish()
        state.update(vars(transform))


def _teach(
    reader: Reader, code: str, index: int, transform: Any, part: pd.DataFrame, _: int
) -> Any:
    if not len(part) or not (rows := reader.evaluate(part).complete).any():
        return None
    args, options = _calls(reader.expressions[code], part[rows])[index]
    transform.memorize_chunk(*args, **options)
    return transform
