"""Input as people have it: the same result as clean input, or an error that names the cause."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_gammareg import GammaMeanShape, gammareg

from ..data import designs, simulated, untidy


def clean():
    data = simulated().astype(dict.fromkeys(["x", "y", "z", "w"], "float32"))
    data = data.astype(dict.fromkeys(["x", "y", "z", "w"], float)).assign(b=data.t > 1.5)
    return data.assign(k=data.cluster * 5)


def fit(data):
    formula = "y ~ x + g + b + C(f) + I(k**2)"
    return gammareg(formula, data, shape_formula="~ z", var_weights="w").fit()


FORMS = {
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),
    "polars categories": lambda d: pl.DataFrame(d.to_dict("list")).cast({"g": pl.Categorical}),
    "polars enum": lambda d: pl.DataFrame(d.to_dict("list")).cast({"g": pl.Enum(list("abcd"))}),
    "arrow table": lambda d: pa.table(d.to_dict("list")),
    "dict of lists": lambda d: d.to_dict("list"),
    "dict of series": dict,
    "records": lambda d: d.to_dict("records"),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "narrow": lambda d: d.astype({"x": "float32", "y": "float32", "k": "int8"}),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(y=d.y.map(Decimal), x=d.x.map(Decimal)),
    "unused category": lambda d: d.assign(g=pd.Categorical(d.g, ["unused", "a", "b", "c"])),
    "duplicate index": lambda d: d.set_index(d.g.to_numpy()),
    "multi-index": lambda d: d.set_index([d.g.to_numpy(), d.f.to_numpy()]),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_same_data(form):
    want, data = fit(clean()), FORMS[form](clean())
    got = fit(data)
    pd.testing.assert_series_equal(got.params, want.params, rtol=1e-9)
    assert_allclose(got.predict(data, which="var"), want.predict(which="var"))


@pytest.mark.parametrize("form", ["nullable", "arrow dtypes", "objects", "polars"])
@pytest.mark.parametrize("name", ["y", "x", "g", "b", "f", "w"])
def test_missing_values_in_every_dtype(form, name):
    data = FORMS[form](clean())
    if form == "polars":
        data = data.with_columns(data[name].scatter(0, None))
    else:
        data.loc[0, name] = pd.NA
    pd.testing.assert_series_equal(fit(data).params, fit(clean()[1:]).params, rtol=1e-9)


def test_names_with_spaces_and_accents():
    data = simulated().rename(columns={"y": "coût total", "x": "âge", "z": "µ", "w": "mon poids"})
    got = gammareg(
        "Q('coût total') ~ âge", data, shape_formula="~ µ", var_weights="mon poids"
    ).fit()
    want = gammareg("y ~ x", simulated(), shape_formula="~ z", var_weights="w").fit()
    assert_allclose(got.params, want.params)


def test_the_callers_data_is_not_changed():
    def scribble(values):
        values[:] = values * 2
        return values

    data = simulated()
    gammareg("y ~ scribble(x)", data, var_weights="w").fit().predict(data)
    pd.testing.assert_frame_equal(data, simulated())


def first(name, value):
    return lambda d: d.assign(**{name: [value, *d[name][1:]]})


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (first("y", 0.0), {}, "'y' is zero.*GammaQL"),
        (first("y", -1.0), {}, "'y' is negative"),
        (first("y", np.inf), {}, "'y' is infinite"),
        (first("y", "1,5"), {}, "'y' must be numeric.*'1,5'"),
        (first("x", -np.inf), {}, "'x' is infinite"),
        (first("x", np.nan), {"missing": "raise"}, "missing.*'x'"),
        (first("w", -1.0), {"var_weights": "w"}, "var_weights must be positive"),
        (first("w", 0.0), {"exposure": "w"}, "exposure must be positive"),
        (first("w", -1.0), {"freq_weights": "w"}, "freq_weights.*negative"),
        (first("w", np.inf), {"freq_weights": "w"}, "freq_weights is infinite"),
        (dict, {"freq_weights": np.zeros(200)}, "No rows"),
        (dict, {"var_weights": np.ones(3)}, "length 3.*200 rows"),
        (dict, {"var_weights": simulated().w[::-1]}, "index"),
        (dict, {"var_weights": "weight"}, "'weight'.*not in the data"),
        (dict, {"var_weight": "w"}, "Did you mean 'var_weights'"),
        (dict, {"link": "lgo"}, "'lgo' is not known"),
        (dict, {"link": "identity", "exposure": "t"}, "log link"),
        (dict, {"subset": np.zeros(200, bool)}, "No rows"),
        (dict, {"subset": np.ones(5, bool)}, "subset has length 5"),
        (dict, {"shape_formula": "y ~ z"}, "zero_formula take none"),
        (dict, {"shape_formula": "~ zz"}, "'zz'.*not in the data"),
        (dict, {"shape_formula": "~ z + t + I(z - t)"}, r"shape design.*'I\(z - t\)'.*'z', 't'"),
        (lambda d: d.assign(x=np.nan), {}, "No rows.*'x'"),
        (lambda d: d.head(2), {}, r"fewer rows \(2\) than coefficients \(3\)"),
        (lambda d: d.assign(x=3.0), {}, "collinear.*'x'.*'Intercept'"),
        (lambda d: d.assign(x=d.x.astype(str)), {}, "'x'.*200 levels"),
        (lambda d: d.assign(x=pd.date_range("2020", periods=200)), {}, "'x' holds dates"),
    ],
)
def test_bad_input_names_its_cause(change, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        gammareg("y ~ x", change(simulated()), **options)


@pytest.mark.parametrize(
    ("levels", "cause"), [(["1,5", "2,5", "10"], "looks numeric"), (["a", "a ", "b"], "spaces")]
)
def test_suspicious_text_is_warned_of_unless_declared(levels, cause):
    data = simulated().assign(g=np.resize(levels, 200))
    with pytest.warns(ValueWarning, match=cause) as caught:
        gammareg("y ~ g", data)
    assert caught[0].filename == __file__
    assert gammareg("y ~ C(g)", data).k_mean == 3


def test_bad_arrays():
    y, x, z = designs(simulated())
    holed = np.where(np.arange(200)[:, None] == 3, np.nan, z)
    for arguments, cause in [
        ((y, x[:-1]), "199 rows"),
        ((y, x, holed), "shape design is missing.*missing='drop'"),
        ((y, sparse.csr_matrix(holed)), "mean design is missing"),
        ((x, x), "one column"),
        ((pd.Series(y), pd.DataFrame(x)[::-1]), "index"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            GammaMeanShape(*arguments)
    assert GammaMeanShape(y, x, holed, missing="drop").nobs == 199


def test_a_misspelt_fit_keyword():
    with pytest.raises(TypeError, match="Did you mean 'cov_type'"):
        gammareg("y ~ x", simulated()).fit(covtype="HC0")


@pytest.mark.parametrize("typed", ["u.", "u ,", '"u"', "u\u200b"])
def test_a_level_with_stray_punctuation(typed):
    data = untidy()
    with pytest.warns(ValueWarning, match="stray punctuation"):
        gammareg("y ~ h", data.assign(h=data.h.mask(data.k == 1, typed)))


def test_signs_and_inner_stops_tell_levels_apart():
    data = untidy().assign(h=lambda d: np.array(["", "A", "A+", "A-", "v1.1", "v11"])[d.k])
    assert gammareg("y ~ h", data).k_mean == 5
