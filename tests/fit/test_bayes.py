"""The sampler against quadrature on scipy's density, and the results made from its draws."""

import pickle
import sys
import tracemalloc
from dataclasses import replace

import arviz
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

from statsmodels_gammareg import GammaMeanShape, diagnostics, gammareg, lr_test
from statsmodels_gammareg._numerics.mcmc import Chains, Mixture
from statsmodels_gammareg._numerics.problem import Penalty

from ..data import designs, repeated, simulated

short_chains = pytest.mark.filterwarnings("ignore:The chains have not mixed")
SMALL = np.array([0.4, 1.1, 2.9, 0.7, 5.2, 1.6])
WEIGHTS = np.array([1.0, 2.0, 0.5, 1.0, 3.0, 1.0])
CENTRE, COV = np.array([1.0, 0.5]), np.array([[1.0, 0.4], [0.4, 0.8]])
INVERSES = {"log": np.exp, "identity": lambda eta: eta, "inverse": lambda eta: 1 / eta}


def small_model(link):
    return GammaMeanShape(SMALL, np.ones(6), link=link, var_weights=WEIGHTS)


def by_quadrature(y, weights, link, centre, cov):
    """Points of a grid over both intercepts, and their posterior probabilities."""
    levels = np.linspace(-6 if link == "log" else 1e-3, 7, 500)
    grid = np.stack(np.meshgrid(levels, np.linspace(-6, 6, 200)), axis=-1).reshape(-1, 2)
    mean, a = INVERSES[link](grid[:, :1]), np.exp(grid[:, 1:]) * weights
    log_density = stats.gamma.logpdf(y, a, scale=mean / a).sum(axis=1)
    density = np.exp(log_density + stats.multivariate_normal(centre, cov).logpdf(grid))
    return grid, density / density.sum()


def assert_same_moments(draws, grid, probabilities, tolerance):
    mean = probabilities @ grid
    sd = np.sqrt(probabilities @ (grid - mean) ** 2)
    assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=tolerance)
    assert_allclose(draws.std(axis=0), sd, rtol=tolerance)


@pytest.mark.parametrize("link", INVERSES)
@pytest.mark.slow
def test_against_quadrature(link):
    post = small_model(link).fit_bayes(1500, prior_mean=CENTRE, prior_cov=COV, rng=0)
    exact = by_quadrature(SMALL, WEIGHTS, link, CENTRE, COV)
    assert_same_moments(post.draws.reshape(-1, 2), *exact, tolerance=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("link", ["log", "identity"])
@pytest.mark.parametrize("move", ["scoring", "jump", "hamiltonian"])
def test_each_move_alone_keeps_the_posterior(move, link):
    grid, probabilities = by_quadrature(SMALL, WEIGHTS, link, CENTRE, COV)
    prior = Penalty(np.linalg.inv(np.linalg.cholesky(COV)), CENTRE)
    rng = np.random.default_rng(0)
    starts = rng.choice(grid, 20_000, p=probabilities)
    chains = Chains(replace(small_model(link)._spec.problem, penalty=prior), starts.copy(), rng)
    off_centre = Mixture(np.array([[1.0, 0], [3, 1]]), np.array([np.eye(2), COV]), np.array([2, 1]))
    moves = {
        "scoring": lambda: [chains.scoring_move(part) for part in chains.target.parts],
        "jump": lambda: chains.jumps(off_centre, 3),
        "hamiltonian": lambda: chains.hamiltonian_move(COV / 2, 0.8, 3),
    }
    with np.errstate(all="ignore"):
        for _ in range(6):
            moves[move]()
    assert np.mean(chains.point.theta != starts) > 0.8
    assert_same_moments(chains.point.theta, grid, probabilities, tolerance=0.025)


@pytest.mark.slow
def test_two_modes_get_their_shares():
    """The prior's mean and the data's disagree, so either is believed and the shape follows."""
    y, centre, cov = np.exp([-0.1, 0.0, 0.1, 0.05]), [3.0, 2.0], np.diag([0.6**2, 1.5**2])
    grid, probabilities = by_quadrature(y, 1.0, "log", centre, cov)
    share = probabilities[grid[:, 0] > 1].sum()
    assert 0.1 < share < 0.9
    with pytest.warns(SpecificationWarning, match="prior may also contradict the data"):
        post = GammaMeanShape(y, np.ones(4)).fit_bayes(prior_mean=centre, prior_cov=cov, rng=0)
    assert_allclose(np.mean(post.draws[..., 0] > 1), share, atol=0.03)


@pytest.fixture(scope="module")
def model():
    options = {"exposure": "t", "var_weights": "w", "freq_weights": "f"}
    return gammareg("y ~ x + g", simulated(), shape_formula="~ z", **options)


@pytest.fixture(scope="module")
def post(model):
    return model.fit_bayes(rng=0)


def test_the_default_prior_is_weak(model, post):
    res = model.fit()
    assert post.converged
    assert_allclose((post.params - res.params) / res.bse, 0, atol=0.3)
    assert_allclose(post.bse, res.bse, rtol=0.06)
    assert_allclose((post.conf_int() - res.conf_int()).div(res.bse, axis=0), 0, atol=0.45)
    assert_allclose(np.diag(post.cov_params()), post.bse**2)


def test_a_sample_whose_density_underflows():
    model = GammaMeanShape(*designs(simulated(3000)))
    post = model.fit_bayes(250, tune=40, rng=0)
    assert model.loglike(post.params) < -5000
    assert post.acceptance_rates[["mean", "shape"]].min() > 0.9


@short_chains
@pytest.mark.parametrize("link", INVERSES)
def test_units_and_origins_do_not_matter(link):
    data = simulated(40)
    scaled = data.assign(y=data.y * 1e-25, x=2000 + 1e3 * data.x, z=1e-6 * data.z)
    first, second = (
        gammareg("y ~ x", frame, shape_formula="~ z", link=link).fit_bayes(20, tune=0, rng=0)
        for frame in (data, scaled)
    )
    assert_allclose(first.resid_quantile, second.resid_quantile, atol=1e-6)
    assert_allclose(first.ess, second.ess, rtol=0.6)


@short_chains
def test_frequency_weights_are_repeated_rows():
    data = simulated(60)
    models = gammareg("y ~ x", data, freq_weights="f"), gammareg("y ~ x", repeated(data))
    first, second = (model.fit_bayes(20, tune=0, rng=0) for model in models)
    assert_allclose(first.draws, second.draws, rtol=1e-6)
    assert_allclose(*(post.to_arviz().log_likelihood["y"] for post in (first, second)), rtol=1e-5)


@short_chains
def test_the_seed_decides_the_draws(model, capsys):
    first, again, other = (model.fit_bayes(10, tune=8, rng=seed).draws for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert len(np.unique(first[:, 0, 0])) == 4
    assert not np.allclose(first, other)
    assert not capsys.readouterr().err
    model.fit_bayes(10, tune=8, chains=1, progress=True)
    assert "18/18" in capsys.readouterr().err


def prior_of(model, **prior):
    return model.fit_bayes(8, tune=0, rng=0, **prior)


@short_chains
def test_ways_to_write_one_prior(model):
    names, variances = model.exog_names, np.arange(1.0, 7)
    by_name = pd.Series(variances, names)[::-1]
    frame = pd.DataFrame(np.diag(variances), names, names)[::-1]
    for cov in (variances, np.diag(variances), by_name, by_name.to_dict(), frame):
        post = prior_of(model, prior_mean=2, prior_cov=cov)
        assert_allclose(post.prior_cov, np.diag(variances), atol=1e-12)
        assert_array_equal(post.prior_mean, 2)


@short_chains
def test_the_unnamed_keep_their_default_distribution_given_the_named(model):
    default, mixed = prior_of(model), prior_of(model, prior_mean={"x": 3}, prior_cov={"x": 0.25})
    assert_allclose([mixed.prior_mean["x"], mixed.prior_cov.loc["x", "x"]], [3, 0.25])
    slopes = default.prior_cov["x"] / default.prior_cov.loc["x", "x"]
    assert_allclose(mixed.prior_mean, default.prior_mean + 3 * slopes, atol=1e-10)
    change = (0.25 - default.prior_cov.loc["x", "x"]) * np.outer(slopes, slopes)
    assert_allclose(mixed.prior_cov, default.prior_cov + change, atol=1e-9)
    assert str(mixed.summary()).count("given") == 1


@short_chains
def test_each_category_gets_the_stated_width():
    data = simulated(30).assign(g=["a"] * 27 + ["b"] * 3)
    post = prior_of(gammareg("y ~ 0 + g", data, shape_formula="~ 0 + g"))
    assert_allclose(post.prior_cov, np.diag([100, 100, 25, 25]), atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior_mean": {"X": 0}}, "'X' is not known"),
        ({"prior_mean": [0, 0]}, "coefficients are 6"),
        ({"prior_mean": np.eye(6)}, "not a matrix"),
        ({"prior_mean": "flat"}, "numbers"),
        ({"prior_cov": np.inf}, "finite"),
        ({"prior_cov": {"x": 0}}, "positive definite.*'x'"),
        ({"prior_cov": np.ones((6, 6))}, "positive definite"),
        ({"prior_cov": np.tri(6)}, "not symmetric"),
        ({"draws": 0}, "draws"),
        ({"chains": 1.5}, "chains"),
    ],
)
def test_bad_arguments(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.fit_bayes(**options)


def test_poor_mixing_is_reported(model):
    with pytest.warns(ConvergenceWarning, match="not mixed for 'Intercept'"):
        post = model.fit_bayes(20, tune=0, rng=0)
    assert not post.converged
    assert "not mixed" in str(post.summary())


@short_chains
def test_a_shape_beyond_floating_point_is_reported():
    data = pd.DataFrame({"y": [2.0, 1, 4, 3, 6, 5, 9], "g": list("aaaaaab")})
    with pytest.warns(ConvergenceWarning, match="tighter prior for the shape"):
        prior_of(gammareg("y ~ g", data, shape_formula="~ g"), prior_cov=1e6)


def test_without_arviz_the_extra_is_named(model, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.warns(ConvergenceWarning, match=r"not been checked.*\[bayes\]"):
        post = prior_of(model)
    assert "shape_z" in str(post.summary())
    with pytest.raises(ImportError, match="bayes"):
        _ = post.rhat


def test_predictions_follow_the_draws(model, post):
    new = simulated(5, seed=1).set_index(pd.Index(list("vwxyy")))
    new.iloc[1, 0] = np.nan
    table, row, draws = post.get_prediction(new).summary_frame(0.2), new.iloc[0], post.draws
    assert table.index.equals(new.index)
    assert table.isna().all(axis=1).tolist() == [False, True, False, False, False]
    mean = row.t * np.exp(draws[..., 0] + draws[..., 3] * row.x)
    want = [mean.mean(), mean.std(ddof=1), *np.quantile(mean, [0.1, 0.9])]
    assert_allclose(table.iloc[0, :4], want)
    assert_allclose(post.predict(new), table["mean"])
    a = row.w * np.exp(draws[..., 4] + draws[..., 5] * row.z)
    tails = [stats.gamma.cdf(limit, a, scale=mean / a).mean() for limit in table.iloc[0, 4:]]
    assert_allclose(tails, [0.1, 0.9], atol=0.003)
    simulations = post.simulate(new, 20_000, rng=0).iloc[0]
    assert_allclose(simulations.quantile([0.1, 0.9]), table.iloc[0, 4:], rtol=0.02)


def test_prediction_does_not_hold_draws_by_rows(post):
    new = simulated(5000)
    tracemalloc.start()
    post.get_prediction(new).conf_int()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.15 * 8 * 4000 * 5000


def test_residuals_are_at_the_posterior_mean(model, post):
    distribution = model.get_distribution(post.params)
    assert_allclose(post.resid_quantile, stats.norm.ppf(distribution.cdf(model.endog)), atol=1e-7)
    assert post.fittedvalues.index.equals(simulated().index)


def test_loo_is_near_aic(model, post):
    exported = post.to_arviz()
    pointwise = exported.log_likelihood["y"].to_numpy()
    assert_allclose(pointwise[2, 7].sum(), model.loglike(post.draws[2, 7]))
    loo = arviz.loo(exported)
    elpd = loo.elpd_loo if arviz.__version__.startswith("0.") else loo.elpd
    assert_allclose(-2 * elpd, model.fit().aic, atol=8)
    assert_allclose(arviz.rhat(exported)["params"], post.rhat, rtol=1e-4)
    assert not hasattr(post.to_arviz(log_likelihood=False), "log_likelihood")


def test_plots(post):
    assert [len(ax.lines) for ax in post.plot_trace().axes] == [4] * 6
    curve = post.plot_density(["x"]).axes[0].lines[0].get_xydata()
    assert_allclose(curve[:, 1].sum() * (curve[1, 0] - curve[0, 0]), 1, atol=0.02)
    for figure in (post.plot_diagnostics(), post.plot_fit("g"), post.plot_partial_residuals()):
        assert all(ax.has_data() for ax in figure.axes)


def test_what_needs_a_maximum_is_refused(model, post):
    for call in (diagnostics.plot_influence, diagnostics.score_test, lambda p: lr_test(p, p)):
        with pytest.raises(TypeError, match="maximum"):
            call(post)


def test_saving(post, tmp_path):
    copy, new = pickle.loads(pickle.dumps(post)), simulated(3)
    assert_allclose(copy.resid_log, post.resid_log)
    copy.save(tmp_path / "posterior", remove_data=True)
    loaded = post.load(tmp_path / "posterior")
    assert str(loaded.summary()) == str(post.summary())
    assert_allclose(loaded.predict(new), post.predict(new))
    assert (tmp_path / "posterior").stat().st_size < 1.1 * post.draws.nbytes
    with pytest.raises(ValueError, match="remove_data"):
        loaded.to_arviz()


def test_one_coefficient_and_the_scores():
    data = simulated()
    post = gammareg("y ~ 1", data, shape_formula="~ 0").fit_bayes(500, rng=0)
    # Under a flat prior on the log mean, the posterior of 1/mean is gamma with shape n.
    assert_allclose(post.cov_params(), [[1 / len(data)]], rtol=0.15)
    distribution = stats.expon(scale=np.exp(post.params.item()))
    assert_allclose(post.log_score(data), -distribution.logpdf(data.y))
    assert_allclose(
        post.crps(data), data.y + distribution.mean() * (2 * distribution.sf(data.y) - 1.5)
    )


@pytest.mark.slow
@pytest.mark.version_dependent
def test_arviz_gets_labels_and_new_responses():
    data = simulated(40).rename(index="r{}".format)
    post = gammareg("y ~ x", data, var_weights="w").fit_bayes(500, rng=0)
    new = post.to_arviz().posterior_predictive["y"]
    assert list(new.row.values) == list(data.index)
    upper = post.get_prediction().conf_int(0.2, obs=True)[:, 1]
    assert_allclose(np.mean(new.to_numpy() > upper), 0.1, atol=0.005)
    weighted = gammareg("y ~ x", data.assign(f=np.resize([2, 0, 1], 40)), freq_weights="f")
    labels = weighted.fit_bayes(500, rng=0).to_arviz().log_likelihood["y"].row.values
    assert list(labels[:3]) == ["r0", "r0 (2)", "r2"]
