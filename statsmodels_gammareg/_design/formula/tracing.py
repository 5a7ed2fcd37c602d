"""Running a factor's code so that the value of each of its steps can be seen."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array
from .transforms import Coded

_ROWS = (pd.Series, pd.DataFrame, pd.Categorical, pd.Index, np.ndarray, list)
_STEPS = (ast.Call, ast.Compare, ast.BinOp, ast.UnaryOp, ast.Subscript, ast.Attribute)
_OWN_SCOPE = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def has_inner_scope(program: str) -> bool:
    """Whether a program has a lambda or a comprehension, inside which no step is traced."""
    return any(isinstance(node, _OWN_SCOPE) for node in ast.walk(ast.parse(program, mode="eval")))


class Trace(ast.NodeTransformer):
    """The steps of a program that depend on its columns, numbered from the inside out.

    A step in `replaced` gives way to the variable named there.
    """

    def __init__(self, program: str, replaced: Mapping[int, str] | None = None) -> None:
        self.nodes: list[ast.AST] = []
        self.inputs: list[list[int]] = []
        self.values: dict[int, Any] = {}
        self._pending: list[int] = []
        self._replaced = replaced
        self.program = ast.unparse(self.visit(ast.parse(program, mode="eval")))

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, _OWN_SCOPE):
            return node
        outer, self._pending = self._pending, []
        self.generic_visit(node)
        inputs, self._pending = self._pending, outer
        is_column = isinstance(node, ast.Name) and node.id.startswith("_column")
        if not is_column and not (inputs and isinstance(node, _STEPS)):
            outer += inputs
            return node
        outer.append(step := len(self.nodes))
        self.nodes.append(node)
        self.inputs.append(inputs)
        if self._replaced is not None:
            return ast.Name(self._replaced[step], ast.Load()) if step in self._replaced else node
        assert isinstance(node, ast.expr)
        return ast.Call(ast.Name("_seen", ast.Load()), [ast.Constant(step), node], [])

    def run(self, names: dict[str, object]) -> Any:
        """Evaluate the program, and keep the value of each step."""

        def seen(step: int, value: object) -> Any:
            self.values[step] = value.data if isinstance(value, Coded) else value
            return value

        return eval(self.program, {**names, "_seen": seen})

    def has_rows(self, step: int, n_rows: int) -> bool:
        """Whether a step gave one value for each row."""
        value = self.values.get(step)
        if isinstance(value, pd.MultiIndex):
            return False
        return isinstance(value, _ROWS) and getattr(value, "ndim", 1) > 0 and len(value) == n_rows

    def sources(self, step: int, n_rows: int) -> list[int]:
        """The steps with rows that a step is computed from, through accessors and groupings."""
        found = []
        for inner in self.inputs[step]:
            value = self.values.get(inner)
            if self.has_rows(inner, n_rows):
                found.append(inner)
            elif not (pd.api.types.is_scalar(value) or isinstance(value, _ROWS)):
                found += self.sources(inner, n_rows)
        return found

    def missing(self, steps: list[int], n_rows: int) -> Array:
        """The rows that any of these steps left without a value."""
        missing = np.zeros(n_rows, dtype=bool)
        for step in steps:
            missing |= np.asarray(pd.isna(self.values[step])).reshape(n_rows, -1).any(axis=1)
        return missing
