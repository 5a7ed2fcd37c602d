"""Reading the partitions of a Dask frame, once a layout has been learned from its pilot sample."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy.state import Center, Standardize

from ..._numerics.limits import Limits
from ..._numerics.resources import add_up
from ..._typing import Array
from ..censoring import check_limits, count_lost_limits
from ..checks import check_extra, complete_rows
from ..columns import to_vector
from ..formula.expression import Expression, without_missing
from ..formula.factors import Categories, Value, evaluate, is_missing
from ..formula.recipe import merged
from ..formula.transforms import Polynomials, is_built_in_basis
from ..from_formula import read_extra
from ..layout import Layout
from ..sample import Design, Sample
from .pilot import check_values, stacked
from .tasks import DaskFrame, checksum, run_pass

# --- From one partition to its fitted rows --------------------------------------------------------


class Evaluated(NamedTuple):
    """The factors, offsets and weights of the `complete` rows of a partition."""

    values: dict[str, Value]
    extras: dict[str, Array]
    complete: Array
    # for each factor, the rows that it makes NaN although their columns have values
    undefined: dict[str, int]


@dataclass(frozen=True)
class Reader:
    """Reads the fitted rows of a partition.

    `extras` holds a column's name or one number for each offset, weight or limit. `coded` says
    which designs store factors as codes.
    """

    layout: Layout
    extras: dict[str, str | float]
    coded: tuple[bool, ...]
    missing: str

    @property
    def expressions(self) -> dict[str, Expression]:
        response = self.layout.response_code
        assert response is not None
        return merged(self.layout.recipes).expressions | {self.layout.response: response}

    def evaluate(self, part: pd.DataFrame) -> Evaluated:
        levels, expressions = merged(self.layout.recipes).levels, self.expressions
        extras = {name: read_extra(given, name, part, None) for name, given in self.extras.items()}
        missing_rows = {code: e.missing(part) for code, e in expressions.items() if e.is_plain}
        missing_rows |= {name: np.isnan(values) for name, values in extras.items()}
        rows = complete_rows(missing_rows, len(part), self.missing)
        values = {
            code: evaluate(e, part, rows, categorical=code in levels)
            for code, e in expressions.items()
        }
        lost = {
            code: is_missing(value) for code, value in values.items() if code not in missing_rows
        }
        lacking = [absent & expressions[code].missing(part) for code, absent in lost.items()]
        explained = ~rows | np.any(lacking, axis=0)
        undefined = {code: int(np.sum(absent & ~explained)) for code, absent in lost.items()}
        rows &= complete_rows(lost, len(part), self.missing)
        if not rows.all():
            values = {code: v[rows] for code, v in values.items()}
            extras = {name: v[rows] for name, v in extras.items()}
        return Evaluated(values, extras, rows, undefined)

    def lost_limits(self, part: pd.DataFrame) -> dict[tuple[str, str], int]:
        """The rows of a partition that lack a limit, or are censored and lack a response."""
        if not self.layout.family.has_limits:
            return {}
        extras = {name: read_extra(given, name, part, None) for name, given in self.extras.items()}
        lacking = {code: expression.missing(part) for code, expression in self.expressions.items()}
        return count_lost_limits(lacking.pop(self.layout.response), extras, lacking.values())

    def whole_design(self, k: int, values: Mapping[str, Value], count: int) -> Design:
        """A predictor's design before any column is dropped."""
        recipe = self.layout.recipes[k]
        own = {code: recipe.as_learned(code, values[code]) for code in recipe.expressions}
        return Design(recipe.assemble(own, count, self.coded[k]), recipe.offset(own))

    def sample(self, part: pd.DataFrame) -> Sample | None:
        """The fitted rows of a partition, if it has any."""
        if not len(part):
            return None
        values, extras, complete, _ = self.evaluate(part)
        count = int(complete.sum())
        if not count:
            return None
        designs = []
        for k, own in enumerate(self.layout.parts):
            design = self.whole_design(k, values, count)
            designs.append(design if own.aliasing is None else own.aliasing.without_dropped(design))
        y = to_vector(values[self.layout.response], self.layout.response)
        at = None if complete.all() else np.flatnonzero(complete)
        return Sample(self.layout.family, y, tuple(designs), extras, part.index, at, part)


# --- Stateful transforms, learned from all partitions ---------------------------------------------
# Splines are the exception: they keep the knots of the pilot sample.

Key = tuple[str, int]  # a factor's code, and the position of a transform in it
Call = tuple[list[Any], dict[str, Any]]
_BY_SUMS = (Center, Standardize, "poly")


@dataclass
class _Watched(Expression):
    """An expression that records the arguments of each transform."""

    calls: dict[int, Call] = field(default_factory=dict)

    def _transform(self, index: int, learn: Array | None) -> Callable[..., Any]:
        apply = super()._transform(index, learn)

        def watch(*args: object, **options: object) -> Any:
            self.calls[index] = without_missing(args), options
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
                missing_rows = x - _centre(kind, state)
                sums[code, index] = np.array(
                    [np.sum(missing_rows**power, axis=0) for power in range(3)]
                )
            elif state["centres"]:
                polynomials = Polynomials()
                vars(polynomials).update(state)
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
    """Teach a user's own transform, which can only see the partitions one after another."""
    for (code, index), kind, state in _transforms(reader.expressions):
        if kind in _BY_SUMS or is_built_in_basis(kind):
            continue
        transform = kind()
        for number in range(frame.npartitions):
            teach = partial(_teach, reader, code, index, transform)
            _, taught = run_pass(frame.partitions[number], teach, list.pop)
            transform = transform if taught is None else taught
        transform.memorize_finish()
        state.update(vars(transform))


def _teach(
    reader: Reader, code: str, index: int, transform: Any, part: pd.DataFrame, _: int
) -> Any:
    if not len(part):
        return None
    rows = reader.evaluate(part).complete
    if not rows.any():
        return None
    args, options = _calls(reader.expressions[code], part[rows])[index]
    transform.memorize_chunk(*args, **options)
    return transform


# --- The second pass: count and check all rows, and find those that the pilot does not explain ----

# At most this many rows join the pilot after one pass. Any other levels wait for the next.
_MOST_UNEXPLAINED = 5000


@dataclass(frozen=True)
class SecondPass:
    """The totals of the second pass.

    `unexplained` holds rows with a new level, or outside the span of the pilot's designs.
    """

    n_rows: int = 0
    nobs: float = 0.0
    counted: int = 0  # the rows whose frequency weight is not zero
    log_y_total: float = 0.0
    checksum: int = 0  # of the responses, weights and limits, in any order
    undefined: Counter[str] = field(default_factory=Counter)
    sums: dict[Key, Array] = field(default_factory=dict)
    lost_limits: Counter[tuple[str, str]] = field(default_factory=Counter)
    unexplained: pd.DataFrame | None = None


def second_pass_of(reader: Reader, part: pd.DataFrame, number: int) -> SecondPass | None:
    if not len(part):
        return None
    found, layout = reader.evaluate(part), reader.layout
    rows = part if found.complete.all() else part[found.complete]
    undefined, lost_limits = Counter(found.undefined), Counter(reader.lost_limits(part))
    if not len(rows):
        return SecondPass(undefined=undefined, lost_limits=lost_limits)
    check_values(rows.index, found.values, [layout.response], layout.family.takes_zeros)
    y = to_vector(found.values[layout.response], layout.response)
    counts = found.extras.get("freq_weights", np.ones(len(rows)))
    for name, values in found.extras.items():
        check_extra(values, name, rows.index)
    check_limits(layout.family, y, found.extras, layout.extras, rows.index)
    unexplained = _of_new_levels(reader, found)
    if not len(unexplained):
        unexplained = _inestimable(reader, found, y, counts)
    if len(unexplained):
        return SecondPass(unexplained=rows.iloc[unexplained])
    data = pd.DataFrame({"y": y, "counts": counts, "weights": found.extras.get("var_weights", 1.0)})
    limits = Limits.of(y, found.extras)
    if limits is not None:
        data = data.assign(**vars(limits))
    log_y = float(counts @ np.log(np.where(y > 0, y, 1)))
    sizes = len(y), float(counts.sum()), int(np.count_nonzero(counts))
    sums = partial_sums(reader.expressions, rows)
    return SecondPass(*sizes, log_y, checksum(data[counts > 0]), undefined, sums, lost_limits)


def _of_new_levels(reader: Reader, found: Evaluated) -> Array:
    firsts = [np.empty(0, dtype=int)]
    for code, levels in merged(reader.layout.recipes).levels.items():
        value = found.values[code]
        assert isinstance(value, Categories)
        new = np.flatnonzero(value.recode(levels)[0] < 0)
        firsts.append(new[np.unique(value.codes[new], return_index=True)[1]])
    return np.unique(np.concatenate(firsts))


def _inestimable(reader: Reader, found: Evaluated, y: Array, counts: Array) -> Array:
    lost = np.zeros(len(y), dtype=bool)
    for k, part in enumerate(reader.layout.parts):
        if part.aliasing is not None:
            informative = np.zeros(len(y), dtype=bool)
            informative[reader.layout.family.informative(y, k)] = True
            design = reader.whole_design(k, found.values, len(y))
            lost |= informative & (counts > 0) & ~part.aliasing.estimable(design.matrix)
    rows = np.flatnonzero(lost)
    return rows[:: 1 + len(rows) // 500]


def add_second_passes(parts: list[SecondPass]) -> SecondPass:
    unexplained = [part.unexplained for part in parts if part.unexplained is not None]
    if unexplained:
        return SecondPass(unexplained=stacked(unexplained).iloc[:_MOST_UNEXPLAINED])
    keys = {key for part in parts for key in part.sums}
    sums = {key: np.sum([p.sums[key] for p in parts if key in p.sums], axis=0) for key in keys}
    n_rows, nobs, counted, log_y_total, total, undefined = add_up(
        (p.n_rows, p.nobs, p.counted, p.log_y_total, p.checksum, p.undefined) for p in parts
    )
    lost_limits = sum((part.lost_limits for part in parts), Counter())
    return SecondPass(
        n_rows, nobs, counted, log_y_total, total % 2**64, undefined, sums, lost_limits
    )
