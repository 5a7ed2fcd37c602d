"""Sampling weights and the survey covariance, against R's survey package and identities."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from statsmodels_gammareg import GammaGLM, GammaMeanShape, GammaQL, anova, gammareg, lr_test

from ..data import FAMILIES, of_family, reference, reopened

R = reference("dependence")
DATA = pd.DataFrame(R["data"])
WHOLE = {"strata": "s", "groups": "psu", "fpc": "count"}
DESIGNS = {
    "weights": {},
    "strata": {"strata": "s"},
    "units": {"groups": "unit"},
    "whole": WHOLE,
    "subpopulation": WHOLE,
}


def weighted(family="hurdle", terms="g + x", data=DATA, **options):
    return of_family(family, terms, data, **{"sampling_weights": "w"} | options)


def by_design(model, design=WHOLE, **options):
    return model.fit(cov_type="survey", cov_kwds=design, **options)


def subset_of(name):
    return {"subset": DATA.inside} if name == "subpopulation" else {}


# --- Against R ------------------------------------------------------------------------------------


@pytest.mark.parametrize("family", [None, GammaQL()])
@pytest.mark.parametrize("name", DESIGNS)
def test_agrees_with_svyglm(name, family):
    model = gammareg("y ~ g + x", DATA, family=family, sampling_weights="w", **subset_of(name))
    res, want = by_design(model, DESIGNS[name], information="expected"), R["surveys"][name]
    assert_allclose([res.params[:4], res.bse[:4]], [want["params"], want["bse"]], rtol=1e-6)
    test = anova(res).loc["g"]
    assert_allclose([test.statistic, test.pvalue], want["term"], rtol=1e-5)
    assert test.df_denom == want["df"]


@pytest.mark.parametrize("name", DESIGNS)
def test_the_zeros_agree_with_svyglm(name):
    res, want = by_design(weighted(**subset_of(name)), DESIGNS[name]), R["surveys"][name]
    assert_allclose(res.params.filter(like="zero_"), want["zero_params"], rtol=1e-6)
    assert_allclose(res.bse.filter(like="zero_"), want["zero_bse"], rtol=1e-6)


@pytest.mark.parametrize("options", [{"zero_formula": "~ 1"}, {"family": GammaQL()}])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_mean_agrees_with_svymean(name, options):
    """In a hurdle this needs the covariance between the two parts."""
    model = gammareg("y0 ~ 1", DATA, sampling_weights="w", **options, **subset_of(name))
    found = by_design(model, DESIGNS[name]).get_prediction(DATA[:1])
    assert_allclose([*found.predicted, *found.se], R["surveys"][name]["mean"][:2], rtol=1e-6)


# --- Identities -----------------------------------------------------------------------------------


@pytest.mark.parametrize("terms", ["g + x", "g + s(x, k=5)"])
@pytest.mark.parametrize("family", FAMILIES)
def test_one_stratum_is_the_cluster_sandwich_of_frequencies(family, terms):
    res = by_design(weighted(family, terms), {"groups": "unit"})
    counted = of_family(family, terms, DATA.assign(k=DATA.w / DATA.w.mean()), freq_weights="k")
    with pytest.warns(SpecificationWarning, match="as sampling_weights"):
        other = counted.fit(
            cov_type="cluster", cov_kwds={"groups": "unit", "use_correction": False}
        )
    assert_allclose(res.params, other.params, rtol=1e-5, atol=1e-7)
    # A penalty adds the bias of smoothing, which the factor G/(G − 1) does not multiply.
    tolerance = 0.02 if "s(" in terms else 1e-5
    assert_allclose(res.bse[:3], other.bse[:3] * np.sqrt(24 / 23), rtol=tolerance)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.floats(-9, 9), st.sampled_from(FAMILIES[:5]), st.integers(0, 99))
def test_the_scale_of_the_weights_and_the_order_of_the_rows_do_not_matter(power, family, seed):
    other = DATA.assign(w=DATA.w * 10**power).sample(frac=1, random_state=seed)
    one, two = (by_design(weighted(family, data=data)) for data in (DATA, other))
    assert_allclose(two.conf_int(), one.conf_int(), rtol=1e-5, atol=1e-7)


def test_the_default_is_the_sandwich_of_independent_rows():
    res, explicit = weighted().fit(), by_design(weighted(), {"groups": np.arange(len(DATA))})
    assert res.cov_type == "survey"
    assert_allclose(res.conf_int(), explicit.conf_int(), rtol=1e-6)
    assert_allclose(weighted().fit(cov_type="HC0").bse, res.bse * np.sqrt(1 - 1 / len(DATA)))


def test_rows_that_are_left_out_stay_in_the_design():
    want = by_design(weighted(subset=DATA.inside)).conf_int()
    for data in (DATA.assign(x=DATA.x.where(DATA.inside)), DATA.assign(w=DATA.w * DATA.inside)):
        assert_allclose(by_design(weighted(data=data)).conf_int(), want, rtol=1e-6)
    with pytest.raises(ValueError, match=r"stratum '?1'? has only one primary unit.*subset="):
        by_design(weighted(data=DATA[DATA.inside]))


def test_a_sampled_fraction_is_the_same_correction_as_a_count():
    fraction = DATA.groupby("s").psu.transform("nunique") / DATA["count"]
    res = by_design(weighted(), WHOLE | {"fpc": fraction})
    assert_allclose(res.bse, by_design(weighted()).bse)


def test_a_unit_that_was_certain_to_be_drawn_adds_no_variance():
    data = DATA.assign(psu=DATA.psu.mask(DATA.s == 1, 1), count=DATA["count"].mask(DATA.s == 1, 1))
    census = DATA.assign(count=DATA["count"].mask(DATA.s == 1, 3))
    assert_allclose(by_design(weighted(data=data)).bse, by_design(weighted(data=census)).bse)


def test_arrays_give_what_formulas_give():
    x = np.c_[np.ones(len(DATA)), DATA.x]
    model = GammaMeanShape(DATA.y.to_numpy(), x, sampling_weights=DATA.w.to_numpy())
    res = by_design(model, {name: DATA[column].to_numpy() for name, column in WHOLE.items()})
    assert_allclose(res.conf_int(), by_design(weighted("gamma", "x")).conf_int())


def test_a_constraint_gives_what_an_offset_gives():
    res = weighted("gamma").fit_constrained("x = 0.5", cov_type="survey", cov_kwds=WHOLE)
    want = by_design(weighted("gamma", "g", offset=0.5 * DATA.x))
    assert_allclose(res.conf_int().drop("x"), want.conf_int(), rtol=1e-6)


# --- What follows from the covariance -------------------------------------------------------------


def test_averages_are_weighted_and_use_the_degrees_of_freedom_of_the_design():
    res = by_design(weighted())
    means = res.marginal_means("g", weights="observed")
    want = [np.average(res.predict(DATA.assign(g=g)), weights=DATA.w) for g in "abc"]
    assert_allclose(means.summary_frame().estimate, want)
    difference = means.contrasts("reference", scale="difference", adjust="none").iloc[0]
    assert_allclose(difference.upper - difference.estimate, stats.t.ppf(0.975, 18) * difference.se)
    for effects in (res.get_margeff(), res.get_margeff(data=DATA)):
        assert_allclose(effects.conf_int()[0], [difference.lower, difference.upper], rtol=1e-6)
    rows = DATA[:30]
    average = res.get_prediction(rows, average=True).predicted
    assert_allclose(average, np.average(res.predict(rows), weights=rows.w))


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving_keeps_the_design(remove_data):
    res = by_design(weighted(terms="g + s(x, k=4)"))
    want = res.get_prediction(DATA[:3]).summary_frame(), res.smooth_table()
    again = reopened(res, remove_data)
    assert_allclose(again.get_prediction(DATA[:3]).summary_frame(), want[0])
    assert_allclose(again.smooth_table(), want[1])
    assert "24 primary units in 6 strata" in " ".join(str(again.summary()).split())


def test_the_summary_names_the_jackknife_for_few_primary_units():
    assert "cluster-crv3" in str(by_design(weighted()).summary())
    assert "cluster-crv3" not in str(weighted().fit().summary())


# --- Refusals -------------------------------------------------------------------------------------


@pytest.mark.parametrize(
    ("call", "way_out"),
    [
        (lambda: lr_test(weighted(terms="g").fit(), weighted().fit()), "Use anova"),
        (lambda: weighted().fit().conf_int(method="profile"), "Use anova"),
        (lambda: weighted().fit().bootstrap(5), "cov_type='survey'"),
        (lambda: weighted(terms="x + (1 | unit)"), "cov_type='survey'"),
        (lambda: weighted().fit(reml=True), "Leave reml out"),
        (lambda: weighted().fit_bayes(), r"Use fit\(\)"),
        (lambda: weighted().fit(cov_type="nonrobust"), "Leave cov_type out"),
        (lambda: weighted().fit(cov_type="AR1", cov_kwds={"time": "x"}), "cov_type='survey'"),
        (lambda: weighted(freq_weights="psu"), "Repeat the rows"),
        (lambda: gammareg("y ~ x", dd.from_pandas(DATA, 2), sampling_weights="w"), "compute"),
    ],
)
def test_what_sampling_weights_rule_out(call, way_out):
    with pytest.raises(ValueError, match=f"sampling_weights.*{way_out}"):
        call()


def test_there_is_no_aic():
    with pytest.warns(ValueWarning, match="not a likelihood. Compare fits by anova"):
        assert np.isnan(weighted().fit().aic)


def test_a_glm_names_the_model_that_takes_surveys():
    with pytest.raises(TypeError, match="no sampling_weights. Use gammareg"):
        GammaGLM.from_formula("y ~ x", DATA, sampling_weights=DATA.w)
    with pytest.raises(ValueError, match="no cov_type='survey'. Use gammareg"):
        GammaGLM.from_formula("y ~ x", DATA).fit(cov_type="survey")


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("w", -1, r"sampling_weights \('w'\) is negative or infinite"),
        ("w", np.inf, r"sampling_weights \('w'\) is negative or infinite"),
        ("s", np.nan, r"strata \('s'\) is missing"),
        ("psu", np.nan, r"groups \('psu'\) is missing"),
        ("count", np.nan, r"fpc \('count'\) is missing"),
        ("count", 99, r"fpc \('count'\) varies within the stratum"),
    ],
)
def test_a_bad_design_value_names_its_column(column, value, message):
    data = DATA.assign(**{column: DATA[column].mask(DATA.index == 5, value)})
    with pytest.raises(ValueError, match=message):
        by_design(weighted(data=data))


def test_a_population_smaller_than_its_sample_is_refused():
    with pytest.raises(ValueError, match="below the number of sampled units in the stratum"):
        by_design(weighted(), WHOLE | {"fpc": 4})
