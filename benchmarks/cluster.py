"""The tariff on two Dask workers of 2 GB each: from Parquet, and persisted beside memory.

python benchmarks/cluster.py [parquet] [persisted]

The first writes 6 GB to the temporary folder.
"""

from __future__ import annotations

import pickle
import sys
import tempfile
import threading
import time
from dataclasses import replace
from pathlib import Path

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from common import SMALL, describe_machine, show, side_by_side, tariff, tariff_model
from distributed import Client

from statsmodels_gammareg._design.partitioned import tasks

ROWS = 10**6


def partition(number: int) -> pd.DataFrame:
    """The same tariff in each, with other covariates and responses."""
    data, rng = tariff(ROWS, SMALL), np.random.default_rng(number + 1)
    x0, a = rng.normal(size=ROWS), data.w * np.exp(0.3 + 0.2 * data.x1)
    effects = sum(0.1 * np.sin(data[f"f{k}"].cat.codes.to_numpy(float)) for k in range(len(SMALL)))
    names = {
        f"f{k}": data[f"f{k}"].cat.rename_categories("L{:03d}".format) for k in range(len(SMALL))
    }
    return data.assign(x0=x0, y=rng.gamma(a, np.exp(7 + 0.1 * x0 + effects) / a), **names)


def write(folder: str, number: int) -> None:
    partition(number).to_parquet(Path(folder, f"{number:03d}.parquet"), compression=None)


def fit(data):
    res = tariff_model(data).fit()
    res.summary()
    return res


def watched(data, client: Client) -> dict:
    """The time, the passes, and the peak memory of the client and of a worker."""
    peaks, done, sent, make_tasks = np.zeros(3), threading.Event(), [], tasks._tasks
    processes = [
        psutil.Process(),
        *map(psutil.Process, client.run(lambda: psutil.Process().pid).values()),
    ]

    def watch() -> None:
        while not done.wait(0.1):
            np.maximum(peaks, [process.memory_info().rss for process in processes], out=peaks)

    def counted(frame, function, columns):
        sent.append(len(cloudpickle.dumps(function)))
        return make_tasks(frame, function, columns)

    threading.Thread(target=watch, daemon=True).start()
    tasks._tasks, start = counted, time.perf_counter()
    res = fit(data)
    seconds, passes, tasks._tasks = time.perf_counter() - start, len(sent), make_tasks
    done.set()
    problem = res._fit.problem
    on_pilot = replace(problem, rows=problem.rows.head)
    returned = len(pickle.dumps(on_pilot.evaluate(problem.theta(res._fit.params), "observed")))
    row = {
        "rows": res.nobs,
        "s": seconds,
        "passes": passes,
        "client, GB": peaks[0] / 1e9,
        "worker, GB": peaks[1:].max() / 1e9,
    }
    return row | {
        "to a worker, kB": max(sent[2:]) / 1e3,
        "from a partition, kB": returned / 1e3,
        "x0": res.params["x0"],
    }


def parquet(client: Client) -> None:
    with tempfile.TemporaryDirectory() as folder:
        dask.compute([dask.delayed(write)(folder, number) for number in range(100)])
        files = sorted(map(str, Path(folder).iterdir()))
        show(pd.DataFrame([watched(dd.read_parquet(files[:count]), client) for count in (10, 100)]))


def persisted(client: Client) -> None:
    frame = dd.from_map(partition, range(10), meta=partition(0).iloc[:0]).persist()
    whole = pd.concat(map(partition, range(10)), ignore_index=True)
    times, (ours, right) = side_by_side(lambda: fit(frame), lambda: fit(whole), 2)
    gap = np.max(np.abs(ours.params - right.params) / right.bse)
    show(
        pd.DataFrame(
            [
                {
                    "Dask, s": times[0],
                    "memory, s": times[1],
                    "ratio": times[0] / times[1],
                    "gap in s.e.": f"{gap:.0e}",
                }
            ]
        )
    )


PARTS = {part.__name__: part for part in (parquet, persisted)}

if __name__ == "__main__":
    describe_machine("dask")
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "2GB"}
    with Client(n_workers=2, threads_per_worker=1, **options) as client:
        for name in sys.argv[1:] or PARTS:
            PARTS[name](client)
