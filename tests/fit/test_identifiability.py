"""What the data cannot determine gets no number, and nesting is judged by covariances."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning, ValueWarning

from statsmodels_gammareg import GammaGLM, anova, gammareg, lr_test

from ..data import from_r, grouped, untidy, warpbreaks

DATA = grouped().assign(
    arm=lambda d: np.where(d.g % 2, "t", "c"),
    same=lambda d: "s" + (7 * d.g % 30).astype(str),
    year=lambda d: 2000 + d.index % 10,
    dose=lambda d: d.g % 2 * 1e-3 + 5,
    v=lambda d: d.y * (np.sin(d.index) < 0.4),
)


def pairs(times=None, seed=0):
    rng, g = np.random.default_rng(seed), np.repeat(range(30), 2)
    t = np.tile([0, 1], 30) * (1 if times is None else rng.uniform(*times, 60))
    y = rng.gamma(20, np.exp(1 + 0.3 * t + rng.normal(0, 0.5, 30)[g]) / 20)
    return pd.DataFrame({"g": g, "t": t, "y": y})


@pytest.mark.parametrize(
    "terms",
    ["(t | g)", "(0 + C(t) | g)", "(1 | g) + (1 | g:t)", "s(row, bs='re')", "(0 + C(t) || g)"],
)
def test_as_many_effects_as_rows(terms):
    with pytest.raises(ValueError, match="'.*[gw].*' ha.*cannot be separated from the residual"):
        gammareg(f"y ~ t + {terms}", pairs().assign(row=range(60))).fit()


def test_unpenalised_levels_beside_a_random_term_are_a_factor():
    free = gammareg("y ~ 0 + s(year, bs='re', sp=0) + (1 | g)", DATA.astype({"year": "category"}))
    assert_allclose(free.fit().llf, gammareg("y ~ C(year) + (1 | g)", DATA).fit().llf)


def test_what_makes_two_rows_enough():
    data = pairs()
    assert gammareg("y ~ t + (t || g)", data).fit().converged
    known = gammareg("y ~ t + (t | g)", data, shape_formula="~ 0", offset_shape=3.0).fit()
    assert_allclose(
        known.cov_re["g"].iloc[0, 0], np.log(data.y[::2]).var(ddof=0) - np.exp(-3), rtol=0.05
    )
    with pytest.raises(ValueError, match="as many effects as rows"):
        gammareg("y ~ t + (t || g)", data, shape_formula="~ t").fit()


def test_a_shape_that_runs_away_though_the_design_has_full_rank():
    statuses = []
    for seed in range(12):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = gammareg("y ~ t + (t | g)", pairs((0.7, 1.3), seed)).fit()
        assert res.converged == (res.params["shape_Intercept"] < 10)
        assert res.converged or "'g' fit some rows exactly" in str(caught[-1].message)
        statuses.append(res.converged)
    assert 0 < sum(statuses) < 12


@pytest.mark.parametrize(
    ("terms", "lost", "same_as"),
    [
        ("(arm | g)", [False, True, True], "(0 + arm || g)"),
        ("(0 + arm | g)", [False, False, True], "(0 + arm || g)"),
        ("(dose | g)", [True, True, True], "(0 + arm || g)"),
        ("(1 | g) + (1 | same)", [True, True], "(1 | g)"),
        ("(1 | g) + (1 | arm)", [False, True], "(1 | g)"),
    ],
)
def test_variances_without_an_estimate(terms, lost, same_as):
    with pytest.warns(ValueWarning, match="cannot determine some variances"):
        res = gammareg(f"y ~ x + arm + {terms}", DATA).fit()
    right = gammareg(f"y ~ x + arm + {same_as}", DATA).fit()
    res.remove_data()
    res = pickle.loads(pickle.dumps(res))
    table = res.variance_components()
    assert table.isna().all(axis=1).tolist() == lost
    assert_allclose([*res.bse, res.aic], [*right.bse, right.aic], rtol=2e-3)
    assert_allclose(table.dropna(), right.variance_components()[: lost.count(False)], rtol=5e-3)
    assert "cannot determine" in str(res.summary())


@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ (1 | g) + s(same, bs='re')"},
        {"formula": "y ~ s(g, bs='re') + s(same, bs='re')"},
        {"formula": "y ~ x", "shape_formula": "~ (1 | g) + (1 | same)"},
        {"formula": "v ~ x", "zero_formula": "~ (arm | g)"},
    ],
)
def test_in_every_part_and_spelling(options):
    with pytest.warns(ValueWarning, match="cannot determine some variances"):
        assert gammareg(data=DATA, **options).fit().variance_components().estimate.isna().sum() == 2


@pytest.mark.parametrize(
    "terms", ["(year | g)", "(year || g)", "(1 | g) + (1 | year)", "(arm || g)"]
)
def test_sound_designs_pass(terms):
    assert "cannot determine" not in str(gammareg(f"y ~ x + {terms}", DATA).fit().summary())


@pytest.mark.parametrize(
    ("small", "large", "mixture"),
    [
        ("(1 | g)", "(0 + arm || g)", (1,)),  # equal variances, and none at zero
        ("(1 | same)", "(x || g)", (0.5, 0.5)),
        ("(1 | g)", "(arm || g)", (0.5, 0.5)),
        ("(1 | g:early)", "(0 + early || g)", (1,)),
        ("(1 | g) + (1 | g:early)", "(0 + early | g)", (1,)),
    ],
)
def test_nesting(small, large, mixture):
    data = DATA.assign(early=DATA.year < 2005)
    fits = [gammareg(f"y ~ x + arm + {terms}", data).fit() for terms in (small, large)]
    test = lr_test(*fits)
    assert (test.df, test.mixture, test.terms) == (1, mixture, ("random effects of g",))
    assert_allclose(test.statistic, 2 * (fits[1].llf - fits[0].llf), atol=1e-5)


@pytest.mark.parametrize(
    ("small", "large"),
    [("(1 | g)", "(0 + early || g)"), ("(0 + arm || g)", "(arm || g) + (1 | year)")],
)
def test_not_nested(small, large):
    data = DATA.assign(early=DATA.year < 2005)
    with pytest.raises(ValueError, match="not nested"):
        lr_test(*(gammareg(f"y ~ x + {terms}", data).fit() for terms in (small, large)))


@pytest.mark.parametrize("value", [0.1, 3.0, 77.7, 1e5 / 3])
@pytest.mark.parametrize("how", ["ml", "reml", "mixed", "stopped early"])
@pytest.mark.slow
def test_a_level_whose_responses_are_all_equal(value, how):
    data = untidy(60).assign(y=lambda d: d.y.where(d.g != "c", value))
    model = gammareg("y ~ g" + " + (1 | k)" * (how == "mixed"), data, shape_formula="~ g + h")
    with pytest.warns(ConvergenceWarning, match="all equal.*through 'shape_g'\\."):
        res = model.fit(**{"reml": {"reml": True}, "stopped early": {"maxiter": 2}}.get(how, {}))
    assert res.mle_retvals["status"] == "unbounded likelihood"


def test_the_summary_says_which_likelihood_it_has():
    bar, smooth = (
        str(gammareg(f"y ~ {term}", DATA).fit().summary()) for term in ("(1 | g)", "s(g, bs='re')")
    )
    assert "AIC and BIC are marginal" in bar
    assert "AIC and BIC are conditional" in smooth


@pytest.mark.parametrize("make", [gammareg, GammaGLM.from_formula])
@pytest.mark.parametrize(
    "test",
    [
        lambda r: r.t_test_pairwise("supp"),
        lambda r: anova(r, 3),
        lambda r: r.wald_test_terms(scalar=True),
    ],
)
@pytest.mark.parametrize("other", ["C(dose)", "dose"])
def test_tests_that_hold_in_one_cell(make, test, other):
    res = make(f"len ~ supp * {other}", from_r("ToothGrowth")).fit()
    with pytest.warns(SpecificationWarning, match="interaction 'supp:.*'supp'.*reference level"):
        test(res)


@pytest.mark.parametrize("make", [gammareg, GammaGLM.from_formula])
@pytest.mark.parametrize("other", ["C(tension, Sum)", "C(tension, Helmert)", "center(rownames)"])
def test_tests_that_average_are_quiet(make, other):
    data = warpbreaks()[3:].assign(rownames=lambda d: d.index**2)
    res = make(f"breaks ~ wool * {other}", data).fit()
    cells = [res.predict(data.assign(wool=wool), which="linear") for wool in "AB"]
    gaps = cells[1] - cells[0]
    average = (
        gaps.mean()
        if "center" in other
        else gaps.groupby(data.tension, observed=True).mean().mean()
    )
    res.remove_data()
    assert_allclose(res.t_test_pairwise("wool").result_frame.coef, average)
