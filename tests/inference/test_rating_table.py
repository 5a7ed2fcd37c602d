"""The rating table: its factors multiply to the predictions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_gammareg import gammareg
from tests.data import grouped, panel, untidy
from tests.marks import misfit

DATA = untidy()


def factors(table, name, levels):
    return table.relativity[name][list(levels)].to_numpy()


@pytest.mark.parametrize("fit", [lambda m: m.fit(), lambda m: m.fit_regularized(alpha=0.01)])
@misfit
def test_factors_numbers_and_offsets(fit):
    formula = "y ~ 0 + g * h + C(k, Sum) + np.log(x) + offset(0.2 * k)"
    formula += " + offset(np.log(x / 365)) + offset(z)"
    res = fit(gammareg(formula, DATA, exposure="e", var_weights=1 + 9 * (DATA.k == 2)))
    res.remove_data()
    table = res.rating_table()
    rated = table.relativity["base"].item() * factors(table, "g:h", DATA.g + ":" + DATA.h)
    rated *= factors(table, "C(k, Sum)", DATA.k) * table.relativity["np.log(x)", "+1"] ** np.log(
        DATA.x
    )
    assert_allclose(rated * DATA.e * np.exp(DATA.z), res.predict(DATA))
    assert table.relativity["C(k, Sum)", 2] == 1  # the largest by weight
    assert table.weight["base"].item() == 200 + 9 * (DATA.k == 2).sum()


def test_the_base_is_the_prediction_at_the_references():
    res = gammareg("y ~ g + s(x, k=5)", DATA).fit(cov_type="HC1")
    table = res.rating_table(0.1, at={"x": [2, 3, 4.5]}, reference={"g": "b", "x": 4.5})
    want = res.get_prediction({"g": ["b"], "x": [4.5]})
    assert_allclose(table.loc["base"].iloc[0, :3], [*want.predicted, *want.conf_int(0.1)[0]])
    ratios = res.marginal_means("x", at={"x": [4.5, 2, 3]}).contrasts(
        "reference", None, "none", 0.1
    )
    assert_allclose(table.loc["x"].iloc[:2, :3], ratios[["estimate", "lower", "upper"]])


@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ("h + s(x, by=h, k=4)", "h:x"),
        ("h * bs(x, df=4) + offset(np.sqrt(x))", "h:x"),
        ("te(x, e, k=3)", "x:e"),
    ],
)
@pytest.mark.slow
def test_curves_at_given_points(terms, name):
    res = gammareg(f"y ~ g + {terms}", DATA).fit()
    res.remove_data()
    new = DATA.assign(x=np.resize([2, 3, 4], 200), e=np.resize([1, 2], 200))
    table = res.rating_table(at={n: new[n].unique() for n in "xe" if n in name})
    first, second = (new[n].astype(str) for n in name.split(":"))
    rated = factors(table, "g", new.g) * factors(table, name, first + ":" + second)
    assert_allclose(table.relativity["base"].item() * rated, res.predict(new))


def test_a_curve_without_points_gets_round_ones():
    with pytest.warns(ValueWarning, match="tabled at some round values"):
        table = gammareg("y ~ s(x, k=4)", DATA).fit().rating_table()
    assert list(table.loc["x"].index) == [1.5, 2, 2.5, 3, 3.5, 4, 4.5]
    assert table.relativity["x", 3] == 1  # nearest to the mean


@pytest.mark.parametrize(
    ("terms", "slope"), [("(1 | g)", None), ("s(g, bs='re')", None), ("(x | g)", "x | g")]
)
@pytest.mark.slow
def test_credibility_factors(terms, slope):
    data = grouped(12).assign(base=lambda d: np.where(d.w > 1, "p", "q"))
    res = gammareg(f"y ~ base + {terms}", data, var_weights="w").fit()
    effects, errors = res.random_effects["g"].Intercept, res.random_effects_se["g"].Intercept
    res.remove_data()
    table = res.rating_table()
    want = np.exp([effects, effects - 1.959964 * errors, effects + 1.959964 * errors])
    assert_allclose(table.loc["g"].T, [*want, data.w.groupby(data.g).sum()], rtol=1e-6)
    rated = factors(table, "base (variable)", data.base) * factors(table, "g", data.g)
    rated *= factors(table, slope, data.g) ** data.x.to_numpy() if slope else 1
    assert_allclose(table.relativity["base"].item() * rated, res.predict(data))


def test_after_reml_the_base_has_the_df_between_groups():
    res = gammareg("y ~ arm + (1 | g)", panel()).fit(reml=True)
    want = res.get_prediction({"arm": ["a"]}, random_effects="zero").conf_int()
    assert_allclose(res.rating_table().loc["base"][["lower", "upper"]], want, rtol=1e-6)


def test_bad_requests():
    res = gammareg("y ~ g + x", DATA).fit()
    with pytest.raises(ValueError, match="In at, the numeric covariate='g' is not known"):
        res.rating_table(at={"g": ["a"]})
    with pytest.raises(ValueError, match="In reference, the variable='x' is not known"):
        res.rating_table(reference={"x": 2})
    with pytest.raises(ValueError, match="only under the log link"):
        gammareg("y ~ g", DATA, link="inverse").fit().rating_table()
