"""Code in a formula sees the caller's columns, and gives a row the same value in any company."""

import datetime
import importlib
import pickle
import sys
import warnings

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_gammareg import GammaMeanShape, gammareg

from ..data import simulated, untidy

RATES = np.linspace(1, 2, 7) ** 2
ROW_WISE = [
    *("x", "z", "g", "h", "b", "C(k)", "C(g, Sum)", "C(k, Helmert)", "np.log(x)", "I(k**2)"),
    *("I(k // 2)", "C(k // 2)", "C(np.floor(x))", "k.astype(str)", "k.astype('category')"),
    *("RATES[k]", "k.map({1: 3.0, 2: 1.0}).fillna(0)", "np.where(k.astype(str) == '2', x, z)"),
    *(
        "gaps",
        "gaps.fillna(0)",
        "gaps.fillna(z)",
        "gaps.isna()",
        "np.fmax(gaps, 2)",
        "np.sqrt(gaps)",
    ),
    *(
        "np.where(gaps.isna(), 0, gaps > 2)",
        "I(gaps.fillna(0) > 2)",
        "holes",
        "holes.fillna('none')",
    ),
    *("g.str.upper()", "t.dt.month", "I((t - t.min()).dt.days)", "x.apply(lambda x: x**2)"),
    *("np.array([x * 2 for x in x])", "I(x - x.mean())", "np.clip(x, *x.quantile([0.1, 0.9]))"),
    *("gaps.fillna(gaps.median())", "g.map(g.value_counts())", "pd.cut(x, [0, 2, 3, 9])", "I(~b)"),
]
ACROSS_ROWS = [
    *("gaps.ffill()", "x.shift()", "x.groupby(g).transform('mean')", "x.rank()", "z.cumsum()"),
    *("gaps.interpolate()", "pd.qcut(x, 3, labels=False)", "x.rolling(3).mean()"),
    *("g.astype('category').cat.codes", "np.arange(len(x))", "k.duplicated()"),
]
PATSY_TAKES = [t for t in ROW_WISE + ACROSS_ROWS if "lambda" not in t and " for " not in t]
INDEXES = {
    "default": lambda d: d,
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "filtered": lambda d: d[d.z > -1],
    "text": lambda d: d.rename(index="row{}".format),
    "repeated": lambda d: d.set_axis(d.index // 3),
    "panel": lambda d: d.set_index([d.k.to_numpy(), d.index]),
}


@st.composite
def formulas(draw):
    factors = draw(st.lists(st.sampled_from(PATSY_TAKES), min_size=1, max_size=4))
    text = factors[0]
    for factor in factors[1:]:
        operator = draw(st.sampled_from([" + ", " + ", ":", " * ", " / ", " - "]))
        text = draw(st.sampled_from(["{}", "({})"])).format(text) + operator + factor
    return draw(st.sampled_from(["{}", "0 + {}", "{} - 1", "({})**2"])).format(text)


@pytest.mark.slow
@pytest.mark.version_dependent
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ValueWarning")
@settings(max_examples=150)
@given(formulas(), st.sampled_from(list(INDEXES)), st.integers(0, 5))
def test_generated_designs_are_patsys(terms, index, seed):
    data = INDEXES[index](untidy(400, seed))
    y, want = patsy.dmatrices(f"y ~ {terms}", data, return_type="dataframe")
    assume(0 < want.shape[1] < 150 and want.any(axis=None))
    try:
        model = gammareg(f"y ~ {terms}", data, collinear="drop")
    except ValueError as error:
        assume("levels in" not in str(error))
        raise
    assert_allclose(model.endog, y.y)
    names = model.exog_names[:-1]
    assert [name for name in want.columns if name in names] == names
    assert_allclose(model.exog, want[names], atol=1e-12)
    assert len(names) == np.linalg.matrix_rank(want / np.maximum(np.abs(want).max(), 1e-9))


@pytest.mark.slow
@pytest.mark.version_dependent
@pytest.mark.parametrize("term", ROW_WISE)
def test_a_row_is_predicted_alike_in_any_company_and_storage(term):
    data = untidy()
    res = gammareg(f"y ~ {term}", data).fit()
    want = res.fittedvalues.reindex(data.index)
    for rows in ([0], [3], [3, 8, 150], slice(None, None, -1)):
        assert_allclose(res.predict(data.iloc[rows]), want.iloc[rows])
    for stored in (
        data.convert_dtypes(),
        data.convert_dtypes(dtype_backend="pyarrow"),
        data.astype(object),
        data.astype({"k": float, "b": int, "g": "category", "holes": "category"}),
        data.assign(t=data.t.dt.date, k=data.k.astype("int8")),
        pl.from_pandas(data),
    ):
        assert_allclose(res.predict(stored), want)
        assert_allclose(pickle.loads(pickle.dumps(res)).predict(stored), want)


@pytest.mark.parametrize("term", [*ACROSS_ROWS, "pd.get_dummies(g, dtype=float) - 1"])
def test_a_term_that_reads_other_rows_is_flagged(term):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = gammareg(f"y ~ {term}", untidy()).fit()
    with pytest.warns(ValueWarning) as caught:
        res.predict(untidy()[:40])
    assert "other rows" in str(caught[0].message)


@pytest.mark.parametrize(
    "term",
    [
        *("I(gaps > 2)", "np.where(gaps > 2, x, z)", "gaps.between(1, 2)", "holes.isin(['a'])"),
        *("np.digitize(gaps, [2, 3])", "gaps.apply(lambda v: 'high' if v > 2 else 'low')"),
        *(
            "holes.astype(str)",
            "gaps.astype(int)",
            "I(holes == 'a')",
            "center(gaps)",
            "bs(gaps, 4)",
        ),
    ],
)
def test_a_missing_value_is_not_put_into_an_ordinary_class(term):
    data = untidy()
    res = gammareg(f"y ~ {term}", data).fit()
    lacking = data["gaps" if "gaps" in term else "holes"].isna()
    assert_allclose(res.params, gammareg(f"y ~ {term}", data[~lacking]).fit().params)
    assert (res.predict(data).isna() == lacking).all()
    assert res.predict(data[lacking][:1]).isna().all()


@pytest.mark.parametrize(
    "term", ["I(big**5)", "np.log(np.power(big, 5))", "fifth(big)", "I(k**-1)"]
)
def test_integers_do_not_overflow(term):
    def fifth(values):
        return values**5 / 1e20

    data = untidy().assign(big=lambda d: 7000 * d.k)
    scope = {"fifth": fifth}
    got, want = (
        gammareg(f"y ~ {term}", d, eval_env=scope)
        for d in (data, data.astype({"big": float, "k": float}))
    )
    assert_allclose(got.exog, want.exog)


def test_a_lag_inside_a_stateful_transform_sees_dropped_rows():
    data = untidy()
    lag = data.z.shift().fillna(0)[data.gaps.notna()]
    model = gammareg("y ~ center(z.shift().fillna(0)) + gaps", data)
    assert_allclose(model.exog[:, 1], lag - lag.mean())


def test_code_can_read_a_panels_index():
    data = INDEXES["panel"](untidy())
    res = gammareg("y ~ C(x.index.get_level_values(0))", data).fit()
    assert_allclose(res.predict(data[:3]), data.groupby("k").y.transform("mean")[:3])


def test_reordered_rows_are_refused():
    with pytest.raises(ValueError, match="another order"):
        gammareg("y ~ x.sort_values()", untidy())


def test_a_series_from_outside_is_matched_by_label_and_flagged():
    data = untidy()
    res = gammareg("y ~ gaps.fillna(other)", data[50:], eval_env={"other": data.z}).fit()
    assert_allclose(res.model.exog[:, 1], data.gaps.fillna(data.z)[50:])
    with pytest.warns(ValueWarning, match="other rows"):
        res.predict(data)


def test_categories_and_zones_are_restored_or_refused():
    data = untidy()
    data = data.assign(
        o=pd.Categorical(data.g, list("cab"), True), t=data.t.dt.tz_localize("Asia/Tokyo")
    )
    res = gammareg("y ~ I(o >= 'a') + t.dt.hour + I(k == 2) + t.astype('int64')", data).fit()
    moved = data.assign(o=data.g, t=data.t.dt.tz_convert("UTC").dt.as_unit("s"))
    assert_allclose(res.predict(moved), res.fittedvalues)
    assert_allclose(res.predict(pl.from_pandas(moved)), res.fittedvalues)
    for new, cause in [
        (data.assign(o="d"), "'o' as categories"),
        (data.astype({"k": str}), "'k' as numbers.*text"),
        (data.assign(t=data.t.dt.tz_localize(None)), "without a time zone"),
    ]:
        with pytest.raises(ValueError, match=cause):
            res.predict(new)


def test_dates_as_objects():
    data = untidy()
    dated = data.assign(t=data.t.dt.date)
    scope = {"day": datetime.date(2023, 6, 1)}
    want = np.column_stack([data.t.dt.date > scope["day"], data.t.dt.month])
    res = gammareg("y ~ I(t > day) + t.dt.month", dated, eval_env=scope).fit()
    assert_allclose(res.model.exog[:, 1:], want)
    assert_allclose(res.predict(data), res.fittedvalues)


def test_a_later_change_to_a_global_does_not_reach_the_fit():
    scope = {"np": np}
    exec("SHIFT = [2.0]\ndef f(v): return np.log(v + SHIFT[0])", scope)
    res = gammareg("y ~ f(x)", untidy(), eval_env=scope).fit()
    scope["SHIFT"][0] = 50.0
    assert_allclose(res.predict(untidy()), res.fittedvalues)


@pytest.mark.parametrize("term", ["f(x)", "helpers.f(x)", "I(x**helpers.POWER)", "helpers.K.f(x)"])
def test_a_change_in_the_users_module_is_noticed(term, tmp_path, monkeypatch):
    source = "POWER = 2\ndef inner(v): return v**POWER\ndef f(v): return inner(v)\n"
    (tmp_path / "helpers.py").write_text(source + "class K:\n    f = staticmethod(f)\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "helpers", raising=False)
    helpers = importlib.import_module("helpers")
    res = gammareg(f"y ~ {term}", untidy(), eval_env={"f": helpers.f, "helpers": helpers}).fit()
    assert_allclose(res.predict(untidy()), res.fittedvalues)
    helpers.POWER = 3
    with pytest.warns(ValueWarning, match="POWER.*changed"):
        res.predict(untidy())


def test_the_callers_arrays_are_copied_or_watched():
    rng = np.random.default_rng(0)
    y, x = rng.gamma(2, size=300_000), rng.uniform(size=(300_000, 8))
    small, huge = GammaMeanShape(y[:99], x[:99]).fit(), GammaMeanShape(y, x).fit()
    assert np.shares_memory(huge.model.exog, x)
    before = small.resid_pearson
    x[[0, 1]] = x[[1, 0]]
    assert_allclose(small.resid_pearson, before)
    for use in (lambda: huge.resid_pearson, huge.model.fit, huge.summary, huge.get_influence):
        with pytest.raises(ValueError, match="exog has been changed"):
            use()


def test_an_array_model_reads_its_own_names():
    data = simulated()
    res = GammaMeanShape(data.y.to_numpy(), np.c_[np.ones(200), data.x, data.z]).fit()
    assert_allclose(res.predict({"x2": [0.2], "x1": [3], "const": [1]}), res.predict([[1, 3, 0.2]]))
    with pytest.raises(ValueError, match="lacks.*'x2'"):
        res.predict({"z": [0.2], "x1": [3], "const": [1]})


@pytest.mark.parametrize("term", ["g", "C(g)"])
def test_unicode_twins(term):
    data = simulated().assign(g=np.resize(["Z\u00fcrich", "Zu\u0308rich", "Bern"], 200))
    with pytest.warns(ValueWarning, match="Unicode"):
        gammareg(f"y ~ {term}", data)
