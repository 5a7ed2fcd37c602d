"""Specification tests, actual against expected, the Gini index, and summaries of a whole fit."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_gammareg import GammaQL, diagnostics, gammareg
from tests.data import air, costs, from_r, grouped, quasi, reference, simulated, untidy, with_zeros
from tests.marks import misfit

DATA, COSTS = simulated(), costs()


def test_the_estimates_are_those_of_the_auxiliary_regressions():
    glm = smf.glm("y ~ x + g", COSTS, family=GammaQL(), var_weights=COSTS.w).fit(tol=1e-12)
    data = COSTS.assign(eta=np.log(glm.mu), square=COSTS.w * glm.resid_response**2)
    park = smf.glm("square ~ eta", data, family=GammaQL()).fit(tol=1e-12, maxiter=500)
    link = smf.glm("y ~ eta + I(eta**2)", data, family=GammaQL(), var_weights=data.w).fit(tol=1e-12)
    table = diagnostics.specification_tests(glm)
    assert_allclose(table.estimate[:2], [park.params.iloc[1], link.params.iloc[2]], rtol=1e-4)
    assert_allclose(
        quasi("y ~ x + g", COSTS, var_weights="w").fit().specification_tests(), table, 1e-4
    )


@pytest.mark.parametrize("groups", [None, "cluster"])
def test_the_statistics_are_wooldridges(groups):
    """Regress one on the products of the residuals and the residualised instruments."""
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": COSTS.cluster}} if groups else {}
    glm = smf.glm("y ~ x + g", COSTS, family=GammaQL()).fit(tol=1e-12, **robust)
    table, mean = diagnostics.specification_tests(glm), glm.mu
    tenths = pd.get_dummies(pd.qcut(mean, 10)).to_numpy() * mean[:, None]
    for name, added in {"link": np.log(mean)[:, None] ** 2, "hosmer-lemeshow": tenths}.items():
        rest = added - glm.model.exog @ np.linalg.lstsq(glm.model.exog, added, rcond=None)[0]
        scores = pd.DataFrame(rest).mul(COSTS.y / mean - 1, axis=0)
        scores = scores.groupby(COSTS[groups]).sum() if groups else scores
        units, df = scores.shape
        share = 1 - sm.OLS(np.ones(units), scores).fit().ssr / units
        assert table.df[name] == df
        want = stats.beta.sf(share, df / 2, (units - df) / 2)
        assert_allclose([table.pvalue[name], stats.chi2.sf(table.statistic[name], df)], want, 1e-4)


def test_the_fits_own_clusters():
    model = gammareg("y ~ x + g", DATA.assign(one=range(200)))
    by_one = model.fit().specification_tests(groups="cluster")
    for groups in ("cluster", ["cluster", "one"]):
        res = model.fit(cov_type="cluster", cov_kwds={"groups": groups})
        assert_allclose(res.specification_tests(), by_one)
    with pytest.raises(ValueError, match="Pass groups="):
        model.fit(cov_type="HAC", cov_kwds={"maxlags": 2}).specification_tests()


def test_each_test_finds_its_own_fault():
    rng, x = np.random.default_rng(0), np.linspace(0, 3, 2000)
    variance = pd.DataFrame({"x": x, "y": rng.gamma(2 * np.exp(x), 0.5)})
    table = gammareg("y ~ x", variance).fit(cov_type="HC0").specification_tests()
    assert (table.pvalue < 0.001).tolist() == [True, False, False]
    assert_allclose(table.estimate["park"], 1, atol=0.1)
    with pytest.warns(
        ValueWarning, match="no test for 'park'"
    ):  # The shape's terms have fitted it.
        gammareg("y ~ x", variance, shape_formula="~ x").fit().specification_tests()
    curved = pd.DataFrame({"x": x, "y": rng.gamma(5, 0.3 + x)})
    assert (gammareg("y ~ x", curved).fit().specification_tests().pvalue[1:] < 0.001).all()


@pytest.mark.slow
def test_the_level_holds_with_heavy_tails_and_with_groups():
    def rejections(seed):
        rng, data = np.random.default_rng(seed), grouped(60, 5, seed)
        heavy = data.assign(y=np.exp(0.4 * data.x + 0.3 * data.w) * rng.lognormal(0, 1.3, 300))
        fits = quasi("y ~ x + w", heavy).fit(), quasi("y ~ x + w + (x || g)", data).fit()
        return np.hstack([res.specification_tests().pvalue < 0.05 for res in fits])

    assert (np.mean(list(map(rejections, range(60))), axis=0) < 0.17).all()


def test_a_mean_for_each_cell_leaves_nothing_to_test():
    with pytest.warns(ValueWarning, match="no test for 'link', 'hosmer-lemeshow'"):
        assert gammareg("y ~ g", DATA).fit().specification_tests().df.tolist() == [1, 0, 0]


def test_actual_against_expected_by_any_column():
    data = untidy().assign(n=lambda d: d.k % 3)
    res, new = gammareg("y ~ x", data[:100], var_weights="e", freq_weights="n").fit(), data[100:]
    weight = new.e * new.n
    sums = pd.concat([weight, weight * new.y, weight * res.predict(new)], axis=1)[new.n > 0]
    for by in ("holes", ["h", "k"], new.b, new.b.tolist()):
        keys = [new[n] for n in np.atleast_1d(by)] if len(by) < 9 else new.b
        total, actual, expected = sums.groupby(keys, dropna=False).sum().to_numpy().T
        want = np.c_[total, actual / total, expected / total, actual / expected]
        assert_allclose(diagnostics.actual_expected(res, new, by=by), want)
    by_x, by_prediction = (res.actual_expected(new, by=by, bins=4) for by in ("x", None))
    assert_allclose(by_x, by_prediction)
    assert_allclose(by_x.weight, weight.sum() / 4, rtol=0.1)
    assert by_x.index[0].left == new.x[new.n > 0].min()


def test_actual_against_expected_on_the_fitted_rows():
    data = untidy()
    res = gammareg("y ~ g + gaps", data).fit()
    for by in ("h", data.h, data.h[data.gaps.notna()]):
        assert_allclose(
            res.actual_expected(by=by), res.actual_expected(data.dropna(subset="gaps"), by="h")
        )
    with pytest.warns(ValueWarning, match="40 rows have no prediction"):
        assert res.actual_expected(data).weight.sum() == 160
    with pytest.raises(ValueError, match="needs the column 'w'"):
        res.actual_expected(by="w")
    with pytest.raises(ValueError, match="positive or zero"):
        res.gini(endog=-res.model.endog)


FACTOR = gammareg("y ~ g", DATA, var_weights="w").fit()


@given(st.integers(0, 1000))
def test_gini_is_a_mean_over_pairs(seed):
    new = with_zeros(simulated(30, seed))
    y, w, expected = new.y.to_numpy(), new.w.to_numpy(), FACTOR.predict(new).to_numpy()

    def over_pairs(keys):
        return w @ (np.sign(keys[:, None] - keys) * (y[:, None] - y)) @ w / (2 * w.sum() * (w @ y))

    assert_allclose(diagnostics.gini(FACTOR, new), over_pairs(expected), atol=1e-12)
    assert_allclose(
        FACTOR.gini(new, normalize=True), over_pairs(expected) / over_pairs(y), atol=1e-12
    )


def test_new_rows_without_the_weights_of_a_glm():
    glm = smf.glm("y ~ g", DATA, family=GammaQL(), var_weights=DATA.w).fit()
    assert_allclose(diagnostics.gini(glm, DATA, var_weights="w"), FACTOR.gini())
    with pytest.warns(ValueWarning, match="var_weights=1 is used"):
        assert diagnostics.actual_expected(glm, DATA).weight.sum() == 200


def test_knowing_the_exposure_is_no_skill():
    assert abs(gammareg("I(y * t) ~ 1", DATA, exposure="t").fit().gini()) < 1e-12


@pytest.mark.parametrize("term", ["(x | g)", "s(g, bs='re')"])
@pytest.mark.slow
def test_variance_explained(term):
    data = with_zeros(grouped().assign(z=0.0, t=np.resize([1, 9], 300)))
    options = {"zero_formula": "~ 1", "shape_formula": "~ x", "var_weights": "w", "exposure": "t"}
    res = gammareg(f"I(y * t) ~ x + {term}", data, **options).fit()
    own, cov = data[data.y > 0], res.cov_re["g"].to_numpy()
    z = np.c_[np.ones(len(own)), own.x][:, : len(cov)]
    fixed, groups = (res.params["x"] * own.x).var(), np.mean(np.sum(z @ cov * z, axis=1))
    rows = special.polygamma(1, res.fitted_shape[own.index] * own.w).mean()
    res.remove_data()
    want = np.array([fixed, fixed + groups]) / (fixed + groups + rows)
    assert_allclose(res.variance_explained(), [*want, groups / (groups + rows)])


@pytest.mark.slow
def test_variance_explained_recovers_the_shares_of_the_logarithm():
    rng, g = np.random.default_rng(0), np.arange(6000) // 10
    data = pd.DataFrame({"g": g, "x": rng.normal(size=6000)})
    fixed, effects = 0.7 * data.x, rng.normal(0, 0.6, 600)[g]
    data["y"] = rng.gamma(2, np.exp(fixed + effects))
    want = np.array([fixed.var(), (fixed + effects).var()]) / np.log(data.y).var()
    assert_allclose(
        gammareg("y ~ x + (1 | g)", data).fit().variance_explained()[:2], want, rtol=0.04
    )
    with pytest.raises(ValueError, match="needs the log link"):
        gammareg("y ~ 1", data, link="identity").fit().variance_explained()


def test_aicc():
    res = gammareg("y ~ x + (1 | cluster)", DATA, freq_weights="f").fit()
    assert_allclose(res.info_criteria("AICc"), res.aic + 2 * 4 * 5 / (DATA.f.sum() - 5))
    with pytest.raises(ValueError, match="AICc needs more than 4 rows"):
        gammareg("y ~ x", DATA[:4]).fit().info_criteria("aicc")


@pytest.mark.slow
@misfit
def test_deviance_explained_counts_the_fitted_effects():
    data = grouped().assign(t=np.resize([1, 3], 300))
    res = gammareg("y ~ x + (1 | g)", data, shape_formula="~ (1 | g)", exposure="t").fit()
    ratios = data.y / res.fittedvalues, data.y / data.t / (data.y / data.t).mean()
    own, null = (res.fitted_shape @ (r - 1 - np.log(r)) for r in ratios)
    res._fit.derived["deviance_explained"] = np.nan  # as an earlier release saved it
    assert_allclose(res.deviance_explained, 1 - own / null, rtol=1e-6)
    res.remove_data()
    assert_allclose(res.deviance_explained, 1 - own / null, rtol=1e-6)
    with pytest.raises(ValueError, match="not available with zeros"):
        _ = quasi("y ~ x + (1 | cluster)", COSTS).fit().deviance_explained


def test_concurvity_against_mgcv():
    data = from_r("airquality").dropna().rename(columns={"Solar.R": "Solar"})
    res = gammareg("Ozone ~ s(Temp, k=6) + s(Wind, k=6) + s(Solar, k=6) + Month", data).fit()
    table, want = res.concurvity(), np.array(reference("reports")["concurvity"])
    assert_allclose(table.worst, want[:, 0], rtol=1e-4)
    assert_allclose(table.observed, want[:, 1], atol=0.005)


@pytest.mark.slow
def test_concurvity_is_within_a_predictor():
    data = air().assign(copy=lambda d: np.exp(d.Temp / 50))
    options = {"shape_formula": "~ s(Temp, k=4)"}
    table = gammareg("Ozone ~ s(Temp, k=4) + copy", data, **options).fit().concurvity()
    assert table.worst["s(Temp)"] > 0.999
    assert table.worst["shape_s(Temp)"] < 1e-12
    on_dask = gammareg("Ozone ~ s(Temp, k=4) + copy", dd.from_pandas(data, 2), **options).fit()
    assert_allclose(on_dask.concurvity().worst, table.worst, atol=1e-6)
    assert gammareg("Ozone ~ Temp", data).fit().concurvity().empty
