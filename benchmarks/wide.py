"""Corrected covariances and influence on a factor of 400 levels, as multiples of the fit."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import gee3
from benchmarks import measure
from benchmarks.workloads import covariates, exchangeable_noise

CORRECTED = ("small_sample", "kauermann_carroll", "bias_reduced", "fay_graubard", "jackknife")


def _intervals(cov_type: str, results: gee3.GEE3Results) -> Any:
    return results.get_robustcov_results(cov_type).joint_results.conf_int()


def _drawn(figure: Any) -> None:
    figure.canvas.draw()


JOBS: dict[str, Callable[[gee3.GEE3Results], Any]] = {
    **{f'"{name}", with intervals': partial(_intervals, name) for name in CORRECTED},
    '"small_sample", with tests of terms': lambda results: results.get_robustcov_results(
        "small_sample"
    ).wald_test_terms(),
    "get_influence()": lambda results: results.get_influence(),
    'get_influence("observations")': lambda results: results.get_influence("observations"),
    'local_influence("clusters")': lambda results: results.local_influence("clusters"),
    "get_influence().plot()": lambda results: _drawn(results.get_influence().plot()),
    "plot_diagnostics()": lambda results: _drawn(results.plot_diagnostics()),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clusters", type=int, default=3000)
    parser.add_argument("--size", type=int, default=5, help="rows in each cluster")
    parser.add_argument("--levels", type=int, default=400)
    measure.add_clock_option(parser)
    options, rng = parser.parse_args(), np.random.default_rng(7)
    data = covariates(np.full(options.clusters, options.size), 1, rng)
    data["site"] = rng.integers(options.levels, size=len(data))
    data["y"] = data["x1"] + exchangeable_noise(data["id"], 0.4, rng)

    def fit() -> gee3.GEE3Results:
        return gee3.gee("y ~ x1 + C(site)", "id", data, cov_struct="exchangeable").fit()

    warnings.simplefilter("ignore")  # with few clusters, of the covariance's rank
    (seconds, results), memory = measure.best_time(fit, options.cpu), measure.peak_bytes(fit)
    print(f"{measure.machine()}\nThe fit takes {seconds:.2f} s and {memory / 1e6:.0f} MB.")
    print(f"{'Beyond the fit':<40}{'s':>7}{'fits':>7}{'MB':>7}{'fits':>7}")
    for name, job in JOBS.items():
        run = partial(job, results)
        time, peak = measure.best_time(run, options.cpu).seconds, measure.peak_bytes(run)
        print(f"{name:<40}{time:7.2f}{time / seconds:7.1f}{peak / 1e6:7.0f}{peak / memory:7.1f}")


if __name__ == "__main__":
    main()
