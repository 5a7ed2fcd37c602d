"""Intervals from r*, against exact ones and against its definition."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

from statsmodels_gammareg import gammareg

from ..data import simulated, with_zeros

DATA = simulated()


def test_the_modified_profile_is_near_the_exact_interval():
    """With a known shape, the mean of the responses has a gamma distribution."""
    y = DATA.y[:4]
    limits = (
        gammareg("y ~ 1", {"y": y}, shape_formula="~ 0").fit().conf_int(method="modified-profile")
    )
    assert_allclose(np.exp(limits.iloc[0]), y.sum() / stats.gamma(4).ppf([0.975, 0.025]), rtol=2e-3)


@pytest.mark.parametrize("alpha", [0.05, 0.9])
def test_the_modified_root_against_its_definition(alpha):
    data = DATA[:20]
    res = gammareg("y ~ x", data, shape_formula="~ z", link="identity").fit()
    model, best = res.model, res.params.to_numpy()

    def natural(params):
        mean, a = (model.predict(params, which=w) for w in ("mean", "shape"))
        return np.r_[-a / mean, a]

    mean, a = res.mu, res.fitted_shape.to_numpy()
    v = np.block(
        [
            [np.diag(mean**2 / a), np.diag(mean / a)],
            [np.diag(mean / a), np.diag(special.polygamma(1, a))],
        ]
    )
    pushed = approx_fprime(best, natural, centered=True).T @ v
    limits = res.conf_int(alpha, method="modified-profile").to_numpy()
    for j, side in ((1, 0), (2, 0), (2, 1), (3, 1)):
        held = model.fit_constrained((np.eye(4)[[j]], [limits[j, side]]))
        r = np.sign(best[j] - limits[j, side]) * np.sqrt(2 * (res.llf - held.llf))
        other = held.params.to_numpy()
        s = pushed @ approx_fprime(other, natural, centered=True)
        q = pushed @ (natural(best) - natural(other))
        rest = np.delete(np.delete(-model.hessian(other), j, 0), j, 1)
        det = np.linalg.det
        u = (
            det(s)
            * np.linalg.solve(s, q)[j]
            * np.sqrt(det(-model.hessian(best)) / det(rest))
            / det(model.information(best))
        )
        assert r + np.log(u / r) / r == pytest.approx(
            (1 - 2 * side) * stats.norm.isf(alpha / 2), abs=2e-3
        )


def test_the_summary_points_to_it_with_few_rows():
    assert [
        "modified-profile" in str(gammareg("y ~ x", d).fit().summary()).replace("\n", "")
        for d in (DATA[:20], DATA)
    ] == [True, False]


def test_a_hurdle_has_the_limits_of_its_positive_part():
    data = with_zeros(simulated(30))
    options = {"shape_formula": "~ z", "var_weights": "w", "freq_weights": "f"}
    hurdle = gammareg("y ~ x", data, zero_formula="~ z", **options).fit()
    alone = gammareg("y ~ x", data[data.y > 0], **options).fit()
    limits = hurdle.conf_int(cols=range(4), method="modified-profile")
    assert_allclose(limits, alone.conf_int(method="modified-profile"), atol=1e-4)


@pytest.mark.parametrize("link", ["Logit", "Probit"])
def test_the_zero_part_against_the_definition_for_binary_responses(link):
    data = with_zeros(simulated(40))
    res = gammareg("y ~ 1", data, zero_formula="~ z", link_zero=link.lower()).fit()
    x, family = (
        sm.add_constant(data[["z"]]),
        sm.families.Binomial(getattr(sm.families.links, link)()),
    )
    model = sm.GLM((data.y == 0).astype(float), x, family)
    best = model.fit(tol=1e-12)

    def log_odds(params):
        return special.logit(model.predict(params))

    theta = best.params.to_numpy()
    weighted = approx_fprime(theta, log_odds, centered=True).T * (best.mu * (1 - best.mu))
    for limit, level in zip(
        res.conf_int(cols="zero_z", method="modified-profile").iloc[0], (0.975, 0.025), strict=True
    ):
        held = sm.GLM(model.endog, x[["const"]], family, offset=limit * data.z).fit(tol=1e-12)
        other = np.r_[held.params, limit]
        r = np.sign(theta[1] - limit) * np.sqrt(2 * (best.llf - held.llf))
        s = weighted @ approx_fprime(other, log_odds, centered=True)
        q = weighted @ (log_odds(theta) - log_odds(other))
        observed = np.linalg.det(model.hessian(theta)) / -model.hessian(other)[0, 0]
        expected = np.linalg.det(model.hessian(theta, observed=False))
        u = np.linalg.det(s) * np.linalg.solve(s, q)[1] * np.sqrt(observed) / expected
        assert r + np.log(u / r) / r == pytest.approx(stats.norm.ppf(level), abs=1e-3)


def test_a_limit_next_to_the_estimate():
    y = DATA.y[:10]
    res = gammareg("y ~ 1", {"y": y}, shape_formula="~ 0").fit()
    exact = y.sum() / stats.gamma(10).ppf([0.53, 0.47])
    assert_allclose(np.exp(res.conf_int(0.94, method="modified-profile").iloc[0]), exact, rtol=1e-3)
