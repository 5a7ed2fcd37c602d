"""How often do the warnings about a fit's own data come when the model is right, and when wrong?

python benchmarks/false_alarms.py [totals] [exposure] [truncation] [draws] [reml]
"""

from __future__ import annotations

import itertools
import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from common import in_parallel, show

from statsmodels_gammareg import GammaQL, gammareg

SAMPLES = 400
QUASI = {"family": GammaQL()}
# Each kind of model: its added terms, its keywords, and its errors y/μ.
KINDS = {
    "Gamma, shape 2": ("", {}, "gamma"),
    "Gamma, shape 0.3": ("", {}, "skewed"),
    "Quasi, lognormal σ = 1.5": ("", QUASI, "lognormal"),
    "Quasi, 70% zeros": ("", QUASI, "zeros"),
    "Hurdle, 70% zeros": ("", {"zero_formula": "~ 1"}, "zeros"),
    "30% capped": ("", {"right_censored": "over"}, "gamma"),
    "A smooth": ("+ s(u)", {}, "gamma"),
    "Quasi with a smooth, 70% zeros": ("+ s(u)", QUASI, "zeros"),
    "Groups of 3, sd 1": ("+ (1 | g)", {}, "gamma"),
}


def warns(phrase: str, call: Callable[[], object]) -> float:
    """Whether a call gives a warning with this phrase; NaN if it is refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call()
        except ValueError:
            return np.nan
    return float(any(phrase in str(own.message) for own in caught))


def errors(kind: str, n: int, rng: np.random.Generator) -> np.ndarray:
    if kind == "lognormal":
        return rng.lognormal(0, 1.5, n)
    positive = rng.gamma(0.3 if kind == "skewed" else 2, size=n)
    return positive * (rng.random(n) < 0.3) if kind == "zeros" else positive


def one_total(task: tuple[str, int, int]) -> float:
    """The log mean has a standard deviation of one, and two covariates are noise."""
    kind, n, seed = task
    (terms, options, distribution), rng = KINDS[kind], np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "v"])
    data = data.assign(u=rng.random(n), g=np.arange(n) // 3)
    eta = data.x + ("s(u)" in terms) * np.sin(6 * data.u) / 2
    eta += ("|" in terms) * rng.normal(size=n)[data.g]
    data["y"] = np.exp(eta) * errors(distribution, n, rng)
    if "right_censored" in options:
        cap = data.y.quantile(0.7)
        data = data.assign(y=data.y.clip(upper=cap), over=data.y > cap)
    formula = f"y ~ x + z + v {terms}"
    return warns("observed total", lambda: gammareg(formula, data, **options).fit())


def one_exposure(task: tuple[str, int, int]) -> float:
    """A motor book with 12% claims, in which 30% of the policies run for part of a year."""
    kind, n, seed = task
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n)})
    data["e"] = np.where(rng.random(n) < 0.3, rng.uniform(0.03, 1, n), 1.0)
    claims = rng.poisson(0.12 * (data.e if kind == "Claims follow the exposure" else 1), n)
    data["y"] = rng.gamma(1.5 * claims, np.exp(0.2 * data.x))
    return warns("observed total", lambda: gammareg("y ~ x", data, exposure="e", **QUASI).fit())


def one_truncation(task: tuple[str, int, int]) -> float:
    """`n` rows are seen. The kind names their distribution, and the share that is hidden."""
    kind, n, seed = task
    rng, hidden = np.random.default_rng(seed), int(kind.split()[1][:-1]) / 100
    count = round(n / (1 - hidden))
    y = rng.gamma(2, size=count) if kind.startswith("Gamma") else rng.lognormal(0, 0.8, count)
    data = pd.DataFrame({"y": y[y > (deductible := np.quantile(y, hidden))]})
    # A fit whose shape runs to zero has no estimate, and says so.
    return warns("truncation", lambda: gammareg("y ~ 1", data, truncated_below=deductible).fit())


def one_posterior(task: tuple[str, int, int]) -> float:
    kind, n, seed = task
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"])
    data["y"] = rng.gamma(float(kind.split()[1]), np.exp(data.x / 2))
    model = gammareg("y ~ x + z", data)
    return warns("largest 1%", lambda: model.fit_bayes(250, tune=100, rng=seed).predict(data))


def one_test_of_the_shape(task: tuple[str, int, int]) -> float:
    """A 5% test of a slope of the shape that is truly zero, with a third as many means as rows."""
    kind, n, seed = task
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.arange(n) // 3, "z": rng.normal(size=n)})
    data["y"] = rng.gamma(float(kind.split()[1]), size=n)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = gammareg("y ~ C(g)", data, shape_formula="~ z").fit(reml=True)
    return float(res.pvalues["shape_z"] < 0.05) if res.converged else np.nan


def rates(function: Callable, kinds: list[str], sizes: list[int], samples: int = SAMPLES) -> None:
    tasks = itertools.product(kinds, sizes, range(samples))
    found = np.reshape(in_parallel(function, tasks), (len(kinds), len(sizes), samples))
    show(pd.DataFrame(np.nanmean(found, axis=2), pd.Index(kinds, name="Rows"), sizes))


def main(parts: list[str]) -> None:
    if "totals" in parts:
        rates(one_total, list(KINDS), [60, 300, 3000])
    if "exposure" in parts:
        rates(one_exposure, ["Claims follow the exposure", "They do not"], [1000, 3000, 20_000])
    if "truncation" in parts:
        kinds = ["Gamma, 20% hidden", "Gamma, 50% hidden", "Lognormal, 50% hidden"]
        rates(one_truncation, kinds, [100, 1000, 10_000])
    if "draws" in parts:
        rates(one_posterior, ["Shape 0.5", "Shape 2"], [15, 30, 100], 100)
    if "reml" in parts:
        rates(one_test_of_the_shape, ["Shape 1", "Shape 20"], [60, 150], 1000)


if __name__ == "__main__":
    main(sys.argv[1:] or ["totals", "exposure", "truncation", "draws", "reml"])
