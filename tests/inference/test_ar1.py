"""AR(1) errors and the residuals' autocorrelation, against nlme and dense matrices."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning
from statsmodels.tsa.stattools import acf

from statsmodels_gammareg import GammaGLM, anova, diagnostics, gammareg
from statsmodels_gammareg._numerics.ar1 import Correlation, Regression

from ..data import FAMILIES, of_family, reference, reopened, series

R = reference("dependence")
DATA = series()


def with_ar1(model, time="t", groups=None, **options):
    return model.fit(cov_type="AR1", cov_kwds={"time": time, "groups": groups}, **options)


def dense_correlation(rho, times, groups):
    times, groups = np.asarray(times), np.asarray(groups)
    return rho ** np.abs(times[:, None] - times) * (groups[:, None] == groups)


# --- The correlation and its estimate -------------------------------------------------------------


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(-0.95, 0.99), st.lists(st.sampled_from([1, 2, 7, np.inf]), min_size=1))
def test_the_banded_correlation_is_the_dense_one(rho, gaps):
    gaps, identity = np.array(gaps, float), np.eye(len(gaps) + 1)
    times, groups = (np.cumsum([0, *v]) for v in (np.nan_to_num(gaps, posinf=0), np.isinf(gaps)))
    want, found = dense_correlation(rho, times, groups), Correlation(rho, gaps)
    assert_allclose(found.between(identity, identity), want, atol=1e-10)
    assert_allclose(found.whiten(found.whiten(want).T), identity, atol=1e-10)
    assert_allclose(found.log_det, np.linalg.slogdet(want)[1], atol=1e-9)


@pytest.mark.parametrize("name", ["fixed", "random"])
def test_reml_agrees_with_nlme(name):
    rows = pd.DataFrame(R["series"])
    gaps = np.where(np.diff(rows.g), np.inf, np.diff(rows.t))
    design, diagonals = np.c_[np.ones(len(rows)), rows.x], np.empty((0, 2))
    if name == "random":
        design, diagonals = np.c_[design, pd.get_dummies(rows.g)], np.array([[0.0] * 2 + [1] * 6])
    regression = Regression(design, rows.y.to_numpy(), gaps, diagonals, np.zeros(design.shape[1]))
    best = regression.estimate().best
    variances = np.exp(-best.smoothness.rho) if name == "random" else []
    assert_allclose([best.rho, best.scale, *variances], R["ar1"][name], rtol=3e-3)


# --- The covariance -------------------------------------------------------------------------------


def test_the_covariance_of_the_mean_is_the_dense_formula():
    """With weights, an exposure, two series, gaps, missing values and rows in any order."""
    data = DATA.assign(g=DATA.t // 150, t=DATA.t % 150, y=DATA.y * DATA.e)
    data = data.assign(x=data.x.mask(data.index % 9 == 0)).sample(frac=0.8, random_state=0)
    model = gammareg("y ~ t + x", data, var_weights="w", exposure="e")
    res, rows = with_ar1(model, groups="g"), data.dropna()
    assert_allclose(res.params, model.fit().params)
    correlation = dense_correlation(res.cov_kwds["rho"], rows.t, rows.g)
    z = np.sqrt(rows.w.to_numpy())[:, None] * np.c_[np.ones(len(rows)), rows.t, rows.x]
    errors = (np.sqrt(rows.w) * (rows.y / res.fittedvalues - 1)).to_numpy()
    # REML takes the scale from the residuals of generalised least squares.
    white = np.linalg.solve(np.linalg.cholesky(correlation), np.c_[errors, z])
    scale = np.linalg.lstsq(white[:, 1:], white[:, 0], rcond=None)[1] / (len(rows) - 3)
    solver = np.linalg.pinv(z)
    assert_allclose(res.cov_params().iloc[:3, :3], scale * solver @ correlation @ solver.T, 1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_long_series_agrees_with_clusters_of_long_blocks(family):
    """The overall mean of a hurdle also needs the covariance between its parts."""
    data = series(n=8000)
    model = of_family(family, "x", data, cap=2)
    blocks = model.fit(cov_type="cluster", cov_kwds={"groups": data.t // 40})
    res, independent = with_ar1(model), model.fit(cov_type="HC0")
    found, want, wrong = (r.get_prediction({"x": [1]}).se[0] for r in (res, blocks, independent))
    assert_allclose([found, res.bse["x"]], [want, blocks.bse["x"]], rtol=0.15)
    assert found > 1.3 * wrong


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (1990 + DATA.t / 12, "0.08333 units"),
        (pd.date_range("2001-03-01", periods=300, tz="Europe/Paris"), "1 day"),
        (pd.date_range("2001-03-01", periods=300, freq="7D"), "7 days"),
        (pd.period_range("2001-01", periods=300, freq="M"), "1 month"),
        (pd.period_range("2001-01", periods=300, freq="Q").end_time, "3 months"),
        (pd.to_timedelta(DATA.t * 2, "h"), "2 hours"),
    ],
)
def test_any_kind_of_time_counts_steps(times, step):
    data = DATA.assign(when=times).sample(frac=0.7, random_state=1)
    res, want = (with_ar1(gammareg("y ~ x", data), time) for time in ("when", "t"))
    assert res.cov_kwds["step"] == step
    assert_allclose(res.conf_int(), want.conf_int())


def test_irregular_times_have_the_correlation_at_the_median_gap():
    data = series(0.99, 60_000).sample(2000, random_state=0)
    res = with_ar1(gammareg("y ~ x", data))
    assert_allclose(res.cov_kwds["rho"], 0.99 ** np.median(np.diff(np.sort(data.t))), atol=0.03)


def test_a_constraint_gives_what_an_offset_gives():
    options = {"cov_type": "AR1", "cov_kwds": {"time": "t"}}
    res = gammareg("y ~ z + x", DATA).fit_constrained("x = 0.3", **options)
    want = gammareg("y ~ z", DATA, offset=0.3 * DATA.x).fit(**options)
    assert_allclose(res.bse.drop("x"), want.bse, rtol=0.04)


def test_a_trend_has_few_degrees_of_freedom_and_every_output_uses_them():
    res = with_ar1(gammareg("y ~ t + x", series(0.8, 100)))
    table = anova(res)
    assert table.df_denom["t"] < 8 < table.df_denom["x"] < 50
    assert_allclose(table.pvalue, res.pvalues[["t", "x"]])
    start = res.get_prediction({"t": [0], "x": [0]}).conf_int()[0]
    assert_allclose(np.log(start), res.conf_int().loc["Intercept"])


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(remove_data):
    res = with_ar1(of_family("hurdle", "x + s(t, k=5)", DATA))
    rho, want = res.cov_kwds["rho"], res.get_prediction(DATA[:3]).summary_frame()
    again = reopened(res, remove_data)
    assert_allclose(again.get_prediction(DATA[:3]).summary_frame(), want)
    assert f"rho = {rho:.3f}" in " ".join(str(again.summary()).split())


# --- Smooths --------------------------------------------------------------------------------------


def test_a_smooth_of_time_does_not_follow_the_noise():
    models = [gammareg("y ~ x + s(t)", series(0.7, seed=seed)) for seed in range(8)]
    before = pd.concat([model.fit().smooth_table() for model in models])
    after = pd.concat([with_ar1(model).smooth_table() for model in models])
    assert after.edf.median() < 1.5 < 4 < before.edf.median()
    assert (after.pvalue < 0.05).sum() <= 2 < 6 <= (before.pvalue < 0.05).sum()


def test_a_smooth_of_another_covariate_keeps_its_curve():
    model = gammareg("y ~ s(x)", DATA.assign(y=DATA.y * np.exp(0.5 * np.sin(4 * DATA.x))))
    assert_allclose(with_ar1(model).fittedvalues, model.fit().fittedvalues, rtol=0.05)


def test_smooths_of_independent_rows_hardly_change():
    data = series(0.0, 1000).eval("y = y * exp(0.4 * sin(t / 120))")
    model = gammareg("y ~ x + s(t)", data)
    found, want = (res.get_prediction(data[::50]) for res in (with_ar1(model), model.fit()))
    assert_allclose(found.predicted, want.predicted, rtol=0.01)
    assert_allclose(found.se, want.se, rtol=0.1)


def test_of_two_choices_that_alternate_the_smoother_is_kept_and_allows_for_the_other():
    data = series(0.7, 200, seed=505).eval("wave = exp(0.45 * sin(t / 32))").eval("y = y * wave")
    res, line = (with_ar1(gammareg(f"y ~ {terms}", data)) for terms in ("s(t)", "t"))
    assert res.converged
    assert_allclose(res.fittedvalues, line.fittedvalues, rtol=1e-3)
    assert res.get_prediction().se.mean() > 1.1 * line.get_prediction().se.mean()


def test_a_fixed_smoothing_parameter_is_kept():
    model = gammareg("y ~ x + s(t)", DATA)
    assert_allclose(with_ar1(model, sp=3.0).params, model.fit(sp=3.0).params, rtol=1e-6)


def test_hac_warns_beside_a_smooth():
    with pytest.warns(SpecificationWarning, match="choice of smoothness.*cov_type='AR1'"):
        gammareg("y ~ s(t)", DATA).fit(cov_type="HAC", cov_kwds={"maxlags": 5})


def test_levels_that_persist_are_noticed_and_the_advice_works():
    data = series(0.3, 1200).assign(g=np.arange(1200) // 100)
    data["y"] *= np.random.default_rng(0).lognormal(0, 0.3, 12)[data.g]
    with pytest.warns(SpecificationWarning, match=r"correlated for longer.*s\(g, bs='re'\)"):
        with_ar1(gammareg("y ~ x", data), groups="g")
    res = with_ar1(gammareg("y ~ x + s(g, bs='re')", data), groups="g")
    assert_allclose(res.cov_kwds["rho"], 0.3, atol=0.06)
    mixed = gammareg("y ~ x + (1 | g)", data).fit(reml=True)
    assert_allclose(res.conf_int().iloc[0], mixed.conf_int().iloc[0], atol=0.02)


@pytest.mark.parametrize(
    ("terms", "options", "time", "message"),
    [
        ("x", {}, DATA.t // 2, "repeated within a series, at .*Give groups"),
        ("x", {}, DATA.t.astype(str) + " May", "is text.*pd.to_datetime"),
        ("x", {}, DATA.t.where(DATA.t != 7), "missing"),
        ("x", {"freq_weights": 1 + DATA.t % 2}, "t", "freq_weights must be 0 or 1"),
        ("x + (1 | g)", {}, "t", r"Write s\(C\(g\), bs='re'\)"),
        ("s(g, k=4) + s(g, bs='re')", {}, "t", r"write that as s\(C\(g\), bs='re'\)"),
    ],
)
def test_refusals(terms, options, time, message):
    with pytest.raises(ValueError, match=message):
        with_ar1(gammareg(f"y ~ {terms}", DATA.assign(g=DATA.t % 9), **options), time)


# --- The autocorrelation of the residuals ---------------------------------------------------------


@pytest.mark.parametrize("model", [gammareg, GammaGLM.from_formula])
def test_the_autocorrelation_agrees_with_statsmodels(model):
    data = series(n=4000)
    res = model("y ~ x", data.sample(frac=1, random_state=0)).fit()
    table = diagnostics.autocorrelation(res, "t", lags=5, alpha=0.1)
    want = acf(res.resid_pearson.sort_index(), nlags=5)
    assert_allclose(table.estimate, want[1:], atol=2e-3)
    bartlett = np.sqrt((2 * np.cumsum(want**2) - 1)[:-1] / len(data))
    assert_allclose(table.upper - table.estimate, 1.645 * bartlett, rtol=2e-3)


def test_pairs_are_taken_within_series_and_across_gaps():
    data = DATA.assign(g=DATA.t % 3, t=DATA.t // 3).sample(frac=0.6, random_state=0)
    res = gammareg("y ~ x", data).fit()
    table = res.autocorrelation("t", groups="g", lags=3)
    rows = data.assign(r=res.resid_pearson - res.resid_pearson.mean())
    for lag in (1, 2, 3):
        pairs = rows.merge(rows.assign(t=rows.t + lag), on=["g", "t"])[["r_x", "r_y"]].to_numpy()
        want = pairs.prod(axis=1).sum() / np.linalg.norm(pairs, axis=0).prod()
        assert_allclose(table.loc[lag, ["estimate", "pairs"]], [want, len(pairs)])


def test_the_plot_shows_the_table():
    res = gammareg("y ~ x", DATA).fit()
    lines = res.plot_autocorrelation("t", lags=4).axes[0].lines
    want = res.autocorrelation("t", lags=4).estimate.tolist()
    assert want in [list(line.get_ydata()) for line in lines]
