"""The probability of an interval and its derivatives, against mpmath and through identities."""

from itertools import pairwise

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from statsmodels_gammareg._numerics.incomplete_gamma import log_probability, score_covariances

SHAPES = [0.01, 0.3, 1.0, 11.9, 12.1, 300.0, 1e6]


def intervals(a):
    """Tails from far to near, either side of each change of method, and wide and narrow bands."""
    ratios = np.exp(np.array([-40, -3, -0.01, 0.01, 2, 6]) * min(a**-0.5, 1.5))
    ends = [*ratios, 1.49 / a, 1.51 / a, 5000 / min(a, 1)]
    bands = [(r, r * k) for r in ratios[[0, 2, 4]] for k in (1 + 1e-9, 1 + min(a**-0.5, 3), 7.5)]
    return [(0, r) for r in ends] + [(r, np.inf) for r in ends] + bands


def exact(low, high, a):
    """Moments of the scores by quadrature in log r, on panels that double in width."""
    a, low, high = mp.mpf(a), mp.log(low), mp.log(high)
    top = min(max(0, low), high)

    def misfit(t):
        return a * (mp.expm1(t) - t)

    ends = {top}
    for sign in (-1, 1):
        width = min(1 / (abs(a * mp.expm1(top)) + mp.sqrt(a * mp.exp(top))), 1)
        while low < (end := top + sign * width) < high and misfit(end) - misfit(top) < 90:
            ends.add(end)
            width += width if sign < 0 else min(width, 1)
        ends.add(min(max(end, low), high))
    ends, sums = sorted(ends), np.zeros(6, dtype=object)
    for left, right in pairwise(ends):
        for node, weight in mp.calculus.quadrature.GaussLegendre(mp.mp).get_nodes(
            left, right, 4, 99
        ):
            e, m = a * mp.expm1(node), misfit(node)
            sums += np.array([1, e, m, e * e, e * m, m * m]) * weight * mp.exp(misfit(top) - m)
    e, m, ee, em, mm = sums[1:] / sums[0]
    by_shape = a * (mp.log(a) - mp.psi(0, a)) - m
    value = a * mp.log(a) - a - mp.loggamma(a) - misfit(top) + mp.log(sums[0])
    of_shape = a * a * mp.psi(1, a) - a - by_shape - (mm - m * m)
    return [value, e, by_shape, a + e - (ee - e * e), em - e * m - e, of_shape]


@pytest.mark.slow
@pytest.mark.parametrize("a", SHAPES)
def test_against_quadrature_in_many_digits(a):
    with mp.workdps(45):
        want = np.array([exact(*ends, a) for ends in intervals(a)], dtype=float)
    got = np.transpose(log_probability(*np.transpose(intervals(a)), 1.0, a))
    # Each derivative in log μ is of the order of √a.
    sizes = np.sqrt(max(a, 1)) ** np.array([0, 1, 0, 2, 1, 0])
    assert (np.abs(got - want) / (sizes + np.abs(want)) < [1e-12, 1e-11, 1e-11] + [1e-9] * 3).all()


# A search towards a shape of zero keeps a/μ, and would crawl if 1 − P lost its digits there.
TINY = [(x / a, top / a, a) for a in (0.009, 1e-10) for x, top in ((1.4, np.inf), (1e-13, 0.1))]


@pytest.mark.parametrize(
    ("low", "high", "a"), [(0, 0.2, 3), (2, np.inf, 0.01), (0.9, 30, 40), *TINY]
)
def test_against_derivatives_of_the_incomplete_gamma_function(low, high, a):
    def value(log_mean, log_a):
        rate = mp.exp(log_a - log_mean)
        return mp.log(mp.gammainc(mp.exp(log_a), low * rate, high * rate, regularized=True))

    orders = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)
    with mp.workdps(30):
        want = [float(mp.diff(value, (0, mp.log(a)), order)) for order in orders]
    assert_allclose(
        log_probability(low, high, 1.0, a), np.multiply(want, [1, 1, 1, -1, -1, -1]), 1e-11
    )


def test_a_probability_next_to_one_keeps_its_digits():
    assert_allclose(log_probability(1e-30, np.inf, 1.0, 1.0)[:2], [-1e-30, 1e-30], 1e-12)
    assert_allclose(log_probability(0.0, 200.0, 1.0, 1.0).value, -np.exp(-200), 1e-12)


def test_the_whole_line_has_fishers_information():
    a = np.array(SHAPES[:-1])
    want = a, 0 * a, a * a * special.polygamma(1, a) - a
    assert_allclose(score_covariances(log_probability(0.0, np.inf, 2.0, a), a), want, 1e-11)


@given(st.floats(-4.6, 13.8), st.lists(st.floats(-6, 6), min_size=2, max_size=2, unique=True))
def test_the_parts_of_a_distribution_add_up(log_a, scores):
    a = np.exp(log_a)
    first, second = np.exp(np.sort(scores) * min(a**-0.5, 1.0)) * [1, 1 + 1e-12]
    parts = log_probability(np.array([0, first, second]), np.array([first, second, np.inf]), 1.0, a)
    probabilities, scale = np.exp(parts.value), max(a, 1)
    assert_allclose(probabilities.sum(), 1, 1e-11)
    assert_allclose(
        [probabilities @ parts.by_mean / scale, probabilities @ parts.by_shape], 0, atol=1e-10
    )
    # The information is the variance of the score.
    assert_allclose(probabilities @ parts.shape_shape, probabilities @ parts.by_shape**2, atol=1e-9)
    assert_allclose(
        probabilities @ parts.mean_mean, probabilities @ parts.by_mean**2, atol=1e-9 * scale
    )
