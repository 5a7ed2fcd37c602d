"""What the plots draw."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from statsmodels_gammareg import GammaMeanShape, diagnostics, gammareg
from statsmodels_gammareg._diagnostics.residuals import envelope
from statsmodels_gammareg._families.gamma_distribution import RESIDUALS

from ..data import designs, simulated

DATA = simulated()
FITS = {
    "formula": lambda: gammareg(
        "y ~ x * g", DATA, shape_formula="~ z", exposure="t", freq_weights="f"
    ).fit(),
    "glm": lambda: smf.glm(
        "y ~ np.sqrt(x) + C(f)", DATA, family=sm.families.Gamma(sm.families.links.Log())
    ).fit(),
    "arrays": lambda: GammaMeanShape(*designs(DATA), var_weights=DATA.w).fit(),
    "many rows": lambda: gammareg("y ~ x + g", simulated(6000), shape_formula="~ z").fit(),
}


@pytest.mark.slow
@pytest.mark.version_dependent
@pytest.mark.parametrize("name", FITS)
def test_every_plot_of_every_fit_is_labelled(name):
    res = FITS[name]()
    figures = [
        diagnostics.plot_diagnostics(res, "log"),
        diagnostics.plot_partial_residuals(res),
        diagnostics.plot_influence(res),
        diagnostics.plot_fit(res, "x1" if name == "arrays" else "x"),
    ]
    for figure in figures:
        figure.canvas.draw()
        assert all(ax.get_xlabel() and ax.get_ylabel() and ax.has_data() for ax in figure.axes)


@pytest.mark.slow
@pytest.mark.version_dependent
@pytest.mark.parametrize("kind", ["quantile", "pearson", "log"])
def test_envelope_against_sorted_simulations(kind):
    res = gammareg("y ~ x", DATA[:60], shape_formula="~ z").fit()
    band = envelope(res._fit, np.asarray(res._residuals(kind)), kind, 0)
    mean, a = res.fittedvalues.to_numpy(), res.fitted_shape.to_numpy()
    samples = res.simulate(nsim=2000, rng=1).to_numpy().T
    ordered = np.sort([RESIDUALS[kind](y, mean, a) for y in samples], axis=1)
    assert_allclose(np.mean((band.low < ordered) & (ordered < band.high)), 0.95, atol=0.01)
    assert_allclose(band.ordered, np.sort(getattr(res, f"resid_{kind}")))


def test_bands_hold_the_points_that_their_own_intervals_hold():
    res = gammareg("y ~ x + g", DATA, shape_formula="~ z", var_weights="w").fit()
    ax = plt.figure().add_subplot()
    assert res.plot_fit("x", levels=[0.8], ax=ax) is ax.figure
    x, y = np.asarray(ax.collections[0].get_offsets()).T
    low, high = (np.interp(x, *line.get_data()) for line in ax.lines[:2])
    own = res.get_prediction().conf_int(0.2, obs=True)
    inside = (own[:, 0] < DATA.y) & (DATA.y < own[:, 1])
    assert np.mean(((low < y) & (y < high)) == inside) > 0.98


def test_names_stay_text():
    data = DATA.rename(columns={"x": r"$\bad{ $"}).replace({"g": {"a": r"$\worse{ $"}})
    data.index = [rf"$\row{{{row}$" for row in data.index]
    res = gammareg(r"y ~ Q(r'$\bad{ $') + g", data).fit()
    figures = res.plot_partial_residuals(), res.plot_fit("g"), res.plot_influence()
    for figure in figures:
        figure.canvas.draw()
    assert figures[1].axes[0].get_xticklabels()[0].get_text() == r"$\worse{ $"


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        FITS["arrays"]().plot_diagnostics()
    monkeypatch.undo()


def test_partial_residuals_of_a_smooth_by_level():
    res, name = gammareg("y ~ g + s(x, by=g, k=4)", DATA).fit(), "s(x):g[b]"
    ax, own = res.plot_partial_residuals(name).axes[0], DATA.g == "b"
    partial = res.partial_residuals()[name]
    assert partial.notna().equals(own)
    assert ax.get_xlabel() == "x"
    assert_allclose(ax.collections[0].get_offsets(), np.c_[DATA.x, partial][own])


def test_plot_fit_of_a_glm_says_what_it_holds():
    res = smf.glm("y ~ x + z", DATA, family=sm.families.Gamma(sm.families.links.Log())).fit()
    ax = diagnostics.plot_fit(res, "x").axes[0]
    x, mean = ax.lines[-1].get_data()
    assert ax.get_title() == f"At z = {DATA.z.median():.5g}"
    assert_allclose(mean, res.predict(pd.DataFrame({"x": x, "z": DATA.z.median()})), rtol=1e-5)
