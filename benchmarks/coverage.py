"""Coverage of 95% intervals under each covariance type, with 10, 20 and 50 clusters.

Each simulated trial gives the treatment to half of its clusters, which have 5 to 25 rows and an
exchangeable correlation of 0.2. The fitted model is the true one. A cell shows how often the
interval covers the truth, in percent, with normal quantiles and then with ``use_t=True``.

The default run takes about half an hour, nearly all of it in refits. ``--refitted 0`` skips them.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit
from statsmodels.genmod import families
from tqdm import tqdm

import gee3
from benchmarks.workloads import covariates, exchangeable_noise

EFFECT, RHO = 0.5, 0.2
DIRECT = (
    "naive",
    "robust",
    "lp",
    "df_adjusted",
    "kauermann_carroll",
    "fay_graubard",
    "bias_reduced",
    "jackknife",
)


def _normal(data: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    return EFFECT * data["treated"] + 0.3 * data["x1"] + exchangeable_noise(data["id"], RHO, rng)


def _binary(data: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Beta-binomial, whose correlation is exactly RHO."""
    mean = expit(EFFECT * data.groupby("id")["treated"].first() - 0.5)
    risk = rng.beta(mean * (1 / RHO - 1), (1 - mean) * (1 / RHO - 1))
    return rng.binomial(1, risk[data["id"]])


class Outcome(NamedTuple):
    draw: Callable[[pd.DataFrame, np.random.Generator], np.ndarray]
    family: Any


OUTCOMES = {
    "normal": Outcome(_normal, families.Gaussian()),
    "binary": Outcome(_binary, families.Binomial()),
}


def _trial(outcome: Outcome, n_clusters: int, rng: np.random.Generator) -> gee3.GEE3:
    data = covariates(rng.integers(5, 26, n_clusters), 1, rng)
    data["treated"] = data["id"] % 2
    data["y"] = outcome.draw(data, rng)
    formula = "y ~ treated + x1"
    return gee3.gee(formula, "id", data, family=outcome.family, cov_struct="exchangeable")


def _errors(model: gee3.GEE3, cov_types: dict[str, dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Each estimate's distance from the truth in standard errors; NaN where there is none."""
    try:
        results = model.fit()
    except gee3.FitError:
        results = None
    for cov_type, keywords in cov_types.items():
        row = {"cov_type": cov_type, "treatment": np.nan, "correlation": np.nan}
        try:
            if results is not None and results.converged:
                other = results.get_robustcov_results(cov_type, **keywords)
                rho = other.corr_results
                row["treatment"] = (other.params["treated"] - EFFECT) / other.bse["treated"]
                row["correlation"] = (rho.params.iloc[0] - RHO) / rho.bse.iloc[0]
        except gee3.FitError:
            pass
        yield row


def simulate(outcome: Outcome, options: argparse.Namespace) -> pd.DataFrame:
    """One row for each trial and covariance type."""
    rows = []
    for n_clusters in options.clusters:
        for replicate in tqdm(range(options.replicates), f"{n_clusters} clusters", disable=None):
            rng = np.random.default_rng([options.seed, n_clusters, replicate])
            model = _trial(outcome, n_clusters, rng)
            cov_types: dict[str, dict[str, Any]] = {name: {} for name in DIRECT}
            if replicate < options.refitted:
                cov_types["jackknife_full"] = {}
                cov_types["bootstrap"] = {"n_boot": options.n_boot, "rng": rng}
            rows += [row | {"clusters": n_clusters} for row in _errors(model, cov_types)]
    return pd.DataFrame(rows)


def coverage_table(errors: pd.DataFrame, estimand: str) -> pd.DataFrame:
    """A trial without an interval counts as a miss."""
    distance, cells = errors[estimand].abs(), [errors["cov_type"], errors["clusters"]]
    normal, student = (
        (distance < quantile).groupby(cells).mean().map(lambda share: f"{100 * share:.1f}")
        for quantile in (stats.norm.ppf(0.975), stats.t.ppf(0.975, errors["clusters"] - 3))
    )
    return (normal + " / " + student).unstack().loc[errors["cov_type"].unique()]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--outcome", choices=OUTCOMES, action="append", help="default both")
    parser.add_argument("--clusters", type=int, nargs="+", default=[10, 20, 50])
    parser.add_argument("--replicates", type=int, default=2000, help="trials of each size")
    parser.add_argument(
        "--refitted", type=int, default=400, help="trials that get the types that need refits"
    )
    parser.add_argument("--n-boot", type=int, default=100, help="resamples of each bootstrap")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in options.outcome or OUTCOMES:
        with warnings.catch_warnings(action="ignore"):  # failures are counted instead
            errors = simulate(OUTCOMES[name], options)
        for estimand in ("treatment", "correlation"):
            print(f"\n{name} outcome: {estimand}\n{coverage_table(errors, estimand)}")
        lacking = errors[errors["treatment"].isna()].value_counts(["cov_type", "clusters"])
        print(f"Trials without an interval: {lacking.to_dict() or 'none'}", flush=True)


if __name__ == "__main__":
    main()
