"""The power variance function and the Tweedie distribution, against mpmath, scipy and draws."""

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from statsmodels_gammareg._families.tweedie import TweedieFamily, TweedieTerms
from statsmodels_gammareg._families.tweedie_distribution import KnownTweedie
from statsmodels_gammareg._numerics.link_functions import LogLink
from statsmodels_gammareg._numerics.quadrature.normal_predictor import NormalPredictor
from statsmodels_gammareg._numerics.tweedie_series import claim_counts, log_series, summed_series
from statsmodels_gammareg._numerics.variance_function import VarianceFunction

MEAN = 3.7


def with_claims(claims, power):
    """The distribution with this Poisson mean, and its shape."""
    shape = claims * (2 - power) / MEAN ** (2 - power)
    return KnownTweedie.of(np.array([MEAN]), np.array([shape]), power), shape


@mp.workdps(40)
def exact_log_density(y, shape, power):
    y, mean, a, p = map(mp.mpf, (y, MEAN, shape, power))
    rate, s, scale = a * mean ** (2 - p) / (2 - p), (2 - p) / (p - 1), (p - 1) * mean ** (p - 1) / a
    peak = a * y ** (2 - p) / (2 - p)
    reach = 9 * mp.sqrt(peak * (p - 1)) + 40
    per_claim = mp.log(rate) + s * mp.log(y / scale)
    counts = range(max(1, int(peak - reach)), int(peak + reach))
    terms = [j * per_claim - mp.loggamma(j + 1) - mp.loggamma(j * s) for j in counts]
    return float(mp.log(mp.fsum(map(mp.exp, terms))) - rate - y / scale - mp.log(y))


@pytest.mark.parametrize("power", [1.01, 1.1, 1.5, 1.9, 1.99])
@pytest.mark.parametrize(
    "claims", [1e-6, 0.3, 7, 400, *(pytest.param(n, marks=pytest.mark.slow) for n in (4e4, 1e6))]
)
def test_density_agrees_with_mpmath(power, claims):
    known, shape = with_claims(claims, power)
    frozen = known.frozen()
    for y in frozen.nonzero.ppf([[0.03], [0.9999]])[: 1 if claims > 1e4 else 2]:
        want = exact_log_density(y.item(), shape, power)
        assert_allclose([known.log_density(y), frozen.logpdf(y)], want, rtol=0, atol=1e-10)
    assert_allclose([known.log_density(np.zeros(1)), frozen.logpdf(0)], -claims, rtol=1e-12)


@pytest.mark.parametrize("power", [1.01, 1.5, 1.99])
def test_the_work_for_a_row_is_bounded(power):
    peaks = np.geomspace(1e-300, 1e300, 2000)
    blocks = list(claim_counts(peaks, power, power - 1))
    assert sum(len(rows) for rows, _, _ in blocks) == len(peaks)
    assert max(j.shape[1] for _, j, _ in blocks) < 150


@given(st.floats(1.005, 1.995))
def test_the_table_repeats_the_series(power):
    at = np.linspace(-16, 18, 301)
    difference = np.abs(log_series(at, power) - summed_series(at, power)).max(axis=1)
    assert (difference * (power - 1) ** np.arange(3) < [1e-10, 1e-8, 1e-6]).all()


@given(st.floats(1, 3), st.floats(-6, 4))
def test_the_deviance_is_the_integral_of_the_quasi_score(power, log_ratio):
    y = MEAN * np.exp(log_ratio)
    with mp.workdps(30):
        want = mp.quad(lambda t: (y - t) / t**power, [MEAN, np.sqrt(MEAN * y), y])
    got = VarianceFunction(power).half_deviance(np.array([y]), np.array([MEAN]))
    assert_allclose(got, float(want), rtol=1e-9, atol=1e-15 * abs(log_ratio) + 1e-30)


@pytest.mark.parametrize("power", [1.05, 1.5, 1.95])
def test_derivatives_are_those_of_the_log_likelihood(power):
    y, weights, step = np.array([0, 0.01, 1.3, 40]), np.array([1, 2, 0.5, 3]), 1e-5

    def terms(*values):
        links = [LogLink().inverse(np.full(4, eta)) for eta in values]
        return TweedieTerms(y, links, weights, power)

    etas = np.array([0.4, -0.2])
    here = terms(*etas)
    for k, move in enumerate(step * np.eye(2)):
        above, below = terms(*(etas + move)), terms(*(etas - move))
        slope = (above.log_likelihood - below.log_likelihood) / (2 * step)
        assert_allclose(here.scores()[k], slope, rtol=1e-6)
        for j in range(k + 1):
            fall = (below.scores()[j] - above.scores()[j]) / (2 * step)
            assert_allclose(here.weights("observed")[j, k], fall, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("power", [1.05, 1.5, 1.95])
@pytest.mark.parametrize("claims", [1e-4, 2, 3000])
def test_tails_payments_and_scores_are_poisson_sums(power, claims):
    known, shape = with_claims(claims, power)
    frozen, j = known.frozen(), np.arange(1, 4000)
    totals = stats.gamma(
        j * (2 - power) / (power - 1), scale=(power - 1) * MEAN ** (power - 1) / shape
    )
    probabilities = stats.poisson.pmf(j, claims)
    low, middle, high = frozen.nonzero.ppf([[0.01], [0.6], [1 - 1e-9]])
    for y in (low, middle, high):
        assert_allclose(frozen.sf(y), probabilities @ totals.sf(y), rtol=1e-8)
        assert_allclose(frozen.cdf(y), np.exp(-claims) + probabilities @ totals.cdf(y), rtol=1e-8)
    y = np.geomspace(middle, high, 1001).ravel()
    assert_allclose(known.layer(middle, high), integrate.simpson(frozen.sf(y), x=y), rtol=1e-4)
    assert_allclose(known.layer(np.zeros(1), np.full(1, np.inf)), MEAN, rtol=1e-10)
    # The score of a zero is the integral of the squared tail.
    y = (
        np.geomspace(1e-9 * middle, high, 4001).ravel()
        if claims < 10
        else np.linspace(low / 2, high, 1001).ravel()
    )
    want = y[0] * frozen.sf(0) ** 2 + integrate.simpson(frozen.sf(y) ** 2, x=y)
    assert_allclose(known.crps(np.zeros(1)), want, rtol=1e-4)


def test_draws_have_normal_quantile_residuals():
    rng = np.random.default_rng(0)
    known = KnownTweedie.of(rng.lognormal(0, 2, 5000), rng.lognormal(0, 2, 5000), 1.3)
    assert stats.kstest(known.residuals(known.draw(rng), "quantile"), "norm").pvalue > 0.05


def test_extreme_rows_have_finite_ordered_residuals():
    known = KnownTweedie.of(np.ones(5), np.full(5, 2000.0), 1.5)
    residuals = known.residuals(np.array([0, 1e-3, 1, 3, 1e3]), "quantile")
    assert np.isfinite(residuals).all()
    assert (np.diff(residuals) > 0).all()
    assert residuals[0] == pytest.approx(-np.sqrt(2 * 4000), rel=0.01)


@pytest.mark.parametrize(
    ("shape", "shape_sd"),
    [(0.3, 0.0), pytest.param(0.3, 0.5, marks=pytest.mark.slow), (200.0, 0.0)],
)
def test_a_new_group_is_the_average_over_its_effects(shape, shape_sd):
    """At the large shape, the rows of a group differ much less than the groups do."""
    centres, sds, power = np.log([2.0, shape]), (0.8, shape_sd), 1.4
    predictors = [
        NormalPredictor(LogLink(), *np.array([[c], [s]])) for c, s in zip(centres, sds, strict=True)
    ]
    mixture = TweedieFamily(power).mixture(predictors, np.ones(1))
    grids = np.meshgrid(np.linspace(-7, 7, 701), np.linspace(-6, 6, 25 if shape_sd else 1))
    weights = stats.norm.pdf(grids).prod(axis=0).ravel()
    weights /= weights.sum()
    given_group = KnownTweedie.of(
        *(np.exp(c + s * z.ravel()) for c, s, z in zip(centres, sds, grids, strict=True)), power
    )
    frozen, each, y = mixture.frozen(), given_group.frozen(), np.array([3.0])
    assert_allclose(frozen.prob_zero, weights @ each.prob_zero, rtol=1e-4, atol=1e-12)
    for method in ("cdf", "sf", "pdf"):
        assert_allclose(getattr(frozen, method)(y), weights @ getattr(each, method)(y), rtol=1e-4)
    assert_allclose(frozen.cdf(frozen.ppf(0.95)), 0.95, rtol=1e-6)
    assert_allclose(frozen.moment(2), weights @ (each.var() + each.mean() ** 2), rtol=1e-3)
    assert_allclose(mixture.layer(y, 2 * y), weights @ given_group.layer(y, 2 * y), rtol=1e-4)
    first, second = frozen.rvs((2, 200_000), random_state=0)
    assert_allclose(mixture.crps(y), np.mean(abs(first - y) - abs(first - second) / 2), rtol=0.02)
    assert_allclose(frozen.moment(3), np.mean(first**3), rtol=0.25)
