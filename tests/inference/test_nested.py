"""Tests between nested fits, anova and profile intervals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

import statsmodels_gammareg as gr

from ..data import REFERENCE, air, from_r, repeated, simulated, warpbreaks

LINKS = sm.families.links
# statsmodels warns of every link other than the log.
pytestmark = pytest.mark.filterwarnings("ignore:The .* link function does not respect")


def glm(formula, data, link=LINKS.Log, fit=None, **options):
    model = smf.glm(formula, data, family=sm.families.Gamma(link()), **options)
    return model.fit(**{"tol": 1e-12, **(fit or {})})


def r_case(name):
    if name == "glm_log":
        return [glm(f, air()) for f in ("Ozone ~ Temp", "Ozone ~ Temp * C(Month) + Wind")]
    if name == "glm_inverse":
        formulas = "breaks ~ wool", "breaks ~ wool * tension"
        return [glm(f, warpbreaks(), LINKS.InversePower) for f in formulas]
    trees = from_r("trees")
    formulas = "Volume ~ Girth", "Volume ~ Girth + Height"
    return [glm(f, trees, LINKS.Identity, var_weights=trees.Height / 70) for f in formulas]


@pytest.mark.parametrize("name", ["glm_log", "glm_inverse", "glm_weighted"])
@pytest.mark.filterwarnings("ignore:Beside the interaction")
def test_against_r(name):
    want, (reduced, full) = REFERENCE[name], r_case(name)
    assert_allclose(gr.estimate_dispersion(full), 1 / want["shape"], rtol=1e-7)
    assert_allclose(gr.estimate_dispersion(full, "pearson"), want["pearson"], rtol=1e-6)
    assert_allclose(gr.f_test(full, reduced).statistic, want["f"], rtol=1e-6)
    for typ in (1, 2, 3):
        table = gr.anova(full, typ).rename(index=lambda term: term.replace("C(", "factor("))
        expected = pd.Series(want[f"type{typ}"])
        assert_allclose(table.statistic[expected.index], expected, rtol=1e-5)


def test_a_constant_shape_has_the_f_tests_of_r():
    want, formulas = REFERENCE["glm_log"], ("Ozone ~ Temp", "Ozone ~ Temp * C(Month) + Wind")
    reduced, full = (gr.gammareg(formula, air()).fit() for formula in formulas)
    assert_allclose(gr.f_test(reduced, full).statistic, want["f"], rtol=1e-6)
    table = gr.anova(full, test="f").rename(index=lambda term: term.replace("C(", "factor("))
    expected = pd.Series(want["type2"])
    assert_allclose(table.statistic[expected.index], expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["pearson", "reml"])
@pytest.mark.parametrize("link_shape", ["log", "identity"])
def test_a_constant_shape_has_the_f_tests_of_its_glm(method, link_shape):
    data, formulas = simulated(), ("y ~ x", "y ~ x + z")
    rows = {"var_weights": data.w, "freq_weights": data.f, "offset": data.w / 10}
    models = [gr.gammareg(f, data, link_shape=link_shape, **rows) for f in formulas]
    glms, full = [glm(f, data, **rows) for f in formulas], models[1].fit()
    want = gr.f_test(*glms, dispersion=method)
    for reduced in (models[0].fit(), models[1].fit_constrained("z = 0")):
        found = gr.f_test(reduced, full, dispersion=method)
        assert_allclose([found.statistic, found.df_denom], [want.statistic, want.df_denom], 1e-6)
    tables = [gr.anova(res, test="f", dispersion=method) for res in (full, glms[1])]
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{"shape_formula": "~ z"}, {"shape_formula": "~ 0"}, {"right_censored": "capped"}],
    ids=str,
)
def test_the_f_test_is_refused_where_the_mean_is_no_glms(options):
    data = simulated().assign(capped=lambda d: d.index % 5 == 0)
    reduced, full = (gr.gammareg(f, data, **options).fit() for f in ("y ~ x", "y ~ x + z"))
    with pytest.raises(ValueError, match="with a constant shape.*Use lr_test"):
        gr.f_test(reduced, full)
    with pytest.raises(ValueError, match="needs a constant shape.*test='lr'"):
        gr.anova(full, test="f")


@pytest.mark.parametrize("method", ["mle", "reml"])
def test_dispersion_is_that_of_the_constant_shape_model(method):
    data = simulated()
    weights = {"var_weights": data.w, "freq_weights": data.f}
    res = gr.gammareg("y ~ x", data, **weights).fit(reml=method == "reml")
    found = gr.estimate_dispersion(glm("y ~ x", data, **weights), method)
    assert_allclose(found, 1 / res.fitted_shape.iloc[0], rtol=1e-7)


def test_likelihood_ratio_of_glms_is_that_of_scipy():
    data = simulated()

    def maximum(res):
        def loss(log_a):
            return -stats.gamma.logpdf(data.y, np.exp(log_a), scale=res.mu / np.exp(log_a)).sum()

        return -optimize.minimize_scalar(loss, (0, 3)).fun

    small, large = glm("y ~ x", data), glm("y ~ x + g", data)
    test = gr.lr_test(small, large)
    assert_allclose(test.statistic, 2 * (maximum(large) - maximum(small)), rtol=1e-8)
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic, 2))
    varying = gr.gammareg("y ~ x", data, shape_formula="~ z").fit()
    mixed = gr.lr_test(varying, small)
    assert_allclose(mixed.statistic, 2 * (varying.llf - maximum(small)), rtol=1e-8)
    assert mixed.terms == ("shape_z",)


@pytest.mark.parametrize("test", [gr.lr_test, gr.f_test, gr.scaled_deviance_test])
def test_frequency_weights_are_repeated_rows(test):
    data, formulas = simulated(), ("y ~ x", "y ~ x + g")
    weighted = test(*(glm(f, data, freq_weights=data.f) for f in formulas))
    plain = test(*(glm(f, repeated(data)) for f in formulas))
    assert_allclose(weighted.pvalue, plain.pvalue, rtol=1e-6)


def test_quasi_likelihood_ratio_with_zeros():
    data = from_r("InsectSprays")
    small, large = (
        smf.glm(f, data, family=gr.GammaQL()).fit() for f in ("count ~ 1", "count ~ spray")
    )
    quasi = [-(np.log(r.mu) + data["count"] / r.mu).sum() / large.scale for r in (small, large)]
    assert_allclose(gr.lr_test(small, large).statistic, 2 * (quasi[1] - quasi[0]), rtol=1e-6)
    with pytest.raises(ValueError, match="zeros"):
        gr.f_test(small, large, dispersion="reml")
    with pytest.raises(ValueError, match="Bartlett correction is not available"):
        gr.lr_test(small, large, correction="bartlett")


def test_nesting_is_judged_by_column_space():
    data = simulated()
    plain = gr.f_test(glm("y ~ x", data), glm("y ~ x + z", data))
    mixed = gr.f_test(glm("y ~ I(2 * x + 1)", data), glm("y ~ I(x + z) + I(x - z)", data))
    assert_allclose(mixed.statistic, plain.statistic)
    assert gr.lr_test(glm("y ~ 1", data, offset=data.x), glm("y ~ x", data)).df == 1


DATA = simulated()
REFUSED = {
    "not nested": lambda: glm("y ~ z", DATA),
    "different rows": lambda: glm("y ~ x", DATA[1:]),
    "different responses": lambda: glm("t ~ x", DATA),
    "var_weights": lambda: glm("y ~ x", DATA, var_weights=DATA.w),
    "different links": lambda: glm("y ~ x", DATA, LINKS.Identity),
    "offsets": lambda: glm("y ~ x", DATA, offset=DATA.t),
    "not converged": lambda: glm("y ~ x", DATA, fit={"maxiter": 1}),
    "penalised": lambda: glm("y ~ x", DATA).model.fit_regularized(alpha=10.0),
    "family": lambda: smf.glm("y ~ x", DATA).fit(),
    "same model": lambda: glm("y ~ g + x", DATA),
    "REML": lambda: gr.gammareg("y ~ x", DATA).fit(reml=True),
}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_their_cause(cause):
    with pytest.raises(ValueError, match=cause):
        gr.lr_test(REFUSED[cause](), glm("y ~ x + g", DATA))


def test_reml_fits_compare_in_the_shape_alone():
    fits = [
        gr.gammareg(mean, DATA, shape_formula=shape).fit(reml=True)
        for mean, shape in [("y ~ x", "~ 1"), ("y ~ x", "~ z"), ("y ~ x + g", "~ z")]
    ]
    ml = gr.lr_test(*(fit.model.fit() for fit in fits[:2]))
    assert_allclose(gr.lr_test(*fits[:2]).statistic, ml.statistic, rtol=0.05)
    with pytest.raises(ValueError, match="different mean"):
        gr.lr_test(*fits[1:])


def test_warnings_and_advice():
    small, large = glm("y ~ x", DATA[:20]), glm("y ~ x + g", DATA[:20])
    printed = " ".join(str(gr.lr_test(small, large)).split())
    assert all(text in printed for text in ("Terms tested: g", "Dispersion: ML", "Bartlett"))
    with pytest.warns(SpecificationWarning, match="almost no power"):
        gr.partial_deviance_test(small, large)
    with pytest.warns(SpecificationWarning, match="robust"):
        gr.f_test(small, large.model.fit(cov_type="HC0"))


@pytest.mark.parametrize("shape_formula", ["~ 1", "~ z"])
def test_bartlett_factor_is_the_mean_of_explicit_refits(shape_formula):
    data = simulated(30)

    def pair(frame):
        reduced = gr.gammareg("y ~ x", frame, var_weights="w").fit()
        full = gr.gammareg("y ~ x + g", frame, shape_formula=shape_formula, var_weights="w").fit()
        return reduced, full

    fits = pair(data)
    corrected = gr.lr_test(*fits, correction="bartlett", rng=5, nrep=40)
    ratios = [
        gr.lr_test(*pair(data.assign(y=y))) for _, y in fits[0].simulate(None, 40, rng=5).items()
    ]
    factor = np.mean([ratio.statistic for ratio in ratios]) / corrected.df
    assert_allclose(corrected.statistic * factor, gr.lr_test(*fits).statistic, rtol=1e-4)


def test_bartlett_is_the_same_for_glms():
    data, formulas = simulated(30), ("y ~ x", "y ~ x + g")
    of_glms = gr.lr_test(*(glm(f, data) for f in formulas), correction="bartlett")
    of_ours = gr.lr_test(*(gr.gammareg(f, data).fit() for f in formulas), correction="bartlett")
    assert_allclose(of_glms.statistic, of_ours.statistic, rtol=1e-5)


def test_anova_of_mean_and_shape_uses_the_rows_of_the_full_fit():
    data = DATA.assign(z=DATA.z.mask(DATA.index < 10))

    def llf(mean, shape):
        return gr.gammareg(mean, data[10:], shape_formula=shape).fit().llf

    res = gr.gammareg("y ~ x * g", data, shape_formula="~ z").fit()
    table = gr.anova(res)
    assert_allclose(table.statistic["shape_z"], 2 * (res.llf - llf("y ~ x * g", "~ 1")))
    assert_allclose(table.statistic["x"], 2 * (llf("y ~ x + g", "~ z") - llf("y ~ g", "~ z")))
    assert table.df.to_dict() == {"g": 2, "x": 1, "x:g": 2, "shape_z": 1}


def test_profile_limits_invert_the_likelihood_ratio():
    data = simulated(40)
    res = gr.gammareg("y ~ x", data, shape_formula="~ z").fit()
    limits = res.conf_int(0.1, method="profile")
    held = [
        gr.gammareg("y ~ 1", data, shape_formula="~ z", offset=b * data.x) for b in limits.loc["x"]
    ]
    held += [gr.gammareg("y ~ x", data, offset_shape=c * data.z) for c in limits.loc["shape_z"]]
    assert_allclose([2 * (res.llf - m.fit().llf) for m in held], stats.chi2.isf(0.1, 1), rtol=1e-6)


@pytest.mark.slow
def test_bartlett_under_a_constraint_across_predictors():
    """By hand: the mean ratio in samples from the constrained fit."""
    data = simulated(25)
    model = gr.gammareg("y ~ x", data, shape_formula="~ z")
    held, full = model.fit_constrained("x = shape_z"), model.fit()
    test = gr.lr_test(held, full, correction="bartlett", nrep=150, rng=3)
    a = held.fitted_shape.to_numpy()
    ratios = []
    for y in np.random.default_rng(3).standard_gamma(a, (150, 25)) * held.mu / a:
        again = gr.gammareg("y ~ x", data.assign(y=y), shape_formula="~ z")
        ratios.append(2 * (again.fit().llf - again.fit_constrained("x = shape_z").llf))
    assert_allclose(test.statistic, gr.lr_test(held, full).statistic / np.mean(ratios), rtol=2e-3)


def test_bartlett_with_a_constant_shape_under_another_link():
    data = simulated(40)
    full = gr.gammareg("y ~ x", data, shape_formula="~ z").fit()
    reduced = (gr.gammareg("y ~ x", data, link_shape=link).fit() for link in ("log", "identity"))
    found = [gr.lr_test(fit, full, correction="bartlett", nrep=30).statistic for fit in reduced]
    assert found[1] == pytest.approx(found[0], rel=1e-4)
