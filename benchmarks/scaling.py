"""Check how time and memory grow, and what importing gee3 costs.

Memory is the peak of the allocations that tracemalloc sees, beyond the user's frame. The `memory`
check needs about 4 GB at its full size. The exit status is 1 if any limit is passed.
"""

import argparse
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from benchmarks import measure, workloads
from benchmarks.workloads import Workload

# Each workload is fitted at this size, and at ten times it.
_GROWING: dict[str, tuple[Callable[[int], Workload], int]] = {
    "clusters, many": (workloads.many, 20_000),
    "clusters, visits": (workloads.visits, 10_000),
    "clusters, irregular": (workloads.irregular, 5_000),
    "cluster size, exchangeable": (workloads.large, 2_000),
    "cluster size, nested": (workloads.stepped_wedge, 2_500),
}

_IMPORT_PROBE = """
import sys, time
clock = time.{clock}
start = clock()
import statsmodels.api
middle = clock()
import gee3
print(middle - start, clock() - middle)
"""


class Ratio(NamedTuple):
    """A measurement, what it is held against, and the most that their ratio may be."""

    name: str
    measured: float
    base: float
    unit: str
    limit: float

    @property
    def holds(self) -> bool:
        return self.measured <= self.limit * self.base

    def __str__(self) -> str:
        figures = f"{self.measured:,.1f} / {self.base:,.1f} {self.unit}"
        verdict = f"at most {self.limit:g}: {'yes' if self.holds else 'NO'}"
        return f"{self.name:<46} {figures:>24} = {self.measured / self.base:5.2f}  {verdict}"


def _milliseconds(job: Callable[[], object], cpu: bool) -> float:
    return 1000 * measure.best_time(job, cpu).seconds


def _growth(options: argparse.Namespace) -> Iterator[Ratio]:
    for name, (make, size) in _GROWING.items():
        larger, smaller = make(10 * size).fit, make(size).fit
        times = (_milliseconds(job, options.cpu) for job in (larger, smaller))
        yield Ratio(f"10 times the {name}: time", *times, "ms", 12)
        peaks = (measure.peak_bytes(job) / 1e6 for job in (larger, smaller))
        yield Ratio(f"10 times the {name}: memory", *peaks, "MB", 12)


def _memory(options: argparse.Namespace) -> Iterator[Ratio]:
    workload = workloads.many(options.rows // 5)
    rows = len(workload.data)
    peak, design = measure.peak_bytes(workload.fit), rows * 10 * 8
    yield Ratio(f"{rows:,} rows by 10: peak / design matrix", peak / 1e6, design / 1e6, "MB", 3)


def _wedge(options: argparse.Namespace) -> Iterator[Ratio]:
    nested = partial(workloads.stepped_wedge().fit, "kauermann_carroll")
    exchangeable = partial(nested, cov_struct="exchangeable")
    times = (_milliseconds(job, options.cpu) for job in (nested, exchangeable))
    yield Ratio("stepped wedge: nested / exchangeable", *times, "ms", 3)


def _small_sample(options: argparse.Namespace) -> Iterator[Ratio]:
    plain = workloads.large(50_000, clusters=20).fit
    times = (_milliseconds(job, options.cpu) for job in (partial(plain, "small_sample"), plain))
    yield Ratio("20 clusters of 50,000: small_sample / robust", *times, "ms", 4)


def _printed_by(program: str) -> list[str]:
    return subprocess.check_output([sys.executable, "-c", program], text=True).split()


def _imports(options: argparse.Namespace) -> Iterator[Ratio]:
    probe = _IMPORT_PROBE.format(clock="process_time" if options.cpu else "perf_counter")
    runs = [[1000 * float(word) for word in _printed_by(probe)] for _ in range(5)]
    statsmodels, added = map(min, zip(*runs, strict=True))
    yield Ratio("import: added by gee3 / statsmodels.api", added, statsmodels, "ms", 0.2)
    extras = {"matplotlib", "dask"}
    loaded = extras.intersection(_printed_by("import sys, gee3; print(*sys.modules)"))
    yield Ratio("import: matplotlib and Dask loaded", len(loaded), len(extras), "extras", 0)


_CHECKS = {
    "growth": _growth,
    "memory": _memory,
    "wedge": _wedge,
    "small_sample": _small_sample,
    "import": _imports,
}


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checks", nargs="*", help=f"any of {', '.join(_CHECKS)}; default all")
    parser.add_argument("--rows", type=int, default=10_000_000, help="for the memory check")
    measure.add_clock_option(parser)
    options = parser.parse_args()
    if unknown := set(options.checks) - set(_CHECKS):
        parser.error(f"unknown check {', '.join(sorted(unknown))}")
    print(measure.machine())
    all_hold = True
    for name in options.checks or _CHECKS:
        for ratio in _CHECKS[name](options):
            print(ratio, flush=True)
            all_hold &= ratio.holds
    return 0 if all_hold else 1


if __name__ == "__main__":
    sys.exit(main())
