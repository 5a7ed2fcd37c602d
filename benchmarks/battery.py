"""Does `fit` reach the best finite maximum? Random problems, judged by a general optimiser.

python benchmarks/battery.py [--first 2000] [--count 2000] [--cache FOLDER]
"""

from __future__ import annotations

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from battery_judge import Judge
from battery_problems import make_case
from common import describe_machine, in_parallel, show

from statsmodels_gammareg import GammaMeanShape


def reference(judge: Judge, seed: int, cache: Path | None) -> float:
    """The judge's best maximum, which is slow to find and does not depend on the package."""
    if cache is None:
        return judge.best_finite(seed)
    if not (file := cache / str(seed)).exists():
        file.write_text(repr(float(judge.best_finite(seed))))
    return float(file.read_text())


def verdict(res, judge: Judge, best: float) -> str:
    if not res.converged:
        return "no finite maximum, reported" if best == -np.inf else "MISSED: not converged"
    if not judge.is_local_maximum(res.params):
        return "WRONG: converged away from a maximum"
    if res.llf < best - 1e-4:
        return "MISSED: lower maximum"
    return "higher than the judge's" if res.llf > best + 1e-4 else "the judge's best maximum"


def run(seed: int, cache: Path | None) -> dict:
    warnings.simplefilter("ignore")
    case = make_case(seed)
    judge = Judge(case)
    row = {
        "seed": seed,
        "n": len(case.y),
        "k": len(case.truth),
        "link": case.link,
        "tails": case.tails,
    }
    best, start = reference(judge, seed, cache), time.perf_counter()
    weights = {"var_weights": case.var_weights, "freq_weights": case.freq_weights}
    try:
        res = GammaMeanShape(case.y, case.x, case.z, link=case.link, **weights).fit()
    except Exception as error:
        return {**row, "outcome": f"CRASH: {error!r}"}
    row |= {"seconds": time.perf_counter() - start, "status": res.mle_retvals["status"]}
    row |= {"shortfall": best - res.llf, "others": len(res.mle_retvals["other_maxima"])}
    return {**row, "outcome": verdict(res, judge, best)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=2000, help="lower seeds shaped the solver")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--cache", type=Path, help="an existing folder for the judge's results")
    args = parser.parse_args()
    describe_machine()
    seeds = range(args.first, args.first + args.count)
    results = pd.DataFrame(in_parallel(partial(run, cache=args.cache), seeds))
    show(results.outcome.value_counts().to_frame())
    print(f"Problems with several maxima: {(results.others > 0).sum()}")
    median, slowest = results.seconds.median(), results.loc[results.seconds.idxmax()]
    print(f"Seconds for a fit: median {median:.4f}, most {slowest.seconds:.2f} ({slowest.seed})\n")
    show(results[results.outcome.str.match("MISSED|WRONG|CRASH")])
