"""Prediction from new rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import DomainWarning, ValueWarning

from statsmodels_gammareg import GammaMeanShape, gammareg
from statsmodels_gammareg._numerics.quadrature.mixture_quantiles import predictive_quantile

from ..data import designs, simulated


@pytest.fixture(scope="module")
def res():
    options = {"shape_formula": "~ z", "exposure": "t", "var_weights": "w"}
    return gammareg("y ~ x + g", simulated(), **options).fit()


def test_each_quantity(res):
    new, p = simulated(9, seed=1).assign(g="c"), res.params
    mean = new.t * np.exp(p["Intercept"] + p["g[T.c]"] + p["x"] * new.x)
    shape = np.exp(p["shape_Intercept"] + p["shape_z"] * new.z)
    want = {"mean": mean, "linear": np.log(mean), "shape": shape, "linear-shape": np.log(shape)}
    want |= {"dispersion": 1 / shape, "var": mean**2 / shape / new.w}
    for which, values in want.items():
        assert_allclose(res.predict(new, which=which), values)
    assert_allclose(res.get_distribution(new).stats("mv"), [mean, want["var"]])
    draws = res.simulate(new, 20_000, rng=0)
    assert_allclose([draws.mean(axis=1), draws.var(axis=1)], [mean, want["var"]], rtol=0.06)


@pytest.mark.parametrize("link", ["log", "identity", "inverse"])
@pytest.mark.parametrize("which", ["mean", "shape", "dispersion", "var", "linear"])
def test_standard_errors_are_the_delta_method(link, which):
    y, x, z = designs(simulated())
    res = GammaMeanShape(y, x, z, link=link).fit(information="observed")
    at = [res.model.predict(res.params + step, which=which) for step in 1e-7 * np.eye(4)]
    gradient = (at - res.predict(which=which)).T / 1e-7
    want = np.sqrt(np.einsum("ij,jk,ik->i", gradient, res.cov_params(), gradient))
    prediction = res.get_prediction(x, which=which, exog_shape=z)
    assert_allclose(prediction.se, want, rtol=1e-4)
    lower, upper = prediction.conf_int().T
    assert ((lower < prediction.predicted) & (prediction.predicted < upper)).all()


def test_intervals_are_built_on_the_link_scale(res):
    new = simulated(5, seed=1)
    linear = res.get_prediction(new, which="linear").conf_int(0.1)
    assert_allclose(res.get_prediction(new).conf_int(0.1), np.exp(linear))


@pytest.mark.parametrize(
    ("shape", "sd_mean", "sd_shape"),
    [(0.05, 0.5, 0.3), (4, 0.1, 0.3), (4, 2.0, 0.6), (1e8, 2e-4, 0.1)],
)
def test_predictive_quantiles_against_simulation(shape, sd_mean, sd_shape):
    rng = np.random.default_rng(0)
    a = shape * rng.lognormal(0, sd_shape, 400_000)
    distribution = stats.gamma(a, scale=3 * rng.lognormal(0, sd_mean, len(a)) / a)
    for p in (0.025, 0.975):
        quantile = predictive_quantile(p, *np.array([[3.0], [shape], [sd_mean], [sd_shape]]))
        assert_allclose(distribution.cdf(quantile).mean(), p, atol=7e-4)


def test_the_observation_interval_is_wider_than_the_plug_in_one_and_near_the_reml_one():
    model = gammareg("y ~ x + g", simulated(50), shape_formula="~ z")
    limits = model.fit().get_prediction().conf_int(obs=True)
    lower, upper = model.fit().get_distribution().interval(0.95)
    assert ((limits[:, 0] < lower) & (upper < limits[:, 1])).all()
    assert_allclose(limits, model.fit(reml=True).get_prediction().conf_int(obs=True), rtol=0.08)


def test_rows_keep_their_place(res):
    new = simulated(6, seed=1).set_index(pd.Index(list("bbaacc")))
    want = res.get_prediction(new).summary_frame()
    new.iloc[1, new.columns.get_loc("x")] = np.nan
    new.iloc[4, new.columns.get_loc("g")] = None
    want.iloc[[1, 4]] = np.nan
    pd.testing.assert_frame_equal(res.get_prediction(new).summary_frame(), want)
    assert_allclose(res.predict(new), want["mean"])
    assert_allclose(res.predict(new.iloc[0]), want["mean"].iloc[0])
    assert res.predict(new.iloc[[1]]).isna().all()
    assert res.get_prediction(new.iloc[:0]).summary_frame().shape == (0, 6)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda d: d.assign(g="new"), {}, "'g' has the level 'new'"),
        (lambda d: d.drop(columns="z"), {"which": "shape"}, "'z'"),
        (lambda d: d.drop(columns="t"), {}, "exposure from the column 't'"),
        (lambda d: d.assign(x="1,5"), {}, "'x' must be numeric"),
        (lambda d: d.assign(t=-1), {}, "exposure must be positive"),
        (dict, {"which": "variance"}, "not known"),
        (dict, {"exposures": 1}, "Did you mean 'exposure'"),
    ],
)
def test_bad_new_rows(res, change, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        res.predict(change(simulated(5)), **options)


def test_the_training_shape_design_is_never_reused():
    y, x, z = designs(simulated())
    with pytest.raises(ValueError, match="needs exog_shape"):
        GammaMeanShape(y, x, z).fit().predict(x, which="var")


def test_an_unnamed_offset_is_not_dropped_silently():
    data = simulated()
    res = gammareg("y ~ x", data, exposure=data.t).fit()
    with pytest.warns(ValueWarning, match="exposure=1 is used"):
        rate = res.predict(data)
    assert_allclose(res.predict(data, exposure=data.t), rate * data.t)


def test_a_negative_mean_is_not_returned():
    res = gammareg("y ~ x", simulated(), link="identity").fit()
    with pytest.warns(DomainWarning, match="1 rows"):
        assert res.predict({"x": [1, -50]}).isna().tolist() == [False, True]
