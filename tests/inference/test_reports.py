"""Averages, effects on any rows, relativities, layers and small-sample intervals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_gammareg import gammareg
from statsmodels_gammareg._models.results import margins
from tests.data import grouped, repeated, simulated, untidy, with_zeros
from tests.marks import misfit

DATA = simulated()


def delta_method(res, function):
    gradient = np.ravel(approx_fprime(res.params.to_numpy(), function, centered=True))
    return np.sqrt(gradient @ res.cov_params().to_numpy() @ gradient)


@pytest.mark.parametrize("which", ["mean", "shape", "var", "prob-zero"])
@misfit
def test_an_average_prediction(which):
    res = gammareg(
        "y ~ x + g", with_zeros(DATA), shape_formula="~ z", zero_formula="~ z", freq_weights="f"
    ).fit()

    def average(params):
        return np.average(res.model.predict(params, which=which), weights=DATA.f)

    for rows in (None, DATA, repeated(DATA).drop(columns="f")):
        found = res.get_prediction(rows, which, average=True)
        assert_allclose(
            [*found.predicted, *found.se],
            [average(res.params), delta_method(res, average)],
            rtol=1e-6,
        )


@pytest.mark.slow
def test_averages_of_other_fits():
    model = gammareg("y ~ x", DATA)
    ml, bayes = (
        res.get_prediction(average=True).summary_frame()
        for res in (model.fit(), model.fit_bayes(rng=0))
    )
    assert_allclose(bayes, ml, rtol=0.06)
    with pytest.warns(ValueWarning, match="1 rows have no prediction"):
        found = model.fit().get_prediction({"x": [1, np.nan]}, average=True, agg_weights=[2, 2])
    assert_allclose(found.predicted, 2 * model.fit().predict({"x": [1]}))
    mixed, rows = gammareg("y ~ x + (1 | g)", grouped()).fit(), grouped().iloc[[5, 5]]
    for which in ("mean", "mean-marginal"):
        assert_allclose(
            mixed.get_prediction(rows, which, average=True).se,
            mixed.get_prediction(rows, which).se[0],
        )


@pytest.mark.parametrize("by", ["column", "variable"])
@pytest.mark.parametrize("which", ["mean", "shape"])
def test_effects_on_chosen_rows(by, which):
    res = gammareg("y ~ x + g", DATA, shape_formula="~ x + g", exposure="t").fit()
    rows = DATA[DATA.g == "b"].drop(columns="y")
    found = res.get_margeff(data=rows, by=by, which=which, dummy=True)
    low, high = (res.predict(rows.assign(g=g), which=which) for g in "ab")
    slope = res.params["x" if which == "mean" else "shape_x"]
    assert_allclose(
        found.margeff[[0, 2]] if by == "column" else found.margeff[[1, 0]],
        [(high - low).mean(), slope * high.mean()],
        rtol=1e-6,
    )
    assert_allclose(*(res.get_margeff(data=d, by=by, which=which).margeff_se for d in (DATA, None)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With at='all'")
def test_effects_of_a_posterior_and_of_an_elastic_net():
    model = gammareg("y ~ x + g", DATA)
    ml, post = model.fit().get_margeff(at="all"), model.fit_bayes(rng=0).get_margeff(at="all")
    assert np.max(np.abs(post.conf_int() - ml.conf_int()).T / ml.margeff_se) < 0.5
    assert_allclose(post.margeff_se, ml.margeff_se, rtol=0.12)
    assert_allclose(post.margeff.mean(axis=0), post.summary_frame()["dy/dx"])
    unshrunk = model.fit_regularized(alpha=0, cnvrg_tol=1e-8).get_margeff()
    assert_allclose(unshrunk.margeff, ml.margeff.mean(axis=0))
    assert np.isnan(unshrunk.margeff_se).all()


def test_a_level_of_one_is_not_shown_as_true():
    table = gammareg("y ~ b + C(k)", untidy()).fit().relativities()
    assert list(map(str, table.loc["k"].index)) == list("12345")


def test_relativities_do_not_depend_on_the_coding():
    res = gammareg("y ~ x + C(g, Treatment('b'))", DATA, var_weights="w", freq_weights="f").fit()
    table = res.relativities()
    assert_allclose(table.loc["g"].weight, (DATA.w * DATA.f).groupby(DATA.g).sum())
    assert_allclose(table.loc["g"].loc[["a", "c"], ["lower", "upper"]], np.exp(res.conf_int()[1:3]))
    assert_allclose(table.loc["x"].relativity, np.exp(res.params["x"]))
    for term in ("C(g, Sum)", "0 + g"):
        other = gammareg(f"y ~ x + {term}", DATA, var_weights="w", freq_weights="f").fit()
        assert_allclose(other.relativities(reference={"g": "b"}), table)


@pytest.mark.filterwarnings("ignore:The data cannot determine")
@pytest.mark.parametrize("terms", ["g * h", "g + cell"])
def test_factors_that_interact_or_nest_get_a_row_for_each_cell(terms):
    data = untidy().assign(cell=lambda d: d.g + d.h)
    table = gammareg(f"y ~ {terms}", data).fit().relativities()
    means = data.groupby("cell").y.mean()
    assert_allclose(table.relativity, means / means.iloc[0])


def test_relativities_that_do_not_exist():
    with pytest.warns(ValueWarning, match="no single relativity"):
        assert list(gammareg("y ~ x * g + z", DATA).fit().relativities().index) == [("z", "+1")]
    with pytest.raises(ValueError, match="log link"):
        gammareg("y ~ g", DATA, link="identity").fit().relativities()
    with pytest.raises(ValueError, match="mean-nonzero"):
        gammareg("y ~ g", with_zeros(DATA), zero_formula="~ g").fit().relativities()


@pytest.mark.parametrize(("low", "high"), [(0, np.inf), (2, 9), (1e-9, 2e-9), (60, np.inf), (3, 3)])
def test_expected_payment(low, high):
    res = gammareg("y ~ x", with_zeros(DATA), zero_formula="~ z").fit()
    distribution, row = res.get_distribution(DATA[:1]), DATA[:1].assign(d=low)
    right = integrate.quad(lambda y: distribution.sf(y).item(), low, high, epsabs=0)[0]
    assert_allclose(res.expected_payment(row, "d", high), right, rtol=1e-7)


def test_relativities_of_an_elastic_net_have_no_limits():
    res = gammareg("y ~ x + g", DATA).fit_regularized(alpha=0.01)
    table = res.relativities().drop(("g", "a"))
    assert_allclose(table.relativity, np.exp(res.params.iloc[1:4]))
    assert table[["lower", "upper"]].isna().all(axis=None)
    assert len(res.plot_relativities().axes) == 1


@pytest.mark.parametrize(
    ("terms", "options", "row", "low", "high"),
    [
        ("x + offset(2 * x)", {}, ("x", "+1"), {"x": 0}, {"x": 1}),
        ("x", {"offset": "x"}, ("x", "+1"), {"x": 0}, {"x": 1}),
        ("np.log(t)", {"exposure": "t"}, ("np.log(t)", "+1"), {"t": 1}, {"t": np.e}),
        ("C(f) + offset(np.sqrt(f))", {}, ("C(f)", 3), {"f": 0}, {"f": 3}),
    ],
)
def test_relativities_count_an_offset_of_the_same_variable(terms, options, row, low, high):
    res = gammareg(f"y ~ {terms}", DATA, **options).fit()
    assert_allclose(res.relativities().relativity[row], res.predict(high) / res.predict(low))


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("x + offset(x**2)", r"leave out offset\(x \*\* 2\)"),
        ("t + g + s(x, by=g, k=4)", r"'g'.*'s\(x\):g'"),
    ],
)
def test_what_has_no_single_relativity(terms, cause):
    with pytest.warns(ValueWarning, match=cause):
        gammareg(f"y ~ {terms}", DATA).fit().relativities()


def test_relativities_join_only_what_is_aliased():
    data = untidy(600).query("g != 'c' or h != 'u'").assign(zone=lambda d: d.k > 2)
    with pytest.warns(ValueWarning, match="dropped"):
        table = gammareg("y ~ zone + C(k) + g * h", data).fit().relativities()
    assert table.groupby("variable").size().to_dict() == {"g:h": 5, "zone:k": 5}


def test_a_flag_beside_whole_numbers():
    res = gammareg("y ~ C(k) + b", untidy()).fit()
    ratios = res.relativities().relativity
    assert list(map(str, ratios.index.get_level_values("level"))) == [*"12345", "False", "True"]
    assert_allclose([ratios["b", True], ratios["k", 1]], [np.exp(res.params["b[T.True]"]), 1])
    assert b"gammareg" not in pickle.dumps(ratios)


@pytest.mark.parametrize(
    "fit",
    [
        lambda model: model.fit(),
        lambda model: model.fit_regularized(alpha=0.01),
        lambda model: model.fit_bayes(500, rng=0),
    ],
)
@pytest.mark.slow
def test_reports_are_kept_by_remove_data(fit, monkeypatch):
    monkeypatch.setattr(margins, "_DRAWS", 3)
    data = untidy()
    model = gammareg(
        "y ~ np.log(x) + g * b + I(z > 0) + k", data, shape_formula="~ h", var_weights="e"
    )
    res = fit(model)
    slim = pickle.loads(pickle.dumps(res))
    slim.remove_data()
    slim = pickle.loads(pickle.dumps(slim))
    for report in (
        lambda r: r.relativities(reference={"g:b": "b:True"}),
        lambda r: r.relativities(which="shape"),
        lambda r: r.get_margeff(data=data[:9], by="variable", count=True).summary_frame(),
        lambda r: r.get_margeff(data=data[:9], which="var").summary_frame(),
        lambda r: r.get_margeff("zero", data=data[:9], dummy=True).summary_frame(),
    ):
        pd.testing.assert_frame_equal(report(slim), report(res))
    with pytest.raises(ValueError, match="remove_data"):
        slim.get_margeff()


@pytest.mark.parametrize("by", ["column", "variable"])
def test_effects_without_a_term(by):
    res = gammareg("y ~ x + g", DATA).fit()
    right = res.params["x"] * res.predict(exclude="g").mean()
    for rows in (None, DATA[["x"]]):
        found = res.get_margeff(by=by, data=rows, exclude="g").summary_frame()
        assert_allclose(found.loc["x"].iloc[0], right)


def test_terms_with_row_labels():
    res = gammareg("y ~ x + g", DATA).fit()
    table = res.get_prediction(DATA[:2], "terms", row_labels=["p", "q"]).summary_frame()
    assert_allclose(table.loc["q", ("x", "predicted")], res.params["x"] * DATA.x[1])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: gammareg("y ~ s(x)", DATA).fit().get_margeff("mean"), "smooth terms.*at='mean'"),
        (
            lambda: gammareg("y ~ x + (1 | g)", DATA).fit().get_margeff("median"),
            "random effects.*at=",
        ),
        (lambda: gammareg("y ~ s(x)", DATA).fit().get_margeff(by="column"), "by='column'.*smooth"),
        (lambda: gammareg("y ~ s(x)", DATA).fit().bootstrap(), "bootstrap.*smooth terms"),
        (lambda: gammareg("y ~ x + diag(x | g)", DATA), r"glmmTMB.*\(x \|\| g\)"),
        (lambda: gammareg("y ~ ar1(0 + g | f)", DATA), r"ar1\(0 \+ g \| f\) is a covariance"),
        (lambda: gammareg("y ~ te(x, z, t, w, f)", DATA), "has 5 variables"),
    ],
)
def test_refusals_name_their_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize("lost_by", ["subset", "gaps", "categories", "weights"])
def test_relativities_of_random_levels_keep_their_labels_when_one_is_lost(lost_by):
    rng, g = np.random.default_rng(0), np.repeat(range(5), [10, 20, 30, 40, 50])
    data = pd.DataFrame({"g": np.array(list("abcde"))[g], "y": rng.gamma(9, np.exp(g / 2))})
    rest = data[g > 0]
    given, options = {
        "subset": (data, {"subset": g > 0}),
        "gaps": (data.assign(y=data.y.where(g > 0)), {}),
        "categories": (rest.astype({"g": pd.CategoricalDtype(list("abcde"))}), {}),
        "weights": (data, {"freq_weights": 1 * (g > 0)}),
    }[lost_by]
    res = gammareg("y ~ s(g, bs='re')", given, **options).fit()
    table, means = res.relativities().loc["g"], res.predict({"g": list("bcde")})
    assert table.weight.to_dict() == {"b": 20, "c": 30, "d": 40, "e": 50}
    assert_allclose(table.iloc[:, 0], np.asarray(means) / np.asarray(means)[0])
