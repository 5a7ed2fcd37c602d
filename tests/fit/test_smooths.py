"""GammaGAM against mgcv, against unpenalised fits, and against itself."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from statsmodels_gammareg import GammaGAM, GammaMeanShape, anova, gammareg, links, lr_test
from statsmodels_gammareg._numerics import smooth_tests
from statsmodels_gammareg._numerics.smooth_tests import chi_square_sum_tail

from ..data import REFERENCE, air, chicks, grouped, repeated, simulated


def gam(formula, data, shape="~ 1", **options):
    return GammaGAM.from_formula(formula, data, shape_formula=shape, **options).fit()


def wavy(n=300, seed=0):
    data = simulated(n, seed)
    return data.assign(y=data.y * np.exp(0.4 * np.sin(4 * data.x)))


@pytest.mark.parametrize(
    ("name", "data", "formula", "shape"),
    [
        ("plain", air, "Ozone ~ s(Temp) + s(Wind, bs='cr')", "~ s(Temp, k=5)"),
        ("cyclic", air, "Ozone ~ s(Temp, bs='cc', k=6)", "~ s(Wind)"),
        ("surface", air, "Ozone ~ s(Temp, Wind)", "~ Temp"),
        ("by_number", air, "Ozone ~ s(Temp) + s(Temp, by=Wind, k=5)", "~ 1"),
        ("by_factor", chicks, "weight ~ Diet + s(Time, by=Diet, k=6)", "~ s(Time, k=6)"),
        ("random", chicks, "weight ~ s(Time, k=6) + s(Chick, bs='re')", "~ 1"),
        ("weak_random", air, "Ozone ~ Wind + s(Month, bs='re')", "~ s(Month, bs='re')"),
    ],
)
def test_against_mgcv(name, data, formula, shape):
    want, res = REFERENCE[f"smooth_{name}"], gam(formula, data(), shape)
    assert res.converged
    for which, key in (("linear", "log_mean"), ("linear-shape", "log_shape")):
        prediction = res.get_prediction(data().iloc[want["rows"]], which)
        assert_allclose((prediction.predicted - want[key]) / prediction.se, 0, atol=0.01)
        assert_allclose(prediction.se, want[f"se_{key}"], rtol=0.01)
    assert_allclose(res.smooth_table().edf, want["edf"], atol=0.02)
    assert_allclose(res.smooth_table().pvalue, want["pvalue"], rtol=0.1, atol=1e-3)


@pytest.mark.parametrize("link", ["log", "identity", "inverse"])
def test_an_infinite_penalty_leaves_a_line(link):
    data = simulated()
    model = GammaGAM.from_formula("y ~ g + s(x)", data, shape_formula="~ s(z)", link=link)
    smooth, line = model.fit(sp=1e14), gammareg("y ~ g + x", data, shape_formula="~ z", link=link)
    line = line.fit(information="observed")
    assert_allclose(smooth.fittedvalues, line.fittedvalues, rtol=1e-7)
    assert_allclose(smooth.aic, line.aic, rtol=1e-7)
    assert_allclose(smooth.get_prediction().se, line.get_prediction().se, rtol=1e-5)
    effects = [res.get_margeff(by="variable").margeff for res in (smooth, line)]
    assert_allclose(np.sort(effects[0]), np.sort(effects[1]), rtol=1e-5, atol=1e-8)


def test_no_penalty_leaves_patsys_regression_spline():
    data, knots = wavy(), [0, 0.5, 1, 1.5, 2]
    smooth = gam("y ~ s(x, bs='cr', knots=[0, 0.5, 1, 1.5, 2], sp=0)", data)
    plain = gammareg(f"y ~ 0 + cr(x, knots={knots[1:-1]}, lower_bound=0, upper_bound=2)", data)
    assert_allclose(smooth.fittedvalues, plain.fit().fittedvalues, rtol=1e-8)
    assert_allclose(smooth.smooth_table().edf, 4)


@pytest.mark.parametrize("seed", [2, 3, 7])
def test_steps_do_not_swing_about_a_flat_maximum(seed):
    res = gam("y ~ g + s(x) + s(cluster, bs='re')", simulated(seed=seed), "~ s(z)")
    assert res.mle_retvals["iterations"] < 16


def test_needless_terms_vanish_cleanly():
    data = simulated(seed=5)
    res = gam("y ~ g + s(x) + s(cluster, bs='re')", data, "~ s(z)")
    assert res.converged
    assert_allclose(res.smooth_table().edf, [1, 0, 1], atol=0.01)


def test_the_chosen_smoothness_can_be_given_back():
    res = gam("y ~ s(x)", wavy(), "~ s(z)")
    assert_allclose(res.model.fit(sp=res.sp).params, res.params, atol=1e-7)
    assert res.model.fit(sp={"s(x)": 0.5}).sp["s(x)"] == 0.5


def test_frequency_weights_are_repeated_rows():
    data = wavy()
    weighted = gam("y ~ s(x)", data, "~ s(z, bs='cr')", freq_weights="f")
    long = gam("y ~ s(x)", repeated(data), "~ s(z, bs='cr')")
    pd.testing.assert_frame_equal(weighted.smooth_table(), long.smooth_table(), rtol=1e-3)
    assert_allclose(weighted.predict(data), long.predict(data), rtol=1e-5)
    assert_allclose(
        [weighted.bic, weighted.deviance_explained], [long.bic, long.deviance_explained], rtol=1e-5
    )


def test_variance_weights_and_exposure_are_offsets():
    data = wavy()
    first = gam("y ~ s(x)", data, "~ s(z)", var_weights="w", exposure="t")
    second = gam("y ~ s(x)", data, "~ s(z)", offset_shape=np.log(data.w), offset=np.log(data.t))
    assert_allclose(first.resid_quantile, second.resid_quantile, atol=1e-5)


@pytest.mark.parametrize("link", ["log", "identity", "inverse"])
def test_units_do_not_matter(link):
    data = wavy()
    scaled = data.assign(y=data.y * 1e-20, x=1e9 + data.x * 1e6)
    fits = [gam("y ~ s(x)", frame, "~ s(z)", link=link) for frame in (data, scaled)]
    assert_allclose(fits[0].resid_quantile, fits[1].resid_quantile, atol=1e-4)


def test_smooths_are_centred():
    res = gam("y ~ s(x) + s(z, t)", wavy(), link_shape=links.BoundedLog(7))
    assert_allclose(res.predict(which="linear").mean(), res.params["Intercept"])


def test_beyond_the_data_a_spline_goes_straight_or_wraps_round():
    straight = gam("y ~ s(x)", wavy()).predict({"x": [3, 4, 5]}, which="linear")
    assert_allclose(np.diff(straight, 2), 0, atol=1e-9)
    cyclic = gam("y ~ s(x, bs='cc', knots=[0, 2])", wavy()).predict({"x": [0.3, 2.3, -1.7]})
    assert_allclose(cyclic, cyclic[0])


def test_a_new_level_has_no_effect():
    res = gam("weight ~ Time + s(Chick, bs='re')", chicks())
    with pytest.warns(ValueWarning, match="new levels: 999"):
        linear = res.predict({"Time": [0], "Chick": [999]}, which="linear")
    assert_allclose(linear, res.params["Intercept"])


def test_missing_rows():
    data = wavy()
    holed = data.assign(z=data.z.mask(data.index < 9))
    res = gam("y ~ s(x)", holed, "~ s(z)")
    assert_allclose(res.params, gam("y ~ s(x)", data[9:], "~ s(z)").params)
    assert res.predict(holed, which="shape").isna().sum() == 9


def test_basis_check_sees_a_basis_that_is_too_small():
    data = simulated(1000)
    data["y"] *= np.exp(np.sin(12 * data.x))
    small, large = (gam(f"y ~ g + s(x, k={k})", data).basis_check().iloc[0] for k in (4, 25))
    assert small.pvalue < 0.01 < large.pvalue


def test_saving_without_the_rows():
    sizes = []
    for n in (600, 3000):
        data = wavy(n)
        res = gam("y ~ s(x) + s(g, bs='re')", data, "~ s(z, bs='cr')")
        before = str(res.summary()), res.get_prediction(data[:4]).summary_frame()
        res.remove_data()
        loaded = pickle.loads(saved := pickle.dumps(res))
        assert str(loaded.summary()) == before[0]
        pd.testing.assert_frame_equal(loaded.get_prediction(data[:4]).summary_frame(), before[1])
        assert len(loaded.plot_smooths().axes) == 3
        sizes.append(len(saved))
    assert sizes[1] < 1.05 * sizes[0]


def test_diagnostics():
    data = wavy()
    res = gam("y ~ g + s(x)", data, "~ s(z)")
    assert list(res.partial_residuals()) == ["g", "s(x)", "shape_s(z)"]
    assert_allclose(res.log_score(data).sum(), -res.llf)
    assert_allclose(res.get_influence().hat_matrix_diag.sum(), res.edf[:12].sum(), rtol=0.03)
    for figure in (res.plot_diagnostics(), res.plot_fit("x"), res.plot_partial_residuals()):
        assert all(ax.has_data() for ax in figure.axes)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(f)", "k=10 distinct values, but the data has 4"),
        ("y ~ s(one)", "'one' is constant"),
        ("y ~ s(g)", "'g' is text"),
        ("y ~ s(x, bs='ps')", "'ps' is not known"),
        ("y ~ s(x) + s(x, k=5)", "duplicates"),
        ("y ~ s(x) + s(x)", "duplicates"),
        ("y ~ s(x, z, t)", "3 variables"),
        ("y ~ s(x, k=2.5)", "whole number"),
        ("y ~ s(x, sp=-1)", "zero or more"),
        ("y ~ s(x):g", "by="),
        ("y ~ te(x, z, k=[4])", "list of 2"),
    ],
)
def test_bad_terms_are_named(formula, message):
    with pytest.raises(ValueError, match=message):
        GammaGAM.from_formula(formula, simulated().assign(one=1.0))


def test_the_plain_model_points_here():
    with pytest.raises(ValueError, match="GammaGAM"):
        GammaMeanShape.from_formula("y ~ x", simulated(), shape_formula="~ s(z)")


def test_what_a_penalty_invalidates_is_refused():
    res = gam("y ~ s(x)", wavy())
    calls = (
        res.bootstrap,
        res.score_test,
        lambda: anova(res),
        lambda: lr_test(gammareg("y ~ x", wavy()).fit(), res),
        lambda: res.conf_int(method="profile"),
    )
    for call in calls:
        with pytest.raises(ValueError, match="penalised"):
            call()


def test_running_out_of_steps_is_reported():
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        assert not GammaGAM.from_formula("y ~ s(x)", wavy()).fit(maxiter=1).converged


@pytest.mark.parametrize("x", [0.1, 3.0, 40.0, 600.0])
def test_the_tail_of_a_sum_of_chi_squares(x):
    assert_allclose(chi_square_sum_tail(x, np.full(3, 0.5)), stats.chi2.sf(2 * x, 3), rtol=1e-6)
    two_exponentials = 2 * np.exp(-x / 4) - np.exp(-x / 2)
    assert_allclose(chi_square_sum_tail(x, np.array([2.0, 2, 1, 1])), two_exponentials, rtol=1e-6)


def test_the_limits_of_a_random_effects_sd_follow_the_criterions_curvature():
    model = gammareg("y ~ x + s(g, bs='re')", grouped(12, 40))
    res = model.fit()

    def criterion(log_sp):
        fit = model.fit(sp=np.exp(log_sp))
        penalty = np.exp(log_sp) * fit.params.index.str.startswith("s(g)")
        log_det = np.linalg.slogdet(np.diag(penalty) - model.hessian(fit.params))[1]
        return fit.llf + (12 * log_sp - penalty @ fit.params**2 - log_det) / 2

    low, best, high = (criterion(np.log(res.sp.item()) + step) for step in (-0.02, 0, 0.02))
    assert high - low == pytest.approx(0, abs=1e-4)
    error = 0.02 / np.sqrt(2 * best - low - high)
    sd, *limits = res.variance_components().iloc[0]
    assert sd == pytest.approx(res.sp.item() ** -0.5)
    assert_allclose(np.log(np.divide(limits, sd)), 0.98 * error * np.array([-1, 1]), rtol=5e-3)


@pytest.mark.parametrize("sp", [5.0, 200.0])
def test_the_pvalue_for_many_levels_is_near_the_exact_one(sp, monkeypatch):
    data = simulated(600).assign(g=lambda d: d.cluster * 2 + (d.g == "a"))
    model = gammareg("y ~ x + s(g, bs='re')", data, shape_formula="~ z")
    exact = model.fit(sp=sp).smooth_table().iloc[0]
    monkeypatch.setattr(smooth_tests, "_MOST_EIGENVALUES", 0)
    matched = model.fit(sp=sp).smooth_table().iloc[0]
    assert 1e-3 < exact.pvalue < 0.9
    assert matched.statistic == pytest.approx(exact.statistic, rel=1e-4)
    assert matched.pvalue == pytest.approx(exact.pvalue, rel=0.03)
