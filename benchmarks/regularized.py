"""The time of a SCAD fit, beside statsmodels' at the same weight, on simulated data.

There are 200 clusters of 5 rows with 100 columns, of which 4 matter. statsmodels does not
standardise and penalises every column, so gee3 is run without `standardize` or an intercept.

    python benchmarks/regularized.py
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

import gee3

CLUSTERS, SIZE, COLUMNS = 200, 5, 100


def best_of(repeats: int, job: Callable[[], Any]) -> tuple[float, Any]:
    """The least processor time of a job, and its result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = job()
        times.append(time.process_time() - start)
    return min(times), result


def compare(family: Any, endog: np.ndarray, exog: np.ndarray, pen_wt: float) -> None:
    groups = np.arange(CLUSTERS).repeat(SIZE)

    def model(kind: Any) -> Any:
        return kind(endog, exog, groups, family=family, cov_struct=sm.cov_struct.Exchangeable())

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # statsmodels may stop at its limit of iterations
        theirs, their_fit = best_of(3, lambda: model(sm.GEE).fit_regularized(pen_wt))
    ours, fit = best_of(3, lambda: model(gee3.GEE3).fit_regularized(pen_wt, standardize=False))
    path, _ = best_of(1, lambda: model(gee3.GEE3).fit_regularized(rng=0))
    print(
        f"{type(family).__name__:9}{pen_wt:7}{np.count_nonzero(fit.params):10}"
        f"{np.abs(fit.params - their_fit.params).max():12.4f}"
        f"{theirs:13.3f}{ours:8.3f}{theirs / ours:7.1f}{path:8.1f}"
    )


def main() -> None:
    rng = np.random.default_rng(0)
    exog = rng.normal(size=(CLUSTERS * SIZE, COLUMNS))
    for k in range(1, COLUMNS):
        exog[:, k] = 0.5 * exog[:, k - 1] + np.sqrt(0.75) * exog[:, k]
    eta = exog[:, :4] @ [2.0, -3.0, 1.5, 2.0]
    noise = 0.6 * rng.normal(size=CLUSTERS).repeat(SIZE) + 0.8 * rng.normal(size=len(eta))
    counts = rng.poisson(np.exp(0.2 * eta + 0.3 * noise))
    print("family    pen_wt  non-zero  difference  statsmodels    gee3  ratio  10-fold path (s)")
    for pen_wt in (0.5, 0.2):
        compare(sm.families.Gaussian(), eta + noise, exog, pen_wt)
    compare(sm.families.Poisson(), counts, exog, 0.5)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
