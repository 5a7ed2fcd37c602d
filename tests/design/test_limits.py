"""Flags and limits as input: what is refused, and how the error places it."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_gammareg import GammaMeanShape, GammaQL, gammareg, lr_test
from statsmodels_gammareg._design.partitioned import pilot

from ..data import capped, designs, simulated

DATA = capped(simulated(), 7).assign(no=0, one=1.0, same=lambda d: d.y, far=np.inf)
DATA = DATA.set_axis(DATA.index + 1000)


def with_row(**values):
    """The data with other values in the row labelled 1005, whose y is 3."""
    data = DATA.astype({"no": float, "over": float})
    values = {"y": 3.0, "same": 3.0, "over": 0.0} | values
    data.loc[1005, [*values]] = [*values.values()]
    return data


RIGHT, LEFT, UPPER = {"right_censored": "over"}, {"left_censored": "no"}, {"upper": "same"}
BELOW, ABOVE = {"truncated_below": "one"}, {"truncated_above": "far"}
FAULTS = [
    ({"no": 2}, LEFT, "left_censored='no' must be boolean or 0/1"),
    ({"no": -1}, LEFT, "left_censored='no' must be boolean or 0/1"),
    ({"no": 1, "over": 1}, RIGHT | LEFT, "Both right_censored='over' and left_censored='no'"),
    ({"no": 1, "same": 4}, LEFT | UPPER, "Both left_censored='no' and upper='same'"),
    ({"over": 1, "same": 4}, RIGHT | UPPER, "Both right_censored='over' and upper='same'"),
    ({"same": 2}, UPPER, "upper='same' is below the response"),
    ({"one": -1}, BELOW, "truncated_below='one' is negative"),
    ({"one": 4}, BELOW, "lies below truncated_below='one'"),
    ({"one": 4, "over": 1}, BELOW | RIGHT, "lies below truncated_below='one'"),
    ({"one": 3, "no": 1}, BELOW | LEFT, "lies below truncated_below='one'"),
    ({"one": 4, "same": 4}, BELOW | UPPER, "lies below truncated_below='one'"),
    ({"far": 2}, ABOVE, "lies above truncated_above='far'"),
    ({"far": 3, "over": 1}, ABOVE | RIGHT, "lies above truncated_above='far'"),
    ({"one": 3, "far": 3}, BELOW | ABOVE, "leave no interval"),
    ({"y": 0}, RIGHT, "zero and is not censored"),
    ({"y": 0, "no": 1}, LEFT, "zero and is not censored"),
    ({"y": 0}, UPPER | {"zero_formula": "~ 1"}, "a zero is exact, but upper='same' censors one"),
]


@pytest.mark.parametrize(("values", "options", "message"), FAULTS)
def test_an_error_names_the_column_and_the_row(values, options, message):
    data = with_row(**values).query("y > 1 or index == 1005")
    with pytest.raises(ValueError, match=rf"{message}.* 1 of \d+ rows \(at 1005\)"):
        gammareg("y ~ x", data, **options)


@pytest.mark.slow
@pytest.mark.version_dependent
def test_every_row_on_dask_is_checked_and_compared(monkeypatch):
    monkeypatch.setattr(pilot, "RANDOM_ROWS", 10)
    with pytest.raises(ValueError, match="upper='same' is below the response.*1005"):
        gammareg("y ~ x", dd.from_pandas(with_row(same=2.9), 2), **UPPER)
    frames = (dd.from_pandas(with_row(same=top), 2) for top in (3.0, 3.1))
    fits = [gammareg(f, d, **UPPER).fit() for f, d in zip(("y ~ 1", "y ~ x"), frames, strict=True)]
    with pytest.raises(ValueError, match="different rows"):
        lr_test(*fits)


def test_ways_to_state_the_same_limits():
    tops = DATA.seen.mask(DATA.over, np.inf)
    want = gammareg("seen ~ x", DATA, right_censored="over").fit()
    for options in (
        {"upper": tops},
        {"upper": tops, "right_censored": DATA.over.astype(int), "left_censored": False},
        {"upper": "seen", "right_censored": DATA.over.astype("category"), "truncated_below": None},
    ):
        assert_allclose(gammareg("seen ~ x", DATA, **options).fit().llf, want.llf)
    # Only the part of an interval within the truncation counts.
    rows = [with_row(y=low, same=4.0).query("same > 1") for low in (0.0, 0.5, 1.0)]
    values = [gammareg("y ~ x", own, **UPPER, **BELOW).loglike([1, 0.5, 2]) for own in rows]
    assert_allclose(values, values[0])


def test_a_missing_limit_is_not_taken_for_none():
    with pytest.warns(
        ValueWarning, match="1 rows have a missing value of upper, and are dropped.* give inf"
    ):
        assert gammareg("y ~ x", with_row(same=np.nan), **UPPER).nobs == len(DATA) - 1
    gammareg("y ~ upper", with_row(x=np.nan).rename(columns={"x": "upper"}))  # only a covariate
    y, x, _ = designs(DATA)
    with pytest.raises(ValueError, match=r"upper is missing \(NaN\) in 1 of 200 rows \(at 5\)"):
        GammaMeanShape(y, x, upper=with_row(same=np.nan).same.to_numpy())


@pytest.mark.parametrize(
    ("name", "column", "message"),
    [
        ("right_censored", "g", "must be boolean or 0/1, but holds text such as '.'.* comparison"),
        ("truncated_below", "over", "holds True and False, but must give the limit itself"),
        ("upper", "over", "holds True and False"),
    ],
)
def test_flags_and_limits_are_not_taken_for_each_other(name, column, message):
    tables = DATA, DATA.astype({column: "category"}), dd.from_pandas(DATA, 2)
    for data in tables:
        with pytest.raises(ValueError, match=f"{name} .'{column}'. {message}"):
            gammareg("y ~ x", data, **{name: column})
    with pytest.raises(ValueError, match=f"{name} {message}"):
        GammaMeanShape(*designs(DATA)[:2], **{name: DATA[column].tolist()})


def test_other_refusals():
    with pytest.raises(TypeError, match="Did you mean 'right_censored'"):
        gammareg("y ~ x", DATA, right_censor="over")
    with pytest.raises(ValueError, match="Censoring or truncation is not available with family="):
        gammareg("y ~ x", DATA, family=GammaQL(), **RIGHT)
    with pytest.raises(ValueError, match="does not match the index"):
        gammareg("y ~ x", DATA, right_censored=pd.Series(DATA.over.to_numpy()))
    full = gammareg("seen ~ x", DATA, **RIGHT).fit()
    with pytest.raises(ValueError, match="censored or truncated differently"):
        lr_test(gammareg("seen ~ 1", DATA, right_censored=DATA.y > 8).fit(), full)
    with pytest.raises(ValueError, match=r"different families \(gamma and censored\)"):
        lr_test(gammareg("seen ~ 1", DATA).fit(), full)
