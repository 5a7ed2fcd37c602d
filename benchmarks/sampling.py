"""Effective draws per second of `fit_bayes` and of PyMC's NUTS, with one model and one prior.

python benchmarks/sampling.py

PyMC is in the "benchmark" extra. Its time is that of sampling alone, on all cores.
"""

from __future__ import annotations

import logging
import os
import tracemalloc
import warnings
from functools import partial

import arviz
import numpy as np
import pandas as pd
import pymc as pm
from common import best_time, describe_machine, paper_design, show

from statsmodels_gammareg import gammareg

# Independent normal distributions, which cost NUTS the least.
PRIOR_SD = 10


def paper_model(n: int):
    data = paper_design(n, np.random.default_rng(0))
    return gammareg("y ~ x2 + x3", data, shape_formula="~ x2 + x4")


def nuts(post, init: str) -> tuple[float, np.ndarray]:
    model = post.model
    with pm.Model():
        params = pm.Normal("params", 0, PRIOR_SD, shape=6)
        mean = pm.math.exp(model.exog @ params[:3])
        shape = pm.math.exp(model.exog_shape @ params[3:])
        pm.Gamma("y", alpha=shape, beta=shape / mean, observed=model.endog)
        # Starting at the estimate spares NUTS the search.
        start = {"params": model.fit().params.to_numpy()}
        trace = pm.sample(
            chains=4,
            cores=os.cpu_count(),
            init=init,
            initvals=start,
            random_seed=0,
            progressbar=False,
        )
    return trace.posterior.attrs["sampling_time"], trace.posterior["params"].to_numpy()


def row(name: str, seconds: float, draws: np.ndarray, post) -> dict:
    by_coefficient = np.moveaxis(draws, 2, 0)
    ess = min(float(arviz.ess(values)) for values in by_coefficient)
    return {
        "sampler": name,
        "seconds": seconds,
        "largest R-hat": max(float(arviz.rhat(values)) for values in by_coefficient),
        "least bulk ESS": round(ess),
        "ESS per second": round(ess / seconds),
        "gap in means, sd": np.abs((draws.mean(axis=(0, 1)) - post.params) / post.bse).max(),
    }


def peak_megabytes(draws: int) -> float:
    model = paper_model(10_000)
    tracemalloc.start()
    model.fit_bayes(draws, tune=20, rng=0, progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.ERROR)
    describe_machine("pymc", "arviz")
    fit = partial(paper_model(500).fit_bayes, rng=0, progress=False)
    seconds, post = best_time(fit)
    rows = [row("fit_bayes, default prior", seconds, post.draws, post)]
    seconds, post = best_time(partial(fit, prior_mean=0, prior_cov=PRIOR_SD**2))
    rows.append(row("fit_bayes", seconds, post.draws, post))
    rows += [row(f"NUTS, {init}", *nuts(post, init), post) for init in ("adapt_diag", "adapt_full")]
    show(pd.DataFrame(rows))
    for draws in (100, 1000):
        print(f"Peak memory, 10,000 rows and 4 × {draws} draws: {peak_megabytes(draws):.1f} MB")
