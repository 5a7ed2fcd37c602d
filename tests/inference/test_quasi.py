"""family=GammaQL(): tests, intervals, diagnostics and what the summary says."""

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_gammareg import (
    GammaGLM,
    anova,
    estimate_dispersion,
    f_test,
    gammareg,
    lr_test,
    scaled_deviance_test,
)
from statsmodels_gammareg._design.partitioned import pilot

from ..data import chicks, costs, quasi, simulated

DATA, FORMULAS = costs(), ("y ~ x", "y ~ x + g")
WEIGHTS = {"var_weights": "w", "freq_weights": "f"}


def both(data=DATA, **options):
    ours = [quasi(formula, data, **options).fit() for formula in FORMULAS]
    return ours, [GammaGLM.from_formula(formula, data, **options).fit() for formula in FORMULAS]


@pytest.mark.parametrize("test", [f_test, lr_test, scaled_deviance_test])
def test_with_one_shape_tests_are_the_glms(test):
    ours, glms = both(**WEIGHTS)
    want = test(*glms)
    for pair in (ours, (ours[0], glms[1]), (glms[0], ours[1])):
        got = test(*pair)
        assert_allclose([got.statistic, got.pvalue], [want.statistic, want.pvalue], 1e-7)
        assert (got.terms, got.dispersion) == (want.terms, want.dispersion)


@pytest.mark.parametrize("how", [{}, {"typ": 1}, {"test": "lr"}, {"dispersion": "reml"}])
def test_with_one_shape_anova_is_the_glms(how):
    ours, glms = both(simulated(), **WEIGHTS)
    assert_allclose(anova(ours[1], **how), anova(glms[1], **how), 1e-6)
    assert_allclose(estimate_dispersion(ours[1]), estimate_dispersion(glms[1]))


def test_a_shape_formula_gives_both_fits_the_full_ones_weights():
    reduced, full = (quasi(formula, DATA, shape_formula="~ z").fit() for formula in FORMULAS)
    glms = [GammaGLM.from_formula(f, DATA, var_weights=full.fitted_shape).fit() for f in FORMULAS]
    drop = glms[0].deviance - glms[1].deviance
    assert_allclose(lr_test(reduced, full).statistic, drop)
    assert_allclose(f_test(reduced, full).pvalue, stats.f.sf(drop / 2, 2, len(DATA) - 4))
    table = anova(full)
    assert list(table.index) == ["g", "x"]
    assert_allclose(table.statistic["g"], drop / 2)
    with pytest.raises(ValueError, match="leave dispersion out"):
        f_test(reduced, full, dispersion="deviance")


def test_a_known_shape_is_a_known_scale():
    fits = [quasi(formula, DATA, shape_formula="~ 0").fit() for formula in FORMULAS]
    glms = [GammaGLM.from_formula(formula, DATA).fit(scale=1.0) for formula in FORMULAS]
    assert_allclose(fits[1].bse, glms[1].bse)
    assert_allclose(f_test(*fits).pvalue, f_test(*glms).pvalue)


def test_a_constrained_fit_is_the_reduced_one():
    model = quasi(FORMULAS[1], DATA, shape_formula="~ z")
    reduced, full = quasi(FORMULAS[0], DATA, shape_formula="~ z").fit(), model.fit()
    held = model.fit_constrained("g[T.b] = 0, g[T.c] = 0")
    assert_allclose(f_test(held, full).pvalue, f_test(reduced, full).pvalue)


@pytest.mark.slow
@pytest.mark.version_dependent
def test_on_dask(monkeypatch):
    monkeypatch.setattr(pilot, "RANDOM_ROWS", 60)
    found = []
    for data in (DATA, dd.from_pandas(DATA, 2)):
        fits = [quasi(formula, data, shape_formula="~ z").fit() for formula in FORMULAS]
        smooth = quasi("y ~ s(x, k=4, bs='cr', knots=[0, 0.7, 1.3, 2])", data).fit()
        found.append([f_test(*fits).pvalue, *smooth.predict(DATA[:2]), smooth.bse.iloc[-1]])
    assert_allclose(*found, 1e-4)


@pytest.mark.parametrize("reduced", ["Time + (1 | Chick)", "Time + Diet"])
@pytest.mark.slow
def test_mixed_fits_compare_by_laplaces_method_at_one_shape(reduced):
    data, formulas = chicks(), (f"weight ~ {reduced}", "weight ~ Time + Diet + (1 | Chick)")
    fits = [quasi(formula, data).fit() for formula in formulas]
    known = {"shape_formula": "~ 0", "offset_shape": np.log(fits[1].fitted_shape)}
    want = [gammareg(formula, data, **known).fit().llf for formula in formulas]
    assert_allclose((test := lr_test(*fits)).statistic, 2 * (want[1] - want[0]), 1e-5)
    if "|" not in reduced:
        assert test.mixture == (0.5, 0.5)
        with pytest.raises(ValueError, match="the random ones differ"):
            f_test(*fits)


@pytest.mark.slow
def test_levels_of_zeros_are_the_same_in_both_fits():
    data = chicks()
    data["weight"] = data.weight.mask(data.Chick == 3, 0.0)
    reduced, full = (quasi(f"weight ~ Time{t} + (1 | Chick)", data).fit() for t in ("", " + Diet"))
    statistic = lr_test(reduced, full).statistic
    assert_allclose(anova(full).statistic["Diet"], statistic, 1e-4)
    assert_allclose(full.wald_test_terms().table.statistic["Diet"], statistic, 0.15)


def test_shapes_are_not_compared():
    constant, varying = (quasi("y ~ x", DATA, shape_formula=s).fit() for s in ("~ 1", "~ z"))
    calls = (
        lambda: lr_test(constant, varying),
        lambda: anova(varying, joint=True),
        lambda: varying.conf_int(cols="shape_z", method="profile"),
        constant.score_test,
    )
    for call in calls:
        with pytest.raises(ValueError, match="compared at the same shape.*wald_test"):
            call()
    with pytest.raises(ValueError, match="different families"):
        lr_test(gammareg("y ~ 1", simulated()).fit(), quasi("y ~ x", simulated()).fit())


def test_a_profile_ends_at_the_critical_drop_in_deviance():
    res = quasi("y ~ x", DATA).fit()
    limits = res.conf_int(method="profile")
    assert list(limits.index) == ["Intercept", "x"]
    held = [res.model.fit_constrained(f"x = {end}").deviance for end in limits.loc["x"]]
    assert_allclose((np.array(held) - res.deviance) * res.fitted_shape[0], stats.chi2.isf(0.05, 1))


def test_the_score_test_is_the_glms():
    ours, glms = both()
    want = glms[0].score_test(DATA[["z"]].to_numpy(), observed=False)[0]
    assert_allclose(ours[0].score_test("~ z").statistic, want, 1e-6)


def test_influence_foresees_refits_in_both_predictors():
    ours, glms = both()
    influence = ours[1].get_influence()
    want = glms[1].get_influence(observed=False)
    assert_allclose(influence.hat_matrix_diag, want.hat_matrix_diag)
    assert_allclose(influence.resid_studentized, want.resid_studentized)
    rows = np.argsort(-influence.cooks_distance[0])[[0, 8]]
    assert list(np.isin(rows, influence.refitted)) == [True, False]
    for row, tolerance in zip(rows, (1e-6, 0.06), strict=True):
        change = ours[1].params - quasi(FORMULAS[1], DATA.drop(row)).fit().params
        assert_allclose(influence.d_params[row], change, tolerance, tolerance / 50)
        distance = change[:4] @ np.linalg.solve(glms[1].cov_params(), change[:4]) / 4
        assert_allclose(influence.cooks_distance[0][row], distance, tolerance)


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_sandwich():
    res = quasi("y ~ x", DATA).fit(cov_type="HC0")
    assert_allclose(res.bootstrap(200, rng=0)[1], res.bse, 0.15)


def test_no_number_invites_a_comparison():
    res = quasi("y ~ s(x, k=4) + (1 | cluster)", DATA).fit()
    for name in ("llf", "aic", "bic"):
        with pytest.warns(ValueWarning, match="Compare fits by f_test"):
            assert np.isnan(getattr(res, name))
    plain = quasi("y ~ x", DATA)
    for results in (res, plain.fit(), plain.fit_regularized(alpha=0.01)):
        assert not any(word in str(results.summary()) for word in ("AIC:", "Likelihood:"))
    for call in (lambda: plain.loglike([0, 0, 0]), plain.fit().pseudo_rsquared):
        with pytest.raises(ValueError, match="no distribution"):
            call()
    with pytest.raises(ValueError, match="not available with zeros"):
        _ = plain.fit().deviance_explained


def test_the_summary_gives_the_dispersion_and_says_if_one_row_makes_it():
    ours, glms = both()
    text = str(ours[0].summary())
    assert f"{glms[0].scale:.4f}" in text
    assert "One row" not in text
    res = quasi("y ~ 1", DATA.assign(y=DATA.y.mask(DATA.index == 5, 200.0))).fit()
    share = np.max(res.resid_pearson**2) / res.df_resid
    res.remove_data()
    assert f"One row makes up {share:.0%}" in str(res.summary())


def test_zeros_count_in_the_weights_of_a_tariff():
    table = quasi("y ~ g", DATA, var_weights="w").fit().relativities()
    assert_allclose(table.weight["g"], DATA.groupby("g").w.sum())


def test_plots_show_pearson_residuals_and_intervals_of_the_mean():
    res = quasi("y ~ x", DATA).fit()
    first, _, _, shares = res.plot_diagnostics().axes
    assert_allclose(first.collections[0].get_offsets()[:, 1], res.resid_pearson)
    assert_allclose(
        shares.lines[0].get_ydata()[0], 100 * np.max(res.resid_pearson**2) / res.df_resid
    )
    ax = res.plot_fit("x", levels=[0.9]).axes[0]
    grid, low = next(line for line in ax.lines if line.get_linewidth() == 0.6).get_data()
    assert_allclose(low, res.get_prediction({"x": grid}).conf_int(0.1)[:, 0])
    assert "90% interval of the mean" in ax.get_legend_handles_labels()[1]
    with pytest.raises(ValueError, match="Use resid_pearson"):
        res.plot_diagnostics("quantile")
