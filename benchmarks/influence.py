"""Time the influence measures at two sizes, beside the fit that they check."""

import argparse
from functools import partial

import gee3
from benchmarks import measure, workloads

_JOBS = {
    "get_influence()": lambda results: results.get_influence(),
    'get_influence("observations")': lambda results: results.get_influence("observations"),
    'local_influence("observations")': lambda results: results.local_influence("observations"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    measure.add_clock_option(parser)
    cpu = parser.parse_args().cpu
    print(measure.machine())
    for clusters in 10_000, 100_000:
        data, formula, options = workloads.visits(clusters)
        seconds, results = measure.best_time(gee3.gee(formula, "id", data, **options).fit, cpu)
        print(f"{clusters:,} clusters of 8\n  {'fit()':<34}{seconds:7.3f} s")
        for name, job in _JOBS.items():
            print(f"  {name:<34}{measure.best_time(partial(job, results), cpu).seconds:7.3f} s")
    data, formula, options = workloads.small()
    job = partial(gee3.gee(formula, "id", data, **options).fit().get_influence, update_dep=True)
    seconds = measure.best_time(job, cpu).seconds
    print(f"300 clusters of 4\n  {'get_influence(update_dep=True)':<34}{seconds:7.3f} s")


if __name__ == "__main__":
    main()
