"""The same calls on smf.glm and on this package, and the tools that take either."""

import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats import sandwich_covariance
from statsmodels.stats.mediation import Mediation

from statsmodels_gammareg import GammaMeanShape, anova, gammareg
from tests.data import grouped, simulated, with_zeros
from tests.marks import misfit

DATA = simulated().assign(unit=np.arange(200) // 10, time=np.arange(200) % 10)
PAGE = (Path(__file__).parents[2] / "docs" / "from-glm.md").read_text(encoding="utf-8")


def both(link="Log", fit=None, **options):
    link = getattr(sm.families.links, link)()
    theirs = smf.glm("y ~ x + g", DATA, family=sm.families.Gamma(link), **options)
    return [
        model.fit(tol=1e-9, tol_criterion="params", full_output=True, **(fit or {}))
        for model in (gammareg("y ~ x + g", DATA, link=link, **options), theirs)
    ]


def listed(heading):
    """The code in the first column of the table under a heading of the docs."""
    section = PAGE.split(f"## {heading}\n")[1].split("\n## ")[0]
    return [
        code
        for row in re.findall(r"^\| (.+?) \|", section, re.M)
        for code in re.findall("`(.+?)`", row)
    ]


@pytest.mark.parametrize("code", listed("The same numbers"))
def test_the_same_numbers(code):
    weights = {"var_weights": DATA.w, "freq_weights": DATA.f + 1, "exposure": DATA.t}
    ours, theirs = (eval(code, {"res": res}) for res in both(**weights))
    assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*did not converge")  # GLM's own elastic net
@pytest.mark.parametrize("code", listed("The same call, by maximum likelihood"))
def test_the_same_calls(code):
    for res in both():
        assert eval(code, {"res": res, "new": DATA[:3]}) is not None


@pytest.mark.parametrize("code", listed("Refused, with the equivalent"))
def test_refusals_give_the_equivalent(code):
    with pytest.raises((AttributeError, TypeError, ValueError), match="Use |Fit |Fix |link"):
        eval(code, {"res": both()[0]})


@pytest.mark.filterwarnings("ignore:The Identity link")
def test_working_residuals_under_another_link():
    assert_allclose(*(res.resid_working for res in both("Identity")), atol=1e-5)


@pytest.mark.parametrize(
    ("cov_type", "options"),
    [
        ("hac-panel", {"groups": DATA.unit.to_numpy()}),
        ("hac-panel", {"time": DATA.time.to_numpy()}),
        ("hac-groupsum", {"time": DATA.time.to_numpy()}),
    ],
)
def test_panel_covariances(cov_type, options):
    ours, theirs = both(
        fit={"cov_type": cov_type, "cov_kwds": {"maxlags": 2, "use_correction": False, **options}}
    )
    assert_allclose(ours.bse[:4], theirs.bse, rtol=1e-5)
    assert ours.df_resid_inference == theirs.df_resid_inference
    ours, theirs = both(fit={"cov_type": cov_type, "cov_kwds": {"maxlags": 2, **options}})
    assert_allclose(ours.bse[:4], theirs.bse * np.sqrt(196 / 195), rtol=1e-5)


def test_panels_need_not_be_sorted():
    options = {
        "cov_type": "hac-panel",
        "cov_kwds": {"maxlags": 3, "groups": "unit", "time": "time"},
    }
    assert_allclose(
        *(
            gammareg("y ~ x", d).fit(**options).bse
            for d in (DATA, DATA.sample(frac=1, random_state=0))
        )
    )


def test_sandwich_functions():
    res = gammareg("y ~ x", DATA, shape_formula="~ z").fit()
    assert_allclose(
        sandwich_covariance.cov_white_simple(res, False), res.model.fit(cov_type="HC0").cov_params()
    )
    serial = res.model.fit(cov_type="HAC", cov_kwds={"maxlags": 2})
    assert_allclose(sandwich_covariance.cov_hac(res, 2, use_correction=False), serial.cov_params())


def test_drop_cols():
    res = gammareg("y ~ x + g", DATA, drop_cols=["g[T.c]"]).fit()
    right = gammareg("y ~ x + I(g == 'b')", DATA).fit()
    assert_allclose(res.predict(DATA), right.fittedvalues)
    assert_allclose(anova(res).statistic["g"], anova(right).statistic.iloc[0])
    with pytest.raises(ValueError, match="drop_cols"):
        gammareg("y ~ x", DATA, drop_cols=["z"])


@pytest.mark.parametrize("zeros", [False, True])
@misfit
def test_a_model_is_rebuilt_from_its_keywords(zeros):
    options = {
        "shape_formula": "~ center(z)",
        "exposure": "t",
        "var_weights": DATA.w,
        "zero_formula": "~ z" if zeros else None,
    }
    model = gammareg("y ~ g + offset(x)", data := with_zeros(DATA) if zeros else DATA, **options)
    keywords, right = model._get_init_kwds(), model.fit().params
    assert_allclose(type(model)(model.endog, model.exog, **keywords).fit().params, right)
    assert_allclose(type(model).from_formula(data=data, **keywords).fit().params, right)


def test_mediation():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"treated": rng.integers(2, size=2000)})
    data["m"] = rng.gamma(20, (1 + data.treated) / 20)
    data["y"] = rng.gamma(20, (1 + 2 * data.treated + 3 * data.m) / 20)
    models = gammareg("y ~ treated + m", data, link="identity"), gammareg("m ~ treated", data)
    found = Mediation(*models, "treated", "m").fit(n_rep=10).summary().Estimate
    assert_allclose(found[["ACME (average)", "ADE (average)"]], [3, 2], atol=0.5)


@pytest.mark.slow
@pytest.mark.version_dependent
@pytest.mark.filterwarnings("ignore")
def test_the_marginaleffects_package():
    package = pytest.importorskip("marginaleffects")
    data = DATA.assign(g=pd.Categorical(DATA.g, list("dabc")), z=DATA.z.where(DATA.f > 0))
    res = gammareg("y ~ x + g", data, data.w > 1, shape_formula="~ z", exposure="t").fit()
    theirs, ours = package.avg_predictions(res), res.get_prediction(average=True)
    assert_allclose([theirs["estimate"], theirs["std_error"]], [ours.predicted, ours.se], rtol=1e-4)
    theirs, ours = package.avg_slopes(res, variables=["g", "x"]), res.get_margeff(by="variable")
    assert_allclose(np.sort(theirs["estimate"]), np.sort(ours.margeff), rtol=1e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("remove", [False, True])
def test_every_result_can_be_inspected(remove):
    plain = gammareg("y ~ x", DATA)
    others = (
        gammareg("y ~ (1 | g)", grouped()),
        gammareg("y ~ s(x)", with_zeros(DATA), zero_formula="~ 1"),
    )
    for res in (
        plain.fit(reml=True),
        plain.fit_regularized(alpha=0.1),
        *(model.fit() for model in others),
    ):
        if remove:
            res.remove_data()
        assert "params" in dict(inspect.getmembers(res))
        assert "fit" in dict(inspect.getmembers(res.model))


def test_edits_of_a_summary_are_exported_as_text():
    summary = gammareg("y ~ x", DATA).fit().summary()
    summary.add_extra_txt(["<note> 5%"])
    summary.tables[1][1][0].data = "a_b"
    del summary.tables[2]
    assert all(text in summary.as_html() for text in ("&lt;note&gt;", "a_b"))
    assert all(text in summary.as_latex() for text in (r"5\%", r"a\_b"))
    assert "shape_Intercept" not in summary.as_html()


def test_hypotheses_under_the_formulaic_engine(monkeypatch):
    if not hasattr(statsmodels.formula, "options"):
        pytest.skip("This statsmodels has only patsy.")
    pytest.importorskip("formulaic")
    monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "formulaic")
    res = gammareg("y ~ np.log(t) + g", DATA).fit()
    assert res.t_test("g[T.b] = np.log(t)").effect == pytest.approx(
        res.params["g[T.b]"] - res.params["np.log(t)"]
    )


def test_the_constructor_takes_no_formula():
    with pytest.raises(TypeError, match="gammareg"):
        GammaMeanShape(DATA.y, DATA.x, formula="y ~ x")
