"""Quantiles and payments as predictions: their values, standard errors and limits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import DomainWarning, ValueWarning

from statsmodels_gammareg import Tweedie, gammareg
from tests.data import FAMILIES, of_family, panel, quasi, simulated, with_zeros

DATA = simulated(400).assign(y0=lambda data: with_zeros(data).y)
NEW = DATA[:3]
QUANTITIES = {
    "quantile": ({"q": 0.9}, lambda found: found.ppf(0.9)),
    "payment": (
        {"deductible": 4, "limit": 9, "given_above": 5},
        lambda found: 1 + integrate.quad_vec(found.sf, 5, 9, epsrel=1e-9)[0] / found.sf(5),
    ),
}
pytestmark = pytest.mark.filterwarnings("ignore:.* of the fitted rows lie (above|below)")


@pytest.mark.parametrize("which", QUANTITIES)
@pytest.mark.parametrize(
    "family", [name for name in FAMILIES if name not in ("quasi", "estimated power")]
)
def test_the_delta_method(family, which):
    res = of_family(family, "x", DATA, cap=9, shape_formula="~ z", var_weights="w").fit(
        cov_type="HC1"
    )
    (options, value), params = QUANTITIES[which], res.params.to_numpy()
    found, average = (res.get_prediction(NEW, which, average=a, **options) for a in (False, True))
    assert_allclose(res.predict(NEW, which=which, **options), found.predicted)
    covariance = res.cov_params().to_numpy()

    def at(values):
        res._results.params = values
        return value(res.get_distribution(NEW))

    gradient = approx_fprime(params, at, 1e-3, centered=True)
    assert_allclose(found.predicted, at(params), rtol=1e-7)
    assert_allclose(found.se**2, np.diag(gradient @ covariance @ gradient.T), rtol=1e-3)
    assert_allclose(average.se**2, np.mean(gradient @ covariance @ gradient.T), rtol=1e-3)


def test_an_estimated_power_is_in_the_standard_error():
    res = gammareg("y0 ~ x", DATA, family=Tweedie()).fit()
    fit, with_params = res._fit, res._fit.errors.power.with_params

    def at(values):
        layout = replace(fit.layout, family=fit.family.with_power(values[-1]))
        other = replace(fit, params=values[:-1], spec=replace(fit.spec, layout=layout))
        return other.distribution(NEW).predictive_distribution().frozen().ppf(0.95)

    gradient = approx_fprime(np.r_[res.params, res.var_power], at, 1e-3, centered=True)
    joint = np.block(
        [[res.cov_params().to_numpy(), with_params[:, None]], [with_params, res.var_power_se**2]]
    )
    found = res.get_prediction(NEW, "quantile", q=0.95)
    assert_allclose(found.se**2, np.diag(gradient @ joint @ gradient.T), rtol=5e-3)


def test_a_new_group_has_the_error_of_the_variance_and_not_the_variance_itself():
    res, new = gammareg("y ~ x + (1 | g)", panel(30)).fit(), pd.DataFrame({"x": [0.5], "g": -1})
    mean = res.get_prediction(new, random_effects="new")
    for average in (False, True):
        with pytest.warns(ValueWarning, match="new levels"):
            whole = res.get_prediction(new, "payment", average=average)
        assert_allclose([whole.predicted, whole.se], [mean.predicted, mean.se], rtol=1e-4)
    found = res.get_prediction(new, "quantile", q=0.95, random_effects="new")
    assert_allclose(found.predicted, res.get_distribution(new, random_effects="new").ppf(0.95))
    assert found.se / found.predicted > 1.2 * mean.se / mean.predicted


def test_the_posterior_of_a_quantile_and_of_a_payment():
    post = gammareg("y ~ x", DATA).fit_bayes(500, rng=0)
    draws = post.draws.reshape(-1, 3)
    mean, a = np.exp(draws[:, [0]] + draws[:, [1]] * NEW.x.to_numpy()), np.exp(draws[:, [2]])
    for which, (options, value) in QUANTITIES.items():
        values, found = (
            value(stats.gamma(a, scale=mean / a)),
            post.get_prediction(NEW, which, **options),
        )
        assert_allclose(found.predicted, values.mean(axis=0))
        assert_allclose(found.conf_int(0.1).T, np.quantile(values, [0.05, 0.95], axis=0))


def test_the_mean_remaining_life_of_an_exponential_is_its_mean():
    res = gammareg("y ~ x", DATA, shape_formula="~ 0").fit()
    ages = [0.0, 3.0, 900.0]
    assert_allclose(res.expected_payment(NEW, ages, given_above=ages), res.predict(NEW))
    assert_allclose(res.expected_payment(NEW, 1, 2, given_above=3), 1.0)
    with pytest.warns(DomainWarning, match="In 3 rows the probability of exceeding given_above"):
        assert res.expected_payment(NEW, given_above=1e6).isna().all()


def test_a_quantile_near_the_probability_of_a_zero():
    res = gammareg("y0 ~ x", DATA, zero_formula="~ 1").fit()
    low, high = res.get_prediction(NEW, "prob-zero").conf_int()[0]
    limits = [
        res.get_prediction(NEW, "quantile", q=q).conf_int()
        for q in (low - 0.01, low + 0.01, high + 0.01)
    ]
    assert [(own[0] > 0).tolist() for own in limits] == [
        [False, False],
        [False, True],
        [True, True],
    ]


@pytest.mark.slow
@pytest.mark.parametrize("average", [False, True])
def test_the_standard_errors_after_recalibration_are_the_spread_between_samples(average):
    found, new = [], pd.DataFrame({"x": [0.0, 0.5]})
    for seed in range(400):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=1000)
        y = np.exp(0.4 * x) * rng.lognormal(0, 0.8, 1000) * (rng.random(1000) < 0.8)
        better = quasi("y ~ x", pd.DataFrame({"x": x, "y": y})).fit().recalibrate()
        requests = [("quantile", {"q": q}) for q in (0.5, 0.98)]
        requests += [("payment", {"limit": 5, name: 2}) for name in ("deductible", "given_above")]
        own = (better.get_prediction(new, which, average=average, **o) for which, o in requests)
        found.append([(prediction.predicted[0], prediction.se[0]) for prediction in own])
    values, errors = np.transpose(found)
    assert_allclose(errors.mean(axis=1), values.std(axis=1), rtol=0.17)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"which": "quantile"}, "needs q, one probability"),
        ({"which": "quantile", "q": 99}, "between 0 and 1"),
        ({"which": "quantile", "q": [0.05, 0.5, 0.95]}, "For several quantiles"),
        ({"q": 0.5}, "q is an argument of which='quantile'"),
        ({"which": "payment", "deductible": 5, "limit": 4}, "deductible <= limit"),
        ({"which": "payment", "given_above": -1}, "given_above is the amount"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gammareg("y ~ x", DATA).fit().get_prediction(NEW, **options)
