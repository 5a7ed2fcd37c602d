"""The functions that formulas may call without importing them: patsy's, and some of R's."""

from __future__ import annotations

import builtins
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins
import patsy.splines
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from ..._typing import Array, Table


class Coded(NamedTuple):
    """What ``C(...)`` returns."""

    data: Any
    contrast: Any = None
    levels: Any = None


def _categorical(data: Table, contrast: object = None, levels: object = None) -> Coded:
    if not isinstance(data, Coded):
        return Coded(data, contrast, levels)
    contrast = data.contrast if contrast is None else contrast
    return Coded(data.data, contrast, data.levels if levels is None else levels)


def _factor(
    x: object, levels: Any = None, labels: Any = None, ordered: bool | None = None
) -> Coded:
    """R's factor. An ordered one gets polynomial contrasts, as there."""
    if labels is not None:
        if levels is None or len(levels) != len(labels):
            raise ValueError("labels= needs levels= of the same length")
        renamed = dict(zip(levels, labels, strict=True))
        x, levels = pd.Series(x).astype(object).map(renamed), list(dict.fromkeys(labels))
    if ordered is None:
        ordered = getattr(getattr(x, "dtype", None), "ordered", False)
    return Coded(x, patsy.builtins.Poly if ordered else None, levels)


def _vector(x: ArrayLike) -> Array:
    values = np.atleast_1d(np.asarray(x, dtype=float))
    if values.size != len(values):
        raise ValueError("it takes one column of numbers")
    return values.ravel()


class Polynomials:
    """R's poly: orthonormal on the fitted rows, by the three-term recurrence."""

    def memorize_chunk(self, x: ArrayLike, degree: int = 1, raw: bool = False) -> None:
        x = _vector(x)
        if np.ndim(degree) or degree != int(degree) or degree < 1:
            raise ValueError("poly takes one variable and a whole degree, as in poly(x, 2)")
        if not raw and degree >= len(np.unique(x)):
            raise ValueError("the degree must be less than the number of distinct values")
        self.centres, self.ratios = [], [0.0]
        self.first = len(x) ** -0.5
        before, column = np.zeros(len(x)), np.full(len(x), self.first)
        for _ in range(0 if raw else int(degree)):
            self.centres.append(float(x @ column**2))
            following = (x - self.centres[-1]) * column - self.ratios[-1] * before
            self.ratios.append(float(np.linalg.norm(following)))
            before, column = column, following / self.ratios[-1]

    def memorize_finish(self) -> None:
        """Nothing is left to do."""

    def transform(self, x: ArrayLike, degree: int = 1, raw: bool = False) -> Array:
        x = _vector(x)
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)
        columns = [np.zeros(len(x)), np.full(len(x), self.first)]
        for j, centre in enumerate(self.centres):
            following = (x - centre) * columns[-1] - self.ratios[j] * columns[-2]
            columns.append(following / self.ratios[j + 1])
        return np.column_stack(columns[2:])


class NaturalSplines:
    """R's ns: cubic B-splines, combined so that they are straight beyond the boundary knots."""

    def memorize_chunk(
        self,
        x: Any,
        df: int | None = None,
        knots: Any = None,
        intercept: bool = False,
        Boundary_knots: Any = None,
    ) -> None:
        x = _vector(x)
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        self.first = 0 if intercept else 1  # the first B-spline that is used
        if knots is None:
            if df is not None and df + self.first < 2:
                raise ValueError(f"df must be at least {2 - self.first}")
            shares = np.linspace(0, 1, 2 if df is None else df + self.first)[1:-1]
            knots = np.quantile(x[(x >= low) & (x <= high)], shares)
        inner = np.sort(_vector(knots))
        if not low < high or ((inner <= low) | (inner >= high)).any():
            raise ValueError("a knot is not inside the range of the data; lower df, or set knots=")
        self.knots = np.r_[[low] * 4, inner, [high] * 4]

    def memorize_finish(self) -> None:
        """Nothing is left to do."""

    def transform(self, x: ArrayLike, *args: object, **kwargs: object) -> Array:
        x, ends = _vector(x), self.knots[[0, -1]]
        splines = BSpline(self.knots, np.eye(len(self.knots) - 4)[:, self.first :], 3)
        inside = np.clip(x, *ends)
        basis = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
        return basis @ np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]


class BSplines(patsy.splines.BS):
    """patsy's bs, extrapolated by its outer polynomials as in R. `beyond` counts such rows."""

    beyond = 0

    def transform(self, x: ArrayLike, *args: object, **kwargs: object) -> Any:
        values, knots = _vector(x), self._all_knots
        inside = np.clip(values, knots[0], knots[-1])
        basis = super().transform(inside, *args, **kwargs)
        count = len(knots) - self._degree - 1
        splines = BSpline(knots, np.eye(count)[:, count - basis.shape[1] :], self._degree)
        distinct = np.unique(knots)
        for outside, piece in ((values < inside, distinct[:2]), (values > inside, distinct[-2:])):
            # Expand about the middle of the outer piece, since its end has repeated knots.
            term, distances = np.ones(outside.sum()), values[outside] - piece.mean()
            basis[outside] = 0.0
            for order in range(self._degree + 1):
                basis[outside] += np.outer(term, splines(piece.mean(), order))
                term = term * distances / (order + 1)
        self.beyond = int((np.abs(values - inside) > 1e-12 * (knots[-1] - knots[0])).sum())
        return basis


# Saved files name these by their keys, so the classes are free to move.
TRANSFORMS: dict[str, type] = {"poly": Polynomials, "ns": NaturalSplines, "bs": BSplines}

BUILTINS: dict[str, Any] = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "C": _categorical,
    "factor": _factor,
    "offset": patsy.builtins.I,
    "np": np,
    "TRUE": True,
    "FALSE": False,
}


def is_built_in_basis(kind: type | str) -> bool:
    return isinstance(kind, str) or re.match(r"patsy.*splines", kind.__module__) is not None


def new_transform(kind: type | str) -> Any:
    """A transform without state, from its class or from its key in `TRANSFORMS`."""
    kind = "bs" if kind is patsy.splines.BS else kind
    return (TRANSFORMS[kind] if isinstance(kind, str) else kind)()
