"""Standard errors and tests in the cases where the obvious formula is wrong."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.stats.sandwich_covariance import cov_cluster, cov_white_simple
from statsmodels.tools.numdiff import approx_hess3
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from statsmodels_gammareg import GammaGLM, GammaQL, diagnostics, gammareg

from ..data import chicks, costs, quasi, reference, repeated, simulated, with_zeros

DATA = simulated()
SMALL = simulated(24)


def text(summary):
    return " ".join(str(summary).split())


class TestRestrictedShape:
    def test_one_large_shape_has_the_variance_of_a_log_chi_square(self):
        data = pd.DataFrame({"g": np.arange(40) // 2})
        data["y"] = np.random.default_rng(0).gamma(1e5, size=40)
        res = gammareg("y ~ C(g)", data).fit(reml=True)
        assert res.bse.iloc[-1] ** 2 == pytest.approx(2 / 20, rel=1e-4)

    @pytest.mark.parametrize("link_shape", ["log", "sqrt"])
    def test_the_expected_information_from_the_hat_matrix(self, link_shape):
        model = gammareg("y ~ x + g", SMALL, shape_formula="~ z", link_shape=link_shape)
        res = model.fit(reml=True)
        a = res.fitted_shape.to_numpy()
        z = model.exog_shape * (1 if link_shape == "log" else 2 / np.sqrt(a)[:, None])
        q = np.linalg.qr(model.exog * np.sqrt(a)[:, None])[0]
        hat = q @ q.T
        weights = np.diag(a**2 * special.polygamma(1, a) - a - hat.diagonal()) + hat**2 / 2
        assert_allclose(res.cov_params().iloc[4:, 4:], np.linalg.inv(z.T @ weights @ z), rtol=1e-6)
        assert_allclose(res.cov_params().iloc[:4, :4], np.linalg.inv(model.exog.T * a @ model.exog))

    def test_the_observed_information_is_the_curvature_of_the_adjusted_likelihood(self):
        model = gammareg("y ~ x + g", SMALL, shape_formula="~ z")
        res, x = model.fit(reml=True, information="observed"), model.exog

        def adjusted(gamma):
            a = np.exp(model.exog_shape @ gamma)
            beta = optimize.root(lambda b: a * (SMALL.y / np.exp(x @ b) - 1) @ x, res.params[:4]).x
            value = stats.gamma.logpdf(SMALL.y, a, scale=np.exp(x @ beta) / a).sum()
            return value - np.linalg.slogdet(x.T * a @ x)[1] / 2

        curvature = -approx_hess3(res.params.to_numpy()[4:], adjusted, 1e-3)
        assert_allclose(res.cov_params().iloc[4:, 4:], np.linalg.inv(curvature), rtol=1e-3)

    def test_weights_and_a_hurdle_leave_it_as_it_is(self):
        options = {"shape_formula": "~ z", "var_weights": "w"}
        data = with_zeros(simulated(60), 1)
        hurdle = gammareg("y ~ x", data, zero_formula="~ 1", freq_weights="f", **options)
        alone = gammareg("y ~ x", repeated(data).query("y > 0"), **options)
        assert_allclose(hurdle.fit(reml=True).bse[:4], alone.fit(reml=True).bse, rtol=1e-5)

    def test_the_summary_notes_few_rows_while_it_uses_z(self):
        model = gammareg("y ~ x + g", SMALL)
        assert "use_t=True" in text(model.fit(reml=True).summary())
        assert "too short" not in text(model.fit(reml=True, use_t=True).summary())


class TestQuasiGLM:
    def test_the_score_test_is_raos_at_the_pearson_dispersion(self):
        data = costs()
        glm, ours = GammaGLM.from_formula("y ~ x", data).fit(), quasi("y ~ x", data).fit()
        errors, wider = data.y / glm.mu - 1, sm.add_constant(data[["x", "z"]])
        statistic = sm.OLS(errors, wider).fit().fittedvalues.pow(2).sum() / glm.scale
        for res in (glm, ours):
            assert diagnostics.score_test(res, "~ z").statistic == pytest.approx(statistic)
        with pytest.raises(ValueError, match="test of the shape is not available"):
            diagnostics.score_test(glm)

    def test_a_score_test_under_the_wrong_variance_warns(self):
        data = simulated(3000).assign(y=np.random.default_rng(1).lognormal(0, 1.3, 3000))
        with pytest.warns(
            SpecificationWarning, match="Score tests do not keep their significance level"
        ):
            gammareg("y ~ x", data).fit().score_test("~ z")

    def test_information_criteria_warn_only_without_a_likelihood(self):
        res = GammaGLM.from_formula("y ~ x", DATA).fit()
        for read in (lambda: res.aic, lambda: res.bic, lambda: res.info_criteria("bic")):
            with pytest.warns(ValueWarning, match="GammaQL has no likelihood"):
                read()
        assert "do not compare" in text(res.summary())
        assert "do not compare" in text(res.summary2())
        gamma = sm.families.Gamma(sm.families.links.Log())
        want = smf.glm("y ~ x", DATA, family=gamma).fit().aic
        assert GammaGLM.from_formula("y ~ x", DATA, family=gamma).fit().aic == pytest.approx(want)


@pytest.mark.parametrize("term", ["(1 | g)", "s(g, bs='re')"])
def test_a_variance_of_zero_gives_no_limits_of_no_width(term):
    y = np.tile(stats.gamma.ppf(np.arange(0.5, 10) / 10, 2), 12)
    res = gammareg(f"y ~ {term}", pd.DataFrame({"g": np.arange(120) // 10, "y": y})).fit()
    with pytest.warns(ValueWarning, match="estimated as zero"):
        table = res.rating_table().loc["g"]
    assert_allclose(table.relativity, 1)
    assert table[["lower", "upper"]].isna().all(axis=None)
    assert res.random_effects_se["g"].isna().all(axis=None)


class TestSandwichOfStatsmodels:
    @pytest.mark.parametrize("make", [gammareg, GammaGLM.from_formula])
    def test_under_constraints(self, make):
        model, constraint = make("y ~ x + g", DATA), "x = 2 * g[T.b]"
        res = pickle.loads(pickle.dumps(model.fit_constrained(constraint)))
        want = model.fit_constrained(constraint, cov_type="HC0").cov_params()
        assert_allclose(cov_white_simple(res, use_correction=False), want, atol=1e-12)
        options = {"groups": "cluster", "use_correction": False}
        want = model.fit_constrained(constraint, cov_type="cluster", cov_kwds=options).cov_params()
        assert_allclose(cov_cluster(res, DATA.cluster, use_correction=False), want, atol=1e-12)
        free = model.fit(cov_type="HC0").cov_params()
        assert_allclose(cov_white_simple(model.fit(), use_correction=False), free, atol=1e-12)

    def test_a_penalised_fit_is_refused(self):
        net = gammareg("y ~ x", DATA).fit_regularized(alpha=0.1)
        for res in (gammareg("y ~ s(x)", DATA).fit(), net):
            with pytest.raises(ValueError, match="ignore the penalty"):
                cov_white_simple(res)


class TestTimeOfHAC:
    SERIES = DATA.assign(day=pd.date_range("2020", periods=len(DATA), freq="B"))
    SHUFFLED = SERIES.sample(frac=1, random_state=0)

    @pytest.mark.parametrize("make", [gammareg, quasi, GammaGLM.from_formula])
    def test_shuffled_rows_with_a_time_are_sorted_rows(self, make):
        want = make("y ~ x", self.SERIES).fit(cov_type="HAC", cov_kwds={"maxlags": 4}).bse
        res = make("y ~ x", self.SHUFFLED).fit(
            cov_type="HAC", cov_kwds={"maxlags": 4, "time": "day"}
        )
        assert_allclose(res.bse, want)

    def test_rows_of_one_time_are_a_cluster(self):
        model, options = gammareg("y ~ x", DATA), {"use_correction": False}
        serial = model.fit(cov_type="HAC", cov_kwds={"maxlags": 0, "time": "cluster"})
        clustered = model.fit(cov_type="cluster", cov_kwds={"groups": "cluster", **options})
        assert_allclose(serial.bse, clustered.bse)

    def test_an_order_that_is_probably_wrong_warns(self):
        model = gammareg("y ~ x", self.SHUFFLED.set_index("day"))
        with pytest.warns(ValueWarning, match="dates of their index"):
            model.fit(cov_type="HAC", cov_kwds={"maxlags": 4})
        days = self.SHUFFLED.day.dt.strftime("%d/%m/%Y").to_numpy()
        with pytest.warns(ValueWarning, match="alphabetical"):
            model.fit(cov_type="HAC", cov_kwds={"maxlags": 4, "time": days})


class TestOrderedBy:
    CHICKS = chicks().assign(Diet=lambda data: data.Diet.cat.as_ordered())
    BY = "s(Time, by=Diet, bs='cr', k=6)"

    def test_beside_a_common_smooth_it_gives_mgcvs_differences(self):
        res = gammareg(f"weight ~ Diet + {self.BY} + s(Time, bs='cr', k=6)", self.CHICKS).fit()
        want, table = reference("differences"), res.smooth_table().iloc[[3, 0, 1, 2]]
        assert list(table.index) == ["s(Time)", *(f"s(Time):Diet[{j}]" for j in (2, 3, 4))]
        assert_allclose(table.edf, want["edf"], atol=0.05)
        assert_allclose(table.pvalue, want["pvalue"], rtol=0.3, atol=1e-5)
        linear = res.get_prediction(self.CHICKS.iloc[want["rows"]], which="linear")
        assert_allclose(linear.predicted, want["linear"], atol=1e-3)
        assert_allclose(linear.se, want["se"], rtol=0.04)

    def test_alone_it_keeps_a_smooth_for_each_level(self):
        fits = (gammareg(f"weight ~ Diet + {self.BY}", d).fit() for d in (self.CHICKS, chicks()))
        assert_allclose(*(res.smooth_table() for res in fits))


def test_parks_test_says_that_a_term_of_the_shape_may_be_missing():
    data = simulated(3000)
    data["y"] = np.random.default_rng(1).gamma(a := np.exp(1 + data.x), np.exp(data.x + data.z) / a)
    table = gammareg("y ~ x + z", data, family=GammaQL()).fit().specification_tests()
    assert table.pvalue["park"] < 0.001
    assert "missing in the shape" in text(table.round(2))
    assert "missing in the shape" in table._repr_html_()
    assert type(pickle.loads(pickle.dumps(table))) is pd.DataFrame
    mended = quasi("y ~ x + z", data, shape_formula="~ x").fit().specification_tests()
    assert "missing in the shape" not in text(mended)
