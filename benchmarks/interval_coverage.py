"""How often the 95% interval for a new observation covers it, with 3 + 2 coefficients.

python benchmarks/interval_coverage.py [--samples 2000]
"""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd
from common import describe_machine, in_parallel, show
from scipy import stats

from statsmodels_gammareg import GammaMeanShape

NEW_ROWS = 50


def coverages(task: tuple[int, int]) -> dict:
    """The true probability of each interval, averaged over new rows from the same population."""
    n, seed = task
    rng = np.random.default_rng([n, seed])
    x = np.column_stack([np.ones(n + NEW_ROWS), rng.normal(size=(n + NEW_ROWS, 2))])
    z = x[:, :2]
    mean, shape = np.exp(x @ [1.0, 0.5, -0.3]), np.exp(z @ [1.5, 0.5])
    res = GammaMeanShape(rng.gamma(shape[:n], (mean / shape)[:n]), x[:n], z[:n]).fit()
    truth = stats.gamma(shape[n:], scale=(mean / shape)[n:])
    intervals = {
        "get_prediction": res.get_prediction(x[n:], exog_shape=z[n:]).conf_int(obs=True).T,
        "get_distribution": res.get_distribution(x[n:], exog_shape=z[n:]).interval(0.95),
    }
    covered = {k: np.mean(truth.cdf(high) - truth.cdf(low)) for k, (low, high) in intervals.items()}
    return {"n": n, **covered}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=2000)
    samples = parser.parse_args().samples
    describe_machine()
    tasks = [(n, seed) for n in (30, 50, 200) for seed in range(samples)]
    by_size = pd.DataFrame(in_parallel(coverages, tasks)).groupby("n")
    show(by_size.mean().assign(standard_error=by_size.sem().max(axis=1)), 4)
