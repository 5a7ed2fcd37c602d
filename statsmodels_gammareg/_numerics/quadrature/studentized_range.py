"""The studentised range distribution, for many values and degrees of freedom at once.

scipy's version takes a tenth of a second for each quantile, and with Satterthwaite degrees of
freedom every pair of means needs its own. It also loses the far tail, which it computes as 1 − cdf.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special, stats
from scipy.interpolate import CubicSpline

from ..._typing import Array
from ..gamma_functions import shape_terms
from ..resources import row_blocks
from .mixture_quantiles import rising_root

# The probability of a wider range, about exp(−w²/4), is near the smallest float.
_WIDEST = 50.0
# Nodes for log s, in standard deviations. They reach as far as the tail of half a degree of
# freedom, and at the centre they resolve the steep fall of the range of a thousand means.
_STEPS, _STEP = np.linspace(-5.5, 5.5, 276, retstep=True)


@lru_cache(maxsize=8)
def _log_range_tail(count: int) -> CubicSpline:
    """log P(range > w) of `count` standard normals, as a function of w.

    The largest is at z and some other lies below z − w, so with k = count it is
    k ∫ φ(z) Φ(z)ᵏ⁻¹ (1 − (1 − Φ(z − w)/Φ(z))ᵏ⁻¹) dz. The integrand peaks near w/2.
    """
    w, (z, step) = np.linspace(0, _WIDEST, 1001), np.linspace(-8, 33, 411, retstep=True)
    below = special.ndtr(z)
    with np.errstate(divide="ignore"):
        none_below = (count - 1) * np.log1p(-special.ndtr(z - w[:, None]) / below)
    largest = count * stats.norm.pdf(z) * below ** (count - 1)
    return CubicSpline(w, np.log(-np.expm1(none_below) @ largest * step))


def range_tail(q: Array, count: int, df: Array) -> Array:
    """P(range / s > q), where df·s² is χ²(df). `df` may be infinite."""
    log_tail = _log_range_tail(count)
    tails = np.exp(log_tail(np.minimum(q, _WIDEST)))
    finite = np.flatnonzero(np.isfinite(df + q))
    for block in row_blocks(len(finite), 1000):
        own, nu = q[finite[block], None], df[finite[block], None]
        # t = log s has the density 2·exp(A(ν/2) + ν/2·(1 + 2t − e²ᵗ)), with the gamma's A. Times
        # exp(−(qs)²/4) it peaks at s² = ν/(ν + q²/2), with a standard deviation of 1/√(2ν).
        sd = 1 / np.sqrt(2 * nu)
        t = np.minimum(sd * np.sinh(_STEPS) - 0.5 * np.log1p(own**2 / (2 * nu)), _WIDEST)
        logs = shape_terms(nu / 2).norm + nu / 2 * (2 * t - np.expm1(2 * t))
        logs += log_tail(np.minimum(own * np.exp(t), _WIDEST))
        tails[finite[block]] = 2 * (sd * np.exp(logs)) @ (np.cosh(_STEPS) * _STEP)
    return np.minimum(tails, 1.0)


def range_quantile(tail: float, count: int, df: Array) -> Array:
    """The values that are exceeded with the probability `tail`."""
    distinct, places = np.unique(df, return_inverse=True)

    def excess(log_q: Array, rows: Array) -> Array:
        return np.log(tail / range_tail(np.exp(log_q), count, distinct[rows]))

    of_one_pair = np.log(np.sqrt(2) * stats.t.isf(tail / 2, distinct))
    return np.exp(rising_root(excess, of_one_pair, np.full(len(distinct), 0.2)))[places]
