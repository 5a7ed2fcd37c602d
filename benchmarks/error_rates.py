"""Size and power of the tests at the 5% level, in the design of Jo, Han and Lee (2018).

python benchmarks/error_rates.py [--samples 4000]
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import describe_machine, in_parallel, show

import statsmodels_gammareg as gr

NULL = np.array([0.8, 0, -0.1, 0.2, 0, -0.3, 0.8, 1.2])
ALTERNATIVE = np.array([0.8, 1, -0.1, 0.2, 0.5, -0.3, 0.8, 1.2])
DISPERSIONS = (0.01, 0.5, 1.0, 1.5)
BOOTSTRAP = 200
TESTS = {
    "F, REML": (gr.f_test, "reml"),
    "F, Pearson": (gr.f_test, "pearson"),
    "F, ML": (gr.f_test, "mle"),
    "LR, ML": (gr.lr_test, "mle"),
    "LR, Pearson": (gr.lr_test, "pearson"),
    "scaled deviance, ML": (gr.scaled_deviance_test, "mle"),
    "partial deviance": (gr.partial_deviance_test, "mle"),
}


def design(rng: np.random.Generator, n: int, size: int) -> np.ndarray:
    return np.column_stack([np.ones(n), rng.normal(size=(n, size - 1))])


def glm(y: np.ndarray, x: np.ndarray):
    """GLM's own IRLS fails on some of these samples, so it starts from our estimate."""
    start = gr.GammaMeanShape(y, x).fit().params[:-1]
    return sm.GLM(y, x, family=sm.families.Gamma(sm.families.links.Log())).fit(start)


def bartlett(fits: list, rng: np.random.Generator) -> float:
    return gr.lr_test(*fits, correction="bartlett", rng=rng, nrep=BOOTSTRAP).pvalue


def mean_terms(task: tuple[bool, int, float, int]) -> dict:
    """p-values for two of eight coefficients of the mean."""
    warnings.simplefilter("ignore")
    null, n, dispersion, seed = task
    rng = np.random.default_rng([null, n, int(100 * dispersion), seed])
    x = design(rng, n, 8)
    y = rng.gamma(1 / dispersion, dispersion * np.exp(x @ (NULL if null else ALTERNATIVE)))
    fits = [glm(y, x[:, NULL != 0]), glm(y, x)]
    row = {"n": n, "φ": dispersion}
    row |= {"LR, Bartlett": bartlett(fits, rng) if n == 20 else np.nan}
    return row | {name: test(*fits, dispersion=d).pvalue for name, (test, d) in TESTS.items()}


def shape_terms(task: tuple[int, float, int]) -> dict:
    """p-values for two shape slopes that are zero, with three coefficients in the mean."""
    warnings.simplefilter("ignore")
    n, dispersion, seed = task
    rng = np.random.default_rng([2, n, int(100 * dispersion), seed])
    x = design(rng, n, 3)
    y = rng.gamma(1 / dispersion, dispersion * np.exp(x @ [0.8, 0.5, -0.3]))
    fits = [gr.GammaMeanShape(y, x, z).fit() for z in (None, x)]
    row = {"n": n, "φ": dispersion}
    if not fits[1].converged:
        return row
    return row | {
        "LR, Bartlett": bartlett(fits, rng),
        "LR": gr.lr_test(*fits).pvalue,
        "score": fits[0].score_test().pvalue,
    }


def report(title: str, rows: list[dict]) -> None:
    pvalues = pd.DataFrame(rows).set_index(["n", "φ"])
    rejected = (pvalues < 0.05).astype(float).where(pvalues.notna()).groupby(["n", "φ"])
    print(title)
    show(rejected.mean().assign(samples=rejected.count().max(axis=1)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=4000, help="for the sizes at small n")
    samples = parser.parse_args().samples
    describe_machine()
    cells = [(n, dispersion) for n in (20, 50, 100, 500) for dispersion in DISPERSIONS]
    counts = {cell: samples if cell[0] == 20 else samples // 2 for cell in cells}
    tasks = [(True, *cell, seed) for cell in cells for seed in range(counts[cell])]
    report("Size, mean terms", in_parallel(mean_terms, tasks))
    tasks = [(False, *cell, seed) for cell in cells for seed in range(samples // 10)]
    report("Power, mean terms", in_parallel(mean_terms, tasks))
    tasks = [(30, dispersion, seed) for dispersion in DISPERSIONS for seed in range(samples // 2)]
    report("Size, shape terms", in_parallel(shape_terms, tasks))
