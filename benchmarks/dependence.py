"""The size of tests and the coverage of intervals for surveys, few clusters and time series.

python benchmarks/dependence.py [surveys] [clusters] [slopes] [smooths] [speed] [--samples N]

Each cell is a share of seeded samples. The tests are at the 5% level, and their nulls are true.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterable
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from common import best_time, describe_machine, in_parallel, quietly, show
from scipy import signal, special, stats

from statsmodels_gammareg import GammaQL, Tweedie, anova, gammareg


def study(one: Callable, names: list[str], settings: Iterable[tuple], samples: int) -> None:
    """Print the mean of what `one` returns for each setting, over that many seeds."""
    tasks = [(*setting, seed) for setting in settings for seed in range(samples)]
    found = pd.DataFrame(in_parallel(quietly, [(one, *task) for task in tasks]), dtype=float)
    keys = pd.DataFrame([task[:-1] for task in tasks], columns=names).astype(str)
    show(found.groupby([keys[name] for name in names], sort=False).mean())


def covers(table: pd.DataFrame, truth: np.ndarray) -> float:
    lower, upper = table.filter(like="ci_").to_numpy().T[:2]
    return float(np.mean((lower <= truth) & (truth <= upper)))


# --- Surveys --------------------------------------------------------------------------------------

UNITS, PEOPLE = 300, 100  # in each stratum of the population, and in each of those units
TWO_PART = {"formula": "y ~ g + x + a + b", "zero_formula": "~ g + x"}


@cache
def population(strata: int) -> tuple[pd.DataFrame, pd.Series, float]:
    """Costs with an effect of each stratum and unit, the census fit, and the mean cost.

    g and b differ between people, a between units, and x between both.
    """
    rng, count = np.random.default_rng(0), strata * UNITS * PEOPLE
    unit = np.arange(count) // PEOPLE
    level, of_x, a = rng.normal(size=(3, strata * UNITS))[:, unit]
    data = pd.DataFrame({"stratum": unit // UNITS, "unit": unit, "a": a})
    data["g"], data["x"] = rng.integers(2, size=count), rng.normal(0.6 * of_x, 0.8)
    data["b"] = rng.normal(size=count)
    eta = 0.4 * data.g + 0.3 * data.x + 0.3 * level + 0.3 * np.cos(data.stratum)
    data["y"] = rng.gamma(1.5, np.exp(5 + eta)) * (rng.random(count) < special.expit(0.7 + eta))
    return data, gammareg(data=data, **TWO_PART).fit().params, data.y.mean()


def one_survey(strata: int, units: int, seed: int) -> dict:
    """Draw units in each stratum, and in those people, whose probability grows with their cost."""
    (data, census, mean), rng = population(strata), np.random.default_rng(seed)
    drawn = [h * UNITS + rng.choice(UNITS, units, replace=False) for h in range(strata)]
    rows = data.iloc[(np.ravel(drawn)[:, None] * PEOPLE + np.arange(PEOPLE)).ravel()]
    probability = np.select([rows.y == 0, rows.y < 300], [0.15, 0.3], 0.6)
    rows = rows.assign(w=UNITS / units / probability)[rng.random(len(rows)) < probability]
    design = {"strata": "stratum", "groups": "unit", "fpc": UNITS}
    model = gammareg(data=rows, sampling_weights="w", **TWO_PART)
    res = model.fit(cov_type="survey", cov_kwds=design)

    def rejects(fit: object, *names: str) -> bool:
        matrix = np.array([census.index == name for name in names], float)
        return fit.wald_test((matrix, matrix @ census)).pvalue < 0.05

    overall = gammareg("y ~ 1", rows, zero_formula="~ 1", sampling_weights="w")
    overall = overall.fit(cov_type="survey", cov_kwds=design).get_prediction(rows[:1])
    curve = gammareg("y ~ g + x + s(b)", rows, family=GammaQL(), sampling_weights="w")
    curve = curve.fit(cov_type="survey", cov_kwds=design)
    jackknife = model.fit(cov_type="cluster-crv3", cov_kwds={"groups": "unit"})
    return {
        "Person's covariate": rejects(res, "g"),
        "Unit's covariate": rejects(res, "a"),
        "Of the zeros": rejects(res, "zero_x"),
        "Three at once": rejects(res, "g", "x", "zero_x"),
        "A smooth": curve.smooth_table().pvalue.iloc[0] < 0.05,
        "Coverage of the mean": covers(overall.summary_frame(), mean),
        "Unit's, jackknife": rejects(jackknife, "a"),
        "Three, jackknife": rejects(jackknife, "g", "x", "zero_x"),
        "Unit's, weights alone": rejects(model.fit(), "a"),
        "Person's, no weights": rejects(gammareg(data=rows, **TWO_PART).fit(cov_type="HC1"), "g"),
    }


def surveys(samples: int) -> None:
    study(one_survey, ["Strata", "Units in each"], [(15, 2), (15, 4), (50, 2)], samples)


# --- Few clusters ---------------------------------------------------------------------------------


def one_trial(count: int, sizes: str, seed: int) -> dict:
    """Half of the clusters are treated, with no effect. Unequal sizes run from 10 to 100 rows."""
    rng = np.random.default_rng(seed)
    rows = np.full(count, 40) if sizes == "equal" else np.geomspace(10, 100, count).astype(int)
    g = np.repeat(np.arange(count), rows)
    data = pd.DataFrame({"g": g, "arm": (rng.permutation(count) % 2)[g]})
    data["x"] = rng.normal(size=len(g))
    data["y"] = rng.gamma(2, np.exp(0.3 * data.x + rng.normal(0, 0.3, count)[g]))
    model = gammareg("y ~ arm + x", data, family=GammaQL())
    sandwich, crv3, jk = (
        model.fit(cov_type=kind, cov_kwds={"groups": "g"})
        for kind in ("cluster", "cluster-crv3", "cluster-jk")
    )
    mean = crv3.get_prediction({"arm": [1], "x": [0]}).summary_frame()
    return {
        '`"cluster"`': sandwich.pvalues["arm"] < 0.05,
        '`"cluster-crv3"`': anova(crv3).pvalue["arm"] < 0.05,
        '`"cluster-jk"`': jk.pvalues["arm"] < 0.05,
        "crv3, within clusters": crv3.t_test("x = 0.3").pvalue < 0.05,
        "crv3, coverage of a mean": covers(mean, 2 * np.exp(0.3**2 / 2)),
    }


def clusters(samples: int) -> None:
    settings = product([6, 8, 16, 30, 50], ["equal", "unequal"])
    study(one_trial, ["Clusters", "Sizes"], settings, samples)


# --- Time series ----------------------------------------------------------------------------------

AR1 = {"cov_type": "AR1", "cov_kwds": {"time": "t"}}


def series(rho: float, count: int, seed: int) -> pd.DataFrame:
    """y is gamma with the shape 4 and the mean 1, by a normal AR(1) process z. x is noise."""
    rng = np.random.default_rng(seed)
    z = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=count + 100))[100:]
    y = stats.gamma.ppf(special.ndtr(z), 4) / 4
    return pd.DataFrame({"t": np.arange(count), "x": rng.uniform(-1, 1, count), "z": z, "y": y})


def one_series(count: int, rho: float, seed: int) -> dict:
    data = series(rho, count, seed)
    model = gammareg("y ~ t + x", data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = model.fit(**AR1)
    gaps = gammareg("y ~ t + x", data.sample(frac=0.6, random_state=seed)).fit(**AR1)
    return {
        "Trend, independent": model.fit().pvalues["t"] < 0.05,
        "Trend, HAC": model.fit(cov_type="HAC", cov_kwds={"maxlags": 12}).pvalues["t"] < 0.05,
        "Trend, AR1": res.pvalues["t"] < 0.05,
        "Other slope, AR1": res.pvalues["x"] < 0.05,
        "Trend with 40% gaps": gaps.pvalues["t"] < 0.05,
        "Coverage of the mean": covers(res.get_prediction(data[:1]).summary_frame(), 1.0),
        "Warns": any("AR(1)" in str(own.message) for own in caught),
    }


def one_family(family: str, seed: int) -> dict:
    """The series at ρ = 0.6. Its lowest 30% are zeros, or its highest 30% are censored."""
    data, formula = series(0.6, 360, seed), "y ~ t"
    if family == "censored":
        cap = stats.gamma.ppf(0.7, 4) / 4
        data = data.assign(y=data.y.clip(upper=cap), over=data.y > cap)
        model, mean = gammareg(formula, data, shape_formula="~ t", right_censored="over"), 1.0
    else:
        share = np.maximum(special.ndtr(data.z) - 0.3, 0) / 0.7
        data, mean = data.assign(y=stats.gamma.ppf(share, 2) / 2), 0.7
        kinds = {
            "hurdle": {"zero_formula": "~ t"},
            "quasi": {"family": GammaQL()},
            "Tweedie": {"family": Tweedie()},
        }
        model = gammareg(formula, data, shape_formula="~ t", **kinds[family])
    res = model.fit(**AR1)
    found = (res.pvalues.filter(regex="(^|_)t$") < 0.05).to_dict()
    return found | {"Coverage": covers(res.get_prediction(data[:1]).summary_frame(), mean)}


def slopes(samples: int) -> None:
    study(one_series, ["Rows", "ρ"], product([100, 360], [0, 0.3, 0.6, 0.8]), samples)
    families = [(name,) for name in ("hurdle", "quasi", "Tweedie", "censored")]
    study(one_family, ["Family"], families, samples)


def one_smooth(rho: float, seed: int) -> dict:
    """Smooths of time and of x without an effect, and then with a full wave in each."""
    data, formula = series(rho, 360, seed), "y ~ s(t) + s(x)"
    model = gammareg(formula, data)
    before, after = (fit.smooth_table().pvalue < 0.05 for fit in (model.fit(), model.fit(**AR1)))

    def mean(rows: pd.DataFrame) -> pd.Series:
        return np.exp(0.3 * np.sin(2 * np.pi * rows.t / 360) + 0.3 * np.sin(np.pi * rows.x))

    curved = gammareg(formula, data.assign(y=data.y * mean(data))).fit(**AR1)
    return {
        "s(t), independent": before["s(t)"],
        "s(t)": after["s(t)"],
        "s(x)": after["s(x)"],
        "Coverage with curves": covers(curved.get_prediction().summary_frame(), mean(data)),
        "Power for s(x)": curved.smooth_table().pvalue["s(x)"] < 0.05,
        "Converged": curved.converged,
    }


def smooths(samples: int) -> None:
    study(one_smooth, ["ρ"], [(0,), (0.3,), (0.6,), (0.8,)], samples)


# --- Speed ----------------------------------------------------------------------------------------


def speed(_: int) -> None:
    """The time of a fit with each covariance, as a multiple of the model-based fit's."""
    rows = {}
    for count in (10**5, 10**6):
        data, rng = series(0.6, count, 0), np.random.default_rng(1)
        data = data.join(pd.DataFrame(rng.normal(size=(count, 8))).add_prefix("x"))
        data["g"], data["stratum"] = data.t * 5000 // count, data.t * 100 // count
        terms = " + ".join(data.filter(like="x"))
        requests = {
            "survey": {"cov_type": "survey", "cov_kwds": {"strata": "stratum", "groups": "g"}},
            "jackknife": {"cov_type": "cluster-crv3", "cov_kwds": {"groups": "g"}},
            "AR1": AR1,
        }
        for kind, formula in (("9 slopes", terms), ("s(t) and 9 slopes", f"{terms} + s(t)")):

            def seconds(formula: str = formula, data: pd.DataFrame = data, **how: object) -> float:
                return best_time(lambda: gammareg(f"y ~ {formula}", data).fit(**how), 2)[0]

            plain = seconds()
            ratios = {name: seconds(**how) / plain for name, how in requests.items()}
            rows[f"{count:,}", kind] = {"Plain fit, s": plain} | ratios
    show(pd.DataFrame(rows).T.rename_axis(["Rows", "Mean"]), 2)


if __name__ == "__main__":
    studies = {f.__name__: f for f in (surveys, clusters, slopes, smooths, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies))
    parser.add_argument("--samples", type=int, default=1000)
    arguments = parser.parse_args()
    describe_machine()
    for name in arguments.studies:
        studies[name](arguments.samples)
