"""The designs, offsets and weights of rows to predict for."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from .._messages import check_choice, listing, warn
from .._numerics.algebra.coded_matrix import from_sparse
from .._numerics.algebra.operations import Matrix, with_nan, zeroed
from .._numerics.likelihood import MEAN
from .._numerics.limits import LIMITS
from .._numerics.mixed.effects import RandomDesign
from .._typing import Array, Summands, Table
from .aliasing import only_estimable, warn_inestimable
from .checks import check_extra
from .columns import as_frame, check_index, has_index, to_design, to_matrix, to_pandas, to_vector
from .design import Design
from .formula.factors import Categories, evaluate
from .formula.recipe import Recipe
from .from_formula import read_extra
from .layout import Layout, Part, Placed
from .sample import Sample
from .smooths.terms import RandomEffect


class NewRows:
    """Rows given as `tables`, one for each predictor, or the fitted `sample` if all are None.

    Each design is built when first asked for, so predicting the mean needs only its columns.
    `random_effects` says which group the rows are in: the "fitted" one that they name, one whose
    effects are "zero", or a "new" one.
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
            raise ValueError(f"A formula model reads all designs from one frame. Drop {others[0]}.")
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
            if columns := [j for term in self._left_out(k).values() for j in term.columns]:
                design = replace(design, matrix=zeroed(design.matrix, columns))
            bars = tuple(term for name, term in groups.items() if name in self.layout.random)
            self._designs[k], self._groups[k] = replace(design, random=bars), groups
        return self._designs[k]

    def groups(self, k: int) -> dict[str, RandomDesign]:
        """The levels of the rows in each of the layout's `groups` that is in predictor `k`."""
        self.design(k)
        return self._groups[k]

    def slope_covariances(self, name: str) -> Array | None:
        """For rows that are averages, how the design of a term in `groups` varies within each."""
        return None

    def _read_groups(self, k: int, design: Design) -> Iterator[tuple[str, RandomDesign]]:
        bars = {name: term for name, (part, term) in self.layout.random.items() if part == k}
        # Rows of which none is complete have no random designs, and nor have bare matrices.
        absent = (term.without_effects(len(self.index)) for term in bars.values())
        yield from zip(bars, design.random or absent, strict=True)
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
        """Once for each grouping, in however many predictors it is."""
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
                    "distributions, payments, scores and draws include the spread between levels. "
                    "For the mean over new groups, pass random_effects='new'."
                )

    def levels_as_given(self, name: str) -> Array:
        """Numbers that rows share if they name one level. A row that names none is alone."""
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
        """The factors that only excluded terms read, and the groups unless they are the fitted."""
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
            raise ValueError("Designs hold no groups. Pass a frame, or random_effects='zero'.")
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
        if values is None and (values := self._default(name, self._frame())) is None:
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
        """Rows without its column have no such limit."""
        if label is not None or name not in self.layout.extras:
            return label if label in frame.columns else None
        if (point := self.layout.family.inner.truncation_points.get(name)) is None:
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
        f"The model was fitted with {name}, but the new rows have none, so {name}="
        f"{_neutral(name)} is used. Pass {name}= to say what you mean."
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
        if absent := [label for label in labels or [] if label not in table.columns]:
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
