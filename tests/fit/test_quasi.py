"""family=GammaQL(): the estimates and their errors, against GLMs, R and the equations."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning, ValueWarning

from statsmodels_gammareg import GammaGLM, GammaMeanShape, GammaQL, gammareg
from statsmodels_gammareg._numerics import covariance
from statsmodels_gammareg.sklearn import GammaMeanShapeRegressor

from ..data import air, chicks, costs, designs, quasi, reference, tariff

R, DATA = reference("quasi"), costs()
WEIGHTS = {"var_weights": "w", "freq_weights": "f"}
# statsmodels' GLM warns of every link but the log.
pytestmark = pytest.mark.filterwarnings("ignore:The .* link function does not respect the domain")


def dispersion(res):
    return 1 / np.asarray(res.fitted_shape)[0]


@pytest.mark.parametrize("link", ["log", "identity", "inverse"])
@pytest.mark.parametrize(
    "how",
    [
        {"use_t": True},
        {"cov_type": "HC1"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}, "use_t": True},
    ],
)
def test_with_one_shape_it_is_the_glm(link, how):
    options = {**WEIGHTS, "family": GammaQL(link), "offset": DATA.t / 100}
    ours = gammareg("y ~ x + g", DATA, **options).fit(**how)
    glm = GammaGLM.from_formula("y ~ x + g", DATA, **options).fit(**how)
    for name in ("params", "bse", "pvalues"):
        assert_allclose(getattr(ours, name)[:-1], getattr(glm, name), 1e-6, err_msg=name)
    for name in ("deviance", "null_deviance", "pearson_chi2", "df_resid", "df_model"):
        assert_allclose(getattr(ours, name), getattr(glm, name), 1e-8, err_msg=name)
    assert_allclose(dispersion(ours), glm.scale, 1e-8)


def test_a_shape_formula_is_a_double_glm():
    res = quasi("Ozone ~ Temp + Wind", air(), shape_formula="~ Temp").fit()
    assert_allclose(res.params, R["double"]["params"], 1e-6)
    assert_allclose(res.bse[:3], R["double"]["bse"], 1e-6)


@pytest.mark.parametrize(
    ("name", "formula", "data"),
    [
        ("air", "Ozone ~ s(Temp, bs='cr') + s(Wind, bs='cr')", air),
        ("chicks", "weight ~ s(Time, bs='cr', k=6) + s(Chick, bs='re')", chicks),
    ],
)
def test_smooths_are_mgcvs_at_pearsons_scale(name, formula, data):
    res, want = quasi(formula, data := data()).fit(), R[name]
    predicted = res.get_prediction(data.iloc[[0, 19, 49, 79, 110]], which="linear")
    assert_allclose(dispersion(res), want["dispersion"], 1e-5)
    assert_allclose(res.smooth_table().edf, want["edf"], 1e-3)
    assert_allclose([predicted.predicted, predicted.se], [want["linear"], want["se"]], 1e-3)


@pytest.mark.slow
def test_random_terms_are_the_usual_fit_at_a_shape_that_solves_pearsons_equation():
    data, formula = chicks(), "weight ~ Time + (1 | Chick) + (0 + Time | Diet)"
    res = quasi(formula, data, shape_formula="~ Time").fit()
    a = res.fitted_shape.to_numpy()
    usual = gammareg(formula, data, shape_formula="~ 0", offset_shape=np.log(a)).fit()
    assert_allclose([res.params[:2], res.bse[:2]], [usual.params, usual.bse], 2e-3)
    assert_allclose(res.variance_components(), usual.variance_components(), 2e-3)

    x = np.column_stack([np.ones(len(data)), data.Time])
    chick, diet = (pd.get_dummies(data[name]).to_numpy(float) for name in ("Chick", "Diet"))
    sds = res.variance_components().estimate.to_numpy()
    whole = np.hstack([x, sds[0] * chick, sds[1] * diet * x[:, 1:]]) * np.sqrt(a)[:, None]
    information = whole.T @ whole + np.diag(np.arange(whole.shape[1]) >= 2)
    leverages = np.sum(whole * np.linalg.solve(information, whole.T).T, axis=1)
    assert_allclose(res.resid_pearson**2 @ x, (1 - leverages) @ x, 1e-4)


@pytest.mark.parametrize(("link", "link_shape"), [("log", "log"), ("inverse", "identity")])
def test_the_sandwich_is_that_of_the_stacked_equations(link, link_shape):
    options = {"shape_formula": "~ w", "link_shape": link_shape, "freq_weights": "f"}
    model = gammareg("y ~ x", DATA, family=GammaQL(link), **options)
    res, x, z, f = model.fit(cov_type="HC0"), model.exog, model.exog_shape, DATA.f.to_numpy()

    def scores(params):
        eta, zeta = x @ params[:2], z @ params[2:]
        mean, a = model.link.inverse(eta), model.link_shape.inverse(zeta)
        excess = model.endog / mean - 1
        of_mean = a * excess * model.link.inverse_deriv(eta) / mean
        of_shape = (1 - a * excess**2) * model.link_shape.inverse_deriv(zeta) / a
        return np.hstack([x * of_mean[:, None], z * of_shape[:, None]])

    jacobian = approx_fprime(res.params.to_numpy(), lambda p: f @ scores(p), centered=True)
    jacobian[:2, 2:] = 0.0  # Its mean is zero.
    shares = np.linalg.solve(jacobian, scores(res.params.to_numpy()).T)
    assert_allclose(res.cov_params(), (shares * f) @ shares.T, 1e-5)
    assert_allclose(model.fit().cov_params().iloc[2:, 2:], res.cov_params().iloc[2:, 2:], 1e-8)


def test_in_large_samples_the_two_covariances_agree():
    """Also between the mean and the shape, whose estimates skewed responses correlate."""
    y = np.random.default_rng(0).choice([0, 1, 1, 1, 1, 1, 1, 1, 1, 9.0], 20_000)
    model = GammaMeanShape(y, np.ones(len(y)), family=GammaQL())
    robust = model.fit(cov_type="HC0").cov_params()
    assert abs(robust[0, 1]) > 0.2 * np.sqrt(robust[0, 0] * robust[1, 1])
    assert_allclose(model.fit().cov_params(), robust, 1e-3)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
@pytest.mark.slow
def test_coded_factors_change_nothing(cov_type, monkeypatch):
    data = tariff(6000, [5, 120])
    data["y"] *= np.arange(len(data)) % 7 > 0
    monkeypatch.setattr(covariance, "_MOST_DENSE", 50)
    model = quasi("y ~ x0 + f0 + f1", data, shape_formula="~ x1")
    coded = model.fit(cov_type=cov_type)
    assert isinstance(coded._results._fit.covariance, covariance.LowRankCovariance)
    arrays = model.endog, model.exog, model.exog_shape
    dense = GammaMeanShape(*arrays, family=GammaQL()).fit(cov_type=cov_type)
    assert_allclose(coded.params, dense.params, atol=1e-6)
    assert_allclose(coded.cov_params(), dense.cov_params(), atol=1e-7)
    assert_allclose(*(r.get_prediction(which="var").se for r in (coded, dense)), 1e-5)


def test_constraints_are_offsets():
    held = quasi("y ~ x + g", DATA, shape_formula="~ z + x").fit_constrained(
        "x = 0.4, shape_x = 0.1"
    )
    offsets = {"offset": 0.4 * DATA.x, "offset_shape": 0.1 * DATA.x}
    free = quasi("y ~ g", DATA, shape_formula="~ z", **offsets).fit()
    names = free.params.index
    assert_allclose(held.params[names], free.params, 1e-6)
    assert_allclose(held.cov_params().loc[names, names], free.cov_params(), 1e-5)
    assert held.df_resid == free.df_resid == len(DATA) - 3


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.floats(-30, 30), st.floats(-8, 8), st.sampled_from(["~ 1", "~ z"]))
def test_units_and_the_scale_of_weights_move_only_the_intercepts(log_unit, log_weight, shape):
    base = quasi("y ~ x", DATA, shape_formula=shape, var_weights="w").fit()
    data = DATA.assign(y=DATA.y * np.exp(log_unit), w=DATA.w * np.exp(log_weight))
    res = quasi("y ~ x", data, shape_formula=shape, var_weights="w").fit()
    shift = np.array([log_unit, 0, -log_weight, 0])[: len(base.params)]
    assert_allclose([res.params - shift, res.bse], [base.params, base.bse], atol=1e-6)


def heavy(seed, sd=0.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": rng.integers(0, 100, 3000), "x": rng.random(3000)})
    return data.assign(y=rng.lognormal(rng.normal(0, sd, 100)[data.g], 1.2))


@pytest.mark.parametrize(("sd", "low", "high"), [(0.0, 0.0, 0.1), (0.4, 0.35, 0.45)])
@pytest.mark.slow
def test_heavy_tails_are_not_taken_for_groups(sd, low, high):
    fits = [quasi("y ~ (1 | g)", heavy(seed, sd)).fit() for seed in range(6)]
    assert low <= np.mean([res.cov_re["g"].iloc[0, 0] ** 0.5 for res in fits]) < high


@pytest.mark.parametrize("term", ["s(x)", "(1 | g)"])
def test_the_gamma_fit_names_the_family(term):
    with pytest.warns(SpecificationWarning, match=r"noise for structure.*family=GammaQL\(\)"):
        gammareg(f"y ~ {term}", heavy(0)).fit()
    with pytest.warns(SpecificationWarning, match=r"GammaQL\(var_power=1.5\) in place of zero_"):
        gammareg(f"I(y * (g % 7 != x // 0.15)) ~ {term}", heavy(0), zero_formula="~ 1").fit()


def test_it_does_so_where_small_groups_take_up_much_of_the_tail():
    data = heavy(0).assign(g=np.arange(3000) // 4)
    with pytest.warns(SpecificationWarning, match="GammaQL"):
        gammareg("y ~ (1 | g)", data).fit()


class TestOnlyZeros:
    def with_empty_levels(self):
        data = chicks()
        return data.assign(weight=data.weight.mask(data.Chick.isin([3, 30]), 0.0))

    @pytest.mark.parametrize("term", ["(1 | Chick)", "s(Chick, bs='re')"])
    def test_a_random_level_gets_its_credibility_estimate(self, term):
        """Without that, the quasi-likelihood of these data rises for ever with the variance."""
        res = quasi(f"weight ~ Time + {term}", self.with_empty_levels()).fit()
        t = res.cov_re["Chick"].iloc[0, 0] * 12 / dispersion(res)
        assert res.converged
        assert_allclose(res.random_effects["Chick"].loc[[3, 30], "Intercept"], -np.log1p(t), 1e-3)
        res.remove_data()
        assert "2 of the 50 levels" in str(res.summary())

    def test_robust_errors_do_not_take_such_levels_for_outliers(self):
        model = quasi("weight ~ Time + s(Chick, bs='re')", self.with_empty_levels())
        res = model.fit()
        assert_allclose(model.fit(cov_type="HC0").bse["Intercept"], res.bse["Intercept"], 0.05)
        with pytest.raises(ValueError, match="has levels of only zeros"):
            res.get_influence()

    @pytest.mark.slow
    def test_the_variance_is_recovered_where_some_small_groups_have_only_zeros(self):
        rng, g = np.random.default_rng(0), np.repeat(np.arange(1500), 4)
        y = rng.gamma(4, rng.lognormal(0, 1, 1500)[g]) * (rng.random(len(g)) < 0.5)
        res = quasi("y ~ (1 | g)", pd.DataFrame({"y": y, "g": g})).fit()
        assert_allclose(res.cov_re["g"].iloc[0, 0] ** 0.5, 1, atol=0.08)
        assert_allclose(res.predict({"g": [0]}, random_effects="new"), y.mean(), 0.05)

    def test_many_such_levels_are_warned_of(self):
        data = DATA.assign(y=DATA.y.mask(DATA.cluster < 5, 0.0))
        with pytest.warns(ValueWarning, match="5 of the 25 levels of cluster.*overestimated"):
            quasi("y ~ (1 | cluster)", data).fit()

    @pytest.mark.parametrize(
        ("terms", "rows", "where"),
        [
            ("x + g", "g == 'a'", "where g is 'a'"),
            ("s(x) + C(cluster)", "cluster == 7", "where cluster is 7"),
            ("g + (1 | cluster)", "g != 'b'", "where g is 'a', 'c'"),
            ("g * C(f)", "g == 'b' and f == 2", r"where f, g is \(2, 'b'\)"),
            ("np.maximum(x - 1.8, 0)", "x > 1.8", r"in \d+ rows .* single out"),
        ],
    )
    def test_a_fixed_level_is_named(self, terms, rows, where):
        model = quasi(f"y ~ {terms}", DATA.assign(y=DATA.y.mask(DATA.eval(rows), 0.0)))
        with pytest.raises(ValueError, match=f"'y' has only zeros {where}"):
            model.fit()

    def test_a_constraint_or_a_ridge_gives_it_an_estimate(self):
        model = quasi("y ~ g", DATA.assign(y=DATA.y.mask(DATA.g == "c", 0.0)))
        tied = model.fit_constrained("g[T.c] = g[T.b]")
        assert_allclose(tied.predict({"g": ["c"]}), model.endog[DATA.g != "a"].mean())
        ridge = model.fit_regularized(alpha=0.1, L1_wt=0)
        assert_allclose(ridge.params["g[T.c]"], -np.mean(DATA.g == "c") / 0.1)
        with pytest.raises(ValueError, match="only zeros where g is 'c'"):
            model.fit_regularized(alpha=0.01)

    @pytest.mark.slow
    def test_a_smooth_that_can_single_out_zeros_says_so(self):
        data = DATA[:60].assign(y=DATA.y.mask(DATA.x < 1, 0.0))
        with pytest.warns(ConvergenceWarning, match="rows falls to zero"):
            assert not quasi("y ~ s(x, k=5)", data).fit(sp=1e-6).converged

    def test_a_column_of_an_array_is_named(self):
        x = pd.DataFrame({"const": 1.0, "flag": DATA.y.eq(0) & DATA.x.gt(1.5)}, dtype=float)
        with pytest.raises(ValueError, match="where the column 'flag' is 1"):
            GammaMeanShape(DATA.y, x, family=GammaQL()).fit()


class TestElasticNet:
    @pytest.mark.parametrize("l1_wt", [0.0, 0.5, 1.0])
    def test_it_is_that_of_the_glm(self, l1_wt):
        formula, alpha = "y ~ x + z + g", np.array([0, 0.05, 0.05, 0.05, 0.05])
        ours = quasi(formula, DATA, var_weights="w").fit_regularized(alpha=0.05, L1_wt=l1_wt)
        glm = GammaGLM.from_formula(formula, DATA, var_weights="w")
        assert_allclose(
            ours.params[:-1], glm.fit_regularized(alpha=alpha, L1_wt=l1_wt).params, atol=1e-7
        )

    def test_the_lasso_spends_a_degree_of_freedom_on_each_column_that_it_keeps(self):
        res = quasi("y ~ x + z + g", DATA).fit_regularized(alpha=0.05)
        kept = np.count_nonzero(res.params[:-1])
        assert 1 < kept < 5
        assert_allclose(np.sum(res.resid_pearson**2), len(DATA) - kept)

    @pytest.mark.slow
    def test_its_ends_are_plain_fits(self):
        model = quasi("y ~ x + g", DATA, shape_formula="~ z", **WEIGHTS)
        assert_allclose(model.fit_regularized(alpha=0).params, model.fit().params, 1e-6)
        path = model.fit_regularized_path(30, cv=None).path
        assert np.count_nonzero(path.iloc[0]) == 2 < np.count_nonzero(path.iloc[1])
        assert_allclose(
            path.iloc[10], model.fit_regularized(alpha=path.index[10]).params, atol=1e-3
        )
        null = model.fit_regularized(alpha=10, refit=True)
        assert_allclose(null.params[null.params != 0], path.iloc[0][path.iloc[0] != 0], 1e-6)

    def test_cross_validation_scores_the_quasi_deviance(self):
        res = quasi("y ~ x + z", DATA).fit_regularized_path([0.02], cv=3, groups="g")
        scores = []
        for _, test in DATA.groupby("g"):
            fit = quasi("y ~ x + z", DATA.drop(test.index)).fit_regularized(alpha=0.02)
            mean, y = fit.predict(test), test.y.where(test.y > 0)
            of_zeros = np.log(mean / DATA.y.mean())
            scores.append(2 * (y / mean - 1 - np.log(y / mean)).fillna(of_zeros).mean())
        assert_allclose(res.cv_scores.deviance, np.mean(scores), 1e-5)


class TestArguments:
    def test_the_two_links_must_agree(self):
        assert type(quasi("y ~ x", DATA, link="log").link) is sm.families.links.Log
        assert gammareg("y ~ x", DATA, family=GammaQL("inverse"), link="inverse").link.power == -1
        for family, link in (("log", "identity"), ("identity", "log")):
            with pytest.raises(ValueError, match="Give it once"):
                gammareg("y ~ x", DATA, family=GammaQL(family), link=link)

    @pytest.mark.parametrize("family", [GammaQL, "quasi", sm.families.Poisson()])
    def test_other_families_are_refused(self, family):
        with pytest.raises(TypeError, match=r"family must be GammaQL\(\)"):
            gammareg("y ~ x", DATA, family=family)

    @pytest.mark.parametrize(("factor", "cause"), [(-1, "negative in"), (0, "zero in every row")])
    def test_bad_responses_are_refused(self, factor, cause):
        with pytest.raises(ValueError, match=f"'y' is {cause}"):
            quasi("y ~ x", DATA.assign(y=factor * DATA.y))

    def test_a_perfect_fit_is_not_converged(self):
        with pytest.warns(ConvergenceWarning, match="exactly"):
            assert not quasi("y ~ x", DATA.assign(y=np.exp(DATA.x))).fit().converged

    def test_arrays_and_a_rebuilt_model_keep_the_family(self):
        y, x, z = designs(DATA)
        model = GammaMeanShape(y, x, z, family=GammaQL())
        want = quasi("y ~ x", DATA, shape_formula="~ z").fit().params
        assert_allclose(model.fit(start_params=[1, 0, 0, 0], method="bfgs").params, want, 1e-6)
        assert_allclose(GammaMeanShape(y, x, **model._get_init_kwds()).fit().params, want, 1e-6)

    @pytest.mark.parametrize("formula", [None, "~ x + z"])
    def test_scikit_learn(self, formula):
        estimator = GammaMeanShapeRegressor(formula, family=GammaQL("inverse"))
        estimator = pickle.loads(pickle.dumps(clone(estimator).fit(DATA[["x", "z"]], DATA.y)))
        glm = GammaGLM.from_formula("y ~ x + z", DATA, family=GammaQL("inverse")).fit()
        assert_allclose(estimator.predict(DATA[["x", "z"]]), glm.fittedvalues, 1e-6)
        with pytest.raises(ValueError, match="no distribution"):
            estimator.predict_quantile(DATA[["x", "z"]])
