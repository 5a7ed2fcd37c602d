"""The likelihood against scipy, and its derivatives against finite differences."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from statsmodels_gammareg import GammaMeanShape, links

from ..data import designs, simulated

SM = sm.families.links
LINKS = [SM.Log(), SM.Identity(), SM.InversePower(), SM.Sqrt(), SM.Logit(), links.BoundedLog(1)]
PARAMS = np.array([0.9, 0.2, 1.1, 0.1])


@pytest.fixture(params=range(len(LINKS)))
def model(request):
    data = simulated(40)
    return GammaMeanShape(
        *designs(data),
        link=LINKS[request.param],
        link_shape=LINKS[request.param - 1],
        offset=data.t / 10,
        offset_shape=data.x / 10,
        var_weights=data.w,
        freq_weights=data.f,
    )


def test_density(model):
    mean = model.link.inverse(model.exog @ PARAMS[:2] + model.offset)
    shape = model.link_shape.inverse(model.exog_shape @ PARAMS[2:] + model.offset_shape)
    a = shape * model.var_weights
    want = model.freq_weights * stats.gamma.logpdf(model.endog, a, scale=mean / a)
    assert_allclose(model.loglikeobs(PARAMS), want, atol=1e-12)
    assert_allclose(model.loglike(PARAMS), want.sum())


def test_derivatives(model):
    for function, derivative in [
        (model.loglike, model.score),
        (model.loglikeobs, model.score_obs),
        (model.score, model.hessian),
    ]:
        want = approx_fprime(PARAMS, function, centered=True)
        assert_allclose(derivative(PARAMS), want, rtol=1e-6, atol=1e-7)


def test_information_is_minus_the_hessian_at_the_mean_response(model):
    # The Hessian is linear in y and log y, so a fine grid of quantiles averages it.
    distribution, grid = model.get_distribution(PARAMS), (np.arange(4000) + 0.5) / 4000
    names = ("offset", "offset_shape", "var_weights", "freq_weights")
    tiled = GammaMeanShape(
        distribution.ppf(grid[:, None]).ravel(),
        *(np.tile(design, (len(grid), 1)) for design in (model.exog, model.exog_shape)),
        link=model.link,
        link_shape=model.link_shape,
        **{name: np.tile(getattr(model, name), len(grid)) for name in names},
    )
    want = model.information(PARAMS)
    scale = np.sqrt(np.outer(want.diagonal(), want.diagonal()))
    assert_allclose(-tiled.hessian(PARAMS) / len(grid) / scale, want / scale, atol=5e-3)


def test_outside_the_support_the_likelihood_is_minus_infinity():
    model = GammaMeanShape(*designs(simulated(20)), link="identity")
    assert model.loglike([-1, 0, 0, 0]) == -np.inf
    assert (model.loglikeobs([-1, 0, 0, 0]) == -np.inf).all()


def test_bounded_log_is_a_consistent_link():
    link, eta = links.BoundedLog(3), np.linspace(-3, 6, 7)
    value = link.inverse(eta)
    assert_allclose(np.log(value), 3 - np.log1p(np.exp(3 - eta)))
    assert_allclose(link(value), eta, atol=1e-12)
    for function, derivative, at in [
        (link, link.deriv, value),
        (link.deriv, link.deriv2, value),
        (link.inverse, link.inverse_deriv, eta),
        (link.inverse_deriv, link.inverse_deriv2, eta),
    ]:
        want = (function(at + 1e-6) - function(at - 1e-6)) / 2e-6
        assert_allclose(derivative(at), want, rtol=1e-5, atol=1e-8)
