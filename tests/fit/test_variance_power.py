"""GammaQL with a variance power other than 2, against statsmodels' Tweedie family and by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning, ValueWarning

from statsmodels_gammareg import (
    GammaGLM,
    GammaQL,
    Tweedie,
    diagnostics,
    estimate_dispersion,
    f_test,
    gammareg,
)

from ..data import reference

DATA = pd.DataFrame(reference("tweedie")["data"])
POSITIVE = DATA.query("y > 0")


def peer(formula, data, power):
    family = sm.families.Tweedie(sm.families.links.Log(), var_power=power)
    with np.errstate(all="ignore"):
        res = smf.glm(formula, data, family=family, var_weights=data.w).fit(tol=1e-13, maxiter=500)
        return res, res.deviance


@pytest.mark.parametrize("power", [1, 1.3, 1.8, 2.4, 3])
def test_every_way_to_fit_is_statsmodels_tweedie_glm(power):
    data, family = DATA if power < 2 else POSITIVE, GammaQL(var_power=power)
    want, deviance = peer("y ~ x + z", data, power)
    builders = gammareg, GammaGLM.from_formula, smf.glm
    for build, steering in zip(builders, ({}, {}, {"tol": 1e-10}), strict=True):
        full, reduced = (
            build(formula, data, family=family, var_weights=data.w).fit(**steering)
            for formula in ("y ~ x + z", "y ~ z")
        )
        assert_allclose([full.params[:3], full.bse[:3]], [want.params, want.bse], rtol=1e-5)
        assert_allclose(
            [full.deviance, full.pearson_chi2], [deviance, want.pearson_chi2], rtol=1e-6
        )
        drop = peer("y ~ z", data, power)[1] - deviance
        assert_allclose(f_test(reduced, full).statistic, drop / want.scale, rtol=1e-5)
        residuals = diagnostics.residuals(full, "pearson")
        assert_allclose(residuals, want.resid_pearson / np.sqrt(want.scale), atol=1e-5)
    if power != 3:  # There, statsmodels' formula is another.
        assert_allclose(full.resid_anscombe_scaled, want.resid_anscombe_scaled, atol=1e-5)


def test_the_shape_solves_the_pearson_equation_and_has_its_sandwich():
    res = gammareg("y ~ x", DATA, shape_formula="~ z", family=GammaQL(var_power=1.3)).fit(
        cov_type="HC0"
    )
    x, z, y = res.model.exog, res.model.exog_shape, DATA.y.to_numpy()

    def equations(params):
        mean, shape = np.exp(x @ params[:2]), np.exp(z @ params[2:])
        of_mean, of_shape = shape * (y - mean) * mean**-0.3, 1 - shape * (y - mean) ** 2 / mean**1.3
        return np.c_[x * of_mean[:, None], z * of_shape[:, None]]

    params, leverages = res.params.to_numpy(), res.get_influence().hat_matrix_diag
    assert_allclose(equations(params).sum(axis=0), np.r_[0, 0, leverages @ z], atol=1e-5)
    slopes = sm.tools.numdiff.approx_fprime(
        params, lambda v: equations(v).sum(axis=0), centered=True
    )
    slopes[:2, 2:] = 0  # These have the mean zero.
    want = np.linalg.norm(np.linalg.solve(slopes, equations(params).T), axis=1)
    assert_allclose(res.bse, want, rtol=1e-5)


def test_the_elastic_net_has_the_objective_of_a_glm():
    family, alpha = GammaQL(var_power=1.5), np.array([0, 0.3, 0.3])
    glm = GammaGLM.from_formula("y ~ x + z", DATA, family=family).fit_regularized(
        alpha=alpha, L1_wt=0
    )
    ours = gammareg("y ~ x + z", DATA, family=family).fit_regularized(alpha=0.3, L1_wt=0)
    mean = ours.fittedvalues
    gradient = ((DATA.y - mean) / np.sqrt(mean)) @ ours.model.exog / len(DATA)
    assert_allclose(gradient, alpha * glm.params, atol=1e-6)
    assert_allclose(ours.params[:3], glm.params, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
@pytest.mark.parametrize("power", [1, 3])
def test_the_units_do_not_matter(unit, power):
    first, second = (
        gammareg(
            "y ~ x + (1 | g)", POSITIVE.assign(y=POSITIVE.y * c), family=GammaQL(var_power=power)
        ).fit()
        for c in (1, unit)
    )
    assert_allclose(second.fittedvalues, unit * first.fittedvalues, rtol=1e-4)
    assert_allclose(second.bse, first.bse, rtol=1e-3)


@pytest.mark.parametrize("power", [1, 1.5, 1.9])
def test_a_group_of_zeros_does_not_pass_for_converged(power):
    data = DATA.assign(y=DATA.y.mask(DATA.g == 3, 0.0), third=DATA.g == 3)
    with pytest.warns(ConvergenceWarning, match="20 rows falls to zero through 'third"):
        assert (
            not GammaGLM.from_formula("y ~ third", data, family=GammaQL(var_power=power))
            .fit()
            .converged
        )


def test_random_levels_of_zeros_change_smoothly_with_the_power_and_the_advice_works():
    rng, groups = np.random.default_rng(3), np.repeat(np.arange(150), 5)
    y = rng.lognormal(0, 0.3, 150)[groups] * rng.gamma(1.5, 1, 750) * (rng.random(750) < 0.2)

    def sd(family):
        res = gammareg("y ~ (1 | g)", {"y": y, "g": groups}, family=family).fit()
        return res.variance_components().estimate.item()

    with pytest.warns(ValueWarning, match=r"overestimated. Use family=Tweedie\(\)"):
        low, near, two = (sd(GammaQL(var_power=power)) for power in (1.5, 1.99, 2))
    assert_allclose([near, low], two, rtol=0.3)
    assert_allclose(near, two, rtol=0.02)
    assert sd(Tweedie()) < 0.4 < 0.7 < two  # The true value is 0.3.


def test_the_power_one_mends_a_total_that_is_off():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 4, 3000)})
    data["y"] = rng.gamma(3, np.exp(0.4 * data.x**2))
    with pytest.warns(SpecificationWarning, match=r"observed total.*GammaQL\(var_power=1\)"):
        gammareg("y ~ x", data, family=GammaQL()).fit()
    res = gammareg("y ~ x", data, family=GammaQL(var_power=1)).fit()
    assert_allclose(res.fittedvalues.sum(), data.y.sum())


def test_the_park_interval_ends_where_the_test_starts_to_reject():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"f": np.resize(list("abcdef"), 3000)})
    mean = np.resize(np.geomspace(1, 200, 6), 3000)
    data["y"] = rng.gamma(rng.poisson(np.sqrt(mean)), np.sqrt(mean))  # The power is 1.5.

    def park(power):
        return gammareg("y ~ f", data, family=GammaQL(var_power=power)).fit().specification_tests()

    with pytest.warns(ValueWarning, match="no test for"):
        table = park(2)
    assert table.lower["park"] < 1.5 < table.upper["park"] < 1.6
    assert "GammaQL(var_power=1.5), or estimate it with family=Tweedie()" in " ".join(
        str(table).split()
    )
    # Each level has its own mean, so the means are the same at every power.
    with pytest.warns(ValueWarning, match="no test for"):
        pvalues = [park(table[end]["park"]).pvalue["park"] for end in ("lower", "upper")]
    assert_allclose(pvalues, 0.05, rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GammaQL(var_power=0.5), "from 1 to 3"),
        (lambda: GammaQL(var_power=np.nan), "from 1 to 3"),
        (lambda: GammaQL(1.5), r"Write GammaQL\(var_power=1.5\)"),
        (lambda: gammareg("y ~ x", DATA, family=GammaQL(var_power=2.5)), "has zeros.*at most 2"),
        (lambda: GammaGLM(DATA.y, DATA.x, GammaQL(var_power=3)).fit(), "has zeros.*at most 2"),
        (lambda: sm.GLM(DATA.y, DATA.x, GammaQL(var_power=3)).fit(), "has zeros.*at most 2"),
        (lambda: positive(1.5).get_distribution(), "no distribution"),
        (lambda: diagnostics.residuals(positive(1.5)), "no distribution"),
        (lambda: estimate_dispersion(positive(1.5), "mle"), "needs the gamma likelihood"),
        (lambda: f_test(positive(1.5, "1"), positive(2)), "different variance powers"),
    ],
)
def test_refusals_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def positive(power, terms="x"):
    return GammaGLM.from_formula(f"y ~ {terms}", POSITIVE, family=GammaQL(var_power=power)).fit()
