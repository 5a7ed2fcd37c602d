"""The size and power of the specification tests, and the size and speed of marginal means.

python benchmarks/reports.py [size] [kinds] [power] [families] [speed]
"""

from __future__ import annotations

import itertools
import sys
from functools import partial

import numpy as np
import pandas as pd
from common import best_time, describe_machine, show
from few_groups import shares
from scipy import special, stats

from statsmodels_gammareg import GammaGLM, GammaQL, gammareg

TERMS = "x1 + x2 + x3 + d"
DISTRIBUTIONS = {
    "gamma, shape 5": lambda rng, n: rng.gamma(5, 0.2, n),
    "gamma, shape 1": lambda rng, n: rng.gamma(1, 1, n),
    "lognormal, sd 1": lambda rng, n: rng.lognormal(0, 1, n),
    "lognormal, sd 1.5": lambda rng, n: rng.lognormal(0, 1.5, n),
    "30% zeros, shape 0.5": lambda rng, n: rng.gamma(0.5, 2, n) * (rng.random(n) > 0.3),
}


def costs(
    seed: int, n: int, distribution: str = "gamma, shape 1"
) -> tuple[pd.DataFrame, np.random.Generator]:
    rng = np.random.default_rng([seed, n])
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x1", "x2", "x3"])
    data["d"] = rng.random(n) < 0.4
    data["mean"] = np.exp(1 + 0.4 * data.x1 + 0.3 * data.x2 + 0.5 * data.d)
    return data.assign(y=data["mean"] * DISTRIBUTIONS[distribution](rng, n)), rng


def rejections(res) -> dict:
    return dict(res.specification_tests().pvalue.dropna() < 0.05)


def textbook(res, data: pd.DataFrame) -> dict:
    """The Wald tests of the auxiliary regressions, with HC0 errors."""
    data = data.assign(eta=np.log(res.fittedvalues), e=res.resid_response)
    park = GammaGLM.from_formula("I(e**2) ~ eta", data).fit(cov_type="HC0").t_test("eta = 2")
    link = GammaGLM.from_formula("y ~ eta + I(eta**2)", data).fit(cov_type="HC0")
    tenths = data.e.groupby(pd.qcut(data.eta, 10, labels=False))
    tail = stats.chi2.sf((tenths.size() * tenths.mean() ** 2 / tenths.var(ddof=0)).sum(), 10)
    found = {"Wald: park": park.pvalue, "link ": link.pvalues.iloc[2], "hosmer-lemeshow ": tail}
    return {name: float(pvalue) < 0.05 for name, pvalue in found.items()}


def plain(seed: int, distribution: str, n: int) -> dict:
    data = costs(seed, n, distribution)[0]
    res = gammareg(f"y ~ {TERMS}", data, family=GammaQL()).fit()
    return rejections(res) | textbook(res, data)


def size(samples: int = 1000) -> None:
    cells = itertools.product(DISTRIBUTIONS, (100, 500, 3000))
    rows = {
        (distribution, n): shares(partial(plain, distribution=distribution, n=n), samples)
        for distribution, n in cells
    }
    show(pd.DataFrame(rows).T.rename_axis(["distribution", "n"]))


def shape_formula(seed: int) -> dict:
    data, rng = costs(seed, 1000)
    shape = np.exp(0.5 + 0.5 * data.x1)
    data["y"] = rng.gamma(shape, data["mean"] / shape)
    return rejections(gammareg(f"y ~ {TERMS}", data, shape_formula="~ x1").fit())


def hurdle(seed: int) -> dict:
    data, rng = costs(seed, 1000)
    data["y"] *= rng.random(1000) > special.expit(-1 - 0.7 * data.x1)
    return rejections(gammareg(f"y ~ {TERMS}", data, zero_formula="~ x1").fit())


def smooth(seed: int) -> dict:
    data = costs(seed, 1000)[0]
    data["y"] *= np.exp(0.4 * np.sin(2 * data.x3))
    return rejections(gammareg("y ~ x1 + x2 + s(x3) + d", data).fit())


def grouped(seed: int, groups: int, random: bool) -> dict:
    """The first covariate, which moves the mean most, is shared within a group."""
    data, rng = costs(seed, 1000)
    data["g"] = g = np.arange(1000) % groups
    shared, effects = rng.normal(size=(2, groups))[:, g]
    data = data.assign(y=data.y * np.exp(0.4 * (shared - data.x1) + 0.4 * effects), x1=shared)
    if random:
        return rejections(gammareg(f"y ~ {TERMS} + (1 | g)", data).fit())
    model = gammareg(f"y ~ {TERMS}", data)
    return rejections(model.fit(cov_type="cluster", cov_kwds={"groups": "g"}))


def kinds(samples: int = 1000) -> None:
    cells = {function.__name__: function for function in (shape_formula, hurdle, smooth)}
    for groups, random in itertools.product((20, 200), (False, True)):
        name = f"{groups} {'random intercepts' if random else 'clusters'}"
        cells[name] = partial(grouped, groups=groups, random=random)
    rows = {name: shares(cell, samples) for name, cell in cells.items()}
    show(pd.DataFrame(rows).T.rename_axis("model"))


def wrong(seed: int, fault: str) -> dict:
    data, rng = costs(seed, 500)
    if fault == "variance":  # as the mean, and not as its square
        data["y"] = rng.gamma(data["mean"] / 3, 3)
    else:  # a square-root link
        data["y"] *= (np.maximum(1 + 0.8 * (np.log(data["mean"]) - 1.2), 0.1)) ** 2 / data["mean"]
    res = gammareg(f"y ~ {TERMS}", data).fit()
    return rejections(res) | textbook(res, data)


def power(samples: int = 500) -> None:
    rows = {fault: shares(partial(wrong, fault=fault), samples) for fault in ("variance", "link")}
    show(pd.DataFrame(rows).T.rename_axis("fault"))


def sham_arms(seed: int) -> dict:
    """Twelve groups of 3 to 14 rows, in four arms that do not differ."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(12), np.resize([4, 12, 6, 14, 3, 9], 12))
    data = pd.DataFrame(
        {"g": g, "arm": g // 3, "y": rng.gamma(2, np.exp(rng.normal(0, 0.5, 12))[g])}
    )
    model, found = gammareg("y ~ C(arm) + (1 | g)", data), {}
    for name, reml in {"REML": True, "ML": False}.items():
        means = model.fit(reml=reml).marginal_means("arm")
        for adjust in ("tukey", "none"):
            found[f"{name}, {adjust}"] = (means.contrasts(adjust=adjust).pvalue < 0.05).any()
    return found


def families(samples: int = 2000) -> None:
    show(shares(sham_arms, samples).to_frame("any false pair").rename_axis("method"))


def speed(n: int = 1_000_000) -> None:
    rng, sizes = np.random.default_rng(0), (1000, 50, 20, 12, 10, 8, 6, 5, 4, 3)
    data = pd.DataFrame(
        {f"f{k}": pd.Categorical(rng.integers(0, m, n)) for k, m in enumerate(sizes)}
    )
    formula = f"y ~ {' + '.join(data)} + f7:f8"
    res = gammareg(formula, data.assign(y=rng.gamma(2, size=n))).fit()

    def pairs() -> pd.DataFrame:
        return res.marginal_means("f1").contrasts()

    print(f"{np.prod(sizes, dtype=float):.0e} cells. Seconds for 1,225 pairs:")
    print(f"first {best_time(pairs, 1)[0]:.2f}, later {best_time(pairs)[0]:.2f}")


PARTS = {part.__name__: part for part in (size, kinds, power, families, speed)}

if __name__ == "__main__":
    describe_machine()
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
