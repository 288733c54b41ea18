"""Fit three equations to simulated Parquet files that are larger than the workers' memory.

Run as ``python -m benchmarks.distributed``. The cluster is local, on the loopback interface.
"""

import argparse
import logging
import resource
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from dask.distributed import Client, LocalCluster
from dask.utils import parse_bytes

import gee3
import gee3.distributed
from benchmarks.measure import machine
from benchmarks.workloads import covariates, exchangeable_noise

VISITS = 5
COLUMNS = 12
CLUSTERS_PER_FILE = 20_000
FORMULA = "y ~ " + " + ".join(f"x{k}" for k in range(1, COLUMNS + 1))
MODEL = {"time": "t", "scale_formula": "~ x1", "corr_formula": "~ lag(t)"}
TRUTH = {
    "mean.Intercept": 1.0,
    "mean.x1": -1.0,
    "mean.x2": 0.5,
    "scale.Intercept": 0.5,
    "scale.x1": 0.4,
    "corr.Intercept": 0.4,
}


def write_files(folder: Path, count: int) -> int:
    """Whole clusters in each file. Returns the bytes that all the rows take in memory."""
    n_bytes = 0
    for k in range(count):
        rng = np.random.default_rng([8, k])
        data = covariates(np.full(CLUSTERS_PER_FILE, VISITS), COLUMNS, rng)
        noise = np.exp(0.25 + 0.2 * data["x1"]) * exchangeable_noise(data["id"], 0.4, rng)
        data["y"] = 1 - data["x1"] + 0.5 * data["x2"] + noise
        data["id"] += k * CLUSTERS_PER_FILE
        data.to_parquet(folder / f"{k:04}.parquet", compression=None, use_dictionary=False)
        n_bytes += int(data.memory_usage().sum())
    return n_bytes


class Gauge(threading.Thread):
    """Samples the resident memory of some processes until it is stopped."""

    def __init__(self, pids: list[int]) -> None:
        super().__init__(daemon=True)
        self.processes = [psutil.Process(pid) for pid in pids]
        self.peak, self.stopped = 0, threading.Event()

    def run(self) -> None:
        while not self.stopped.wait(0.05):
            self.peak = max(self.peak, *(process.memory_info().rss for process in self.processes))

    def cpu_seconds(self) -> float:
        return sum(sum(process.cpu_times()[:2]) for process in self.processes)


def fit_on_cluster(folder: Path, options: argparse.Namespace, shuffle: bool) -> Any:
    cluster = LocalCluster(
        n_workers=options.workers,
        threads_per_worker=1,
        memory_limit=options.memory,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(folder / "spilled"),
        silence_logs=logging.ERROR,
    )
    with cluster, Client(cluster) as client:
        gauge = Gauge(list(client.run(lambda: psutil.Process().pid).values()))
        gauge.start()
        start, frame = time.perf_counter(), dd.read_parquet(folder / "*.parquet")
        model = gee3.distributed.gee(FORMULA, "id", frame, shuffle=shuffle, **MODEL)
        built = time.perf_counter()
        results = model.fit()
        done = time.perf_counter()
        gauge.stopped.set()
        gauge.join()
        print(
            f"shuffle={shuffle}: build {built - start:.0f} s, fit {done - built:.0f} s "
            f"({len(results.fit_history['params'])} iterations); workers' CPU time "
            f"{gauge.cpu_seconds():.0f} s; peak of a worker {gauge.peak / 1e6:.0f} MB",
            flush=True,
        )
    return results.joint_results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=140, help="of 100,000 rows each")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--memory", default="700MB", help="the limit of each worker")
    parser.add_argument("--compare", action="store_true", help="also fit all rows in this process")
    options = parser.parse_args()
    print(f"{machine()}, dask {dask.__version__}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        n_bytes = write_files(folder, options.files)
        n_rows = options.files * CLUSTERS_PER_FILE * VISITS
        limit = options.workers * parse_bytes(options.memory)
        print(
            f"{n_rows:,} rows, {n_bytes / 1e9:.2f} GB in memory; "
            f"{options.workers} workers may use {limit / 1e9:.2f} GB together",
            flush=True,
        )
        fits = [fit_on_cluster(folder, options, shuffle) for shuffle in (False, True)]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        print(f"peak of the client and scheduler {peak / 1e6:.0f} MB")
        errors = (
            fits[0].params - pd.Series(TRUTH).reindex(fits[0].params.index, fill_value=0)
        ).abs()
        print(f"furthest from the truth: {(errors / fits[0].bse).max():.2f} standard errors")
        if options.compare:
            data, start = pd.read_parquet(sorted(folder.glob("*.parquet"))), time.perf_counter()
            whole = gee3.gee(FORMULA, "id", data, **MODEL).fit().joint_results
            seconds = time.perf_counter() - start
            estimates = max((fit.params - whole.params).abs().max() for fit in fits)
            ses = max((fit.bse / whole.bse - 1).abs().max() for fit in fits)
            print(
                f"in memory: {seconds:.0f} s; estimates differ by {estimates:.0e}, and standard "
                f"errors by a relative {ses:.0e}"
            )


if __name__ == "__main__":
    main()
