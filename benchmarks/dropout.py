"""Bias and coverage under dropout at random, with and without weights, in all three equations.

Run as ``python -m benchmarks.dropout``. The data are simulated.
"""

import argparse
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from scipy.special import expit
from tqdm import tqdm

import gee3

VISITS = np.arange(4)
TRUTH = pd.Series(
    {
        "mean.Intercept": 0.0,
        "mean.arm": 0.5,
        "mean.visit": -0.2,
        "scale.Intercept": 0.0,
        "scale.visit": 0.1,
        "corr.Intercept": 0.7,
        "corr.lag(visit)": -0.1,
    }
)
MODEL = {"time": "visit", "scale_formula": "~ visit", "corr_formula": "~ lag(visit)"}
# The true dropout model, and its log odds of staying. Only the first has bounded weights.
MECHANISMS = {
    "threshold": ("~ previous(y > 0.8)", lambda previous: 2.6 - 2.2 * (previous > 0.8)),
    "linear": ("~ previous(y)", lambda previous: 1.8 - 0.6 * previous),
}


def simulate(n: int, rng: np.random.Generator, mechanism: str = "threshold") -> pd.DataFrame:
    """A trial with skewed responses, which subjects leave more often after a high response."""
    intercept, by_arm, by_visit, log_scale, scale_slope, corr, corr_slope = TRUTH
    lag = np.abs(VISITS - VISITS[:, None])
    root = np.linalg.cholesky(np.where(lag, corr + corr_slope * lag, 1.0))
    errors = (rng.gamma(4, size=(n, len(VISITS))) - 4) / 2 @ root.T
    arm = np.arange(n)[:, None] % 2
    y = intercept + by_arm * arm + by_visit * VISITS
    y = y + errors * np.exp((log_scale + scale_slope * VISITS) / 2)
    stays = rng.random((n, len(VISITS) - 1)) < expit(MECHANISMS[mechanism][1](y[:, :-1]))
    y[:, 1:][~stays.cumprod(axis=1, dtype=bool)] = np.nan
    subject, visit = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"subject": subject, "arm": subject % 2, "visit": visit, "y": y.ravel()})


def fit_all(
    data: pd.DataFrame, mechanism: str = "threshold", cov_type: str = "robust"
) -> pd.DataFrame:
    """One row for each method and coefficient."""
    arguments = ("y ~ arm + visit", "subject", data)
    models = {"unweighted": gee3.gee(*arguments, **MODEL)} | {
        level: gee3.dropout_gee(*arguments, MECHANISMS[mechanism][0], level, **MODEL)
        for level in ("observations", "clusters")
    }
    tables = {}
    for method, model in models.items():
        joint = model.fit(cov_type=cov_type).joint_results
        low, high = joint.conf_int().to_numpy().T
        tables[method] = pd.DataFrame(
            {
                "error": joint.params - TRUTH,
                "se": joint.bse,
                "covered": TRUTH.between(low, high),
            }
        )
    return pd.concat(tables, names=["method", "coefficient"])


def study(mechanism: str, n: int, replicates: int, seed: int, cov_type: str) -> None:
    """Print the bias, the standard deviation and the coverage of 95% intervals."""
    rng, tables, lost, warned = np.random.default_rng(seed), [], [], Counter()
    for _ in tqdm(range(replicates), disable=None):
        data = simulate(n, rng, mechanism)
        lost.append(data.y[data.visit == VISITS[-1]].isna().mean())
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tables.append(fit_all(data, mechanism, cov_type))
        warned.update({item.category.__name__ for item in caught})
    results = pd.concat(tables)
    groups = results.groupby(["method", "coefficient"], sort=False)
    table = pd.DataFrame(
        {
            "bias": groups.error.mean(),
            "se of bias": groups.error.sem(),
            "sd": groups.error.std(),
            "mean se": groups.se.mean(),
            "coverage": groups.covered.mean(),
        }
    )
    print(f"{replicates} trials of {n} subjects; {np.mean(lost):.1%} drop out.")
    print(f"Trials with a warning, all of which count: {dict(warned)}")
    print(table.round(4).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mechanism", choices=MECHANISMS, default="threshold")
    parser.add_argument("--subjects", type=int, default=1000)
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cov-type", default="robust")
    options = parser.parse_args()
    study(options.mechanism, options.subjects, options.replicates, options.seed, options.cov_type)
