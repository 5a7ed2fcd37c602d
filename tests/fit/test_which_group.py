"""Which group an output speaks of: its own, the median one, or one not yet seen."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import DomainWarning, ValueWarning

from statsmodels_gammareg import gammareg

from ..data import grouped

DATA = grouped(30, 14)
ZERO = np.random.default_rng(1).random(len(DATA)) < special.expit(1.5 * np.sin(3 * DATA.g) - 0.7)
DATA = DATA.assign(v=DATA.y * ~ZERO)
NEW = pd.DataFrame({"x": [-1.0, 0.5], "w": [1.0, 2.0]})
SPELLINGS = {"bar": "(1 | g)", "smooth": "s(g, bs='re')"}
SLOPES = {"bar": "(x || g)", "smooth": "s(g, bs='re') + s(g, bs='re', by=x)"}
spelling = pytest.mark.parametrize("kind", SPELLINGS)


@cache
def in_every_part(kind):
    own = f"~ {SPELLINGS[kind]}"
    model = gammareg(
        f"v ~ x + {SLOPES[kind]}", DATA, shape_formula=own, zero_formula=own, var_weights="w"
    )
    return model.fit()


def by_hand(res, count=400_000):
    """The means, shapes and probabilities of a zero of new groups, and a response of each."""
    rng, p = np.random.default_rng(0), res.params
    z = np.c_[np.ones(len(NEW)), NEW.x]
    variances = (
        np.c_[np.sum(z @ res.cov_re["g"].to_numpy() * z, axis=1)],
        *(res.cov_re[name].to_numpy() for name in ("shape_g", "zero_g")),
    )
    b = [np.sqrt(v) * rng.normal(size=(len(NEW), count)) for v in variances]
    mean = np.exp(np.c_[z @ p[["Intercept", "x"]]] + b[0])
    shape, zero = np.exp(p["shape_Intercept"] + b[1]), special.expit(p["zero_Intercept"] + b[2])
    a = shape * np.c_[NEW.w]
    return mean, shape, zero, rng.gamma(a, mean / a) * (rng.random(a.shape) > zero)


@spelling
def test_a_new_group_is_the_average_over_the_effects(kind):
    res = in_every_part(kind)
    mean, shape, zero, y = by_hand(res)
    right = {
        "mean": mean * (1 - zero),
        "mean-nonzero": mean,
        "prob-zero": zero,
        "shape": shape,
        "dispersion": 1 / shape,
        "linear": np.log(mean),
        "var": (y.T - y.mean(axis=1)).T ** 2,
    }
    for which, values in right.items():
        found = res.predict(NEW, which=which, random_effects="new")
        assert_allclose(found, values.mean(axis=1), rtol=0.02 if which == "var" else 5e-3)
    distribution = res.get_distribution(NEW, random_effects="new")
    assert_allclose(distribution.mean(), res.predict(NEW, which="mean-marginal"))
    assert_allclose(distribution.var(), res.predict(NEW, which="var", random_effects="new"))


@spelling
@pytest.mark.parametrize("unseen", [False, True])
@pytest.mark.filterwarnings("ignore:'g' has new levels")
def test_the_distribution_of_a_new_group_or_an_unseen_level(kind, unseen):
    res = in_every_part(kind)
    mean, shape, zero, y = by_hand(res)
    rows, how = (NEW.assign(g=[98, 99]), {}) if unseen else (NEW, {"random_effects": "new"})
    distribution, rows = res.get_distribution(rows, **how), rows.assign(v=[0.0, 9.0])
    assert_allclose(
        distribution.ppf([[0.6], [0.99]]), np.quantile(y, [0.6, 0.99], axis=1), rtol=0.015
    )
    for draws in (res.simulate(rows, 200_000, rng=1, **how).T, distribution.rvs((200_000, 2), 2)):
        assert_allclose(np.mean(draws > distribution.ppf(0.9), axis=0), 0.1, rtol=0.03)
    paid = res.expected_payment(rows, 3, 20, **how)
    assert_allclose(paid, np.mean(y.clip(3, 20) - 3, axis=1), rtol=0.02)
    a = 2 * shape[1]
    density = np.mean((1 - zero[1]) * stats.gamma.pdf(9, a, scale=mean[1] / a))
    assert_allclose(res.log_score(rows, **how), -np.log([zero[0].mean(), density]), rtol=3e-3)
    crps = np.abs(y - np.c_[rows.v]).mean(axis=1) - np.abs(np.diff(y)).mean(axis=1) / 2
    assert_allclose(res.crps(rows, **how), crps, rtol=0.01)
    limits = res.get_prediction(rows, **how).conf_int(0.1, obs=True)
    assert not limits[:, 0].any()
    assert (distribution.sf(limits[:, 1]) < 0.05).all()
    assert (distribution.sf(limits[:, 1]) > 0.044).all()


@spelling
def test_the_median_group(kind):
    res = in_every_part(kind)
    p, known = res.params, NEW.assign(g=[1, 2])
    right = np.exp(p["Intercept"] + p["x"] * NEW.x) * special.expit(-p["zero_Intercept"])
    assert_allclose(res.predict(NEW, random_effects="zero"), right)
    assert_allclose(res.predict(known, exclude="g"), right)
    assert_allclose(res.get_distribution(known, random_effects="zero").mean(), right)
    assert_allclose(res.predict(NEW, which="shape", exclude="g"), np.exp(p["shape_Intercept"]))
    with pytest.warns(ValueWarning, match="new levels: 99.*median group") as caught:
        found = res.predict(known.assign(g=[99, 2]))
    assert len(caught) == 1
    assert_allclose(found, [right[0], res.predict(known)[1]])


@spelling
@pytest.mark.parametrize("groups", ["fitted", "zero", "new"])
def test_fitted_rows_slim_fits_and_effects(kind, groups):
    res, how = in_every_part(kind), {"random_effects": groups}
    slim = pickle.loads(pickle.dumps(res))
    slim.remove_data()
    slim = pickle.loads(pickle.dumps(slim))
    rows = DATA if groups == "fitted" else DATA.drop(columns="g")
    ours, again = res.get_prediction(**how), slim.get_prediction(rows, **how)
    assert_allclose([ours.predicted, ours.se], [again.predicted, again.se])
    up, down = (res.predict(rows.assign(x=rows.x + h), **how).mean() for h in (1e-5, -1e-5))
    effects = res.get_margeff(**how), slim.get_margeff(data=rows, **how)
    assert_allclose([e.margeff for e in effects], (up - down) / 2e-5, rtol=1e-6)
    assert_allclose(effects[0].margeff_se, effects[1].margeff_se, rtol=1e-6)
    one = res.get_prediction(rows[:1], average=True, **how)
    assert_allclose([*one.predicted, *one.se], [ours.predicted[0], ours.se[0]])


@pytest.mark.parametrize("which", ["mean", "var", "prob-zero", "dispersion"])
def test_errors_of_averages_are_the_delta_methods(which):
    fit = in_every_part("bar")._fit

    def moved(axis, step):
        terms = [replace(t, cov=t.cov + step * t.cov_drift[..., axis]) for t in fit.random.terms]
        params = fit.params + step * fit.covariance.root[:, axis]
        other = replace(fit, params=params, random=replace(fit.random, terms=terms))
        return other.distribution(NEW, random_effects="new").select(which)

    slopes = [(moved(j, 1e-5) - moved(j, -1e-5)) / 2e-5 for j in range(fit.shared_axes)]
    found = in_every_part("bar").get_prediction(NEW, which, random_effects="new")
    assert_allclose(found.se, np.linalg.norm(slopes, axis=0), rtol=1e-4)
    assert (found.conf_int() > 0).all()


def test_both_spellings_agree_on_a_new_group():
    bar, smooth = (
        gammareg(f"y ~ x + {term}", DATA)
        .fit()
        .get_prediction(NEW, random_effects="new")
        .summary_frame()
        for term in SPELLINGS.values()
    )
    assert_allclose(bar, smooth, rtol=0.05)


@spelling
def test_new_groups_draw_their_effects_once(kind):
    res = gammareg(f"y ~ x + {SPELLINGS[kind]}", DATA).fit()
    variance, rows = (
        res.cov_re["g"].iloc[0, 0],
        pd.DataFrame({"x": 0.0, "g": [3, 3, 4, np.nan, np.nan]}),
    )
    for given, at in ((rows, range(5)), (None, [0, 1, 20, 40, 60])):
        draws = np.log(res.simulate(given, 5000, rng=0, random_effects="new")).iloc[list(at)]
        found = np.cov(draws)[[0, 0, 3], [1, 2, 4]]
        assert_allclose(found, [variance, 0, 0], atol=0.1 * variance)


@pytest.mark.filterwarnings("ignore:'g' has new levels")
def test_an_average_over_unseen_levels_has_their_spread():
    res = gammareg("y ~ (1 | g)", DATA).fit()
    fixed, spread = res.bse["Intercept"] ** 2, res.cov_re["g"].iloc[0, 0]
    found = res.get_prediction({"g": [98, 98, 99, 99]}, "linear", average=True)
    assert_allclose(found.se**2, fixed + spread / 2)


def under(link, centre, spread):
    rng, g = np.random.default_rng(0), np.repeat(range(60), 10)
    eta = centre + spread * rng.uniform(-1.7, 1.7, 60)[g]
    data = {"g": g, "y": rng.gamma(60, (eta if link == "identity" else 1 / eta) / 60)}
    return gammareg("y ~ (1 | g)", data, link=link).fit()


@pytest.mark.parametrize(("link", "centre"), [("identity", 500), ("inverse", 0.002)])
def test_other_links(link, centre):
    res, row, how = under(link, centre, centre / 7), {"x": [0]}, {"random_effects": "new"}
    draws = res.simulate(row, 300_000, rng=0, **how).to_numpy()
    found = [res.predict(row, which=which, **how).item() for which in ("mean", "var")]
    assert_allclose(found, [draws.mean(), draws.var()], rtol=0.01)
    low, high = res.get_prediction(row, **how).conf_int(obs=True)[0]
    assert_allclose([np.mean(draws < low), np.mean(draws > high)], 0.024, atol=0.002)


def test_groups_outside_the_range_of_the_link():
    row, how = {"x": [0]}, {"random_effects": "new"}
    res = under("identity", 500, 250)
    with pytest.warns(DomainWarning, match="of new groups would have a mean"):
        distribution, draws = (
            res.get_distribution(row, **how),
            res.simulate(row, 100_000, rng=0, **how),
        )
    assert stats.kstest(draws.iloc[0, :3000], distribution.cdf).pvalue > 0.01
    assert_allclose(distribution.mean(), draws.to_numpy().mean(), rtol=5e-3)
    with pytest.warns(DomainWarning) as caught:
        assert under("inverse", 0.002, 0.001).predict(row, **how).isna().all()
    assert any("does not exist" in str(w.message) for w in caught)


def test_gaps_and_known_levels_beside_unseen_ones():
    res = gammareg("y ~ x + (x | g)", DATA).fit()
    rows = pd.DataFrame({"x": [0.3, np.nan, 0.3], "g": [3, 99, 99], "y": 4.0})
    outputs = (
        lambda new: res.get_distribution(new).isf(0.1),
        lambda new: res.get_prediction(new).conf_int(obs=True)[:, 1],
        res.crps,
        res.log_score,
        lambda new: res.expected_payment(new, 2),
    )
    for output in outputs:
        with pytest.warns(ValueWarning, match="new levels"):
            found, last = np.asarray(output(rows)), np.asarray(output(rows[2:]))
        assert_allclose(found, [*output(rows[:1]), np.nan, *last], rtol=1e-5)


def test_a_few_rows_of_thousands_of_levels():
    data = grouped(2100, 14)
    res = gammareg("y ~ x + s(g, bs='re')", data).fit()
    few = res.get_prediction(data[::6000].assign(x=lambda d: d.x.mask(d.index == 0))).se
    assert_allclose(few, [np.nan, *res.get_prediction().se[6000::6000]])


def test_terms_of_rows_without_a_prediction():
    table = in_every_part("bar").predict({"x": [np.nan], "g": [1]}, which="terms")
    assert list(table) == ["x", "g", "shape_g", "zero_g"]


def test_refusals_and_models_without_groups():
    res = in_every_part("bar")
    with pytest.raises(ValueError, match="random_effects='all'"):
        res.predict(NEW, random_effects="all")
    with pytest.raises(ValueError, match="Leave one of them out"):
        res.predict(NEW, which="mean-marginal", random_effects="zero")
    with pytest.raises(ValueError, match="sp=0"):
        gammareg("y ~ 0 + s(g, bs='re', sp=0)", DATA).fit().predict(NEW, random_effects="new")
    plain = gammareg("y ~ x", DATA).fit()
    assert_allclose(plain.predict(NEW, random_effects="new"), plain.predict(NEW))


@spelling
@pytest.mark.parametrize("groups", [None, "zero", "new", "fitted"])
@pytest.mark.slow
@pytest.mark.version_dependent
def test_plot_fit(kind, groups):
    res = in_every_part(kind)
    ax = res.plot_fit("x", levels=[0.9], random_effects=groups).axes[0]
    x, mean = next(line for line in ax.lines if line.get_label() == "mean").get_data()
    median = groups in (None, "zero")
    assert_allclose(mean, res.predict({"x": x}, random_effects="zero" if median else "new"))
    assert ax.get_title() == f"At w = {DATA.w.median():.5g}\n" + (
        "The median group of g" if median else "Over new groups of g"
    )
    if groups == "fitted":
        curves = [line.get_ydata() for line in ax.lines if line.get_linewidth() == 0.5]
        assert_allclose(curves[3], res.predict({"x": x, "g": 3}))


def test_plot_fit_along_the_grouping():
    data = DATA.assign(kind=pd.Series(np.where(DATA.index % 3, "usual", "odd"), dtype=object))
    res = gammareg("y ~ x + kind + (1 | g)", data).fit()
    mean = next(line for line in res.plot_fit("g").axes[0].lines if line.get_label() == "mean")
    typical = {"x": DATA.x.median(), "kind": "usual", "g": range(30)}
    assert_allclose(mean.get_ydata(), res.predict(typical))
