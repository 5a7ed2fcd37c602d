"""The table of features: the docs repeat it, and the models obey it. `sweep` has the values."""

import inspect
from pathlib import Path

import dask.dataframe as dd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_gammareg as gr
from statsmodels_gammareg._design.partitioned import pilot
from statsmodels_gammareg._features import CASES, REFUSALS, Feature
from statsmodels_gammareg._fit.record import Fit

from .data import simulated

DATA = simulated()


def documented_cells():
    page = (Path(__file__).parents[1] / "docs" / "features.md").read_text(encoding="utf-8")
    for table in (text for text in page.split("\n\n") if text.startswith("|")):
        heading, _, *rows = (line.strip("| ").split(" | ") for line in table.splitlines())
        for name, *answers in rows:
            for case, answer in zip(heading[1:], answers, strict=True):
                yield Feature(name.replace("`", "")), case.lower(), answer


def test_the_docs_repeat_the_table():
    refused = {feature: set() for feature, _, _ in documented_cells()}
    for feature, case, answer in documented_cells():
        assert case in CASES
        refused[feature] |= {"yes": set(), "no": {case}, "if small": {"beyond the pilot"}}[answer]
    assert refused == {feature: set(REFUSALS[feature]) for feature in Feature}


@pytest.mark.parametrize(
    ("terms", "on_dask", "case"),
    [("s(x)", False, "smooth"), ("(1 | g)", False, "random"), ("x", True, "dask")],
)
def test_where_there_is_no_posterior(terms, on_dask, case):
    with pytest.raises(ValueError, match=f"fit_bayes is not available {CASES[case]}: "):
        gr.gammareg(f"y ~ {terms}", dd.from_pandas(DATA, 2) if on_dask else DATA).fit_bayes()


def test_no_random_terms_on_dask():
    with pytest.raises(ValueError, match="A random term is not available on Dask: "):
        gr.gammareg("y ~ (1 | g)", dd.from_pandas(DATA, 2))


@pytest.mark.parametrize(
    ("options", "feature"),
    [
        ({"zero_formula": "~ x"}, "zero_formula"),
        ({"shape_formula": "~ s(x)"}, "A smooth or random term in shape_formula"),
        ({"shape_formula": "~ (1 | g)"}, "A smooth or random term in shape_formula"),
        ({}, "fit_bayes"),
    ],
)
def test_what_the_quasi_family_cannot_be(options, feature):
    with pytest.raises(ValueError, match=f"{feature} is not available with family=GammaQL"):
        gr.gammareg("y ~ x", DATA, family=gr.GammaQL(), **options).fit_bayes()


def test_no_random_level_of_zeros_beyond_the_pilot(monkeypatch):
    monkeypatch.setattr(pilot, "RANDOM_ROWS", 30)
    frame = dd.from_pandas(DATA.assign(y=DATA.y.mask(DATA.cluster == 3, 0.0)), 2)
    with pytest.raises(ValueError, match="level of only zeros.* is not available on Dask"):
        gr.gammareg("y ~ s(cluster, bs='re')", frame, family=gr.GammaQL()).fit()


def test_every_model_takes_the_same_keywords_and_explains_idle_ones():
    models = gr.GammaMeanShape, gr.GammaGAM, gr.GammaMixed, gr.GammaHurdle
    assert len({inspect.signature(model.fit) for model in models}) == 1
    with pytest.raises(ValueError, match="for smooth terms, and there are none"):
        gr.gammareg("y ~ x", DATA).fit(sp=1.0)
    with pytest.warns(ValueWarning, match="always used. The keyword has no effect"):
        gr.gammareg("y ~ s(x, k=4)", DATA).fit(information="expected")


def test_hasattr_passes_over_a_refusal_but_not_over_a_failure(monkeypatch):
    assert not hasattr(gr.gammareg("y ~ s(x, k=4)", DATA).fit(), "llnull")
    res = gr.gammareg("y ~ x", DATA).fit()
    monkeypatch.setattr(Fit, "aic", property(lambda fit: float("a real failure")))
    with pytest.raises(ValueError, match="a real failure"):
        hasattr(res, "aic")
