"""Clocks, a memory gauge, and a description of the machine."""

import argparse
import os
import platform
import time
import tracemalloc
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

# A job is repeated until it has used this long, and at least this often.
BUDGET_SECONDS = 3.0
LEAST_RUNS = 3


class Timed(NamedTuple):
    seconds: float
    value: Any


def add_clock_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cpu", action="store_true", help="count CPU time, not elapsed time, on a busy machine"
    )


def best_time(job: Callable[[], Any], cpu: bool) -> Timed:
    """The fastest of several runs, and what the job returns."""
    clock = time.process_time if cpu else time.perf_counter
    times: list[float] = []
    while len(times) < LEAST_RUNS or sum(times) < BUDGET_SECONDS:
        start = clock()
        value = job()
        times.append(clock() - start)
    return Timed(min(times), value)


def peak_bytes(job: Callable[[], Any]) -> int:
    """The most memory that the job holds at once, beyond what was allocated before it."""
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def machine() -> str:
    """The processor, the thread limit and the versions, to print beside any timing."""
    details = Path("/proc/cpuinfo")
    lines = details.read_text("utf-8").splitlines() if details.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "pandas", "statsmodels"))
    return (
        f"{models[0] if models else platform.machine()}, {os.cpu_count()} cores, "
        f"OMP_NUM_THREADS={os.environ.get('OMP_NUM_THREADS', 'unset')}; "
        f"Python {platform.python_version()}, {packages}"
    )
