"""The designs, offsets, weights and responses of the rows to predict for or to score."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from .._features import Feature, refusal
from .._messages import check_choice, listing, warn
from .._numerics.algebra.coded_matrix import from_sparse
from .._numerics.algebra.operations import Matrix, take, with_nan, zeroed
from .._numerics.likelihood import MEAN
from .._numerics.limits import LIMITS, Limits
from .._numerics.mixed.effects import RandomDesign
from .._typing import Array, Summands, Table
from .aliasing import only_estimable, warn_inestimable
from .censoring import check_limits
from .checks import check_extra, check_response
from .columns import as_frame, check_index, has_index, to_design, to_matrix, to_pandas, to_vector
from .formula.factors import Categories, evaluate
from .formula.recipe import Recipe
from .from_formula import read_extra
from .layout import Layout, Part, Placed
from .sample import Design, Sample, unit_mean
from .smooths.terms import RandomEffect


class NewRows:
    """The rows in `tables`, which has one table for each predictor, or else the fitted `sample`.

    Each design is built when it is first needed, so predicting the mean needs only the mean's
    columns. `random_effects` says which group the rows belong to: the "fitted" group that they
    name, a group whose effects are "zero", or a "new" one.
    """

    def __init__(
        self,
        layout: Layout,
        sample: Sample | None,
        tables: Summands = (),
        extras: Mapping[str, object] | None = None,
        transform: bool = True,
        exclude: frozenset[str] = frozenset(),
        random_effects: str = "fitted",
    ) -> None:
        check_choice("random_effects", random_effects, ("fitted", "zero", "new"))
        self.random_effects = random_effects
        self.exclude = exclude.union(layout.groups) if random_effects == "zero" else exclude
        self.layout, self.sample = layout, sample
        self.positions: Array | None = None
        self.extras = {name: copy.copy(v) for name, v in (extras or {}).items() if v is not None}
        self.by_formula = transform and bool(layout.recipes)
        given = {k: table for k, table in enumerate(tables) if table is not None}
        others = [layout.family.argument("exog", k) for k in given if k != MEAN]
        if self.by_formula and others:
            raise ValueError(
                f"A formula model reads all designs from one frame. Leave {others[0]} out."
            )
        self.user_index = any(map(has_index, given.values())) or sample is not None
        self.tables = {k: self._table(table, layout.parts[k]) for k, table in given.items()}
        frames = [table for table in self.tables.values() if isinstance(table, pd.DataFrame)]
        self.labelled = bool(frames) or (sample is not None and layout.labelled)
        if sample is not None:
            self.index = sample.index
        else:
            self.index = frames[0].index if frames else pd.RangeIndex(len(self.tables[min(given)]))
        for k, table in self.tables.items():
            labelled = isinstance(table, pd.DataFrame)
            if labelled or len(table) != len(self.index):
                index = table.index if labelled else pd.RangeIndex(len(table))
                check_index(self.layout.family.argument("exog", k), index, "exog", self.index)
        self._designs: dict[int, Design] = {}
        self._extras: dict[str, Array | None] = {}
        self._groups: dict[int, dict[str, RandomDesign]] = {}
        self._with_new_levels: set[str] = set()

    @classmethod
    def varied(
        cls,
        layout: Layout,
        sample: Sample,
        frame: pd.DataFrame,
        exclude: frozenset[str],
        random_effects: str,
    ) -> NewRows:
        """The fitted rows, read from a changed copy of the frame that the formulas saw."""
        rows = cls(layout, None, [frame], exclude=exclude, random_effects=random_effects)
        rows.positions, rows.index, rows.user_index = sample.evaluated[1], sample.index, False
        chosen = slice(None) if rows.positions is None else rows.positions
        for name, label in layout.extras.items():
            if label is not None and label in frame.columns:
                rows.extras[name] = frame[label].iloc[chosen]
            else:
                rows.extras[name] = sample.extras.get(name, _neutral(name))
        return rows

    def _table(self, values: Any, part: Part) -> Any:
        values = to_pandas(values)
        if isinstance(values, pd.Series):
            variables = part.recipe.variables if self.by_formula and part.recipe else part.names
            is_column = values.name in variables or (len(part.names) == 1 and not self.by_formula)
            values = values.to_frame() if is_column else values.to_frame().T.infer_objects()
        if self.by_formula or isinstance(values, Mapping | pd.DataFrame):
            return as_frame(values)
        if sparse.issparse(values):
            return from_sparse(values)
        matrix = to_matrix(values, "exog").copy()  # Intervals are computed later, on demand.
        return matrix.T if np.ndim(values) == 1 and len(part.names) > 1 else matrix

    def design(self, k: int) -> Design:
        """The matrix of predictor `k`, and the sum of its formula's ``offset()`` terms."""
        if k not in self._designs:
            design = self._new(k) if self.sample is None else _fitted(self.sample.designs[k])
            groups = {name: self._in_effect(name, d) for name, d in self._read_groups(k, design)}
            self._warn_of_new_levels(groups)
            columns = [j for term in self._left_out(k).values() for j in term.columns]
            if columns:
                design = replace(design, matrix=zeroed(design.matrix, columns))
            random_terms = tuple(
                term for name, term in groups.items() if name in self.layout.random
            )
            self._designs[k], self._groups[k] = replace(design, random=random_terms), groups
        return self._designs[k]

    def groups(self, k: int) -> dict[str, RandomDesign]:
        """The levels of the rows in each of the layout's `groups` that is in predictor `k`."""
        self.design(k)
        return self._groups[k]

    def slope_covariances(self, name: str) -> Array | None:
        """For averaged rows, the covariance of a random term's covariates within each of them."""
        return None

    def _read_groups(self, k: int, design: Design) -> Iterator[tuple[str, RandomDesign]]:
        random_terms = {
            name: term for name, (part, term) in self.layout.random.items() if part == k
        }
        # There is no random design if no row is complete, or if the rows are plain matrices.
        absent = (term.without_effects(len(self.index)) for term in random_terms.values())
        yield from zip(random_terms, design.random or absent, strict=True)
        smooths = {
            name: (term.block, term.columns)
            for name, term in self.layout.smooths.items()
            if term.part == k and isinstance(term.block, RandomEffect)
        }
        if design.smooth_groups:
            yield from zip(smooths, design.smooth_groups, strict=True)
        else:
            for name, (block, columns) in smooths.items():
                yield name, block.design_from(design.matrix[:, columns])

    def _in_effect(self, name: str, term: RandomDesign) -> RandomDesign:
        if name in self.exclude:
            return replace(term, codes=0 * term.codes, values=0 * term.values)
        if self.random_effects == "new":
            return replace(term, codes=term.codes.astype(np.intp) + term.levels)
        return term

    def _warn_of_new_levels(self, groups: Mapping[str, RandomDesign]) -> None:
        """Warn once for each grouping factor, even if it is in several predictors."""
        for name, term in groups.items() if self.random_effects == "fitted" else ():
            grouping, is_new = self.layout.groups[name].grouping, term.codes >= term.levels
            if is_new.any() and grouping not in self._with_new_levels:
                self._with_new_levels.add(grouping)
                rows = self.tables[MEAN][self.layout.grouping_columns(name)]
                rows = (rows if self.positions is None else rows.iloc[self.positions])[is_new]
                levels = rows.dropna().drop_duplicates().itertuples(index=False, name=None)
                warn(
                    f"{grouping!r} has new levels: "
                    f"{listing(v if len(v) > 1 else v[0] for v in levels)}. Their predictions and "
                    "marginal effects are those of the median group. Their prediction intervals, "
                    "distributions, payments, totals, scores and simulated values include the "
                    "variation between groups. For the mean over new groups, pass "
                    "random_effects='new'."
                )

    def levels_as_given(self, name: str) -> Array:
        """An integer code for each level. A row with a missing level gets a code of its own."""
        term = self.layout.groups[name]
        if not self.by_formula or self.sample is not None:
            return np.unique(self.groups(term.part)[name].codes, return_inverse=True)[1]
        frame, levels = self.tables[MEAN], np.arange(len(self.index))
        if not set(self.layout.grouping_columns(name)) <= set(frame.columns):
            return levels
        expressions = self.layout.recipes[term.part].expressions
        factors = [evaluate(expressions[code], frame, categorical=True) for code in term.group]
        codes = np.column_stack([f.codes for f in factors if isinstance(f, Categories)])
        alone = np.where((codes < 0).any(axis=1), levels, -1)
        return np.unique(np.c_[codes, alone], axis=0, return_inverse=True)[1].ravel()

    def _left_out(self, k: int) -> dict[str, Placed]:
        """The terms whose columns count as zero."""
        names = self.exclude.union(self.layout.groups if self.random_effects == "new" else ())
        names = names.difference(self.layout.random)
        return {name: term for name, term in self.layout.terms_of(k).items() if name in names}

    def _unused(self, k: int, recipe: Recipe) -> set[str]:
        """The factors that need not be read: those of excluded terms, and unused groupings."""
        if not self.exclude and self.random_effects == "fitted":
            return set()
        left_out = self._left_out(k)
        used = [t.factors for name, t in self.layout.terms_of(k).items() if name not in left_out]
        for name, term in self.layout.groups.items():
            if term.part == k and name not in self.exclude:
                used += [term.slopes, term.group if self.random_effects == "fitted" else ()]
        return set(recipe.expressions).difference(recipe.offsets, *used)

    def _new(self, k: int) -> Design:
        part, table, first = self.layout.parts[k], self.tables.get(k), self.tables.get(MEAN)
        if self.by_formula and part.recipe is not None:
            design = part.recipe.build(first, self.positions, self._unused(k, part.recipe))
            return replace(design, matrix=only_estimable(part.aliasing, design.matrix))
        if any(j == k and name not in self.exclude for name, (j, _) in self.layout.random.items()):
            raise ValueError(
                "A design matrix does not say which group a row is in. Pass a frame, or "
                "random_effects='zero'."
            )
        if table is None and isinstance(first, pd.DataFrame) and part.labels is not None:
            table = first if set(part.labels) <= set(first.columns) else None
        name, offset_name = (self.layout.family.argument(kind, k) for kind in ("exog", "offset"))
        if part.recipe is not None and part.recipe.offsets and offset_name not in self.extras:
            raise ValueError(
                f"Design matrices do not hold {listing(part.recipe.offsets)}. Pass its values as "
                f"{offset_name}=."
            )
        if table is not None:
            return Design(_given_design(part, table, name))
        if not part.names:
            return Design(np.empty((len(self.index), 0)))
        if part.constant is None:
            raise ValueError(f"This needs {name} for the new rows: {listing(part.names)}.")
        return Design(np.full((len(self.index), 1), part.constant))

    def extra(self, name: str) -> Array | None:
        """An offset, weight or limit: as passed, else from the column that the fit named."""
        if name not in self._extras:
            self._extras[name] = self._read(name)
        return self._extras[name]

    def _read(self, name: str) -> Array | None:
        values = self.extras.get(name)
        if values is None and self.sample is not None:
            return self.sample.extras.get(name)
        if values is None:
            values = self._default(name, self._frame())
        if values is None:
            return None
        vector = self.numbers(values, name)
        present = ~np.isnan(vector)
        check_extra(vector[present], name, self.index[present])
        return vector

    def _frame(self) -> pd.DataFrame:
        fitted = self.sample is not None and self.sample.source is not None
        frame = self.sample.frame if fitted and self.sample else self.tables.get(MEAN)
        usable = isinstance(frame, pd.DataFrame) and self.positions is None
        return frame if usable else pd.DataFrame(index=self.index)

    def numbers(self, values: object, name: str) -> Array:
        """A number for each row, from one number, from values or from a column's name."""
        return read_extra(values, name, self._frame(), self.index if self.user_index else None)

    def _default(self, name: str, frame: pd.DataFrame) -> Any:
        label = self.layout.extras.get(name)
        if name in LIMITS:
            return self._default_limit(name, label, frame)
        if label is not None and label not in frame.columns:
            raise ValueError(
                f"The model takes {name} from the column {label!r}, which the new data lacks. "
                f"Add it, or pass {name}=; {name}={_neutral(name)} gives the value for one unit."
            )
        if label is None and name in self.layout.extras and not name.endswith("weights"):
            warn_of_absent(name)
        return label

    def _default_limit(self, name: str, label: str | None, frame: pd.DataFrame) -> object:
        """The limit of new rows that are given none. If its column is absent, there is no limit."""
        if label is not None or name not in self.layout.extras:
            return label if label in frame.columns else None
        point = self.layout.family.inner.truncation_points.get(name)
        if point is None:
            warn(f"The model was fitted with {name}, but the new rows have none. Pass {name}=.")
        return point

    def response(self, endog: ArrayLike | None = None) -> Array:
        """The observed responses: `endog`, else the formula's left side on these rows."""
        if endog is not None:
            index = self.index if self.user_index else None
            return read_extra(endog, "endog", pd.DataFrame(index=self.index), index)
        if self.sample is not None:
            return self.sample.y
        code = self.layout.response_code
        if code is None or not self.by_formula:
            raise ValueError("Without a formula, pass the new responses as endog=.")
        return to_vector(evaluate(code, self.tables[MEAN], categorical=False), code.code)


def _neutral(name: str) -> int:
    """The offset, exposure or weight that changes nothing."""
    return 0 if name.startswith("offset") else 1


def warn_of_absent(name: str) -> None:
    warn(
        f"The model was fitted with {name}, but the new rows have none, so "
        f"{name}={_neutral(name)} is used. Pass {name}= to choose the value."
    )


def _fitted(design: Design) -> Design:
    if design.inestimable is None:
        return design
    warn_inestimable(int(design.inestimable.sum()))
    return replace(design, matrix=with_nan(design.matrix, design.inestimable))


def _given_design(part: Part, table: Table, name: str) -> Matrix:
    """A design passed as numbers, with or without the columns that were dropped."""
    whole = part.names if part.aliasing is None else part.aliasing.names
    if isinstance(table, pd.DataFrame):
        labels: Sequence[Hashable] | None = part.labels
        if labels is None and set(whole) & set(table.columns):
            labels = whole if set(whole) <= set(table.columns) else part.names
        absent = [label for label in labels or [] if label not in table.columns]
        if absent:
            raise ValueError(f"{name} lacks the fitted columns {listing(absent)}.")
        table = table if labels is None else table[labels]
    matrix = to_design(table, name)
    if matrix.shape[1] not in (len(part.names), len(whole)):
        raise ValueError(
            f"{name} has {matrix.shape[1]} columns, but the model has {len(whole)}: "
            f"{listing(whole)}."
        )
    if np.isinf(abs(matrix) @ np.ones(matrix.shape[1])).any():
        raise ValueError(f"{name} is infinite in some new rows. Correct or drop them.")
    return only_estimable(part.aliasing, matrix) if matrix.shape[1] == len(whole) else matrix


# --- New rows in the form of a fitted sample ------------------------------------------------------


def counts_of(rows: NewRows) -> Array:
    """How many observations each row stands for; for new rows, by the column that the fit named."""
    name = rows.layout.case_weights
    for other in rows.extras.keys() & {"freq_weights", "sampling_weights"} - {name}:
        raise ValueError(f"For this model, give the weights of the rows as {name}, not {other}.")
    weights = rows.extra(name) if name in rows.extras else None
    if weights is None and rows.sample is not None:
        return rows.sample.counts
    if weights is None:
        label, frame = rows.layout.extras.get(name), rows.tables.get(MEAN)
        if label is None and name in rows.layout.extras:
            warn_of_absent(name)
        if label is None or not isinstance(frame, pd.DataFrame) or label not in frame.columns:
            return np.ones(len(rows.index))
        weights = read_extra(label, name, frame, None)
        check_extra(weights[~np.isnan(weights)], name, rows.index[~np.isnan(weights)], label)
    return unit_mean(weights) if rows.layout.is_sampled else weights


def usable(known: Array, purpose: str) -> Array:
    """The mask of the rows that have a prediction, with a warning of the others."""
    if not known.any():
        raise ValueError(f"No row has a prediction for {purpose}. Check for missing values.")
    if not known.all():
        warn(f"{(~known).sum()} rows have no prediction, and are left out of {purpose}.")
    return known


def sample_of(rows: NewRows, known: Array | None = None, y: Array | None = None) -> Sample:
    """New rows, or the `known` ones among them, in the form of fitted ones."""
    layout, at = rows.layout, None if known is None or known.all() else np.flatnonzero(known)
    chosen = slice(None) if at is None else at
    unread = ("freq_weights", "sampling_weights", *(LIMITS if y is None else ()))
    given = {n: rows.extra(n) for n in layout.family.extras if n not in unread}
    given[layout.case_weights] = counts_of(rows)
    extras = {name: values[chosen] for name, values in given.items() if values is not None}
    designs = []
    for design in map(rows.design, range(len(layout.parts))):
        random = design.random if at is None else tuple(term.rows(at) for term in design.random)
        offset = take(design.offset, chosen)
        designs.append(replace(design, matrix=design.matrix[chosen], offset=offset, random=random))
    y = np.full(len(rows.index), np.nan) if y is None else y
    source = rows.tables[MEAN] if rows.by_formula else None
    return Sample(layout.family, y[chosen], tuple(designs), extras, rows.index, at, source)


# --- The responses of rows that are scored --------------------------------------------------------


class Responses(NamedTuple):
    """`y` is NaN in a row that lacks a value or a limit."""

    y: Array
    limits: Limits | None


def checked_responses(rows: NewRows, endog: ArrayLike | None, zeros: bool) -> Responses:
    """The validated responses and limits. `zeros` says whether exact zeros are allowed."""
    y, layout, given = rows.response(endog), rows.layout, _limits_of(rows)
    for values in given.values():
        y = np.where(np.isnan(values), np.nan, y)
    known = ~np.isnan(y)
    check_response(y[known], layout.response, rows.index[known], zeros or bool(given))
    limits = Limits.of(y, given)
    if limits is not None:
        known &= (limits.high > 0) | (not zeros)
        passed = {name: v if isinstance(v, str) else None for name, v in rows.extras.items()}
        own = {name: values[known] for name, values in given.items()}
        check_limits(layout.family, y[known], own, layout.extras | passed, rows.index[known])
    return Responses(y, limits)


def usable_responses(
    rows: NewRows, endog: ArrayLike | None, predictions: Array, purpose: str
) -> tuple[Array, Array, Array]:
    """The exact responses, the rows' counts, and a mask of the rows that can be compared."""
    refuse_limits(rows, endog)
    y, counts = rows.response(endog), counts_of(rows)
    if "var_weights" in rows.layout.extras and rows.extra("var_weights") is None:
        warn_of_absent("var_weights")
    used = usable(np.isfinite(y + predictions + counts) | (counts == 0), purpose) & (counts > 0)
    if (y[used] < 0).any() or not used.any():
        raise ValueError(
            f"Responses must be positive or zero for {purpose}, and some row must have a weight."
        )
    return y, counts, used


def refuse_limits(rows: NewRows, endog: ArrayLike | None) -> None:
    """Refuse censored or truncated rows, and rows whose limit is missing, where y must be exact."""
    given = _limits_of(rows)
    if given:
        limits = checked_responses(rows, endog, zeros=True).limits
        assert limits is not None
        is_unknown = np.isnan(list(given.values())).any(axis=0) & ~np.isnan(rows.response(endog))
        if (limits.is_censored | limits.is_truncated | is_unknown).any():
            raise refusal(Feature.EXACT_RESPONSES, "censored")


def _limits_of(rows: NewRows) -> dict[str, Array]:
    given = {name: rows.extra(name) for name in LIMITS}
    return {name: values for name, values in given.items() if values is not None}
