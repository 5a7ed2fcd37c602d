"""One factor of a formula: Python code, the columns it reads, and what it has learned.

An expression keeps no rows. It keeps the values and functions that it took from the caller's
scope, and the state of each stateful transform, so it can be saved and used anywhere.
"""

from __future__ import annotations

import ast
import builtins
import copy
import pickle
import types
import unicodedata
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd
import patsy.builtins

from .columns import check_index, column, kind_of, plain

# Code that calls one of these decides for itself what a missing value means.
_MISSING_AWARE = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}


class Coded(NamedTuple):
    """What ``C(...)`` returns."""

    data: Any
    contrast: Any = None
    levels: Any = None


def _categorical(data: Any, contrast: Any = None, levels: Any = None) -> Coded:
    if not isinstance(data, Coded):
        return Coded(data, contrast, levels)
    contrast = data.contrast if contrast is None else contrast
    return Coded(data.data, contrast, data.levels if levels is None else levels)


_BUILTINS: dict[str, Any] = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "C": _categorical,
    "np": np,
}


class _Resolver(ast.NodeTransformer):
    """Rewrite code so that each outside name is either a column or a captured value."""

    def __init__(self, code: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> None:
        self.code, self.frame, self.scope = code, frame, scope
        self.tree = ast.parse(code.strip(), mode="eval")
        nodes = list(ast.walk(self.tree))
        self.bound = {n.arg for n in nodes if isinstance(n, ast.arg)} | {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }
        self.attributes = {n.attr for n in nodes if isinstance(n, ast.Attribute)}
        # Python normalises identifiers, so the name in the code may differ from the label.
        self.labels = {unicodedata.normalize("NFKC", str(name)): name for name in frame.columns}
        self.columns: list[Any] = []
        self.captured: dict[str, Any] = {}
        self.transforms: list[type] = []

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = node.func.id if isinstance(node.func, ast.Name) else None
        if name == "Q" and len(node.args) == 1:
            label = eval(ast.unparse(node.args[0]), {}, self.scope)
            return self._variable(label)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        transform = getattr(self._function(node.func), "__patsy_stateful_transform__", None)
        if transform is not None:
            self.transforms.append(transform)
            node.func = ast.Name(f"_transform{len(self.transforms) - 1}", ast.Load())
        elif name is None:
            node.func = self.visit(node.func)
        elif name not in self.bound:
            self._capture_function(name)
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.bound:
            return node
        return self._variable(
            node.id if node.id in self.frame else self.labels.get(node.id, node.id)
        )

    def _function(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            own = self.scope.get(node.id)
            return own if callable(own) else _BUILTINS.get(node.id)
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            owner = self.scope.get(node.value.id)
            return getattr(owner, node.attr, None) if isinstance(owner, types.ModuleType) else None
        return None

    def _capture_function(self, name: str) -> None:
        own = self.scope.get(name)
        if callable(own) and own is not patsy.builtins.C:
            self.captured[name] = own
        elif name not in _BUILTINS:
            hints = {"offset": "Pass offset= as an argument.", "log": "Write np.log."}
            hint = hints.get(name, "Define or import it where the model is created.")
            raise ValueError(f"The formula term {self.code!r} calls the unknown {name!r}. {hint}")

    def _variable(self, name: Any) -> ast.Name:
        if name not in self.frame.columns and name in self.scope:
            if not self._adopt_as_column(name, self.scope[name]):
                self.captured[name] = _snapshot(self.scope[name])
                return ast.Name(name, ast.Load())
        elif name not in self.frame.columns and name in _BUILTINS and name != self.code:
            return ast.Name(name, ast.Load())
        column(self.frame, name, f"The formula term {self.code!r}")
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_column{self.columns.index(name)}", ast.Load())

    def _adopt_as_column(self, name: str, value: Any) -> bool:
        """Move a variable with one value for each row into the frame, to share its row mask."""
        tabular = isinstance(value, list | np.ndarray | pd.Series | pd.DataFrame | pd.Categorical)
        if not tabular or np.ndim(value) == 0 or len(value) != len(self.frame):
            return False
        if np.ndim(value) > 1:
            raise ValueError(
                f"The formula term {self.code!r} reads the table {name!r} from outside the data. "
                "Put its columns in the data and name them in the formula."
            )
        if isinstance(value, pd.Series):
            check_index(name, value.index, "the data", self.frame.index)
        self.frame[name] = copy.copy(getattr(value, "array", value))
        return True


def _snapshot(value: Any) -> Any:
    mutable = isinstance(value, list | dict | set | np.ndarray | pd.Series | pd.DataFrame)
    return copy.deepcopy(value) if mutable else value


class Expression:
    """A factor's code, bound to the columns of `frame` and to the caller's `scope`."""

    def __init__(self, code: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> None:
        try:
            resolver = _Resolver(code, frame, scope)
        except SyntaxError as error:
            raise ValueError(
                f"The formula term {code!r} is not valid. Write a column whose name has spaces "
                "or punctuation as Q('its name')."
            ) from error
        self.code = code
        self.program = ast.unparse(resolver.visit(resolver.tree))
        self.columns = resolver.columns
        self.handles_missing = bool(resolver.attributes & _MISSING_AWARE)
        self.is_stateful = bool(resolver.transforms)
        self.whole_numbers = all(kind_of(frame[name]) == "integer" for name in self.columns)
        # Each transform is its class and, once learned, its attributes.
        self._memory: Any = (resolver.captured, [(cls, None) for cls in resolver.transforms])

    @property
    def is_column(self) -> bool:
        """Whether the code is just the name of a column."""
        return self.program == "_column0"

    def __getstate__(self) -> dict[str, Any]:
        # Local functions need cloudpickle. As bytes they are opened only for prediction, so
        # the rest of a saved result loads even where one of them cannot be imported.
        memory = self._memory
        if not isinstance(memory, bytes):
            memory = cloudpickle.dumps(memory, protocol=4)
        return {**vars(self), "_memory": memory}

    def missing(self, frame: pd.DataFrame) -> Any:
        """Which rows lack one of the columns that the code reads."""
        missing = np.zeros(len(frame), dtype=bool)
        for name in self.columns:
            values = column(frame, name, f"The formula term {self.code!r}")
            if not self.handles_missing:
                missing |= plain(values).isna().to_numpy()
        return missing

    def evaluate(self, frame: pd.DataFrame, learn: bool = False) -> Any:
        """Run the code on `frame`; with `learn`, stateful transforms take their state from it."""
        columns = [plain(frame[name]).reset_index(drop=True) for name in self.columns]
        try:
            return self._run(columns, learn)
        except Exception as error:
            integers = [c.astype(int) for c in columns if c.dtype == float and (c % 1 == 0).all()]
            if self.whole_numbers and columns and len(integers) == len(columns):
                # Code that indexes with a column needs its integers back.
                try:
                    return self._run(integers, learn)
                except Exception:
                    pass
            raise ValueError(self._failure(error, columns)) from error

    def _failure(self, error: Exception, columns: list[pd.Series]) -> str:
        message = f"The formula term {self.code!r} could not be evaluated: {error}"
        for values in columns:
            if kind_of(values) == "text":
                message += (
                    f". The column {values.name!r} holds text, not numeric values; if it should "
                    "be numeric, check decimal= and na_values= when reading the file"
                )
        return message

    def _run(self, columns: list[pd.Series], learn: bool) -> Any:
        if isinstance(self._memory, bytes):
            self._memory = pickle.loads(self._memory)
        captured, transforms = self._memory
        names = {**_BUILTINS, **captured}
        # Users' functions get copies, so they cannot change the stored data.
        names.update({f"_column{i}": v.copy() if captured else v for i, v in enumerate(columns)})
        for index in range(len(transforms)):
            names[f"_transform{index}"] = _transform_function(transforms, index, learn)
        with np.errstate(all="ignore"):
            return eval(self.program, names)


def _transform_function(transforms: list[Any], index: int, learn: bool) -> Callable[..., Any]:
    def apply(*args: Any, **kwargs: Any) -> Any:
        cls, state = transforms[index]
        transform = cls()
        if learn:
            transform.memorize_chunk(*args, **kwargs)
            transform.memorize_finish()
            # patsy forbids pickling its transforms, but their attributes are plain data.
            transforms[index] = (cls, dict(vars(transform)))
        else:
            vars(transform).update(state)
        return transform.transform(*args, **kwargs)

    return apply
