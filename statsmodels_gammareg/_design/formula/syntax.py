"""Parsing formulas and constraints. patsy supplies the grammar."""

from __future__ import annotations

import ast
import inspect
import math
import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import patsy

from ..._messages import check_choice, listing, silenced, warn
from ..._typing import Array, EvalEnv, Scope
from .bars import RandomCall, refuse_structures, split_bars
from .term_algebra import Factors, expand

_PATSY_TENSOR = re.compile(r"\b(cr|cc|bs|ns|poly)\(|constraints\s*=")
_ALONE = {
    "smooth": "a smooth in an interaction. Write s(x, by=g).",
    "offset": "an offset in an interaction. Add it alone.",
    "random": "a random term in an interaction. Put the interaction before the bar: (a:b | g).",
}
_SMOOTH_OPTIONS = ("k", "bs", "by", "sp", "knots")
_FUNCTION_OF_A_CONSTANT = re.compile(
    r"(?<![\w.])(?:np\.|numpy\.|math\.)?(?P<function>log|log2|log10|log1p|exp|sqrt)"
    r"\((?P<argument>[-+\s]*\.?\d[-+*/\d.eE\s]*)\)"
)


@dataclass(frozen=True)
class SmoothCall:
    """An ``s``, ``te`` or ``ti`` term: the code of its variables, and its other arguments."""

    code: str
    variables: tuple[str, ...]
    by: str | None = None
    k: Any = None
    bs: Any = None
    sp: Any = None
    knots: Any = None

    @property
    def function(self) -> str:
        return self.code.partition("(")[0]


@dataclass(frozen=True)
class Syntax:
    """A parsed formula. Each term is the code of its factors; the intercept has none."""

    response: str | None
    terms: list[Factors]
    smooths: list[SmoothCall]
    offsets: list[str]
    random: list[RandomCall]

    @property
    def groups(self) -> list[str]:
        """The code of the factors whose levels get random effects."""
        smooth = [call.variables[0] for call in self.smooths if call.bs == "re" and call.variables]
        return smooth + [code for call in self.random for code in call.group_codes]

    @property
    def closed(self) -> list[str]:
        """The code of the factors that get columns of their own, and so take no new levels."""
        terms = self.terms + [term for call in self.random for term in call.terms]
        return [code for term in terms for code in term] + [c.by for c in self.smooths if c.by]

    @property
    def factors(self) -> list[str]:
        """The code of every factor of the right side, each once."""
        ordinary = [code for term in self.terms for code in term]
        smoothed = [code for call in self.smooths for code in call.variables]
        return list(dict.fromkeys(ordinary + self.offsets + smoothed + self.closed + self.groups))


def caller_scope(eval_env: EvalEnv, depth: int) -> Mapping[str, Any]:
    """The variables that a formula may name: by default, those `depth` frames above the caller."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if eval_env == -1:
        return {}
    frame = inspect.currentframe()
    for _ in range(depth + 1 + (eval_env or 0)):
        frame = frame.f_back if frame is not None else None
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}


def parse(
    formula: str, scope: Scope, is_logical: Callable[[str], bool], smooths: bool | None
) -> Syntax:
    """Split a formula into its kinds of terms. With `smooths` None, the user's own ``s`` wins."""
    if not isinstance(formula, str):
        raise TypeError(f"A formula is a string such as 'y ~ x', not {type(formula).__name__}.")
    refuse_structures(formula, scope)
    text, bars = split_bars(formula, is_logical)
    left, right = expand(text)
    response = [code for term in left for code in term]
    if len(response) > 1:
        raise ValueError(f"The formula {formula!r} has several responses. Wrap arithmetic in I().")
    syntax = Syntax(response[0] if response else None, [], [], [], [])
    for codes in right:
        kinds = ("random" if code in bars else _kind(code, scope, smooths) for code in codes)
        kind = next(filter(None, kinds), None)
        if kind is None:
            syntax.terms.append(codes)
        elif len(codes) > 1:
            raise ValueError(f"{formula!r} has {_ALONE[kind]}")
        elif kind == "random":
            syntax.random.extend(bars[codes[0]])
        elif kind == "offset":
            syntax.offsets.append(codes[0])
        else:
            syntax.smooths.append(_smooth_call(codes[0], scope))
    return syntax


def _kind(code: str, scope: Scope, smooths: bool | None) -> str | None:
    """ "offset", "smooth", or None for an ordinary factor."""
    name = code.partition("(")[0]
    if name not in ("offset", "s", "te", "ti", "t2") or not _calls(code, name):
        return None
    own = callable(scope.get(name)) and scope[name] is not patsy.builtins.te
    if (own and (name == "offset" or not smooths)) or (name == "te" and _PATSY_TENSOR.search(code)):
        return None
    if name == "t2":
        raise ValueError(f"{code} is not available. Use te() or ti().")
    if name == "te" and smooths is False:
        warn(f"Here {code} is patsy's plain product. For a smooth, use gammareg() or GammaGAM.")
        return None
    return "offset" if name == "offset" else "smooth"


def _calls(code: str, name: str) -> bool:
    """Whether the code as a whole is a call of `name`."""
    try:
        node = ast.parse(code, mode="eval").body if code.startswith(f"{name}(") else None
    except SyntaxError:
        return False
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == name


def _smooth_call(code: str, scope: Scope) -> SmoothCall:
    node = ast.parse(code, mode="eval").body
    assert isinstance(node, ast.Call)
    options: dict[str, Any] = {}
    for keyword in node.keywords:
        check_choice(f"In {code}, the argument", keyword.arg, _SMOOTH_OPTIONS)
        text = ast.unparse(keyword.value)
        try:
            text = re.sub(r"\bc\((.*?)\)", r"[\1]", text) if keyword.arg != "by" else text
            is_code = keyword.arg == "by" and not isinstance(keyword.value, ast.Constant)
            options[str(keyword.arg)] = text if is_code else eval(text, {}, scope)
        except NameError as error:
            raise ValueError(f"In {code}, {error}. Put a basis in quotes: bs='cr'.") from error
        except TypeError as error:  # such as R's list(x=...)
            hint = "Write a list as [0, 1], and values by variable as {'x': [0, 1]}."
            raise ValueError(f"In {code}, {keyword.arg} is not valid: {error}. {hint}") from error
    return SmoothCall(code, tuple(map(ast.unparse, node.args)), **options)


def written_order(formula: str) -> list[frozenset[str]]:
    """The terms as R orders them: by degree, then as written. patsy puts factors first."""
    with silenced():
        terms = expand(split_bars(formula, lambda code: False)[0])[1]
    return [frozenset(term) for term in sorted(terms, key=len)]


def mentioned(code: str, columns: Any) -> list[Hashable]:
    """The columns that some code names, plainly or in ``Q()``."""
    quoted = [match[1] for match in re.findall(r"""Q\((["'`])(.*?)\1\)""", code)]
    words = {*quoted, *re.findall(r"(?<![.\w])\w+(?![\w(])", code), code}
    return [name for name in columns if name in words]


def linear_constraint(constraint: object, names: list[str]) -> tuple[Array, Array]:
    """The matrix R and the vector q of a hypothesis R · params = q."""
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(with_numbers(constraint, names))
    except patsy.PatsyError as error:
        raise ValueError(
            f"The hypothesis could not be read: {error.message}. Write linear equations in the "
            f"coefficients {listing(names)}, as in 'a = 2 * b, c = np.log(2)'. Put any other "
            "number in with an f-string."
        ) from error
    return parsed.coefs, parsed.constants.ravel()


def with_numbers(constraint: object, names: list[str]) -> object:
    """Constraints in which each function of a constant, such as ``np.log(2)``, is its value."""
    if isinstance(constraint, list | tuple) and all(isinstance(c, str) for c in constraint):
        return [with_numbers(own, names) for own in constraint]
    if not isinstance(constraint, str) or not _FUNCTION_OF_A_CONSTANT.search(constraint):
        return constraint
    # The name of a coefficient may hold such a call, and is matched first.
    holders = sorted(filter(_FUNCTION_OF_A_CONSTANT.search, names), key=len, reverse=True)
    pattern = "|".join([*map(re.escape, holders), _FUNCTION_OF_A_CONSTANT.pattern])

    def value_of(match: re.Match[str]) -> str:
        if match["function"] is None:
            return match[0]
        try:
            argument = eval(match["argument"], {"__builtins__": {}})
            return f"({getattr(math, match['function'])(argument)!r})"
        except (ArithmeticError, SyntaxError, NameError, ValueError) as error:
            raise ValueError(f"In the hypothesis, {match[0]} has no value: {error}.") from error

    return re.sub(pattern, value_of, constraint)
