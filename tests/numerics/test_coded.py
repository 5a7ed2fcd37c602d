"""Factors kept as codes give what dense designs give, and are never expanded."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning
from threadpoolctl import threadpool_limits

from statsmodels_gammareg import GammaGAM, GammaMeanShape, anova, gammareg, lr_test
from statsmodels_gammareg._numerics import covariance
from statsmodels_gammareg._numerics.algebra import coded_matrix

from ..data import tariff

DATA = tariff(3000, [4, 9, 70]).assign(
    year=lambda d: 2000 + d.index % 11,
    region=lambda d: d.f2.cat.codes // 10,
    firm=lambda d: d.index % 37,
    count=lambda d: d.index % 3,
)
FORMULAS = [
    "x0 + f0 + f1 + f2",
    "0 + f2 + f0:x1",
    "f0 * f1 + f1:x2 + f2:x0",
    "C(f1, Sum) * C(f0, Helmert) + C(f2, Treatment(5)) + bs(x0, df=4):f0",
    "year + I(year**2) + I(year**3) + f2",
    "C(region) + f2 + x0",
]


@pytest.fixture(params=["dense covariance", "low rank"])
def both(request, monkeypatch):
    """Calls a function with dense designs, and then with coded ones."""

    def compare(function, rtol=2e-5):
        with warnings.catch_warnings(), monkeypatch.context() as patch:
            warnings.filterwarnings("ignore", "The data cannot determine|.*rows give NaN")
            patch.setattr(coded_matrix, "_DENSE_CELLS", np.inf)
            want = function()
            patch.setattr(coded_matrix, "_DENSE_CELLS", 0)
            patch.setattr(covariance, "_MOST_DENSE", 0 if request.param == "low rank" else 2000)
            for got, expected in zip(function(), want, strict=True):
                scale = np.nanmax(np.abs(np.asarray(expected, dtype=float)))
                assert_allclose(got, expected, rtol=rtol, atol=rtol * scale / 10)

    return compare


def model(terms, **options):
    return gammareg(f"y ~ {terms}", DATA, shape_formula="~ x1 + f1", var_weights="w", **options)


@pytest.mark.parametrize("terms", FORMULAS)
@pytest.mark.slow
@pytest.mark.version_dependent
def test_fit_and_prediction(both, terms):
    new = DATA[:300].assign(x0=lambda d: d.x0.where(d.index != 5), region=0)

    def readings():
        res = pickle.loads(pickle.dumps(model(terms).fit()))
        assert res.converged
        table = res.get_prediction(new).summary_frame()
        variance = res.get_prediction(new, which="var").se
        return res.tvalues, res.llf, res.fittedvalues, table, variance, res.model.exog

    both(readings, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"reml": True},
        {"information": "observed"},
        {"cov_type": "HC1"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
    ],
    ids=str,
)
@pytest.mark.parametrize("link", ["log", "identity"])
def test_estimators_and_covariances(both, options, link):
    def readings():
        res = model(FORMULAS[0] + " + year + I(year**2)", link=link, freq_weights="count").fit(
            **options
        )
        tests = res.t_test("f2[T.3] = f2[T.9]").tvalue, res.wald_test("f2[T.3], x0").statistic
        return res.tvalues, res.bse, res.cov_params(), res.get_prediction(DATA[:9]).se, *tests

    both(readings, rtol=2e-4)


def test_serial_and_two_way_covariances(monkeypatch):
    def errors():
        two_way = {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "f2"]}}
        fits = two_way, {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The two-way")
            return [model("x0 + f0 + f1").fit(**options).bse for options in fits]

    want = errors()
    monkeypatch.setattr(coded_matrix, "_DENSE_CELLS", 0)
    assert_allclose(errors(), want, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("terms", [FORMULAS[0], FORMULAS[2], FORMULAS[5]])
def test_tests_effects_and_influence(both, terms):
    def readings():
        res, small = model(terms).fit(), model("x0").fit()
        influence = res.get_influence()
        near = ~(influence.cooks_distance[0] * len(res.params) > 0.2)
        effects = [res.get_margeff(**kw) for kw in ({}, {"dummy": True, "at": "mean"})]
        if "region" not in terms:
            effects.append(res.get_margeff(by="variable"))
        return (
            anova(res).statistic,
            lr_test(small, res).statistic,
            res.score_test("~ x3 + C(firm)").statistic,
            influence.summary_frame()[near],
            res.conf_int(cols="shape_x1", method="profile"),
            *(margins.summary_frame().iloc[:, :2] for margins in effects),
        )

    both(readings, rtol=5e-4)


def test_closed_form_effects_are_those_by_row():
    res = model("x0 + C(f0, Sum) + f1").fit()
    quick, by_row = (res.get_margeff(at, by="variable") for at in ("overall", "all"))
    with pytest.warns(UserWarning, match="describe the average"):
        pd.testing.assert_frame_equal(quick.summary_frame(), by_row.summary_frame(), rtol=1e-5)


def test_smooths_beside_codes(both):
    def readings():
        res = GammaGAM.from_formula(
            "y ~ f1 + s(x0) + s(f2, bs='re')", DATA, shape_formula="~ s(x1)"
        ).fit()
        return res.fittedvalues, res.get_prediction(DATA[:9]).se, res.smooth_table().iloc[:, [0, 2]]

    both(readings, rtol=2e-3)


@pytest.mark.parametrize("kind", ["factors", "scattered"])
@pytest.mark.slow
@pytest.mark.version_dependent
def test_sparse_matrices(both, kind):
    x = model(FORMULAS[2]).exog
    if kind == "scattered":
        x = np.c_[np.ones(3000), sparse.random(3000, 60, 0.1, random_state=0).toarray()]

    def readings():
        res = GammaMeanShape(DATA.y, sparse.csr_matrix(x), sparse.csc_array(x[:, :12])).fit(
            cov_type="HC0"
        )
        return res.tvalues, res.get_prediction(sparse.csr_array(x), exog_shape=x[:, :12]).se

    both(readings, rtol=1e-4)


def test_collinear_numbers_are_named_among_codes():
    data = tariff(20_000, [50]).assign(
        by_level=lambda d: np.sqrt(d.f0.cat.codes), twice=lambda d: 2 * d.x0
    )
    for term in ("by_level", "twice"):
        with pytest.raises(ValueError, match=f"'{term}' is a linear"):
            gammareg(f"y ~ f0 + x0 + {term}", data)
        with pytest.warns(ValueWarning, match=term):
            assert gammareg(f"y ~ f0 + x0 + {term}", data, collinear="drop").k_mean == 51


@pytest.mark.parametrize("reml", [False, True])
def test_a_one_row_level_in_both_parts_is_named(reml):
    data = tariff(20_000, [30, 80]).assign(g=lambda d: d.f0.astype(int).where(d.index > 0, 99))
    with pytest.warns(ConvergenceWarning, match="exactly"):
        assert not gammareg("y ~ C(g) + f1", data, shape_formula="~ C(g)").fit(reml=reml).converged


@pytest.mark.slow
def test_many_levels_stay_codes_on_any_number_of_threads():
    data = tariff(120_000, [6, 6000])
    tracemalloc.start()
    res = gammareg("y ~ x0 + f0 + f1", data, shape_formula="~ x1").fit(cov_type="HC1")
    assert "Only 20 of" in str(res.summary())
    assert np.median(res.get_prediction(data[:2000]).se) > 0
    assert res.get_influence().summary_frame().hat_diag.sum() == pytest.approx(
        res.model.k_mean, 1e-4
    )
    assert anova(res.model.fit()).df.tolist() == [5, data.f1.nunique() - 1, 1, 1]
    assert len(pickle.dumps(res)) < 3e7
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5e8
    with threadpool_limits(1):
        assert (res.model.fit().params == res.params).all()


def test_held_columns_left_out_terms_and_blocks_of_the_covariance(both):
    new = DATA[:20].assign(f0=lambda d: d.f0.where(d.index != 5))

    def readings():
        res, codes_alone = model("count + f0 + f2").fit(), model("0 + f2 + f0").fit()
        held = res.get_margeff(atexog={"f0[T.1]": 1}, count=True, method="eydx")
        mix = np.random.default_rng(0).normal(size=(2, len(res.params)))
        return (
            held.summary_frame().iloc[:, :2],
            res.get_prediction(new, exclude="f2").summary_frame(),
            res.cov_params(mix),
            res.cov_params(column=[1, 9]),
            res.model.hessian(res.params),
            codes_alone.predict(new),
        )

    both(readings)
