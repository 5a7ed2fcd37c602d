"""The cluster jackknife, against R's replicate weights and against refits by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from statsmodels_gammareg import GammaGLM, anova, gammareg
from statsmodels_gammareg._fit.covariances import jackknife

from ..data import FAMILIES, of_family, reference, reopened, simulated

R = reference("dependence")
DATA = pd.DataFrame(R["data"])


def jackknifed(model, groups="s", cov_type="cluster-crv3", **options):
    return model.fit(cov_type=cov_type, cov_kwds={"groups": groups}, **options)


def by_hand(estimate, data, groups="s"):
    """The covariance of what `estimate` gives, from its value without each cluster."""
    whole = np.asarray(estimate(data))
    changes = np.array([estimate(data[data[groups] != g]) - whole for g in data[groups].unique()])
    return changes.T @ changes * (1 - 1 / len(changes))


@pytest.mark.parametrize("cov_type", ["cluster-crv3", "cluster-jk"])
def test_agrees_with_the_replicate_weights_of_r(cov_type):
    res = jackknifed(gammareg("y ~ g + x", DATA, sampling_weights="w"), "unit", cov_type)
    assert_allclose(res.bse[:4], R["jackknife"][cov_type], rtol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_it_is_the_spread_of_the_refits(family):
    def model(data):
        options = {"var_weights": "v", "freq_weights": "psu", "exposure": "t"}
        data = data.assign(v=1 + data.w / 400, t=1 + data.w / 2000)
        return of_family(family, "g + x", data, shape_formula="~ x", **options)

    res, want = jackknifed(model(DATA)), by_hand(lambda data: model(data).fit().params, DATA)
    assert_allclose(res.params, model(DATA).fit().params)
    assert_allclose(res.cov_params(), want, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    "fit",
    [
        lambda model, **options: model.fit(reml=True, **options),
        lambda model, **options: model.fit_constrained("x = 0.5", **options),
    ],
)
def test_the_refits_repeat_the_estimator(fit):
    res = fit(gammareg("y ~ g + x", DATA), cov_type="cluster-crv3", cov_kwds={"groups": "s"})
    want = by_hand(lambda data: fit(gammareg("y ~ g + x", data)).params, DATA)
    assert_allclose(res.cov_params(), want, rtol=1e-4, atol=1e-7)


def test_a_smooth_that_is_held_straight_is_a_slope():
    smooth = jackknifed(gammareg("y ~ g + s(x, k=4)", DATA), sp=1e9)
    straight = jackknifed(gammareg("y ~ g + x", DATA))
    found, want = (res.get_prediction(DATA[:9]).summary_frame() for res in (smooth, straight))
    assert_allclose(found, want, rtol=1e-3)


def test_a_glm_has_the_same_jackknife():
    glm = jackknifed(GammaGLM.from_formula("y0 ~ g + x", DATA), DATA.s)
    want = jackknifed(of_family("quasi", "g + x", DATA))
    assert_allclose(glm.conf_int(), want.conf_int()[:4], rtol=1e-5)


def many_clusters():
    """60 clusters, one of which holds a fifth of the rows."""
    data = simulated(1500).assign(cluster=np.minimum(np.arange(1500) // 20, 59))
    data["y"] *= np.random.default_rng(0).lognormal(0, 0.2, 60)[data.cluster]
    return data.assign(y0=data.y * (np.arange(1500) % 5 > 0))


@pytest.mark.parametrize("family", ["gamma", "quasi", "hurdle", "censored"])
def test_newton_steps_agree_with_refits(family, monkeypatch):
    model = of_family(family, "g + x", many_clusters(), shape_formula="~ z")
    steps = jackknifed(model, "cluster")
    monkeypatch.setattr(jackknife, "FEW_CLUSTERS", 60)
    refits = jackknifed(model, "cluster")
    assert not np.array_equal(steps.bse, refits.bse)
    assert_allclose(steps.bse, refits.bse, rtol=0.03)


def test_every_test_has_one_degree_of_freedom_less_than_there_are_clusters():
    res = jackknifed(of_family("hurdle", "g + x", DATA))
    for own in (res, reopened(res)):
        assert_allclose(own.pvalues, 2 * stats.t.sf(abs(res.tvalues), 5))
        assert_allclose(anova(own).pvalue["x"], res.pvalues["x"])
        assert_allclose(own.marginal_means("g").summary_frame().df, 5)
    want = res.get_prediction(DATA[:2]).summary_frame()
    assert_allclose(reopened(res, True).get_prediction(DATA[:2]).summary_frame(), want)


@pytest.mark.parametrize(("data", "groups"), [(DATA, "s"), (many_clusters(), "cluster")])
def test_a_cluster_on_which_a_coefficient_rests_is_named(data, groups):
    data = data.assign(own=(data[groups] == 4) * data.x)
    with pytest.raises(ValueError, match="Without the cluster '?4'?, the coefficient 'own' has no"):
        jackknifed(gammareg("y ~ x + own", data), groups)


def test_a_cluster_that_holds_all_the_zeros_is_named():
    data = DATA.assign(y0=DATA.y0.where(DATA.s == 2, DATA.y))
    with pytest.raises(ValueError, match="Without the cluster '?2'?, "):
        jackknifed(of_family("hurdle", "x", data))


@pytest.mark.parametrize(
    ("terms", "groups", "message"),
    [
        ("x + (1 | unit)", "s", "not available with random effects.*reml=True"),
        ("x", ["s", "g"], "one kind of cluster"),
        ("x", np.ones(len(DATA)), "a single cluster"),
    ],
)
def test_refusals(terms, groups, message):
    with pytest.raises(ValueError, match=message):
        jackknifed(gammareg(f"y ~ {terms}", DATA), groups)


@pytest.mark.parametrize("model", [gammareg, GammaGLM.from_formula])
@pytest.mark.parametrize(("count", "is_noted"), [(49, True), (50, False)])
def test_the_summary_of_a_sandwich_names_the_jackknife_for_few_clusters(model, count, is_noted):
    res = jackknifed(model("y ~ x", DATA), np.arange(len(DATA)) % count, "cluster")
    assert ("cluster-crv3" in str(res.summary())) == is_noted
