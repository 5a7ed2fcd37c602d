"""The series in the Tweedie density, and other sums over the number of claims.

For a power p between 1 and 2, y is the sum of N gamma claims of shape s = (2 − p)/(p − 1), and N is
Poisson with the mean λ = a/(2 − p). Here a = μ²/Var y, as in `VarianceFunction`.

Like any exponential family, the density is that of a perfect fit, μ = y, times exp(−a·d). So

    log f(y) = −a·d + S(log ν) − log y,

where ν is the Poisson mean of that perfect fit. S is the logarithm of the series of Dunn and Smyth
(2005). With A(x) = x log x − x − log Γ(x), its term for N = j has the logarithm

    A(j) + A(js) − log j − h(j)/(p − 1),        h(j) = j·log(j/ν) − j + ν,

in which nothing large cancels. S is a function of one variable, and so a fit reads it from a table.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import special

from .._typing import Array
from .gamma_functions import TINY, half_deviance, shape_terms
from .resources import row_blocks

# --- The numbers of claims that matter ------------------------------------------------------------

# Terms that are this far below the largest, on the log scale, do not change a sum of floats.
_NEGLIGIBLE = 38.0
# Summing a normal curve at steps of half its standard deviation errs by exp(−8π²). The margin over
# rounding error covers the skewness of the terms.
_STEPS_PER_SD = 2.0
# Beyond this, floats no longer tell whole numbers apart.
_MOST_CLAIMS = 1e15
# Below this, j·log j is small enough to leave a Poisson probability twelve digits.
_FEW_CLAIMS = 1000
# The number of terms that are held in memory at once.
_BLOCK_TERMS = 2**15


def claim_counts(peak: Array, power: float, spread: float) -> Iterator[tuple[Array, Array, Array]]:
    """Blocks of rows, with the numbers of claims j to sum over, and the step between them.

    The terms must be largest near j = `peak`, and fall at least as fast as exp(−h(j)/`spread`).
    Where thousands of them matter, they change slowly, and every so many stand for the rest. That
    bounds the work for each row. Rows whose `peak` is NaN are left out.
    """
    known = np.flatnonzero(~np.isnan(peak))
    peak = np.clip(peak[known], TINY, _MOST_CLAIMS)

    def h(j: Array) -> Array:
        return j * half_deviance(peak, j)[1]

    depth = _NEGLIGIBLE * spread + h(np.ceil(peak))
    # Bernstein's inequality bounds the j at which h reaches that depth. As h is convex, Newton
    # steps from there approach it from above.
    last = peak + depth / 3 + np.sqrt(depth * (depth / 9 + 2 * peak))
    for _ in range(2):
        last -= (h(last) - depth) / (np.log(last) - np.log(peak))
    first = np.maximum(np.floor(peak - np.sqrt(2 * depth * peak)), 1)
    # Given y, the number of claims has a variance of about ν(p − 1).
    step = np.floor(np.sqrt(peak * (power - 1)) / _STEPS_PER_SD)
    step = np.where(first > 1, np.maximum(step, 1), 1.0)
    # Lengths are rounded up to a few distinct values, so that many rows share each.
    lengths = np.ceil(1.3 ** np.ceil(np.log(2 + (last - first) / step) / np.log(1.3))).astype(int)
    for length in np.unique(lengths):
        alike = np.flatnonzero(lengths == length)
        for block in row_blocks(len(alike), max(1, _BLOCK_TERMS // length)):
            at = alike[block]
            yield known[at], first[at, None] + step[at, None] * np.arange(length), step[at]


def log_poisson(j: Array, mean: Array) -> Array:
    """The log probability of j ≥ 1. The usual form is faster, but loses digits at a large j."""
    if j.max() < _FEW_CLAIMS:
        return j * np.log(mean) - mean - special.gammaln(j + 1)
    return shape_terms(j).norm - np.log(j) - j * half_deviance(mean, j)[1]


# --- S and its first two derivatives --------------------------------------------------------------

# Above this value of a, the terms that the saddlepoint expansion omits are below 1e-11.
_LARGE = 1e5
# The density has a peak for each number of claims, until that number has this variance given y.
_BLURRED = 3.0


def summed_series(log_claims: Array, power: float) -> Array:
    """S, S′ and S″ as the rows of an array, for a vector of log ν.

    In log ν, the term for j has the derivative (j − ν)/(p − 1). So S′ = (E j − ν)/(p − 1) and
    S″ = Var j/(p − 1)² − ν/(p − 1), with the moments of j taken under the terms as weights.
    """
    spread, claim_shape = power - 1, (2 - power) / (power - 1)
    claims, found = np.exp(log_claims), np.full((3, len(log_claims)), np.nan)
    a = (2 - power) * claims
    is_large = (a > _LARGE) & (claims * spread > _BLURRED)
    # The saddlepoint expansion, whose first correction is κ₄/8 − 5κ₃²/24 in standardised cumulants.
    correction = power * (power - 3) / (24 * a[is_large])
    saddlepoint = np.log(a[is_large] / (2 * np.pi)) / 2
    found[:, is_large] = saddlepoint + correction, 1 / 2 - correction, correction
    for rows, j, step in claim_counts(np.where(is_large, np.nan, claims), power, spread):
        mean = claims[rows, None]
        logs = shape_terms(j).norm + shape_terms(j * claim_shape).norm - np.log(j)
        logs -= j * half_deviance(mean, j)[1] / spread
        largest = logs.max(axis=1)
        terms = np.exp(logs - largest[:, None])
        total = terms.sum(axis=1)
        excess = np.sum(terms * (j - mean), axis=1) / total
        variance = np.sum(terms * (j - mean - excess[:, None]) ** 2, axis=1) / total
        curvature = (variance / spread - claims[rows]) / spread
        found[:, rows] = largest + np.log(total * step), excess / spread, curvature
    return found


# S passes from one term to the next as log(1 + eˣ) does, with x = log ν/(p − 1). With knots this
# far apart in x, a quintic polynomial between them errs by under 1e-11.
_KNOT_SPACING = 0.1
# The range of log ν in the table. Real data seldom lies outside it, and is then summed directly.
_LOWEST, _HIGHEST = -14.0, 10.0
# Near the power 1 the knots are dense, and the range is cut to this many on each side of ν = 1.
_MOST_KNOTS = 4000


@lru_cache(maxsize=16)
def _table(power: float) -> tuple[float, int, Array]:
    """The spacing of the knots, the index of the first, and the polynomials as 6 × intervals.

    Each polynomial matches S, S′ and S″ at both ends of its interval, over which u runs from 0 to
    1.
    """
    spacing = _KNOT_SPACING * (power - 1)
    first, last = np.clip(np.array([_LOWEST, _HIGHEST]) / spacing, -_MOST_KNOTS, _MOST_KNOTS)
    knots = np.arange(int(first), int(last) + 1)
    values = summed_series(spacing * knots, power) * spacing ** np.arange(3)[:, None]
    # The rows hold the derivatives of 1, u, …, u⁵ at u = 0, and then at u = 1.
    k = np.arange(6)
    conditions = np.vstack([np.eye(3, 6) * [[1], [1], [2]], k**0, k, k * (k - 1)])
    polynomials = np.linalg.solve(conditions, np.vstack([values[:, :-1], values[:, 1:]]))
    return spacing, int(first), polynomials


def log_series(log_claims: Array, power: float) -> Array:
    """`summed_series`, interpolated in a table that is made once for each power."""
    spacing, first, polynomials = _table(power)
    position = log_claims / spacing - first
    is_outside = ~((position >= 0) & (position < polynomials.shape[1]))
    position[is_outside] = 0.0
    interval = position.astype(np.intp)
    u, found = position - interval, np.zeros((3, len(position)))
    # Horner's rule gives the value, the derivative, and half of the second derivative.
    for coefficients in polynomials[::-1]:
        for order in (2, 1, 0):
            found[order] *= u
            found[order] += found[order - 1] if order else coefficients.take(interval)
    found *= np.array([1, 1 / spacing, 2 / spacing**2])[:, None]
    if is_outside.any():
        found[:, is_outside] = summed_series(log_claims[is_outside], power)
    return found
