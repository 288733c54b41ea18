"""Fits under the environment's thread settings, idle and beside a busy process.

Each time is the median of elapsed times, since waiting threads spoil most runs but not the best.
The peer is the same fit with BLAS held to one thread, on the idle machine.
"""

import subprocess
import sys
import time
from collections.abc import Callable
from statistics import median

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import measure
from benchmarks.workloads import WORKLOADS, Workload, visits


def wide() -> Workload:
    """A factor of 400 levels, whose products are large enough to gain from threads."""
    data = visits(2_000).data
    data["site"] = np.random.default_rng(7).integers(400, size=len(data))
    return Workload(data, "y ~ x1 + C(site)", {"cov_struct": "exchangeable"})


def _median_time(job: Callable[[], object]) -> float:
    times: list[float] = []
    while len(times) < 5 or sum(times) < measure.BUDGET_SECONDS:
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return median(times)


def main() -> None:
    print(measure.machine())
    print(f"{'workload':<10} {'one thread (ms)':>16} {'default, idle':>14} {'default, busy':>14}")
    for name, make in (WORKLOADS | {"wide": wide}).items():
        job = make().fit
        with threadpool_limits(1):
            single = _median_time(job)
        idle = _median_time(job)
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as spinner:
            try:
                busy = _median_time(job)
            finally:
                spinner.kill()
        print(f"{name:<10} {1000 * single:16.1f} {idle / single:13.2f}x {busy / single:13.2f}x")


if __name__ == "__main__":
    main()
