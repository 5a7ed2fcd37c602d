"""Random terms, written with a bar as in lme4 and glmmTMB."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ..._typing import Scope
from .term_algebra import Factors, expand

_STRING = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_STRUCTURE = re.compile(
    r"(?<![\w.])(us|(?:hom)?(?:diag|cs|toep)|(?:het)?ar1|ou|exp|gau|mat|rr)\s*\("
)


@dataclass(frozen=True)
class RandomCall:
    """The `terms` whose effects vary by the combinations of the factors `group`."""

    terms: list[Factors]
    group: Factors
    correlated: bool

    @property
    def group_codes(self) -> Factors:
        """The brackets keep a column's levels apart from its use as a number."""
        return tuple(f"({code})" for code in self.group)


def split_bars(
    formula: str, is_logical: Callable[[str], bool]
) -> tuple[str, dict[str, list[RandomCall]]]:
    """The formula with a name in the place of each random term, and what those names stand for."""
    found: dict[str, list[RandomCall]] = {}
    for start, bar, stop in reversed(list(_brackets_with_bars(formula))):
        left, right = formula[start + 1 : bar], formula[bar + 1 : stop]
        correlated = not right.startswith("|")
        sides = left.rpartition("+")[2], right.partition("+")[0]
        if correlated and all(map(is_logical, sides)):
            continue
        terms, (_, *groups) = expand(left)[1], expand(right.lstrip("|"))[1]
        if not terms or not groups:
            raise ValueError(
                f"{formula[start : stop + 1]} needs effects before the bar and a group after it, "
                "as in (1 | g)."
            )
        found[name := f"_random{len(found)}"] = [RandomCall(terms, g, correlated) for g in groups]
        formula = formula[:start] + name + formula[stop + 1 :]
    return formula, found


def refuse_structures(formula: str, scope: Scope) -> None:
    """glmmTMB's covariance structures would read as calls of unknown functions."""
    for match in _STRUCTURE.finditer(_without_strings(formula)):
        start, _, stop = next(_brackets_with_bars(call := formula[match.end() - 1 :]), (-1, 0, 0))
        if start == 0 and not callable(scope.get(match[1])):
            raise ValueError(
                f"{match[1]}{call[: stop + 1]} is a covariance structure of glmmTMB, which is not "
                "available. Write (x | g) for us(x | g), and (x || g) for diag(x | g)."
            )


def _without_strings(formula: str) -> str:
    return _STRING.sub(lambda match: "_" * len(match[0]), formula) if "|" in formula else ""


def _brackets_with_bars(formula: str) -> Iterator[tuple[int, int, int]]:
    """The opening bracket, first bar and closing bracket of each outer group that is no call."""
    text = _without_strings(formula)
    depth, start, bar = 0, None, None
    for position, character in enumerate(text):
        if character in "([{":
            is_call = re.search(r"[\w)\]]\s*$", text[max(0, position - 9) : position])
            if not depth and character == "(" and not is_call:
                start, bar = position, None
            depth += 1
        elif character == "|" and depth == 1 and bar is None:
            bar = position
        elif character in ")]}":
            depth -= 1
            if not depth and start is not None and bar is not None:
                yield start, bar, position
            start = start if depth else None
