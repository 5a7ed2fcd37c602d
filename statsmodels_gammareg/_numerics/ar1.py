"""Regression with AR(1) errors at any times: the correlation matrix, and its estimate by REML.

Errors that are t steps apart have the correlation ρᵗ. Each error then depends on the later ones
only through the next, with which it has the correlation r. So (eᵢ − r·eᵢ₊₁)/√(1 − r²) are
uncorrelated, and the inverse of the correlation matrix R is U′U for a bidiagonal U. That makes
every operation linear in the number of rows.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg, sparse

from .._typing import Array
from .algebra.factorizations import inverse_root
from .gamma_functions import TINY
from .resources import row_blocks
from .smoothing import Criterion, initial_rho, smoothness_for_quadratic

Columns: TypeAlias = Array | sparse.csr_array

# --- The correlation matrix -----------------------------------------------------------------------

# R is multiplied by as many columns at a time as have about this many entries, or 130 MB.
_MOST_ENTRIES = 2**24


class Correlation:
    """The matrix R of rows that are `gaps` steps apart. An infinite gap separates two series."""

    def __init__(self, rho: float, gaps: Array) -> None:
        is_within = np.isfinite(gaps)
        neighbours = np.where(is_within, rho ** np.where(is_within, gaps, 1.0), 0.0)
        self._diagonal = np.r_[(1 - neighbours**2) ** -0.5, 1.0]
        self._above = -neighbours * self._diagonal[:-1]

    @property
    def log_det(self) -> float:
        return float(-2 * np.log(self._diagonal).sum())

    def whiten(self, x: Columns) -> Columns:
        """U·x, whose rows are uncorrelated if those of x have the correlation R."""
        if not isinstance(x, np.ndarray):
            return sparse.diags([self._diagonal, self._above], [0, 1], format="csr") @ x
        found = x.T * self._diagonal
        found[..., :-1] += x[1:].T * self._above
        return found.T

    def between(self, left: Columns, right: Columns) -> Array:
        """left′ · R · right."""
        band = np.array([np.r_[0.0, self._above], self._diagonal])
        width = max(_MOST_ENTRIES // right.shape[0], 1)
        blocks = (as_array(right[:, at]) for at in row_blocks(right.shape[1], width))
        products = [left.T @ linalg.cho_solve_banded((band, False), x) for x in blocks]
        return np.hstack(products)

    def form(self, left: Array, right: Array) -> float:
        """left′ · R · right for two vectors."""
        return float(self.between(1.0 * left, 1.0 * right[:, None])[0])


def gaps_between(gaps: Array, rows: Array) -> Array:
    """The gaps between some of the rows, which are given by their positions in rising order."""
    return np.add.reduceat(np.r_[gaps, 0.0], rows)[:-1]


def as_array(matrix: Columns) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def autocorrelations(values: Array, gaps: Array, lags: int) -> tuple[Array, Array]:
    """The sample autocorrelation at the lags 1, 2, …, and the number of pairs of rows at each.

    A pair counts at the nearest whole number of steps. The lags end with the longest series.
    """
    values = values - values.mean()
    lags = min(lags, int(gaps[np.isfinite(gaps)].sum()) + 1)
    sums, first, distances = np.zeros((4, lags + 1)), np.arange(len(gaps)), gaps
    for apart in itertools.count(1):  # This takes the pairs that are so many rows apart.
        is_near = distances < lags + 0.5
        first, distances = first[is_near], distances[is_near]
        if not len(first):
            break
        x, y, lag = values[first], values[first + apart], np.rint(distances).astype(int)
        sums += [np.bincount(lag, v, lags + 1) for v in (None, x * y, x**2, y**2)]
        distances = distances + np.r_[gaps, np.inf][first + apart]
    pairs, products, *squares = sums[:, 1:]
    return products / np.maximum(np.sqrt(squares[0] * squares[1]), TINY), pairs.astype(int)


# --- REML for ρ, the scale and the smoothing parameters -------------------------------------------

# The search is over Fisher's z = atanh ρ. This bound on it is a correlation of 0.9993.
_LARGEST_Z = 4.0
# With smooths the criterion can have two maxima, one with a wiggly curve and one with a high ρ. So
# the search starts from the best point of a grid with this spacing in z.
_SPACING = 0.5
# The last step is below this many standard errors. The error after it is about its square.
_TOLERANCE = 0.03
# Where the criterion is flat, the standard error of z is taken as one. That already leaves hardly
# any degrees of freedom.
_LEAST_CURVATURE = 1.0
# The step in z of the central differences.
DIFFERENCE = 0.02
# The scale and the smoothing parameters alternate until the log scale changes by less than this.
# Each round gains a factor of about edf/n, so the limit on their number is not reached.
_SCALE_TOLERANCE, _MOST_ROUNDS = 1e-3, 100


class Profile(NamedTuple):
    """The restricted log-likelihood at z = atanh ρ, with the other parameters at their best."""

    z: float
    value: float
    scale: float
    smoothness: Criterion | None  # None unless a smoothing parameter is estimated

    @property
    def rho(self) -> float:
        return float(np.tanh(self.z))


class Estimate(NamedTuple):
    """The best profile, and the standard error of its z."""

    best: Profile
    z_error: float


@dataclass
class Regression:
    """response = design·β + errors, whose covariance is scale·R. β has a normal prior.

    The prior's precision is diagonal. It is `fixed`, plus each of the `diagonals` times an
    estimated smoothing parameter. The prior is flat where that sum is zero.
    """

    design: Columns
    response: Array
    gaps: Array
    diagonals: Array
    fixed: Array

    @property
    def residual_df(self) -> int:
        """The number of rows, less that of the unpenalised coefficients."""
        is_flat = self.fixed + self.diagonals.sum(axis=0) == 0
        return len(self.response) - int(is_flat.sum())

    def at(self, z: float, near: Profile | None = None) -> Profile:
        """The profile at `z`, with start values from a profile `near` it.

        After whitening the rows this is the usual criterion of ``smoothing.py``, with the terms of
        the normal log-likelihood that do not involve β added.
        """
        correlation, count = Correlation(float(np.tanh(z)), self.gaps), len(self.response)
        x, y = correlation.whiten(self.design), as_array(correlation.whiten(self.response))
        information, score, squares = as_array(x.T @ x), x.T @ y, y @ y
        scale = squares / count if near is None else near.scale
        point = None if near is None else near.smoothness
        for _ in range(_MOST_ROUNDS):
            penalty = self.fixed
            if len(self.diagonals):
                start = initial_rho(information.diagonal() / scale, self.diagonals)
                start = start if point is None else point.rho
                quadratic = information / scale, score / scale
                point = smoothness_for_quadratic(*quadratic, self.diagonals, self.fixed, start)
                penalty = point.total
            root = inverse_root(information / scale + np.diag(penalty))
            beta = root @ (root.T @ score) / scale
            # The criterion is −½ of this sum, apart from a constant.
            deviance = (
                (squares - beta @ score) / scale
                + count * np.log(scale)
                + correlation.log_det
                - 2 * np.linalg.slogdet(root)[1]
                - np.log(penalty[self.diagonals.any(axis=0)]).sum()
            )
            # It is stationary in the scale at the residual sum of squares over n − edf.
            edf = len(beta) - penalty @ np.sum(root**2, axis=1)
            residuals = y - x @ beta
            scale, before = residuals @ residuals / (count - edf), scale
            if abs(np.log(scale / before)) < _SCALE_TOLERANCE:
                break
        return Profile(z, -deviance / 2, scale, point)

    def estimate(self, near: Profile | None = None) -> Estimate:
        """Newton's method in z, from a grid or from the estimate `near` of a similar regression."""
        # A negative number has no fractional powers.
        lowest = 0.0 if (self.gaps[np.isfinite(self.gaps)] % 1).any() else -_LARGEST_Z
        if near is None:
            grid = np.arange(max(lowest, -2 * _SPACING), _LARGEST_Z, _SPACING)
            near = max(map(self.at, grid), key=lambda profile: profile.value)
        z, longest, last = near.z, _SPACING / 2, 0.0
        while True:  # Each step either advances within the bounds on z, or halves `longest`.
            centre = max(z, lowest + DIFFERENCE)
            below, near, above = (self.at(centre + j * DIFFERENCE, near) for j in (-1, 0, 1))
            slope = (above.value - below.value) / (2 * DIFFERENCE)
            curvature = (2 * near.value - above.value - below.value) / DIFFERENCE**2
            curvature = max(curvature, _LEAST_CURVATURE)
            step = np.clip(centre + slope / curvature, lowest, _LARGEST_Z) - z
            longest /= 2 if step * last < 0 else 1
            last = float(np.clip(step, -longest, longest))
            z += last
            if not abs(last) > _TOLERANCE * curvature**-0.5:
                return Estimate(self.at(z, near), float(curvature**-0.5))
