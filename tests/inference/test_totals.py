"""Totals, and simulations with drawn coefficients: against a published table and each other."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from statsmodels_gammareg import GammaQL, gammareg
from statsmodels_gammareg._numerics import covariance
from tests.data import (
    FAMILIES,
    grouped,
    of_family,
    panel,
    quasi,
    reopened,
    repeated,
    simulated,
    tariff,
    taylor_ashe,
    with_zeros,
)

DATA = simulated(400).assign(y0=lambda data: with_zeros(data, 1).y)
OBSERVED = ["obs_lower", "obs_upper"]


@pytest.mark.parametrize(
    ("power", "reserves", "percentages"),
    [
        (
            2,
            [93, 447, 611, 992, 1453, 2186, 3665, 4122, 4516],
            [48, 36, 29, 26, 24, 24, 26, 29, 37],
        ),
        (
            1,
            [95, 470, 710, 985, 1419, 2178, 3920, 4279, 4626],
            [116, 46, 37, 31, 26, 23, 20, 24, 43],
        ),
    ],
)
def test_the_reserves_of_england_and_verrall(power, reserves, percentages):
    """Their gamma and overdispersed Poisson models: reserves in thousands, and relative errors."""
    data = taylor_ashe()
    res = gammareg("paid ~ C(year) + C(delay)", data, family=GammaQL(var_power=power)).fit()
    table = res.predict_total(data[data.paid.isna()], by="year")
    assert_allclose(table.estimate / 1000, reserves, atol=0.6)
    assert_allclose(100 * table.prediction_se / table.estimate, percentages, atol=1.0)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("ignore:The (Pearson statistic|fitted means add up)")
def test_a_total_is_a_weighted_sum_of_predictions(family):
    res = of_family(family, "x + g", DATA, cap=9, exposure="t", var_weights="w").fit(cov_type="HC1")
    table = res.predict_total(DATA, "g", "t", alpha=0.1)
    for level, rows in DATA.groupby("g"):
        average = res.get_prediction(rows, average=True, agg_weights=rows.t * len(rows))
        process = rows.t**2 @ res.predict(rows, which="var")
        total, error = average.predicted[0], average.se[0]
        limits = total * np.exp(1.6448536 * error / total * np.array([-1, 1]))
        assert_allclose(
            table.loc[level].iloc[:5], [total, error, *limits, np.sqrt(error**2 + process)]
        )


@pytest.mark.parametrize("options", [{}, {"zero_formula": "~ z"}])
def test_the_limits_of_one_row_are_its_prediction_interval(options):
    data = simulated(6000, seed=1)
    res = gammareg(
        "y ~ x + g", with_zeros(data) if options else data, shape_formula="~ z", **options
    ).fit()
    want = res.get_prediction(data[:4]).conf_int(obs=True)
    assert_allclose(res.predict_total(data[:4], by=range(4))[OBSERVED], want, rtol=0.005)


def assert_like_draws(res, new, rtol=0.03, **options):
    """The limits and the prediction error against sums of simulated responses."""
    sums = res.simulate(new, 30_000, rng=0, parameter_uncertainty=True, **options).sum()
    total = res.predict_total(new, **options).iloc[0]
    assert_allclose(total.prediction_se, sums.std(), rtol=2 * rtol)
    assert_allclose(total[OBSERVED], sums.quantile([0.025, 0.975]), rtol=rtol)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("ignore:The (Pearson statistic|share of zeros)")
def test_drawn_coefficients_give_the_same_limits(family):
    res = of_family(family, "x + g", DATA[:300], cap=9, shape_formula="~ z").fit()
    assert_like_draws(res.recalibrate() if family == "quasi" else res, DATA[300:], 0.02)


def test_drawn_effects_of_fitted_groups():
    data = grouped(size=20).assign(h=np.resize(range(7), 600))
    res = gammareg("y ~ x + (x | g) + (1 | h)", data).fit(reml=True)
    res.use_t = False
    assert_like_draws(res, data[:60])


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_a_huge_factor(monkeypatch, cov_type):
    data = tariff(3000, [150])
    model = gammareg("y ~ x0 + f0", data, shape_formula="~ x1 + f0.cat.codes")
    want = model.fit(cov_type=cov_type).predict_total(data, by="f0")
    monkeypatch.setattr(covariance, "_MOST_DENSE", 10)
    res = model.fit(cov_type=cov_type)
    assert isinstance(res._fit.covariance, covariance.LowRankCovariance)
    assert_allclose(res.predict_total(data, by="f0"), want, rtol=1e-6)
    assert_like_draws(res, data[data.f0 == 3], 0.05)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("(1 | g)", {}),
        ("s(g, bs='re')", {}),
        ("(x | g)", {}),
        ("(1 | g) + (1 | h)", {}),
        ("(1 | g)", {"zero_formula": "~ (1 | g)"}),
        ("(1 | g)", {"link": "sqrt"}),
    ],
)
@pytest.mark.filterwarnings("ignore:In .* rows, up to")
def test_new_groups_share_their_effects(terms, options):
    rng, data = np.random.default_rng(1), grouped(150, 30).assign(h=np.resize(range(90), 4500))
    data["y"] *= np.exp(0.4 * rng.normal(size=90))[data.h]
    if "zero_formula" in options:
        data["y"] *= rng.logistic(size=4500) < 1 + rng.normal(size=150)[data.g]
    res = gammareg(f"y ~ x + {terms}", data, **options).fit()
    new = data[:60].assign(h=np.resize(range(3), 60))
    sums = res.simulate(new, 100_000, rng=0, random_effects="new").sum()
    total = res.predict_total(new, random_effects="new").iloc[0]
    process = np.sqrt(total.prediction_se**2 - total.se**2)
    assert_allclose([total.estimate, process], [sums.mean(), sums.std()], rtol=0.025)
    if "link" in options:  # The limits take the effects to be lognormal factors.
        return
    assert_allclose(
        [np.mean(sums < total.obs_lower), np.mean(sums > total.obs_upper)], 0.025, atol=0.012
    )


def test_an_unseen_level_counts_with_its_mean():
    res, new = gammareg("y ~ x + (1 | g)", panel(30)).fit(), panel(4).eval("g = g + 100")
    with pytest.warns(ValueWarning, match="new levels"):
        table = res.predict_total(new, by="arm")
    assert_allclose(table, res.predict_total(new, "arm", random_effects="new"))


@pytest.mark.parametrize("term", ["(1 | g)", "s(g, bs='re')"])
@pytest.mark.filterwarnings("ignore:The groups of s.g. are small")
def test_the_limits_of_many_small_groups_allow_for_their_modes(term):
    data = panel(1500, 12, shape=1)
    with pytest.warns(ValueWarning, match="expected total is up to (9|1[0-2])% larger"):
        total = gammareg(f"y ~ {term}", data[::2]).fit().predict_total(data[1::2]).iloc[0]
    assert total.estimate < total.obs_lower < data.y[1::2].sum() < total.obs_upper


def test_the_posterior_of_a_total():
    model = gammareg("y0 ~ x + g", DATA, shape_formula="~ z", zero_formula="~ z")
    post = model.fit_bayes(1000, rng=0)
    assert_allclose(
        post.predict_total(DATA, by="g"), model.fit().predict_total(DATA, by="g"), rtol=0.06
    )
    assert_allclose(post.predict_total(DATA).estimate, post.predict(DATA).sum())
    assert_like_draws(post, DATA[:50])


def test_student_limits():
    res = gammareg("y ~ arm + (1 | g)", panel()).fit(reml=True)
    total, row = (
        res.predict_total(panel()[:1], None, 7, "zero"),
        res.get_prediction(panel()[:1], random_effects="zero"),
    )
    assert_allclose(total[["lower", "upper"]], 7 * row.conf_int(), rtol=1e-6)


def test_frequencies_are_repeated_rows_and_units_do_not_matter():
    want = quasi("y ~ x", repeated(DATA)).fit().predict_total(by="g")
    res = quasi("y ~ x", DATA, freq_weights="f").fit()
    assert_allclose(res.predict_total(by="g"), want)
    huge = quasi("I(1e120 * y) ~ x", DATA, freq_weights="f").fit()
    assert_allclose(huge.predict_total(by="g") / 1e120, want)
    with pytest.warns(ValueWarning, match="equal the freq_weights"):
        res.predict_total(weights="f")
    assert_allclose(reopened(res, remove_data=True).predict_total(DATA, by="g"), want)


def test_sampling_weights_count_only_if_they_are_passed():
    res = quasi("y ~ 1", DATA, sampling_weights="w").fit()
    assert_allclose(res.predict_total(weights="w").estimate, DATA.w @ DATA.y)
    with pytest.warns(ValueWarning, match="does not use the sampling weights"):
        assert_allclose(res.predict_total(), res.predict_total(weights=1))


def test_missing_values_and_zero_weights():
    res = quasi("y ~ x", DATA).fit()
    new = pd.DataFrame({"x": [1, np.nan, 1, 1], "k": ["a", "a", None, "b"], "share": [1, 1, 1, 0]})
    with pytest.warns(
        ValueWarning, match="1 rows have no prediction, and are left out of the total"
    ):
        table = res.predict_total(new, "k", "share")
    assert table.index[:2].tolist() == ["a", "b"]
    assert pd.isna(table.index[2])
    assert_allclose(table, np.outer([1, 0, 1], res.predict_total(new[:1])))
    with pytest.raises(ValueError, match="positive or zero"):
        res.predict_total(new[:1], weights=-1)


def test_a_wrong_variance_is_reported_and_the_advice_works():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.lognormal(0, 1.2, 5000)})
    res = gammareg("y ~ 1", data).fit(cov_type="HC1")
    with pytest.warns(
        SpecificationWarning, match="prediction error .* too small. Use results.recal"
    ):
        res.predict_total(data[:100])
    for own in (res.recalibrate(), quasi("y ~ 1", data).fit()):
        assert_allclose(own.predict_total(data[:100]).prediction_se, 10.1 * data.y.std(), rtol=0.01)


def test_correlated_rows_are_reported():
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}
    res = quasi("y ~ x", panel(60, 20)).fit(**clustered)
    for own in (res, reopened(res, remove_data=True)):
        with pytest.warns(SpecificationWarning, match="design effect of 1[0-3]"):
            own.predict_total(panel())
    quasi("y ~ x", panel(60, 20, sd=0)).fit(**clustered).predict_total()


def test_an_elastic_net_has_no_coefficients_to_draw():
    with pytest.raises(
        ValueError, match="parameter_uncertainty=True is not available after fit_reg"
    ):
        gammareg("y ~ x", DATA).fit_regularized(alpha=0.1).simulate(parameter_uncertainty=True)


def test_labels_that_look_alike_are_reported():
    new = DATA[:4].assign(g=["a", "b", "A ", "b"])
    with pytest.warns(ValueWarning, match="'A '"):
        assert len(quasi("y ~ x", DATA).fit().predict_total(new, by="g")) == 3
