"""An effect by variable is a difference of predictions."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_gammareg import gammareg

from ..data import untidy
from ..marks import misfit

TERMS = [
    "x",
    "np.log(e)",
    "x:z",
    "g * x",
    "I(x**2)",
    "cr(z, 3, constraints='center')",
    "b:e",
    "offset(z / 9)",
    "h",
    "I(e - e.mean())",
    "C(k)",
    "gaps",
]


def effects(res, **options):
    return res.get_margeff(by="variable", **options).summary_frame().iloc[:, 0]


@given(
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True),
    st.sampled_from(["~ 1", "~ I(x > 3)", "~ C(k) + z"]),
    st.sampled_from([{}, {"exposure": "e"}, {"offset": "z"}, {"freq_weights": "k"}]),
)
@misfit
def test_an_effect_is_a_difference_of_predictions(terms, shape, options):
    data = untidy()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data cannot determine")
        res = gammareg(
            f"y ~ {' + '.join(terms)}", data, shape_formula=shape, collinear="drop", **options
        ).fit()
    rows = data.loc[res.fittedvalues.index]
    weights = rows.k if "freq_weights" in options else None
    for label, got in effects(res).items():
        name, _, levels = label.partition("[")
        if levels:
            named = {str(level): level for level in rows[name]}
            (high, low), span = (named[text] for text in levels[:-1].split(" - ")), 1
        else:
            high, low, span = rows[name] + 1e-6, rows[name] - 1e-6, 2e-6
        change = res.predict(rows.assign(**{name: high})) - res.predict(rows.assign(**{name: low}))
        assert_allclose(got, np.average(change, weights=weights) / span, rtol=1e-5, atol=1e-7)


def test_effects_of_dummies_counts_and_steps():
    data = untidy().assign(d=lambda t: 1 * t.b)

    def change(res, name, low, high):
        return (
            res.predict(data.assign(**{name: high})) - res.predict(data.assign(**{name: low}))
        ).mean()

    res = gammareg("y ~ x * d + k", data).fit()
    got = effects(res, dummy=True, count=True)
    assert_allclose(
        got[["d", "k"]], [change(res, "d", 0, 1), change(res, "k", data.k - 1, data.k + 1) / 2]
    )
    res = gammareg("y ~ np.where(k >= 3, 1, 0)", data).fit()
    assert effects(res).to_dict() == pytest.approx({"k[3 - 1]": change(res, "k", 1, 3)})
    for step in ("I(k >= 3)", "np.where(k == 3, k, 0)"):
        res = gammareg(f"y ~ k + {step}", data).fit()
        with pytest.warns(ValueWarning, match="jumps"):
            got = effects(res)
        assert_allclose(got, change(res, "k", data.k + 1e-6, data.k + 2e-6) / 1e-6, rtol=1e-4)


def test_a_count_and_a_held_column_by_column():
    data = untidy()
    res = gammareg("y ~ k + z", data).fit()
    up, down = (res.predict(data.assign(k=data.k + step, z=2.0)).mean() for step in (1, -1))
    effects = res.get_margeff(atexog={"z": 2.0}, count=True)
    assert effects.margeff[0] == pytest.approx((up - down) / 2)
