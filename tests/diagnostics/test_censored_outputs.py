"""What a censored fit says of its rows: residuals, scores, counts and plots."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.duration.survfunc import SurvfuncRight
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_gammareg import diagnostics, gammareg

from ..data import LIMITS, capped, grouped, simulated, with_limits

DATA = with_limits(simulated(300))
IS_CENSORED = DATA.low < DATA.high


@pytest.fixture(scope="module")
def res():
    return gammareg("seen ~ x + g", DATA, shape_formula="~ z", **LIMITS).fit()


def test_residuals_are_means_over_what_is_known(res):
    rows = DATA.groupby(["over", "under", "floor", "ceiling", DATA.top > DATA.seen]).head(1)
    for label, row in rows.iterrows():
        mean, a = res.fittedvalues[label], res.fitted_shape[label]

        def within(function, low, high, distribution=stats.gamma(a, scale=mean / a)):  # noqa: B008
            exact = low == high
            return (
                function(low)
                if exact
                else distribution.expect(function, lb=low, ub=high, conditional=True)
            )

        for kind, of in (("pearson", lambda y: y), ("log", np.log)):
            centre = within(of, row.floor, row.ceiling)
            variance = within(lambda y, of=of, c=centre: (of(y) - c) ** 2, row.floor, row.ceiling)
            gap = within(of, row.low, row.high) - centre
            assert_allclose(diagnostics.residuals(res, kind)[label], gap / np.sqrt(variance), 1e-6)
            assert kind == "log" or res.resid_response[label] == pytest.approx(gap)
    is_limited = IS_CENSORED | (DATA.floor > 0) | (DATA.ceiling < np.inf)
    assert res.resid_deviance.isna().equals(is_limited)


def test_quantile_residuals_are_uniform_within_their_intervals(res):
    distribution = res.get_distribution()
    start, end = distribution.cdf(DATA.floor), distribution.cdf(DATA.ceiling)
    low, high = ((distribution.cdf(DATA[name]) - start) / (end - start) for name in ("low", "high"))
    probabilities = special.ndtr(res.resid_quantile)
    assert_allclose(probabilities[~IS_CENSORED], low[~IS_CENSORED], 1e-9)
    places = (probabilities - low)[IS_CENSORED] / (high - low)[IS_CENSORED]
    assert places.between(0, 1).all()
    assert stats.kstest(places, "uniform").pvalue > 0.01
    assert res.resid_quantile.equals(diagnostics.residuals(res))
    assert (diagnostics.residuals(res, rng=1) != res.resid_quantile).equals(IS_CENSORED)


def test_quantile_residuals_stay_finite():
    data = pd.DataFrame({"y": [1.0, 1.5, 2, 3, 900], "over": [0, 0, 0, 0, 1], "k": [1, 1, 1, 1, 0]})
    options = {"right_censored": "over", "truncated_below": 1, "freq_weights": "k"}
    found = gammareg("y ~ 1", data, shape_formula="~ 0", **options).fit().resid_quantile
    # An exponential distribution forgets its truncation, and the mean excess is 0.875.
    assert_allclose(found[[0, 4]], [special.ndtri(0.1), -special.ndtri_exp(-899 / 0.875)], 0.005)


def test_scores_use_the_limits_that_new_rows_have(res):
    assert_allclose(res.log_score(DATA).sum(), -res.llf)
    whole = DATA[["x", "z", "g"]].assign(seen=DATA.y)
    distribution = res.get_distribution(whole)
    assert_allclose(res.log_score(whole), -distribution.logpdf(DATA.y))
    assert_allclose(res.log_score(whole, right_censored=True), -distribution.logsf(DATA.y))
    gaps = DATA.assign(floor=DATA.floor.mask(DATA.index == DATA.index[3]))
    assert np.flatnonzero(res.log_score(gaps).isna()).tolist() == [3]
    with pytest.raises(ValueError, match="upper='top' is below the response"):
        res.log_score(DATA.assign(top=0.1))
    with pytest.raises(TypeError, match="whole distribution, and take no truncated_below"):
        res.predict(DATA, truncated_below=2)
    for output in (res.crps, res.gini, res.actual_expected, res.plot_actual_expected):
        with pytest.raises(ValueError, match="how rows came to be censored"):
            output()
    assert_allclose(res.actual_expected(whole, by="g").actual, DATA.groupby("g").y.mean())


def test_a_number_truncates_new_rows_and_values_do_not():
    data = capped(simulated(), 7).query("y > 2")
    res = gammareg("seen ~ x", data, right_censored=data.over, truncated_below=2).fit()
    assert_allclose(res.log_score(data, right_censored="over").sum(), -res.llf)
    with pytest.warns(ValueWarning, match="fitted with right_censored, but the new rows have none"):
        scores = res.log_score(data, truncated_below=0)
    assert_allclose(scores, -res.get_distribution(data).logpdf(data.seen))


def test_a_plain_fit_is_scored_on_censored_rows():
    data = capped(simulated(), 7)
    res = gammareg("seen ~ x", data).fit()
    distribution, scores = res.get_distribution(), res.log_score(data, right_censored="over")
    assert_allclose(
        scores, -np.where(data.over, distribution.logsf(7), distribution.logpdf(data.seen))
    )


@pytest.mark.slow
def test_the_score_of_a_new_group():
    data = capped(grouped(), 5).query("y > 0.5")
    res = gammareg("seen ~ x + (1 | g)", data, right_censored="over", truncated_below=0.5).fit()
    new, effects = data.groupby("over").head(3), np.linspace(-7, 7, 701)[:, None]
    median, a = res.predict(new, random_effects="zero").to_numpy(), res.fitted_shape.iloc[0]
    distribution = stats.gamma(
        a, scale=median * np.exp(np.sqrt(res.cov_re["g"].iloc[0, 0]) * effects) / a
    )
    terms = np.where(
        new.over, distribution.logsf(5), distribution.logpdf(new.seen)
    ) - distribution.logsf(0.5)
    want = special.logsumexp(terms + stats.norm.logpdf(effects), axis=0, b=0.02)
    assert_allclose(res.log_score(new, random_effects="new"), -want, 1e-4)


def test_the_summary_counts_each_kind_of_row():
    res = gammareg("seen ~ x", DATA, freq_weights="f", **LIMITS).fit()
    res.remove_data()
    kinds = {"Exact": ~IS_CENSORED, "Right-censored": DATA.over, "Left-censored": DATA.under}
    kinds |= {"Interval-censored": DATA.top > DATA.seen, "Truncated below": DATA.floor > 0}
    kinds |= {"Truncated above": DATA.ceiling < np.inf}
    text = " ".join(str(res.summary()).split())
    for kind, rows in kinds.items():
        assert f"{kind}: {DATA.f[rows].sum()} " in text


@pytest.mark.slow
@pytest.mark.version_dependent
def test_plots_mark_censored_rows(res):
    counts = {"right-censored": DATA.over.sum(), "left-censored": DATA.under.sum()}
    counts["interval-censored"] = (DATA.top > DATA.seen).sum()
    figures = res.plot_diagnostics(), res.plot_influence(), res.plot_partial_residuals("x")
    for figure in (*figures, fitted := res.plot_fit("x")):
        marked = {c.get_label(): len(c.get_offsets()) for c in figure.axes[0].collections}
        assert {kind: marked[kind] for kind in counts} == pytest.approx(counts, abs=3)
    for ordered in figures[0].axes[2:]:
        marked = {c.get_label(): len(c.get_offsets()) for c in ordered.collections}
        assert {kind: marked[kind] for kind in counts} == counts
        assert len(ordered.lines[-1].get_xdata()) == (~IS_CENSORED).sum()
    assert "floor" not in fitted.axes[0].get_title()


def curves(figure, group=0):
    return [line.get_xydata().T for line in figure.axes[0].lines[3 * group : 3 * group + 3]]


def test_the_survival_plot_has_kaplan_meier_and_the_fitted_distribution():
    data = simulated().assign(end=lambda d: 5 * d.t).eval("over = y > end")
    data["seen"] = data[["y", "end"]].min(axis=1)
    res = gammareg("seen ~ 1", data, right_censored="over").fit()
    steps, (x, fitted), marks = curves(res.plot_survival())
    want = SurvfuncRight(data.seen, ~data.over)
    assert_allclose(steps[:, 1:-1], [want.surv_times, want.surv_prob])
    assert_allclose(fitted, res.get_distribution(data[:1]).sf(x), 1e-9)
    assert_allclose(marks[0], np.sort(data.seen[data.over]))
    steps = curves(res.plot_survival(by="g"), 1)[0]
    assert_allclose(steps[0, 1:-1], np.sort(data.query("g == 'b' and ~over").seen))


@pytest.mark.slow
@pytest.mark.parametrize("side", ["right", "left"])
def test_the_curves_agree_where_limits_follow_a_covariate(side):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 20_000)
    y, low, high = rng.gamma(2, np.exp(x) / 2), 0.4 * np.exp(x), 1.2 + np.exp(-2 * x)
    data = pd.DataFrame({"x": x, "y": y, "low": low, "high": high, "k": rng.integers(1, 3, len(x))})
    if side == "right":
        data = data.assign(seen=np.minimum(y, high), flag=y > high)[y > low]
        options = {"right_censored": "flag", "truncated_below": "low"}
    else:
        data = data.assign(seen=np.maximum(y, low), flag=y < low)[y < high]
        options = {"left_censored": "flag", "truncated_above": "high"}
    res = gammareg("seen ~ x", data, freq_weights="k", **options).fit()
    steps, fitted, _ = (own[:, np.argsort(own[0])] for own in curves(res.plot_survival()))
    assert np.abs(np.interp(fitted[0], *steps) - fitted[1]).max() < 0.04


def test_intervals_have_no_kaplan_meier_curve(res):
    with pytest.raises(ValueError, match="With intervals or limits on both sides"):
        res.plot_survival()
