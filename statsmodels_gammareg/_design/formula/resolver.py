"""Binding the names in a factor's code to columns of the data or to the caller's values."""

from __future__ import annotations

import ast
import copy
import types
import unicodedata
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy.infix_parser import ParseNode

from ..._caching import cached_property
from ..._typing import Scope
from ..columns import check_index, column
from .captured import snapshot
from .transforms import BUILTINS, TRANSFORMS

_R_NAMES = {
    "as.factor": "factor",
    "as.numeric": "pd.to_numeric",
    "ifelse": "np.where",
    "pmin": "np.minimum",
    "pmax": "np.maximum",
    "cut": "pd.cut",
    "relevel": "C(g, Treatment('level'))",
}
# Methods that look values up by label, so that their argument need not match the rows.
_BY_LABEL = ("map", "fillna", "replace", "combine_first")


class Resolver(ast.NodeTransformer):
    """Rewrite code so that each outside name is either a column or a captured value."""

    def __init__(self, code: str, frame: pd.DataFrame, scope: Scope) -> None:
        self.code, self.frame, self.scope = code, frame, scope
        self.bound: frozenset[str] = frozenset()
        self.columns: list[Hashable] = []
        self.captured: dict[str, Any] = {}
        self.transforms: list[type | str] = []
        try:
            tree = ast.parse(code.strip(), mode="eval")
        except SyntaxError as error:
            raise ValueError(f"The formula term {code!r} is not valid. {_hint(code)}") from error
        self.tables = {id(node) for node in _lookup_tables(tree)}
        self.tree = self.visit(tree)

    @cached_property
    def _labels(self) -> dict[str, Hashable]:
        """Python normalises identifiers, so the name in the code may differ from the label."""
        return {unicodedata.normalize("NFKC", str(name)): name for name in self.frame.columns}

    def _inner_scope(self, node: ast.AST, names: set[str]) -> ast.AST:
        outer, self.bound = self.bound, self.bound | names
        self.generic_visit(node)
        self.bound = outer
        return node

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        defaults, node.args.defaults = [self.visit(value) for value in node.args.defaults], []
        self._inner_scope(node, {n.arg for n in ast.walk(node.args) if isinstance(n, ast.arg)})
        node.args.defaults = defaults
        return node

    def _comprehension(self, node: ParseNode) -> ast.AST:
        first = node.generators[0]
        source, first.iter = self.visit(first.iter), ast.Constant(None)
        targets = [n for loop in node.generators for n in ast.walk(loop.target)]
        self._inner_scope(node, {n.id for n in targets if isinstance(n, ast.Name)})
        first.iter = source
        return node

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = _comprehension

    def visit_NamedExpr(self, node: ast.NamedExpr) -> ast.AST:
        node.value = self.visit(node.value)
        self.bound |= {node.target.id}
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = node.func.id if isinstance(node.func, ast.Name) else None
        if name == "Q" and len(node.args) == 1:
            return self._variable(eval(ast.unparse(node.args[0]), {}, self.scope))
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if name in self.bound:
            return node
        if name == "c" and not callable(self.scope.get(name)):
            return ast.List(node.args, ast.Load())
        if (transform := self._transform(node.func)) is not None:
            self.transforms.append(transform)
            node.func = ast.Name(f"_transform{len(self.transforms) - 1}", ast.Load())
        elif name is None:
            node.func = self.visit(node.func)
        else:
            self._capture_function(name)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        owner, dotted = node.value, ast.unparse(node)
        if isinstance(owner, ast.Name) and dotted in self.frame.columns:
            known = owner.id in self.frame.columns or owner.id in self.scope
            if not known or not hasattr(pd.Series, node.attr):
                return self._variable(dotted)  # R allows dots in names.
        return self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.bound:
            return node
        label = node.id if node.id in self.frame.columns else self._labels.get(node.id, node.id)
        return self._variable(label, is_table=id(node) in self.tables)

    def _transform(self, node: ast.expr) -> type | str | None:
        function = None
        if isinstance(node, ast.Name):
            function = self.scope.get(node.id)
            if not callable(function):
                if node.id in TRANSFORMS:
                    return node.id
                function = BUILTINS.get(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            owner = self.scope.get(node.value.id)
            function = getattr(owner, node.attr, None) if type(owner) is types.ModuleType else None
        return getattr(function, "__patsy_stateful_transform__", None)

    def _capture_function(self, name: str) -> None:
        own = self.scope.get(name)
        if callable(own) and own is not patsy.builtins.C:
            self.captured[name] = snapshot(own)
        elif name not in BUILTINS:
            known = _R_NAMES.get(name) or (hasattr(np, name) and f"np.{name}")
            hint = f"Write {known}." if known else "Define or import it where the model is created."
            raise ValueError(f"The formula term {self.code!r} calls the unknown {name!r}. {hint}")

    def _variable(self, name: Any, is_table: bool = False) -> ast.Name:
        if name not in self.frame.columns and name in self.scope:
            if not self._adopt_as_column(name, self.scope[name], is_table):
                self.captured[name] = snapshot(self.scope[name])
                return ast.Name(name, ast.Load())
        elif name not in self.frame.columns and name in BUILTINS and name != self.code:
            return ast.Name(name, ast.Load())
        column(self.frame, name, f"The formula term {self.code!r}")
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_column{self.columns.index(name)}", ast.Load())

    def _adopt_as_column(self, name: str, value: Any, is_table: bool) -> bool:
        """Move a variable with one value for each row into the frame, to share its row mask."""
        tabular = isinstance(value, list | np.ndarray | pd.Series | pd.DataFrame | pd.Categorical)
        if not tabular or getattr(value, "ndim", 1) == 0 or len(value) != len(self.frame):
            return False
        labelled = isinstance(value, pd.Series | pd.DataFrame)
        if is_table and not (labelled and value.index.equals(self.frame.index)):
            return False
        if np.ndim(value) > 1:
            raise ValueError(
                f"The formula term {self.code!r} reads the table {name!r} from outside the data. "
                "Put its columns in the data and name them in the formula."
            )
        if is_table and name in _indexed_names(self.code):
            return False
        if labelled:
            check_index(name, value.index, "the data", self.frame.index)
        self.frame[name] = copy.deepcopy(getattr(value, "array", value))
        return True


def _lookup_tables(tree: ast.AST, methods: tuple[str, ...] = _BY_LABEL) -> list[ast.expr]:
    """The nodes in which code looks values up, as in ``rates[k]`` or ``g.map(rates)``."""
    tables = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Subscript):
            by_accessor = getattr(node.value, "attr", None) in ("loc", "iloc", "values")
            tables.append(getattr(node.value, "value", node.value) if by_accessor else node.value)
        elif isinstance(node, ast.Call) and getattr(node.func, "attr", None) in methods:
            tables += node.args
    return tables


def _indexed_names(code: str) -> set[str]:
    """The names that are tables whatever their length, unlike a column that fills gaps."""
    tables = _lookup_tables(ast.parse(code.strip(), mode="eval"), ("map", "replace"))
    return {node.id for node in tables if isinstance(node, ast.Name)}


def _hint(code: str) -> str:
    for spelling, hint in {
        "||": "Write a random term in brackets of its own: y ~ x + (x || g).",
        "%in%": "Write a nested factor as a / b, and a test of membership as g.isin([...]).",
        "^": "Write a power as I(x**2), and all interactions of two as (a + b)**2.",
        "Boundary.knots": "Write Boundary_knots.",
        **{name: f"Write {own}." for name, own in _R_NAMES.items() if "." in name},
    }.items():
        if spelling in code.replace(" ", ""):
            return hint
    if code.strip() == ".":
        return "Name the columns, as in 'y ~ ' + ' + '.join(columns)."
    return "Write a column whose name has spaces or punctuation as Q('its name')."
