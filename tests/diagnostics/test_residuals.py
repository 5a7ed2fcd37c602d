"""Residuals and scoring rules."""

import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special

from statsmodels_gammareg import GammaQL, diagnostics, gammareg
from statsmodels_gammareg._families.gamma_distribution import RESIDUALS

from ..data import from_r, simulated

GAMMA = sm.families.Gamma(sm.families.links.Log())


def test_definitions_under_weights_and_dropped_rows():
    data = simulated().set_axis(np.arange(200)[::-1] * 2)
    data.loc[4, "z"] = np.nan
    res = gammareg("y ~ x", data, shape_formula="~ z", var_weights="w").fit()
    kept, distribution = data.drop(4), res.get_distribution()
    a = res.fitted_shape * kept.w
    assert res.resid_log.index.equals(kept.index)
    assert_allclose(res.resid_pearson, (kept.y - distribution.mean()) / distribution.std())
    assert_allclose(res.resid_quantile, special.ndtri(distribution.cdf(kept.y)))
    centre = special.digamma(a) + np.log(distribution.mean() / a)
    assert_allclose(res.resid_log, (np.log(kept.y) - centre) / np.sqrt(special.polygamma(1, a)))
    assert_allclose(res.resid_deviance, GAMMA.resid_dev(kept.y, res.fittedvalues, a))


@given(log_a=st.floats(-3, 8), log_ratio=st.floats(-30, 6))
def test_quantile_residuals_far_out_in_both_tails(log_a, log_ratio):
    a, ratio = np.exp(log_a), np.exp(log_ratio)
    (found,) = RESIDUALS["quantile"](np.array([ratio]), np.ones(1), np.array([a]))
    limits = (0, a * ratio) if found < 0 else (a * ratio, mpmath.inf)
    with mpmath.workdps(40):
        log_tail = float(mpmath.log(mpmath.gammainc(a, *limits, regularized=True)))
    assert_allclose(special.log_ndtr(-abs(found)), log_tail, rtol=1e-8)


def test_a_glm_is_the_model_with_a_constant_shape():
    data = simulated()
    data.loc[3, "x"] = np.nan
    options = {"var_weights": data.w, "freq_weights": data.f, "exposure": data.t}
    glm = smf.glm("y ~ np.sqrt(x) + g", data, family=GAMMA, **options).fit()
    res = gammareg("y ~ np.sqrt(x) + g", data, **options).fit()
    for kind in RESIDUALS:
        found = diagnostics.residuals(glm, kind)
        assert_allclose(found, getattr(res, f"resid_{kind}"), atol=1e-6)
        assert found.index.equals(data.index.drop(3))
    new = data[:6]
    assert_allclose(diagnostics.crps(glm, new, exposure=2), res.crps(new, exposure=2), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_a_glm_with_aliased_columns():
    data = simulated().assign(twice=lambda frame: 2 * frame.x)
    glm = smf.glm("y ~ x + twice + z", data, family=GAMMA)
    want = gammareg("y ~ x + z", data).fit().partial_residuals()
    assert_allclose(diagnostics.partial_residuals(glm.fit()), want, atol=1e-6)


def test_zeros_have_no_gamma_residuals():
    glm = smf.glm("count ~ spray", from_r("InsectSprays"), family=GammaQL()).fit()
    with pytest.raises(ValueError, match="resid_pearson"):
        diagnostics.residuals(glm)


def test_partial_residuals_regress_back_to_the_coefficients():
    data = simulated()
    res = gammareg("y ~ x + g", data, shape_formula="~ z", link="inverse").fit()
    partial, a = res.partial_residuals(), res.fitted_shape
    by_mean = np.polyfit(data.x, partial["x"], 1, w=np.sqrt(a) * res.fittedvalues)[0]
    curvature = a**2 * (special.polygamma(1, a) - 1 / a)
    by_shape = np.polyfit(data.z, partial["shape_z"], 1, w=np.sqrt(curvature))[0]
    assert_allclose([by_mean, by_shape], res.params[["x", "shape_z"]], rtol=1e-6)


def test_scores_against_scipy_and_quadrature():
    data = simulated()
    res = gammareg("y ~ x", data[:150], shape_formula="~ z", var_weights="w").fit()
    new = data[150:154]
    assert_allclose(res.log_score(new), -res.get_distribution(new).logpdf(new.y))
    new = new.assign(y=[0.0, 1.0, 30.0, np.nan])
    found = res.crps(new)
    for row in range(3):
        distribution, y = res.get_distribution(new[row : row + 1]), new.y.iloc[row]
        below = integrate.quad(
            lambda t, distribution=distribution: distribution.cdf(t)[0] ** 2, 0, y
        )[0]
        above = integrate.quad(
            lambda t, distribution=distribution: distribution.sf(t)[0] ** 2, y, np.inf
        )[0]
        assert_allclose(found.iloc[row], below + above, rtol=1e-7)
    assert np.isnan(found.iloc[3])
    with pytest.raises(ValueError, match="zero"):
        res.log_score(new)
