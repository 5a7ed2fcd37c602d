"""GammaGLM gives statsmodels' results, and converges where its IRLS does not."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning, ValueWarning

from statsmodels_gammareg import GammaGLM, GammaQL, anova

from ..data import repeated, untidy, with_zeros
from ..marks import misfit

DATA = with_zeros(untidy())


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + g", {}),
        ("x + I(2 * x) + g", {}),
        ("x + g", {"cov_type": "HC0"}),
        ("x", {"scale": 2}),
        ("x", {"method": "bfgs"}),
    ],
)
@pytest.mark.filterwarnings("ignore:The design matrix is rank")
@misfit
def test_the_results_are_glms(terms, options):
    shared = {"formula": f"y ~ {terms}", "data": DATA, "exposure": DATA.e, "var_weights": DATA.k}
    got = GammaGLM.from_formula(**shared).fit(**options)
    want = smf.glm(**shared, family=GammaQL()).fit(tol=1e-13, **options)
    assert type(got) is type(want)
    for name in ("params", "bse", "llf", "deviance", "df_resid", "scale", "resid_pearson"):
        assert_allclose(getattr(got, name), getattr(want, name), rtol=1e-5, atol=1e-6, err_msg=name)
    assert "GammaGLM" in str(got.summary())


def test_glm_tools_take_the_results():
    res = GammaGLM.from_formula("y ~ x + g", DATA).fit()
    want = smf.glm("y ~ x + g", DATA, family=GammaQL()).fit(tol=1e-9, tol_criterion="params")
    tools = (
        anova,
        lambda r: r.get_prediction(DATA[:3]).summary_frame(),
        lambda r: r.get_influence(observed=False).hat_matrix_diag,
        lambda r: r.model.fit_constrained("x = 0.3").params,
        lambda r: r.score_test(exog_extra=DATA[["z"]])[0],
    )
    for tool in tools:
        assert_allclose(tool(res), tool(want), rtol=1e-4)
    bare = GammaGLM(res.model.endog, res.model.exog).fit()
    assert_allclose(pickle.loads(pickle.dumps(bare)).predict(), res.mu)


@given(st.integers(0, 10**6), st.sampled_from([1e-30, 1.0]))
@misfit
def test_heavy_tails_converge_in_any_unit(seed, unit):
    rng = np.random.default_rng(seed)
    x = sm.add_constant(rng.standard_t(4, (100, 2)))
    y = unit * np.exp(0.5 * x[:, 1] + 2.5 * rng.normal(size=100)) * (rng.random(100) > 0.3)
    res = GammaGLM(y, x).fit()
    assert res.converged
    assert_allclose((y / res.mu - 1) @ x, 0, atol=1e-5)


def test_a_group_of_only_zeros_is_named():
    with pytest.warns(ConvergenceWarning, match=r"'g\[T.c\]'.*only zeros"):
        res = GammaGLM.from_formula("y ~ x + g", DATA.assign(y=DATA.y * (DATA.g != "c"))).fit()
    assert not res.converged


def test_ridge_leaves_its_start():
    model = GammaGLM(DATA.y, sm.add_constant(pd.DataFrame({"x": DATA.x})))
    assert_allclose(
        model.fit_regularized(alpha=1e-8, L1_wt=0).params, model.fit().params, atol=1e-3
    )


ROWS = DATA.assign(f=DATA.index % 3, unit=DATA.index % 17, small=DATA.e / 5000)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ x", {"weights": "e"}, "var_weights for rows that are averages"),
        ("y ~ x", {"exposures": "e"}, "Did you mean 'exposure'"),
        ("y ~ x", {"link": "log"}, "GammaQL"),
        ("y ~ x + (1 | k)", {}, "random term"),
        ("y ~ s(x)", {}, "smooth term"),
        ("y ~ x + offset(z)", {}, "offset="),
        ("y ~ x", {"var_weights": ROWS.e[::-1]}, "index of var_weights"),
        ("y ~ x", {"exposure": "f"}, "exposure is infinite"),
    ],
)
def test_refusals(formula, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        GammaGLM.from_formula(formula, ROWS, **options).fit()


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("k^2", "XOR"),
        ("x + x**2", r"I\(x\*\*2\)"),
        ("I(gaps > 2)", "keeps 40 rows that lack a value"),
        ("I(x - x.mean())", "recomputes"),
        ("I(narrow**2)", "overflows"),
        ("typed", "differ only in"),
    ],
)
def test_formulas_that_patsy_misreads(terms, cause):
    data = ROWS.assign(narrow=(20 * ROWS.k).astype("int8"), typed=ROWS.h.mask(ROWS.k == 1, "u."))
    with pytest.warns(ValueWarning, match=cause):
        GammaGLM.from_formula(f"y ~ {terms}", data)


def test_the_callers_scope_and_frame():
    def twice(x):
        return 2 * x

    data = ROWS.copy()
    assert GammaGLM.from_formula("y ~ twice(x)", data).exog[0, 1] == 2 * data.x[0]
    res = GammaGLM.from_formula("y ~ center(x)", data).fit()
    data["x"] += 9
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(ROWS), res.mu)


@misfit
def test_exposure_and_frequencies_count_everywhere():
    res = GammaGLM.from_formula("y ~ x + g", ROWS, exposure="small", freq_weights="f").fit()
    rows = repeated(ROWS)
    mean = res.predict(rows, exposure=rows.small)
    null = rows.small * np.mean(rows.y / rows.small)
    assert_allclose(res.null[rows.index], null)
    assert_allclose(res.get_prediction().predicted, res.mu)
    assert_allclose(res.get_prediction(average=True).predicted, mean.mean())
    assert_allclose(res.get_margeff().margeff, res.params.iloc[1:] * mean.mean())
    right = GammaGLM.from_formula("y ~ x + g", rows, offset=np.log(rows.small)).fit()
    for read in (
        lambda r: r.get_margeff(dummy=True).summary_frame(),
        lambda r: r.get_margeff("mean").summary_frame(),
        lambda r: r.pseudo_rsquared(),
    ):
        assert_allclose(read(res), read(right), rtol=1e-6)
    with pytest.warns(SpecificationWarning, match="zeros"):
        assert_allclose(res.get_distribution(rows, exposure=rows.small).mean(), mean)
    with pytest.warns(ValueWarning, match="fitted with exposure"):
        res.predict(rows)


@pytest.mark.parametrize("at", ["overall", "mean"])
def test_effects_are_otherwise_those_of_statsmodels(at):
    ours = GammaGLM.from_formula("y ~ x + b", DATA).fit().get_margeff(at, dummy=True)
    theirs = smf.glm("y ~ x + b", DATA, family=GammaQL()).fit(tol=1e-12).get_margeff(at, dummy=True)
    assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-4)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "HC3", "cluster"])
@pytest.mark.parametrize("constrained", [False, True])
def test_weights_gaps_and_subsets_are_rows(cov_type, constrained):
    def fit(data, groups, **options):
        how = {
            "cov_type": cov_type,
            "cov_kwds": {"groups": groups} if cov_type == "cluster" else None,
        }
        model = GammaGLM.from_formula("y ~ x + gaps + g", data, **options)
        return model.fit_constrained("x = 0.3", **how) if constrained else model.fit(**how)

    rows = repeated(ROWS.dropna(subset="gaps").query("k > 1"))
    right = fit(rows, rows.unit.to_numpy())
    for res in (
        fit(ROWS, "unit", freq_weights=ROWS.f, subset=ROWS.k > 1),
        fit(ROWS, ROWS.unit, freq_weights="f", var_weights=1.0 * (ROWS.k > 1)),
    ):
        assert (res.converged, res.cov_type, res.df_resid) == (True, cov_type, right.df_resid)
        assert_allclose(res.bse, right.bse, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("cov_type", ["HC1", "HC2", "HC3"])
def test_small_sample_sandwiches(cov_type):
    res = GammaGLM.from_formula("y ~ x + g", DATA[:30]).fit(cov_type=cov_type)
    x, ratio = res.model.exog, res.model.endog / res.mu
    h = np.diag(x @ np.linalg.pinv(x))
    factor = {"HC1": 30 / 26, "HC2": 1 / (1 - h), "HC3": 1 / (1 - h) ** 2}[cov_type]
    bread = np.linalg.inv(x.T * ratio @ x)
    assert_allclose(res.cov_params(), bread @ (x.T * factor * (ratio - 1) ** 2 @ x) @ bread)


@pytest.mark.parametrize(
    ("cov_type", "options"),
    [
        ("cluster", {"groups": ROWS[["unit", "k"]].to_numpy(), "scaling_factor": 2}),
        ("HAC", {"maxlags": 3}),
        ("hac-panel", {"maxlags": 2, "groups": np.arange(200) // 10}),
    ],
)
def test_other_covariances_are_those_of_statsmodels(cov_type, options):
    how = {"cov_type": cov_type, "cov_kwds": options, "use_t": True}
    ours = GammaGLM.from_formula("y ~ x", ROWS).fit(**how)
    theirs = smf.glm("y ~ x", ROWS, family=GammaQL()).fit(tol=1e-12, **how)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-5)


@given(st.floats(-4, -1), st.sampled_from([0, 0.5, 1]))
def test_the_conditions_of_the_elastic_net(log_alpha, share):
    model = GammaGLM.from_formula("y ~ x + z + g + k", ROWS, exposure="small", var_weights="e")
    res, alpha = model.fit_regularized(alpha=10**log_alpha, L1_wt=share), 10**log_alpha
    beta = np.asarray(res.params)
    pull = model.score(beta, scale=1.0) / len(ROWS) - alpha * (1 - share) * beta
    assert res.converged
    assert_allclose(pull[beta != 0], alpha * share * np.sign(beta[beta != 0]), atol=1e-8)
    assert (np.abs(pull[beta == 0]) <= alpha * share).all()


@misfit
def test_a_refit_keeps_the_exposure():
    res = GammaGLM.from_formula("y ~ x + z", ROWS, exposure="e").fit_regularized(
        alpha=[0, 0, 9], refit=True
    )
    right = GammaGLM.from_formula("y ~ x", ROWS, exposure="e").fit()
    assert_allclose([res.params, res.bse], [[*right.params, 0], [*right.bse, 0]], atol=1e-8)


def test_text_stays_text_and_rows_are_not_lost_silently():
    res = GammaGLM.from_formula("y ~ g + gaps", DATA.replace({"g": {"b": "<b>"}})).fit()
    assert "<b>" not in res.summary().as_html() + res.summary2().as_html()
    with pytest.warns(ValueWarning, match="1 rows have no prediction"):
        res.get_prediction(DATA[:5].assign(g="a"))
