"""Constraints, a fixed shape, and the elastic net."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from statsmodels_gammareg import GammaMeanShape, anova, gammareg, lr_test
from tests.data import repeated, simulated, tariff, with_zeros

DATA = simulated()


@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "HC1"}, {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}]
)
def test_constraints_are_an_offset_and_a_merged_level(options):
    model = gammareg("y ~ x + g", DATA, shape_formula="~ z", var_weights="w")
    res = model.fit_constrained("x = 0.25, g[T.b] = g[T.c], 2 * x = 0.5", **options)
    right = gammareg(
        "y ~ I(g != 'a') + offset(x / 4)", DATA, shape_formula="~ z", var_weights="w"
    ).fit(**options)
    free = [0, 1, 4, 5]
    assert_allclose(
        [res.params.iloc[free], res.bse.iloc[free]], [right.params, right.bse], rtol=1e-6
    )
    assert_allclose([res.llf, res.aic, res.df_resid], [right.llf, right.aic, right.df_resid])
    assert (res.params["x"], res.bse["x"]) == (0.25, 0)
    res.remove_data()
    res = pickle.loads(pickle.dumps(res))
    assert "2 linear constraints" in str(res.summary())
    assert_allclose(*(r.get_prediction(DATA).se for r in (res, right)), rtol=1e-6)


def test_a_constraint_across_predictors():
    model = gammareg("y ~ x", DATA, shape_formula="~ z")
    res = model.fit_constrained("x = 2 * shape_z")
    basis = np.array([[1, 0, 0], [0, 2, 0], [0, 0, 1], [0, 1, 0]])
    best = optimize.minimize(
        lambda v: -model.loglike(basis @ v), [1, 0.3, 2], method="Nelder-Mead", tol=1e-9
    )
    assert_allclose(res.params, basis @ best.x, rtol=1e-5)
    covariance = basis @ np.linalg.inv(basis.T @ model.information(res.params) @ basis) @ basis.T
    assert_allclose(res.cov_params(), covariance, atol=1e-10)
    test = lr_test(res, full := model.fit())
    assert (test.df, test.statistic) == (1, pytest.approx(2 * (full.llf - res.llf)))


@pytest.mark.parametrize("terms", ["", pytest.param(" + (1 | cluster)", marks=pytest.mark.slow)])
@pytest.mark.parametrize("imposed", ["0.3 * x + 0.7 * z = 0.1", "0.3 * x + 0.7 * shape_z = 0.1"])
def test_what_a_constraint_imposes_is_not_tested_on_its_rounding(imposed, terms):
    res = gammareg("y ~ x + z + g" + terms, DATA, shape_formula="~ z").fit_constrained(imposed)
    assert (res.t_test(imposed).sd, res.t_test(imposed).pvalue) == (0, 1)
    with pytest.warns(UserWarning, match="2 constraints has rank 1"):
        both = res.wald_test(imposed + ", g[T.b] = 0")
    assert_allclose(both.pvalue, res.pvalues["g[T.b]"])


@pytest.mark.parametrize("terms", ["", pytest.param(" + (1 | cluster)", marks=pytest.mark.slow)])
@pytest.mark.parametrize("other", ["shape_z = 0.02", "0.9 * x + 0.2 * shape_z = 0.05"])
def test_coefficients_that_constraints_fix_together_have_no_error(other, terms):
    model = gammareg("y ~ x + g" + terms, DATA, shape_formula="~ z")
    res = model.fit_constrained(f"0.3 * x = 0.7 * shape_z, {other}")
    assert list(res.bse.index[res.bse == 0]) == ["x", "shape_z"]


def test_a_tie_in_very_different_units_fixes_nothing():
    model = gammareg("y ~ x", DATA.assign(x=1e9 * DATA.x), shape_formula="~ z")
    res = model.fit_constrained("x = 0.000000001 * shape_z")
    right = gammareg("y ~ x", DATA, shape_formula="~ z").fit_constrained("x = shape_z")
    assert_allclose(res.bse * [1, 1e9, 1, 1], right.bse, rtol=1e-5)


def test_constraints_on_codes():
    data = tariff(6000, [5, 80])
    res = gammareg("y ~ x0 + f0 + f1", data).fit_constrained("f1[T.3] = f1[T.4], f1[T.5] = 0")
    merged = data.assign(f1=data.f1.astype(int).replace({4: 3, 5: 0}))
    assert_allclose(
        res.fittedvalues, gammareg("y ~ x0 + f0 + C(f1)", merged).fit().fittedvalues, rtol=1e-5
    )


def test_refusals():
    model = gammareg("y ~ x + z", DATA)
    with pytest.raises(ValueError, match="contradict"):
        model.fit_constrained("x = 1, x = 2")
    with pytest.raises(ValueError, match="smooth or random"):
        gammareg("y ~ s(x)", DATA).fit_regularized(alpha=1)
    with pytest.raises(ValueError, match="after fit_constrained"):
        anova(model.fit_constrained("z = 0"))
    with pytest.raises(ValueError, match="standard errors"):
        model.fit_regularized(alpha=0.1).get_prediction()
    with pytest.raises(ValueError, match="penalised"):
        lr_test(model.fit_regularized(alpha=0.1), model.fit())
    with pytest.raises(ValueError, match="L1_wt"):
        model.fit_regularized(alpha=0.1, L1_wt=2)


def test_a_fixed_shape_is_a_glm_with_a_known_scale():
    res = gammareg("y ~ x + g", DATA, shape_formula="~ 0", offset_shape=np.log(6)).fit()
    glm = smf.glm("y ~ x + g", DATA, family=sm.families.Gamma(sm.families.links.Log())).fit(
        scale=1 / 6, tol=1e-12
    )
    assert_allclose([res.params, res.bse], [glm.params, glm.bse], rtol=1e-6)
    assert_allclose([res.llf, res.aic, res.llnull], [glm.llf, glm.aic, glm.llnull])
    limits = res.get_prediction(DATA[:2], offset_shape=np.log(6)).conf_int(obs=True)
    assert_allclose(limits.T, stats.gamma(6, scale=res.mu[:2] / 6).interval(0.95), rtol=0.03)
    assert "fixed" in str(res.summary())
    assert lr_test(res, gammareg("y ~ x + g", DATA).fit()).df == 1
    assert list(anova(res).df) == [2, 1]


def assert_optimal(model, params, weights, share):
    pull = model.score(params) / model.wnobs - weights * (1 - share) * params
    slack = np.where(
        params == 0,
        np.maximum(np.abs(pull) - weights * share, 0),
        pull - weights * share * np.sign(params),
    )
    assert np.abs(slack).max() < 1e-6


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.floats(-4, 1),
    st.sampled_from([0, 0.3, 1]),
    st.sampled_from(["log", "identity", "inverse"]),
    st.booleans(),
)
def test_the_conditions_of_the_elastic_net(log_alpha, share, link, zeros):
    model = gammareg(
        "y ~ x * g + z + t",
        with_zeros(DATA) if zeros else DATA,
        shape_formula="~ z + g",
        zero_formula="~ z + x" if zeros else None,
        link=link,
        var_weights="w",
        freq_weights="f",
    )
    params = model.fit_regularized(alpha=10**log_alpha, L1_wt=share).params
    assert_optimal(
        model, params.to_numpy(), 10**log_alpha * ~params.index.str.endswith("Intercept"), share
    )


def test_the_elastic_net_on_codes_and_with_a_weight_for_each():
    model = gammareg("y ~ x0 + f0 + f1", tariff(6000, [5, 80]), shape_formula="~ x1 + f0")
    weights = np.random.default_rng(0).uniform(0, 0.004, model.nparams)
    params = model.fit_regularized(alpha=weights, L1_wt=0.8).params.to_numpy()
    assert 10 < (params == 0).sum() < 85
    assert_optimal(model, params, weights, 0.8)


def test_more_columns_than_rows():
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=(40, 60)))
    model = GammaMeanShape(rng.gamma(2, np.exp(x[:, 1])), x, collinear="keep")
    assert_optimal(model, model.fit_regularized(alpha=0.6).params, np.r_[0, [0.6] * 60, 0], 1)
    with pytest.raises(ValueError, match="fit_regularized"):
        model.fit()


def test_frequencies_refits_and_saving():
    res = gammareg("y ~ x + z + t", DATA, freq_weights="f").fit_regularized(alpha=0.3)
    assert_allclose(
        res.params,
        gammareg("y ~ x + z + t", repeated(DATA)).fit_regularized(alpha=0.3).params,
        atol=1e-7,
    )
    refit = res.model.fit_regularized(alpha=0.3, refit=True)
    assert_allclose(refit.llf, gammareg("y ~ x", DATA, freq_weights="f").fit().llf)
    fitted = res.fittedvalues
    res.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(DATA), fitted)
    assert "3 of 5" in str(res.summary())
