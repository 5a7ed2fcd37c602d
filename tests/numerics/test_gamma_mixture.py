"""The gamma distribution mixed over normal predictors, against adaptive quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from statsmodels_gammareg._families.gamma_distribution import GammaDistribution
from statsmodels_gammareg._families.gamma_mixture import GammaMixture
from statsmodels_gammareg._families.hurdle import ZeroMixture
from statsmodels_gammareg._numerics.link_functions import LogLink, PowerLink, ProbitOddsLink
from statsmodels_gammareg._numerics.quadrature.normal_predictor import NormalPredictor

LOG = LogLink()


def mixture(eta, sd, a, sd_shape=0.0, link=LOG):
    eta, sd, log_a, sd_shape = np.array([[eta], [sd], [np.log(a)], [sd_shape]])
    return GammaMixture(
        NormalPredictor(link, eta, sd), NormalPredictor(LOG, log_a, sd_shape), np.ones(1)
    )


def on_a_fine_grid(quantity, eta, sd, a, link):
    scores = np.linspace(-14, 14, 400_001)
    with np.errstate(all="ignore"):
        mean = link.inverse(eta + sd * scores).value
    weights = stats.norm.pdf(scores[mean > 0])
    return np.average(quantity(stats.gamma(a, scale=mean[mean > 0] / a)), weights=weights)


@pytest.mark.parametrize(
    ("eta", "sd", "a", "link"),
    [
        (1, 0.6, 4, LOG),
        (0, 2.5, 0.1, LOG),
        (3, 1.5, 1e5, LOG),  # groups differ 500 times as much as their rows
        (0, 0.01, 2, LOG),
        (500, 200, 60, PowerLink(1.0)),
        (2, 0.5, 9, PowerLink(-1.0)),
    ],
)
@pytest.mark.parametrize("score", [-2.0, 0.3, 5.0])
def test_quantile_tails_and_density(eta, sd, a, link, score):
    distribution = mixture(eta, sd, a, link=link)
    y = distribution.quantile(np.array([score]))
    assert_allclose(
        [distribution.cdf(y), distribution.sf(y)], special.ndtr([[score], [-score]]), rtol=1e-5
    )
    if link == PowerLink(-1.0) and score > 4:
        return  # That tail lies between two points of the grid.
    right = [on_a_fine_grid(f, eta, sd, a, link) for f in (lambda g: g.sf(y), lambda g: g.pdf(y))]
    assert_allclose([*distribution.sf(y), *np.exp(distribution.log_density(y))], right, rtol=2e-4)


@pytest.mark.parametrize("sd_shape", [0.2, 1.0])
def test_a_shape_that_varies_too(sd_shape):
    distribution, y = mixture(1, 0.5, 3, sd_shape), np.array([30.0])
    right = integrate.quad(
        lambda v: mixture(1, 0.5, 3 * np.exp(sd_shape * v)).sf(y)[0] * stats.norm.pdf(v), -9, 9
    )[0]
    assert_allclose(distribution.sf(y), right, rtol=1e-4)


@pytest.mark.slow
@settings(max_examples=10)
@given(st.floats(0.01, 2), st.floats(-1.5, 7), st.sampled_from([0, 0.4]), st.floats(-3, 3))
def test_layers_moments_and_scores_are_integrals_of_the_tail(sd, log_a, sd_shape, score):
    distribution = mixture(0, sd, np.exp(log_a), sd_shape)
    y = distribution.quantile(np.array([score]))
    ends = np.log(distribution[np.zeros(2, int)].quantile(np.array([-4.5, 7.5])))
    amounts = np.exp(
        np.r_[np.linspace(ends[0], np.log(*y), 601), np.linspace(np.log(*y), ends[1], 601)]
    )
    sf = distribution[np.zeros(len(amounts), int)].sf(amounts)

    def integrals(values):
        pieces = zip(np.split(values * amounts, 2), np.split(np.log(amounts), 2), strict=True)
        return [integrate.simpson(heights, x=x) for heights, x in pieces]

    below, above = integrals(sf)
    assert_allclose(distribution.layer(y, np.array([np.inf])), above, rtol=2e-3)
    assert_allclose(distribution.moment(1), amounts[0] + below + above, rtol=2e-3)
    crps = integrals((1 - 0.7 * sf) ** 2)[0] + integrals((0.7 * sf) ** 2)[1] + 0.09 * amounts[0]
    assert_allclose(ZeroMixture(0.3, 0.7, distribution).crps(y), crps, rtol=2e-3)


def test_without_spread_it_is_the_gamma_distribution():
    distribution, plain, y = (
        mixture(1, 0, 2.5),
        GammaDistribution(np.exp([1.0]), np.array([2.5])),
        np.array([4.0]),
    )
    assert_allclose(distribution.crps(y), plain.crps(y), rtol=1e-6)
    assert_allclose(distribution.log_density(y), plain.log_density(y))
    assert_allclose(distribution.moment(3), stats.gamma(2.5, scale=np.e / 2.5).moment(3))


def test_the_average_of_a_probit_probability_and_its_derivatives():
    """E Φ(η) = Φ(m/√(1 + v)) for η ~ N(m, v)."""
    mean, sd = np.array([-1.5, 0.2, 1.0]), np.array([0.3, 1.0, 0.7])
    width = np.sqrt(1 + sd**2)
    by_mean = stats.norm.pdf(mean, scale=width)
    expected = stats.norm.cdf(mean / width), by_mean, -by_mean * mean / (2 * width**2)
    assert_allclose(NormalPredictor(ProbitOddsLink(), mean, sd).probability(), expected, rtol=1e-6)
