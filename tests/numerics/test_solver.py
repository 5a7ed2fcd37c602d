"""The solver reaches the maximum, or says why not."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from battery_judge import Judge
from battery_problems import make_case
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from threadpoolctl import threadpool_info, threadpool_limits

from statsmodels_gammareg import GammaMeanShape, anova, gammareg, links
from statsmodels_gammareg._numerics import resources
from statsmodels_gammareg._numerics.solvers import maximize as solver

from ..data import designs, simulated
from ..marks import misfit


def fit_case(case, **options):
    weights = {"var_weights": case.var_weights, "freq_weights": case.freq_weights}
    return GammaMeanShape(case.y, case.x, case.z, link=case.link, **weights).fit(**options)


def judged_best(case, seed):
    with np.errstate(all="ignore"):
        return Judge(case).best_finite(seed)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:scipy")
@pytest.mark.parametrize("seed", [72, 444, 722, 1990])
@pytest.mark.slow
def test_a_mean_that_dives_to_a_tiny_response_is_found(seed):
    case = make_case(seed)
    assert fit_case(case).llf > judged_best(case, seed) - 1e-4


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize("seed", [467, 645, 1679])
def test_a_mean_at_rounding_level_is_no_maximum(seed):
    case = make_case(seed)
    res = fit_case(case)
    with np.errstate(all="ignore"):
        assert res.converged == Judge(case).is_local_maximum(res.params)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@given(st.integers(10_000, 10**6))
def test_converged_means_a_local_maximum(seed):
    case = make_case(seed)
    res = fit_case(case)
    with np.errstate(all="ignore"):
        assert not res.converged or Judge(case).is_local_maximum(res.params)


def test_starts_that_lose_their_way_are_not_followed():
    with mock.patch.object(solver, "local_maximum", wraps=solver.local_maximum) as search:
        fit_case(make_case(3487))
    assert search.call_count < 5


def test_other_maxima_are_recorded():
    fits = (fit_case(make_case(seed)) for seed in (72, 444, 722, 1990))
    res = next(res for res in fits if res.mle_retvals["other_maxima"])
    assert max(res.mle_retvals["other_maxima"]) < res.llf
    assert "other, lower maxima" in str(res.summary())


@pytest.mark.parametrize("link", ["log", "identity", "inverse"])
@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_units_do_not_matter(link, unit):
    data = simulated()
    plain, scaled = (
        gammareg("y ~ x + g", frame, shape_formula="~ z", link=link).fit()
        for frame in (data, data.assign(y=data.y * unit, x=data.x * 1e9, z=data.z * 1e-9))
    )
    assert_allclose(scaled.fittedvalues / unit, plain.fittedvalues, rtol=1e-8)
    assert_allclose(scaled.fitted_shape, plain.fitted_shape, rtol=1e-7)


@pytest.mark.parametrize("shape", [0.03, 1e11])
def test_extreme_shapes(shape):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(3000), rng.uniform(-1, 1, 3000)])
    truth = np.array([1, 1, np.log(shape), 0.2])
    a = np.exp(x @ truth[2:])
    res = GammaMeanShape(rng.gamma(a, np.exp(x @ truth[:2]) / a), x, x).fit()
    assert_allclose((res.params - truth) / res.bse, 0, atol=3.5)


def test_raw_years_and_their_powers():
    data = simulated().assign(year=lambda d: 2000 + 10 * d.x, centred=lambda d: d.x - 1)
    raw, centred = (
        gammareg(f"y ~ {terms}", data, shape_formula=f"~ {terms}").fit()
        for terms in (f"{v} + I({v}**2) + I({v}**3)" for v in ("year", "centred"))
    )
    assert_allclose(raw.fittedvalues, centred.fittedvalues, rtol=1e-6)
    assert_allclose(raw.tvalues.iloc[[3, 7]], centred.tvalues.iloc[[3, 7]], rtol=1e-5)
    assert_allclose(raw.get_prediction().se, centred.get_prediction().se, rtol=1e-5)


def test_an_unbounded_likelihood_names_the_shape_term():
    data = pd.DataFrame({"y": [2.0, 1, 4, 3, 6, 5, 9], "g": list("aaaaaab")})
    with pytest.warns(ConvergenceWarning, match="unbounded.*'shape_g'.*merge rare"):
        assert not gammareg("y ~ g", data, shape_formula="~ g").fit().converged


def test_a_shape_beyond_its_cap_is_reported():
    model = gammareg("y ~ x", simulated(), link_shape=links.BoundedLog(0.5))
    with pytest.warns(ConvergenceWarning, match="cap"):
        assert not model.fit().converged


@pytest.fixture(scope="module")
def large():
    return designs(simulated(100_000).sort_values("x"))


@pytest.mark.slow
@pytest.mark.parametrize("link", ["log", "identity", "inverse"])
def test_the_start_from_a_subsample_leads_to_the_same_fit(large, link):
    model = GammaMeanShape(*large, link=link)
    quick = model.fit()
    careful = model.fit(start_params=quick.params * 1.05)
    assert_allclose((quick.params - careful.params) / careful.bse, 0, atol=1e-5)
    assert_allclose(quick.bse, careful.bse, rtol=1e-5)
    assert_allclose(quick.llf, model.loglikeobs(quick.params).sum(), rtol=1e-12)


def test_a_rare_category_that_the_subsample_misses(large):
    y, x, z = large
    model = GammaMeanShape(y, np.column_stack([x, np.arange(len(y)) % 50_000 == 7]), z)
    res = model.fit()
    assert res.converged
    assert_allclose(model.score(res.params) * res.bse, 0, atol=1e-5)


def test_threads_do_not_change_a_bit(large):
    fits = []
    for count in (1, 3):
        with threadpool_limits(count):
            fits.append(GammaMeanShape(*large).fit())
    assert_array_equal(fits[0].params, fits[1].params)
    assert_array_equal(fits[0].bse, fits[1].bse)


def test_ctrl_c_stops_a_pass_and_gives_blas_its_threads_back():
    begun = []

    def interrupted(block):
        begun.append(block)
        np.linalg.eigh(np.eye(200))
        raise KeyboardInterrupt

    with threadpool_limits(2):
        before = threadpool_info()
        with pytest.raises(KeyboardInterrupt):
            resources.sum_blocks(1000 * resources.BLOCK_ROWS, interrupted)
        assert threadpool_info() == before
    assert len(begun) < 1000


def test_progress_is_shown_on_request_only(capsys):
    res = gammareg("y ~ x + g", simulated()).fit()
    calls = res.model.fit, lambda **k: res.bootstrap(3, **k), lambda **k: anova(res, **k)
    for call in calls:
        call()
        assert not capsys.readouterr().err
        call(progress=True)
        assert "it" in capsys.readouterr().err


@misfit
def test_a_start_is_found_where_no_projection_is_positive():
    """Without an intercept, only a narrow range of slopes gives every row a positive mean."""
    x, offset = np.r_[-1.0, np.linspace(1, 3, 9)], np.r_[1.0, np.full(9, -0.5)]
    y = np.r_[0.3, 5 * x[1:]]
    model = GammaMeanShape(y, x, np.empty((10, 0)), link="identity", offset=offset)
    slopes = np.linspace(0.501, 0.999, 5000)
    values = stats.expon.logpdf(y, scale=np.outer(slopes, x) + offset).sum(axis=1)
    assert model.fit().params[0] == pytest.approx(slopes[values.argmax()], abs=1e-3)
