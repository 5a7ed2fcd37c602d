"""One factor of a formula: its Python code, the columns that it reads, and its learned state.

An `Expression` keeps no rows. It keeps the values and functions that it took from the caller's
scope, and the state of each stateful transform, so it can be saved and used anywhere. `Resolver`
binds the names in its code, and `Trace` runs it step by step.
"""

from __future__ import annotations

import ast
import copy
import re
import types
import unicodedata
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy.infix_parser import ParseNode

from ..._caching import cached_property
from ..._messages import listing, warn
from ..._typing import Array, Scope
from ..columns import check_index, column, kind_of, plain, text_advice
from ..size_limits import MOST_BASIS_FUNCTIONS
from . import captured
from .captured import snapshot
from .column_types import ColumnType
from .transforms import BUILTINS, TRANSFORMS, BSplines, Coded, is_built_in_basis, new_transform

# --- Binding names to columns of the data, or to the caller's values ------------------------------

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
        transform = self._transform(node.func)
        if transform is not None:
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
        """Move a variable with a value per row into the frame, so that it loses the same rows."""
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
    """The names that are lookup tables whatever their length, unlike a column given to fillna."""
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


# --- Recording the value of each step of the code -------------------------------------------------

_ROWS = (pd.Series, pd.DataFrame, pd.Categorical, pd.Index, np.ndarray, list)
_STEPS = (ast.Call, ast.Compare, ast.BinOp, ast.UnaryOp, ast.Subscript, ast.Attribute)
_OWN_SCOPE = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def has_inner_scope(program: str) -> bool:
    """Whether a program has a lambda or a comprehension, inside which no step is traced."""
    return any(isinstance(node, _OWN_SCOPE) for node in ast.walk(ast.parse(program, mode="eval")))


class Trace(ast.NodeTransformer):
    """The steps of a program that depend on its columns, numbered from the inside out.

    A step in `replaced` is replaced by the variable that is named there.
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
        step = len(self.nodes)
        outer.append(step)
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
        """The per-row steps that a step is computed from, looking through accessors and groupby."""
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


# --- The expression -------------------------------------------------------------------------------

# The captured values by name, and each transform's class with the attributes that it learned.
Memory = tuple[dict[str, Any], list[tuple[type | str, dict[str, Any] | None]]]
_PLAIN = re.compile(r"_column0|(C|factor)\(_column0(, (?!.*_column).*)?\)")


@dataclass
class Expression:
    """A factor's code. In `program`, the columns are `_column0`, `_column1` and so on.

    If `types` is None, as in files of format 1, the code gets floats under a default index, and
    `handles_missing` says whether it gets the rows with missing values.
    """

    code: str
    program: str
    columns: list[Hashable]
    memory: Memory | bytes
    types: list[ColumnType] | None = None
    whole_numbers: bool = False  # whether levels are named as integers
    handles_missing: bool = True
    # the steps that turn NaN into an ordinary value
    hiding_steps: list[int] = field(default_factory=list)
    checksums: dict[str, int] = field(default_factory=dict)
    # the version of Python that packed `memory`, if that contains bytecode
    python: str | None = None

    @classmethod
    def bind(cls, code: str, frame: pd.DataFrame, scope: Scope) -> Expression:
        """Bind code to the columns of `frame` and to the caller's `scope`."""
        names = Resolver(code, frame, scope)
        memory: Memory = names.captured, [(kind, None) for kind in names.transforms]
        expression = cls(code, ast.unparse(names.tree), names.columns, memory)
        expression.types = [expression._type_of(frame[name]) for name in names.columns]
        return expression

    def _type_of(self, values: pd.Series) -> ColumnType:
        # Levels and numbers are matched by value, however they are stored.
        loose = self.is_plain and (values.dtype.kind not in "mMO" or kind_of(values) != "time")
        return ColumnType("any") if loose else ColumnType.of(values)

    @property
    def is_plain(self) -> bool:
        """Whether the code is just a column, perhaps declared categorical."""
        return _PLAIN.fullmatch(self.program) is not None

    @property
    def opened(self) -> Memory:
        """The unpacked memory.

        It is unpacked on demand, so results load without their functions.
        """
        if isinstance(self.memory, bytes):
            self.memory = captured.unpack(self.memory, self.python, self.code)
        assert not isinstance(self.memory, bytes)
        return self.memory

    @property
    def is_stateful(self) -> bool:
        return bool(self.opened[1])

    def packed(self) -> Expression:
        """The expression with its memory as bytes, which local functions need to be saved."""
        if isinstance(self.memory, bytes):
            return self
        memory, python = captured.pack(self.memory)
        return replace(self, memory=memory, python=python)

    def shared_checksums(self) -> dict[str, int]:
        """Checksums of the values that the code reads from the user's modules.

        Those modules are not copied.
        """
        return captured.fingerprint(self.opened[0], set(re.findall(r"\.(\w+)", self.program)))

    def warn_if_changed(self) -> None:
        """Warn if a value that the code reads has changed since the fit."""
        now = self.shared_checksums() if self.checksums else {}
        changed = [name for name, value in self.checksums.items() if now.get(name) != value]
        if changed:
            warn(
                f"{self.code!r} reads {listing(changed)}, which has changed since the fit, so "
                "this result does not belong to the fitted model. Restore it, or fit again."
            )

    def missing(self, frame: pd.DataFrame) -> Array:
        """Which rows lack one of the columns that the code reads."""
        missing = np.zeros(len(frame), dtype=bool)
        for name in self.columns:
            missing |= is_na(column(frame, name, f"The formula term {self.code!r}"))
        return missing

    def inputs(self, frame: pd.DataFrame) -> list[pd.Series]:
        """The columns, stored as they were at the fit."""
        columns = [column(frame, name, f"The formula term {self.code!r}") for name in self.columns]
        if self.types is None:
            return [plain(values).reset_index(drop=True) for values in columns]
        return [kind.convert(values) for kind, values in zip(self.types, columns, strict=True)]

    def run(
        self, inputs: list[pd.Series], learn: Array | None = None, trace: Trace | None = None
    ) -> Any:
        """Run the code. Stateful transforms take their state from the rows in the mask `learn`."""
        try:
            return self._run(inputs, learn, trace)
        except Exception as error:
            if self.types is None and self.whole_numbers and inputs:
                # Code that indexes with a column needs its integers back.
                whole = [c.astype(int) for c in inputs if c.dtype == float and (c % 1 == 0).all()]
                if len(whole) == len(inputs):
                    return self.run(whole, learn, trace)
            raise ValueError(self._failure(error, inputs)) from error

    def _run(self, inputs: list[pd.Series], learn: Array | None, trace: Trace | None) -> Any:
        if self.program == "_column0":
            return inputs[0]
        values, transforms = self.opened
        names = {**BUILTINS, **values}
        # The code gets copies, so it cannot change the stored data.
        names |= {f"_column{i}": v if self.is_plain else v.copy() for i, v in enumerate(inputs)}
        for index in range(len(transforms)):
            names[f"_transform{index}"] = self._transform(index, learn)
        with np.errstate(all="ignore"):
            return eval(self.program, names) if trace is None else trace.run(names)

    def _transform(self, index: int, learn: Array | None) -> Callable[..., Any]:
        """A stateful transform that skips rows with missing values."""
        transforms = self.opened[1]

        def apply(*args: object, **options: object) -> Any:
            kind, state = transforms[index]
            transform, present = new_transform(kind), _present(args)
            if learn is not None or state is None:
                _check_width([*args[1:2], options.get("df"), options.get("degree")], kind)
                rows = present if learn is None or len(learn) != len(present) else present & learn
                transform.memorize_chunk(*_rows_of(args, rows), **options)
                transform.memorize_finish()
                # patsy forbids pickling its transforms, but their attributes are plain data.
                transforms[index] = (kind, dict(vars(transform)))
            else:
                vars(transform).update(state)
            values = transform.transform(*_rows_of(args, present), **options)
            if learn is None and isinstance(transform, BSplines) and transform.beyond:
                warn(
                    f"{self.code!r} is evaluated at {transform.beyond} values beyond the range of "
                    "its knots. Its outer polynomials are extrapolated there, which is not "
                    "reliable far out."
                )
            return _with_missing(values, present, args[0])

        return apply

    def _failure(self, error: Exception, inputs: list[pd.Series]) -> str:
        message = f"The formula term {self.code!r} could not be evaluated: {error}."
        if "^" in self.code:
            return f"{message} In Python ^ is not a power: write I(x**2)."
        if isinstance(error, TypeError):
            for values in inputs:
                if kind_of(values) == "text":
                    return f"{message} The column {values.name!r} holds text. {text_advice(values)}"
        return message


def is_na(values: pd.Series) -> Array:
    """Which cells are missing, be it as NaN, None or NA."""
    masked = values.dtype.kind == "f" and not isinstance(values.dtype, np.dtype)
    return np.asarray((plain(values) if masked else values).array.isna())


def _check_width(sizes: list[object], kind: type | str) -> None:
    """Refuse a huge ``df`` or degree before a built-in basis is made."""
    is_huge = any(isinstance(n, int) and n > MOST_BASIS_FUNCTIONS for n in sizes)
    if is_huge and is_built_in_basis(kind):
        raise ValueError(f"the limit is {MOST_BASIS_FUNCTIONS:,} basis functions; lower df")


def _present(args: tuple[Any, ...]) -> Array:
    count = len(args[0])
    columns = [np.asarray(pd.isna(a)).reshape(count, -1) for a in args if _has_rows(a, count)]
    return ~np.any(np.hstack([np.zeros((count, 1), dtype=bool), *columns]), axis=1)


def without_missing(args: tuple[object, ...]) -> list[Any]:
    """A transform's arguments in the rows where none is missing."""
    return _rows_of(args, _present(args))


def _has_rows(value: Any, count: int) -> bool:
    return len(getattr(value, "shape", ())) > 0 and len(value) == count


def _rows_of(args: tuple[Any, ...], rows: Array) -> list[Any]:
    return [a[rows] if not rows.all() and _has_rows(a, len(rows)) else a for a in args]


def _with_missing(values: Any, present: Array, like: Any) -> Any:
    """Put a transform's values back among all rows, under the index of its argument."""
    if not present.all():
        values, given = np.full((len(present), *np.shape(values)[1:]), np.nan), values
        values[present] = given
    if isinstance(values, np.ndarray) and isinstance(like, pd.Series):
        return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, index=like.index)
    return values
