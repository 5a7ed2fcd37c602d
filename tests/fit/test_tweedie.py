"""The Tweedie family, against glmmTMB, mgcv, and the likelihood of all parameters together."""

from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats import sandwich_covariance
from statsmodels.tools.numdiff import approx_fprime, approx_hess3
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

from statsmodels_gammareg import (
    GammaGLM,
    GammaMeanShape,
    GammaQL,
    Tweedie,
    anova,
    f_test,
    gammareg,
    lr_test,
)
from statsmodels_gammareg._design.partitioned import pilot
from statsmodels_gammareg._numerics import covariance
from statsmodels_gammareg.sklearn import GammaMeanShapeRegressor

from ..data import reference

R = reference("tweedie")
DATA = pd.DataFrame(R["data"])
NEW = DATA.iloc[[0, 99, 199, 299]]


def model(terms="x", shape="z", power=None, data=DATA, **options):
    options = {"exposure": "t", "var_weights": "w", "family": Tweedie(var_power=power)} | options
    return gammareg(f"y ~ {terms}", data, shape_formula=f"~ {shape}", **options)


@cache
def fitted(terms="x", shape="z", power=None, reml=False):
    return model(terms, shape, power).fit(reml=reml)


# --- Against R ------------------------------------------------------------------------------------


@pytest.mark.parametrize(
    ("name", "terms", "shape"),
    [
        ("plain", "x", "z"),
        ("mixed", "x + (1 | g)", "z"),
        ("mixed_shape", "x + (1 | g)", "z + (1 | g)"),
    ],
)
def test_agrees_with_glmmtmb(name, terms, shape):
    res, want = fitted(terms, shape), R[name]
    errors = np.r_[want["bse"], want["power_se"]]
    gaps = np.r_[res.params, res.var_power] - np.r_[want["params"], want["power"]]
    assert np.abs(gaps / errors).max() < 2e-3
    assert_allclose(np.r_[res.bse, res.var_power_se], errors, rtol=3e-3)
    assert_allclose([res.llf, res.aic], [want["llf"], want["aic"]], rtol=0, atol=1e-4)
    assert_allclose(res.variance_components().estimate.astype(float), want["sd"], rtol=1e-3)


def test_reml_agrees_with_glmmtmb():
    res, want = fitted("x + (1 | g)", reml=True), R["reml"]
    assert_allclose(
        [res.var_power, *res.params[2:]], [want["power"], *want["params"][2:]], rtol=1e-3
    )
    assert_allclose(res.variance_components().estimate, want["sd"], rtol=1e-3)
    assert_allclose(res.var_power_se, want["power_se"], rtol=0.01)


def test_smooths_agree_with_mgcv():
    res, want = model("s(x, bs='cr') + s(g, bs='re')", "1", var_weights=None).fit(), R["tw"]
    linear = res.get_prediction(NEW, which="linear")
    assert_allclose((linear.predicted - want["linear"]) / want["se"], 0, atol=0.02)
    assert_allclose(linear.se, want["se"], rtol=0.06)
    assert_allclose(res.var_power, want["power"], atol=1e-3)


def test_quasi_smooths_agree_with_mgcv():
    res = model("s(x, bs='cr') + s(g, bs='re')", "1", family=GammaQL(var_power=1.4)).fit()
    linear, want = res.get_prediction(NEW, which="linear"), R["quasi"]
    assert_allclose([linear.predicted, linear.se], [want["linear"], want["se"]], rtol=1e-3)
    assert_allclose(1 / res.fitted_shape, want["dispersion"], rtol=1e-3)


# --- The estimated power --------------------------------------------------------------------------


def of_all(method, **options):
    """A method of the model, as a function of the coefficients followed by the power."""
    return lambda point: getattr(model(power=point[-1]), method)(point[:-1], **options)


@cache
def joint(cov_type):
    """The estimates with the power, and their covariance by numerical derivatives."""
    point = np.r_[fitted().params, fitted().var_power]
    bread = np.linalg.inv(-approx_hess3(point, of_all("loglike"), 1e-3))
    if cov_type == "nonrobust":
        return point, bread
    scores = approx_fprime(point, of_all("loglikeobs"), 1e-5, centered=True)
    if cov_type == "cluster":
        scores = pd.DataFrame(scores).groupby(DATA.g).sum().to_numpy()
    return point, bread @ scores.T @ scores @ bread


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
def test_standard_errors_are_those_of_the_joint_likelihood(cov_type):
    keywords = {"groups": "g", "use_correction": False} if cov_type == "cluster" else None
    res, (point, cov) = model().fit(cov_type=cov_type, cov_kwds=keywords), joint(cov_type)
    assert_allclose(res.cov_params(), cov[:-1, :-1], rtol=2e-3, atol=1e-6)
    assert_allclose(res.var_power_se**2, cov[-1, -1], rtol=2e-3)
    for which in ("prob-zero", "var", "mean-nonzero"):
        rows = approx_fprime(point, of_all("predict", which=which), centered=True)
        rows = np.vstack([rows, rows.mean(axis=0)])
        got = np.hstack([res.get_prediction(which=which, average=a).se for a in (False, True)])
        assert_allclose(got, np.sqrt(np.sum(rows @ cov * rows, axis=1)), rtol=2e-3)


@pytest.mark.parametrize("groups", ["fitted", "new"])
def test_the_power_adds_its_share_to_the_variance_of_a_mixed_prediction(groups):
    """The variance is that at a known power, plus the square of the change along the profile."""
    res = fitted("x + (1 | g)")
    powers = res.var_power + res.var_power_se * np.array([-0.1, 0, 0.1])
    options = {"which": "prob-zero", "random_effects": groups}
    low, known, high = (
        fitted("x + (1 | g)", power=p).get_prediction(NEW, **options) for p in powers
    )
    want = np.hypot(known.se, (high.predicted - low.predicted) / 0.2)
    assert_allclose(res.get_prediction(NEW, **options).se, want, rtol=2e-3)
    assert_allclose(res.get_prediction(NEW[:1], average=True, **options).se, want[0], rtol=2e-3)


@pytest.mark.slow
def test_a_mixed_cluster_sandwich_foresees_the_reweighting_of_clusters():
    """A cluster's influence is about half the change from leaving it out to counting it twice."""
    data = DATA[DATA.g <= 12]
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "g", "use_correction": False}}
    res, changes = model("x + (1 | g)", data=data).fit(**options), []
    for _, rows in data.groupby("g"):
        # With three copies of the others, a cluster is a small enough part of the data.
        others = pd.concat([data.assign(g=data.g + 100 * k) for k in (1, 2, 3)])
        whole = (
            pd.concat([others, data, rows.assign(g=0)]),
            pd.concat([others, data.drop(rows.index)]),
        )
        more, less = (model("x + (1 | g)", data=own).fit() for own in whole)
        changes.append(2 * np.r_[more.params - less.params, more.var_power - less.var_power])
    assert_allclose(np.r_[res.bse, res.var_power_se], np.linalg.norm(changes, axis=0), rtol=0.02)


@pytest.mark.slow
def test_clusters_on_dask_allow_for_the_power(monkeypatch):
    monkeypatch.setattr(pilot, "RANDOM_ROWS", 60)  # so that Dask's partitions are needed
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    fits = (model(data=data).fit(**options) for data in (DATA, dd.from_pandas(DATA, 2)))
    assert_allclose(*(np.r_[res.params, res.bse, res.var_power_se] for res in fits), rtol=1e-5)


def test_a_large_factor_gives_the_same_standard_errors(monkeypatch):
    data = pd.concat([DATA] * 30, ignore_index=True).assign(
        f=lambda d: pd.Categorical(d.index % 97)
    )
    found = []
    for most in (2000, 10):  # With the second, the covariance is stored as a low-rank one.
        monkeypatch.setattr(covariance, "_MOST_DENSE", most)
        res = model("x + f", data=data).fit(cov_type="HC1")
        average = res.get_prediction(data[:50], which="prob-zero", average=True)
        found.append(np.r_[res.bse, res.var_power_se, average.se])
    assert_allclose(*found, rtol=1e-6)


def test_the_search_does_not_keep_a_lower_maximum_from_another_power():
    rng = np.random.default_rng(34)
    data = pd.DataFrame({"x": rng.normal(size=60), "g": np.arange(60) % 30})
    data["y"] = rng.gamma(rng.poisson(0.6, 60) * 0.1, np.exp(data.x))
    res = gammareg("y ~ x + (1 | g)", data, family=Tweedie()).fit()
    fixed = gammareg("y ~ x + (1 | g)", data, family=Tweedie(var_power=res.var_power)).fit()
    assert res.llf > fixed.llf - 1e-6


def test_tests_estimate_the_power_anew():
    res, fixed = fitted(), fitted(power=1.4)
    of_power = lr_test(fixed, res)
    assert (of_power.df, of_power.terms, fixed.var_power_se) == (1, ("var_power",), 0)
    assert_allclose(of_power.statistic, 2 * (res.llf - fixed.llf))
    assert_allclose(
        anova(res).statistic["shape_z"], 2 * (res.llf - fitted(shape="1").llf), rtol=1e-6
    )
    assert_allclose(res.llnull, fitted("1", "1").llf, rtol=1e-9)
    assert (res.df_model, res.df_resid, res.df_modelwc) == (2, len(DATA) - 5, 5)
    with pytest.raises(ValueError, match="different variance powers"):
        lr_test(fitted("1", power=1.5), fixed)
    with pytest.raises(ValueError, match="an estimated power. Use lr_test"):
        f_test(fitted("1", "1"), fitted("x", "1"))


@pytest.mark.slow
def test_the_bootstrap_estimates_the_power_anew():
    """Without that, the spread of the shape's intercept would be half as large."""
    res = fitted()
    assert res.bse["shape_Intercept"] > 1.5 * fitted(power=res.var_power).bse["shape_Intercept"]
    assert_allclose(res.bootstrap(40, rng=0)[1][2], res.bse["shape_Intercept"], rtol=0.25)


def test_the_elastic_net_estimates_the_power():
    assert_allclose(model().fit_regularized(alpha=0).var_power, fitted().var_power, rtol=1e-6)
    shrunk = model().fit_regularized(alpha=1.0)
    assert_allclose(shrunk.var_power, fitted("1", "1").var_power, rtol=1e-6)


def test_the_summary_has_the_power_with_its_limits():
    res = fitted()
    limits = res.var_power + stats.norm.ppf([0.05, 0.95]) * res.var_power_se
    for summary in (res.summary(alpha=0.1), res.summary2(alpha=0.1)):
        (line,) = (line for line in str(summary).splitlines() if line.startswith("var_power"))
        assert_allclose(
            np.array(line.split()[1:], float), [res.var_power, res.var_power_se, *limits], atol=1e-4
        )


def test_prediction_intervals_do_not_depend_on_the_units():
    """The shape's standard error does, since the shape has units that depend on the power."""
    scaled = model(data=DATA.assign(y=1e12 * DATA.y)).fit()
    limits = [res.get_prediction(NEW).conf_int(obs=True) for res in (scaled, fitted())]
    assert_allclose(limits[0], 1e12 * limits[1], rtol=1e-5)


@pytest.mark.parametrize("terms", ["x", "s(x, k=5)", "x + (1 | g)"])
@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda rng, mean: rng.poisson(mean), r"runs to 1.*GammaQL\(var_power=1\)"),
        (lambda rng, mean: rng.lognormal(np.log(mean)), "runs to 2.*leave family out"),
    ],
)
def test_a_power_at_its_bound_is_reported(terms, draw, message):
    data = DATA.assign(y=draw(np.random.default_rng(0), np.exp(DATA.x - 0.5)))
    with pytest.warns(ConvergenceWarning, match=message):
        res = gammareg(f"y ~ {terms}", data, family=Tweedie()).fit()
    assert not res.converged
    assert np.isnan(res.var_power_se)


def test_overdispersed_counts_are_reported():
    counts = np.random.default_rng(0).negative_binomial(0.7, 0.25, len(DATA))
    with pytest.warns(SpecificationWarning, match="look like counts"):
        res = gammareg("y ~ x", DATA.assign(y=counts), family=Tweedie()).fit()
    res.remove_data()
    assert "look like counts" in str(res.summary())


def test_the_summary_says_if_groups_of_zeros_inflate_the_mean_of_new_groups():
    res = model("x + (1 | g)", "1", 1.5, DATA.assign(y=DATA.y.mask(DATA.g % 2 > 0, 0.0))).fit()
    ratio = res.predict(random_effects="new") @ DATA.w / (res.model.endog @ DATA.w)
    res.remove_data()
    assert ratio > 3
    assert f"add up to {ratio:.3g} times" in " ".join(str(res.summary()).split())
    assert "add up to" not in str(fitted("x + (1 | g)").summary())


# --- Other ways in, and refusals ------------------------------------------------------------------


def test_arrays_and_scikit_learn_give_the_same_fit():
    res = gammareg("y ~ x", DATA, family=Tweedie()).fit()
    arrays = GammaMeanShape(DATA.y, sm.add_constant(DATA.x), family=Tweedie()).fit()
    learner = GammaMeanShapeRegressor(family=Tweedie()).fit(DATA[["x"]], DATA.y)
    assert_allclose(arrays.params, res.params)
    assert_allclose(learner.predict_quantile(NEW[["x"]], 0.9), res.get_distribution(NEW).ppf(0.9))


def test_at_a_known_shape_the_mixed_fit_is_the_quasi_one():
    options = {"shape": "0", "offset_shape": np.full(len(DATA), -2.3)}
    families = Tweedie(var_power=1.45), GammaQL(var_power=1.45)
    ours, quasi = (model("x + (x | g)", family=family, **options).fit() for family in families)
    assert_allclose([ours.params, ours.bse], [quasi.params, quasi.bse], rtol=1e-3)


@pytest.mark.parametrize("predictor", ["mean", "shape"])
def test_a_level_of_only_zeros_is_refused(predictor):
    data = DATA.assign(y=DATA.y.mask(DATA.g == 3, 0.0))
    with pytest.raises(ValueError, match=f"only zeros where g is 3, so the {predictor}"):
        model(**{"terms" if predictor == "mean" else "shape": "C(g)"}, data=data).fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Tweedie(var_power=2), "strictly between 1 and 2"),
        (lambda: Tweedie(var_power="1.5"), "must be a number"),
        (lambda: Tweedie(1.5), r"Write Tweedie\(var_power=1.5\)"),
        (lambda: model(family=sm.families.Tweedie()), r"own Tweedie\(\).*GammaQL\(var_power=p\)"),
        (lambda: GammaGLM(DATA.y, DATA.x, sm.families.Tweedie()), r"Tweedie\(\).*GammaQL"),
        (lambda: smf.glm("y ~ x", DATA, family=Tweedie()), "cannot fit this family"),
        (lambda: model(zero_formula="~ 1"), "zero_formula is not available with family=Tweedie"),
        (lambda: model(truncated_above=1e9), "truncation is not available with family=Tweedie"),
        (lambda: model().fit_bayes(), "fit_bayes is not available with family=Tweedie"),
        (lambda: model().loglike(np.zeros(4)), "not known until the model is fitted"),
        (lambda: model(data=DATA.assign(y=0.0)), "zero in every row"),
        (lambda: fitted().plot_survival(), "Use plot_diagnostics"),
        (lambda: sandwich_covariance.cov_white_simple(fitted()), "ignore the estimated power"),
    ],
)
def test_refusals_name_the_way_out(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
