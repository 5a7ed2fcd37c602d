"""The time of constructor, fit and standard errors, side by side with other packages.

python benchmarks/speed.py [million] [peers] [small] [formula] [scaling]

The peers are the "benchmark" extra, and R with mgcv.
"""

from __future__ import annotations

import sys
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
import peers
import statsmodels.formula.api as smf
from common import best_time, describe_machine, show, side_by_side

from statsmodels_gammareg import GammaMeanShape, gammareg


def simulate(n: int, k_mean: int = 20, k_shape: int = 10) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    x, z = rng.standard_normal((n, k_mean)), rng.standard_normal((n, k_shape))
    x[:, 0] = z[:, 0] = 1
    mean = np.exp(x @ np.r_[1, rng.normal(0, 0.1, k_mean - 1)])
    shape = np.exp(z @ np.r_[1, rng.normal(0, 0.15, k_shape - 1)])
    return rng.gamma(shape, mean / shape), x, z


def ours(y, x, z=None):
    res = GammaMeanShape(y, x, z).fit()
    _ = res.bse
    return res


def row(work: str, peer: str, times: tuple[float, float], means, reference) -> dict:
    """`reference` is our fit of the peer's own model, which for a GLM has a constant shape."""
    gap = np.abs(np.log(np.asarray(means) / np.asarray(reference.fittedvalues))).max()
    return {
        "work": work,
        "peer": peer,
        "ours, s": f"{times[0]:.3g}",
        "peer, s": f"{times[1]:.3g}",
        "peer / ours": f"{times[1] / times[0]:.1f}",
        "gap in log mean": f"{gap:.0e}",
    }


def against(work: str, data: tuple, peer, rounds: int, mean_only: bool = False) -> dict:
    times, (res, means) = side_by_side(partial(ours, *data), partial(peer, *data), rounds)
    return row(work, peer.__name__, times, means, ours(*data[:2]) if mean_only else res)


def million() -> list[dict]:
    data = simulate(10**6)
    cases = (peers.scikit_learn, 9), (peers.statsmodels_glm, 2)
    return [against("10⁶ rows", data, *case, mean_only=True) for case in cases]


def other_packages() -> list[dict]:
    data = simulate(10**5)
    packages = peers.insurance_distributional_glm, peers.ondil, peers.gamlss, peers.mssm
    rows = [against("10⁵ rows", data, package, 3) for package in packages]
    frame, means, shapes = peers.as_frame(*data)
    theirs, fitted = peers.mgcv(frame, "y ~ " + "+".join(means), "~" + "+".join(shapes), 2)
    own, res = best_time(partial(ours, *data))
    return [*rows, row("10⁵ rows", "mgcv", (own, theirs), fitted, res)]


def small() -> list[dict]:
    return [against("500 rows", simulate(500, 3, 3), peers.statsmodels_glm, 300, mean_only=True)]


def formula() -> list[dict]:
    frame = peers.as_frame(*simulate(10**6, 4, 3))[0]
    frame["g"] = np.random.default_rng(1).choice([f"level{j}" for j in range(50)], len(frame))
    mean = "y ~ x1 + x2 + x3 + g"

    def fitted(make):
        res = make().fit()
        _ = res.bse
        return res

    makers = (
        partial(gammareg, mean, frame, shape_formula="~ z1 + z2"),
        partial(smf.glm, mean, frame, family=peers.GAMMA),
    )
    times, (_, glm) = side_by_side(*(partial(fitted, make) for make in makers), 2)
    return [row("10⁶ rows, formula", "smf.glm", times, glm.mu, gammareg(mean, frame).fit())]


def scaling() -> list[dict]:
    data = simulate(10**7)
    calls = partial(ours, *(values[: 10**6] for values in data)), partial(ours, *data)
    times = side_by_side(*calls, 4)[0]
    tracemalloc.start()
    ours(*data)
    share = tracemalloc.get_traced_memory()[1] / sum(values.nbytes for values in data)
    tracemalloc.stop()
    print(f"10⁷ rows: {times[1]:.2f} s, {times[1] / times[0]:.1f} times 10⁶ rows.")
    print(f"Peak memory beyond the inputs: {share:.2f} of their size.\n")
    return []


PARTS = {
    "million": million,
    "peers": other_packages,
    "small": small,
    "formula": formula,
    "scaling": scaling,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    describe_machine("scikit-learn", "insurance-distributional-glm", "ondil", "gamlss", "mssm")
    if rows := [row for name in sys.argv[1:] or PARTS for row in PARTS[name]()]:
        show(pd.DataFrame(rows))
