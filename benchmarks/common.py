"""What the benchmark scripts share: timing, parallel runs and tables."""

from __future__ import annotations

import os
import platform
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statsmodels_gammareg import gammareg

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.data import tariff as tariff

SMALL = [6, 12, 22, 50, 100]
TARIFFS = SMALL, [6, 12, 22, 100, 1000]


def best_time(call: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The shortest of several runs, in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result


def side_by_side(
    first: Callable[[], Any], second: Callable[[], Any], rounds: int
) -> tuple[tuple[float, float], tuple[Any, Any]]:
    """The shortest times of two calls that take turns, so that both meet the same machine."""
    times, results = np.full(2, np.inf), [None, None]
    for _ in range(rounds):
        for side, call in enumerate((first, second)):
            seconds, results[side] = best_time(call, 1)
            times[side] = min(times[side], seconds)
    return (times[0], times[1]), (results[0], results[1])


def in_parallel(function: Callable[[Any], Any], tasks: Iterable[Any], chunk: int = 10) -> list[Any]:
    """Map over one process for each core, each with one BLAS thread."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return list(pool.map(function, tasks, chunksize=chunk))


def quietly(task: tuple) -> Any:
    """Call a task's first item with the others as its arguments, and ignore warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return task[0](*task[1:])


def show(table: pd.DataFrame, digits: int = 3) -> None:
    """Print a Markdown table."""
    table = table.reset_index() if any(table.index.names) else table
    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    for row in rows:
        cells = (f"{cell:.{digits}f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |")
    print(flush=True)


def describe_machine(*packages: str) -> None:
    """Print the hardware and the versions that the figures depend on."""
    names = ("numpy", "scipy", "statsmodels", *packages)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(", ".join(f"{name} {version(name)}" for name in names), end="\n\n")


def paper_design(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """The log-link simulation of Corrales and Cepeda (2015), section 6.2."""
    data = pd.DataFrame(rng.uniform([0, 0, 10], [30, 15, 20], (n, 3)), columns=["x2", "x3", "x4"])
    mean = np.exp(-5 + 0.2 * data.x2 - 0.03 * data.x3)
    shape = np.exp(0.2 + 0.1 * data.x2 + 0.3 * data.x4)
    return data.assign(y=rng.gamma(shape, mean / shape))


def tariff_model(data: Any, **options: Any) -> Any:
    """Every number and factor of a tariff in the mean, and one of each in the shape."""
    terms = " + ".join(name for name in data.columns if name[0] in "xf")
    return gammareg(f"y ~ {terms}", data, shape_formula="~ x1 + f0", var_weights="w", **options)
