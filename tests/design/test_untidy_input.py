"""Data and formulas as people write them give the clean result, or say what to write."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_gammareg import GammaGLM, GammaMeanShape, GammaQL, gammareg
from statsmodels_gammareg._design import columns

from ..data import untidy

DATA = untidy()


@pytest.mark.parametrize("name", ["left_censored", "right_censored", "upper"])
@pytest.mark.parametrize("route", ["formula", "arrays", "dask"])
def test_a_censored_row_without_a_response(name, route):
    is_unidentified = DATA.index % 10 == 0
    data = DATA[["x"]].assign(
        y=DATA.y.mask(is_unidentified), limit=DATA.y if name == "upper" else is_unidentified
    )
    make = {
        "formula": lambda: gammareg("y ~ x", data, **{name: "limit"}),
        "arrays": lambda: GammaMeanShape(data.y, data.x, missing="drop", **{name: data.limit}),
        "dask": lambda: gammareg("y ~ x", dd.from_pandas(data, npartitions=3), **{name: "limit"}),
    }
    with pytest.warns(ValueWarning, match=f"20 rows are censored by {name} and have no response"):
        assert make[route]().nobs == 180


def test_an_exact_row_without_a_response_is_just_missing():
    data = DATA.assign(y=DATA.y.mask(DATA.index < 5), over=DATA.index > 190)
    assert gammareg("y ~ x", data, right_censored="over").nobs == 195


class TestGroupLabels:
    TYPED = DATA.assign(clinic=np.resize(["Ash", "Elm", "Fir", "Oak", "elm "], len(DATA)))

    @pytest.mark.parametrize("term", ["(1 | {})", "(1 | {}:h)", "s({}, bs='re')"])
    def test_of_random_terms(self, term):
        with pytest.warns(ValueWarning, match=r"^'clinic' .*'Elm', 'elm '.* C\(clinic\) "):
            gammareg(f"y ~ {term.format('clinic')}", self.TYPED)
        res = gammareg(f"y ~ {term.format('C(clinic)')}", self.TYPED).fit()
        assert len(*res.random_effects.values()) in (5, 10)

    def test_of_clusters(self):
        options = {"cov_type": "cluster", "cov_kwds": {"groups": "clinic"}}
        with pytest.warns(ValueWarning, match="'Elm', 'elm '"):
            gammareg("y ~ x", self.TYPED).fit(**options)
        res = gammareg("y ~ x", self.TYPED.astype({"clinic": "category"})).fit(**options)
        assert res.cov_kwds["n_groups"] == 5


def test_a_product_over_the_rows_keeps_its_fitted_value():
    res, rows = gammareg("y ~ I(x / np.sqrt(x @ x))", DATA).fit(), DATA.nlargest(4, "x")
    assert_allclose(res.predict(rows), res.fittedvalues[rows.index])


@pytest.mark.parametrize("term", ["C([v > x.median() for v in x])", "I((lambda: x - x.min())())"])
def test_other_rows_read_inside_a_comprehension_or_a_lambda(term):
    with pytest.warns(ValueWarning, match="depends on the other rows"):
        gammareg(f"y ~ {term}", DATA).fit().predict(DATA[:9])


def test_a_comprehension_that_reads_one_row_is_quiet():
    res = gammareg("y ~ C([v > 3 for v in x])", DATA).fit()
    assert_allclose(res.predict(DATA[:9]), res.fittedvalues[:9])


@pytest.mark.parametrize("small", [0, 10**6])
def test_a_later_change_to_the_array_behind_a_frame(small, monkeypatch):
    monkeypatch.setattr(columns, "_SMALL_FRAME", small)
    array = DATA[["y", "x", "z", "e", "k", "gaps"]].to_numpy(copy=True)
    res = gammareg("y ~ s(x)", pd.DataFrame(array, columns=list("yxzekq"), copy=False)).fit()
    before = res.get_margeff().margeff, res.resid_response.to_numpy(copy=True)
    array -= 3
    assert_allclose(res.get_margeff().margeff, before[0])
    assert_allclose(res.resid_response, before[1])


@pytest.mark.parametrize("narrow", ["y", "top"])
def test_single_precision_on_a_limit(narrow):
    data = pd.DataFrame({"y": np.random.default_rng(0).gamma(2, size=300).round(1)})
    data = data.query("0.7 <= y <= 4.3").eval("top = y")
    limits = {"truncated_below": 0.7, "truncated_above": 4.3, "upper": "top"}
    want, res = (gammareg("y ~ 1", d, **limits).fit() for d in (data, data.astype({narrow: "f4"})))
    assert_allclose([*res.params, res.llf], [*want.params, want.llf], rtol=1e-5)


def test_polars_hashes_as_an_unused_column_and_as_groups():
    frame = pl.from_pandas(DATA[["y", "x", "k"]]).with_columns(key=pl.col("k").hash())
    for terms in ("x", "x + (1 | {})"):
        res, want = (
            gammareg(f"y ~ {terms.format('key')}", frame),
            gammareg(f"y ~ {terms.format('k')}", DATA),
        )
        assert res.fit().llf == pytest.approx(want.fit().llf)


def test_options_of_a_smooth_by_variable():
    knots = [1, 2, 4, 5]
    pairs = {
        "te(x, z, knots={'x': knots})": "te(x, z, knots=[knots, None])",
        "te(x, z, k={'z': 3})": "te(x, z, k=[5, 3])",
        "s(x, bs='cr', knots={'x': knots})": "s(x, bs='cr', knots=knots)",
    }
    for by_name, in_order in pairs.items():
        models = [
            gammareg(f"y ~ {t}", DATA, eval_env={"knots": knots}) for t in (by_name, in_order)
        ]
        assert_allclose(models[0].exog, models[1].exog)
    with pytest.raises(ValueError, match="key of knots='w'"):
        gammareg("y ~ te(x, z, knots={'w': [0, 1]})", DATA)
    with pytest.raises(ValueError, match="values by variable as"):
        gammareg("y ~ te(x, z, knots=list(x=c(0, 1)))", DATA)


@pytest.mark.parametrize("make", [gammareg, GammaGLM.from_formula])
def test_a_function_of_a_constant_in_a_constraint(make):
    model = make("y ~ I(x / np.log(2)) + g", DATA)
    res = model.fit_constrained("g[T.b] = np.log(3 / 2), I(x / np.log(2)) = -log(0.8)")
    assert_allclose(res.params[["g[T.b]", "I(x / np.log(2))"]], np.log([1.5, 1.25]))


def test_a_hypothesis_that_cannot_be_read():
    res = gammareg("y ~ x", DATA).fit()
    with pytest.raises(ValueError, match="f-string"):
        res.t_test("x = some(2)")
    with pytest.raises(ValueError, match="np.log.0. has no value"):
        res.t_test("x = np.log(0)")


@pytest.mark.parametrize("make", [gammareg, GammaGLM.from_formula])
def test_hundreds_of_summands_get_a_way_out(make):
    with pytest.raises(ValueError, match="Compute it beforehand"):
        make(f"y ~ I({' + '.join(['x'] * 600)})", DATA)


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.simulate(nsim=10**9),
        lambda res: res.bootstrap(10**9),
        lambda res: res.model.fit_bayes(10**9),
        lambda res: res.model.fit_regularized_path(10**9),
        lambda res: res.actual_expected(bins=10**9),
    ],
)
def test_a_billion_is_refused(call):
    with pytest.raises(ValueError, match="Lower nsim|too large"):
        call(gammareg("y ~ x", DATA).fit())


@pytest.mark.filterwarnings("ignore:The Sqrt link function")
def test_the_square_root_link():
    family = sm.families.Gamma(sm.families.links.Sqrt(), check_link=False)
    want = sm.GLM(DATA.y, sm.add_constant(DATA.x), family).fit(tol=1e-12).params
    for options in ({"link": "sqrt"}, {"family": GammaQL("sqrt")}):
        assert_allclose(gammareg("y ~ x", DATA, **options).fit().params[:2], want, rtol=1e-6)
