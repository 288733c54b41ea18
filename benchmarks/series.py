"""Long series: each fit's time in exchangeable fits of the same rows, and its growth.

There are 100 series of 5,000 readings, with a tenth of them missing. The growth is that from
series of 500. The command fails if AR(1) costs more than 6 exchangeable fits.
"""

import argparse
import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks import measure
from benchmarks.workloads import Workload, covariates
from gee3.cov_struct import Stationary

MOST_FITS = 6
MODELS: dict[str, dict[str, Any]] = {
    "exchangeable": {"cov_struct": "exchangeable"},
    "AR(1)": {},
    "AR(1), continuous times": {"time": "jittered"},
    "AR(1), moments": {"estimator": "moments"},
    "AR(1), Gaussian": {"estimator": "gaussian"},
    "AR(1), bias_reduced": {"cov_type": "bias_reduced"},
    "Stationary(3)": {"cov_struct": Stationary(3)},
}


def series(size: int = 5_000) -> Workload:
    """Wearable sensors: 100 series with an autocorrelation of 0.6."""
    rng = np.random.default_rng(6)
    data = covariates(np.full(100, size), 1, rng)
    data["y"] = data["x1"] + lfilter([1], [1, -0.6], rng.standard_normal((100, size))).ravel()
    data["jittered"] = data["t"] + rng.uniform(-0.4, 0.4, len(data))
    return Workload(data[rng.random(len(data)) > 0.1], "y ~ x1", {"time": "t", "cov_struct": "ar1"})


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    measure.add_clock_option(parser)
    cpu, rows = parser.parse_args().cpu, {}
    workloads = series(500), series()
    for name, changes in MODELS.items():
        jobs = [partial(workload.fit, **changes) for workload in workloads]
        short, long = (measure.best_time(job, cpu).seconds for job in jobs)
        little, much = map(measure.peak_bytes, jobs)
        rows[name] = {
            "ms": 1000 * long,
            "MB": much / 1e6,
            "time growth": long / short,
            "memory growth": much / little,
        }
    table = pd.DataFrame(rows).T
    table.insert(1, "exchangeable fits", table["ms"] / table.loc["exchangeable", "ms"])
    print(measure.machine())
    print(table.round(1).to_string())
    if table.loc["AR(1)", "exchangeable fits"] > MOST_FITS:
        sys.exit(f"AR(1) costs more than {MOST_FITS} exchangeable fits.")


if __name__ == "__main__":
    main()
