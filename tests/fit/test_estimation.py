"""Estimates against R, against a general optimiser, and against each other."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_gammareg import GammaMeanShape, gammareg

from ..data import REFERENCE, air, chicks, designs, from_r, repeated, simulated
from ..marks import misfit


@pytest.mark.parametrize(
    ("name", "data", "formula", "shape", "options"),
    [
        ("tmb_air", air, "Ozone ~ Temp + Wind", "~ Temp", {}),
        ("tmb_offset", air, "Ozone ~ Wind", "~ Wind", {"exposure": "Temp"}),
        ("tmb_frequency", air, "Ozone ~ Temp", "~ Wind", {"freq_weights": "Month"}),
        ("tmb_chicks", chicks, "weight ~ Diet * Time", "~ Diet + Time", {}),
    ],
)
@misfit
def test_against_glmmtmb(name, data, formula, shape, options):
    want = REFERENCE[name]
    res = gammareg(formula, data(), shape_formula=shape, **options).fit(information="observed")
    assert_allclose((res.params - want["params"]) / res.bse, 0, atol=1e-3)
    assert_allclose(res.bse, want["bse"], rtol=1e-2)  # glmmTMB differences its gradient.
    assert_allclose(res.llf, want["llf"], rtol=1e-9)


def test_constant_shape_against_r_glm():
    trees, want = from_r("trees"), REFERENCE["glm_weighted"]
    weights = trees.Height / 70
    res = gammareg("Volume ~ Girth + Height", trees, link="identity", var_weights=weights).fit()
    assert_allclose(res.params, [*want["params"], np.log(want["shape"])], rtol=1e-6)


@pytest.mark.parametrize("link", ["log", "identity", "inverse"])
@pytest.mark.parametrize(
    "method", ["newton", "bfgs", "lbfgs", "cg", "ncg", "nm", "powell", "minimize"]
)
def test_optimisers_agree(method, link):
    model = gammareg("Ozone ~ Temp", air(), shape_formula="~ Wind", link=link)
    res = model.fit(method=method)
    assert res.converged
    assert_allclose(res.params, model.fit().params, rtol=1e-7)


@pytest.mark.parametrize("method", ["irls", "bfgs", "nm"])
def test_running_out_of_iterations_is_reported(method):
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        res = gammareg("y ~ x", simulated(), shape_formula="~ z").fit(method=method, maxiter=1)
    assert not res.converged
    assert "did not converge" in str(res.summary())


@pytest.mark.parametrize("link", ["log", "identity", "inverse"])
@pytest.mark.parametrize("link_shape", ["log", "identity"])
@pytest.mark.slow
def test_reml_maximises_the_cox_reid_likelihood(link, link_shape):
    data = simulated(60)
    y, x, z = designs(data)
    model = GammaMeanShape(y, x, z, link=link, link_shape=link_shape, var_weights=data.w)

    def minus_restricted(gamma):
        weights = data.w * model.link_shape.inverse(z @ gamma)
        if (weights <= 0).any():
            return np.inf
        beta = GammaMeanShape(y, x, link=link, var_weights=weights).fit().params[:2]
        params = np.r_[beta, gamma]
        return np.linalg.slogdet(model.information(params)[:2, :2])[1] / 2 - model.loglike(params)

    start, options = model.fit().params[2:], {"xatol": 1e-7, "fatol": 1e-12}
    want = optimize.minimize(minus_restricted, start, method="Nelder-Mead", options=options).x
    assert_allclose(model.fit(reml=True).params[2:], want, atol=2e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reml": True},
        {"information": "observed"},
        {"cov_type": "HC1"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}, "use_t": True},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
    ],
)
def test_frequency_weights_are_repeated_rows(options):
    data = simulated()
    got, want = (
        gammareg("y ~ x + g", rows, shape_formula="~ z", var_weights="w", freq_weights=f).fit(
            **options
        )
        for rows, f in ((data, "f"), (repeated(data), None))
    )
    for name in [
        "params",
        "bse",
        "pvalues",
        "llf",
        "llnull",
        "aic",
        "bic",
        "df_resid",
        "bsejac",
        "bsejhj",
        "prsquared",
    ]:
        assert_allclose(getattr(got, name), getattr(want, name), rtol=1e-6, err_msg=name)


def test_offsets_are_fixed_coefficients():
    data = simulated()
    free = gammareg("y ~ x + np.log(t)", data, shape_formula="~ z + x").fit()
    offsets = {
        "exposure": data.t ** free.params["np.log(t)"],
        "offset_shape": data.x * free.params["shape_x"],
    }
    fixed = gammareg("y ~ x", data, shape_formula="~ z", **offsets).fit()
    assert_allclose(fixed.params, free.params[fixed.params.index], rtol=1e-8)
    assert_allclose(fixed.llf, free.llf)


def test_variance_weights_are_a_shape_offset():
    data = simulated()
    weighted, offset = (
        gammareg("y ~ x", data, shape_formula="~ z", **options).fit()
        for options in ({"var_weights": "w"}, {"offset_shape": np.log(data.w)})
    )
    assert_allclose(weighted.params, offset.params, rtol=1e-8)


def test_a_saturated_model_does_not_depend_on_its_links():
    values = [
        gammareg("y ~ g", simulated(), shape_formula="~ g", link=a, link_shape=b).fit().llf
        for a, b in [("log", "log"), ("inverse", "identity"), (sm.families.links.Sqrt(), "inverse")]
    ]
    assert_allclose(values, values[0], rtol=1e-12)


@given(seed=st.integers(0, 10**6), n=st.integers(60, 300))
def test_row_order_does_not_matter(seed, n):
    data = simulated(n, seed)
    first, second = (
        gammareg("y ~ x", rows, shape_formula="~ z").fit()
        for rows in (data, data.sample(frac=1, random_state=seed))
    )
    assert_allclose(first.params, second.params, atol=1e-8)
    assert_allclose(first.model.score(first.params) * first.bse, 0, atol=1e-6)
