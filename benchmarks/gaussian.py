"""The Gaussian equations and REML beside Yan and Fine's: error by spread of sizes, and time.

The time of nlme's gls, which maximises the same normal likelihood, is given too.
"""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Binomial, Gaussian
from tqdm import tqdm

import gee3
from benchmarks import measure, workloads

ESTIMATORS = ("equations", "gaussian", "reml")
CLUSTERS, MEDIAN_SIZE = 60, 25
# The standard deviation of the log of the clusters' sizes.
SPREADS = (0.0, 0.6, 1.2)


def trial(spread: float, rho: float, binary: bool, rng: np.random.Generator) -> pd.DataFrame:
    """Two arms of clusters with lognormal sizes, and an exchangeable correlation of `rho`."""
    sizes = np.ceil(MEDIAN_SIZE * np.exp(spread * rng.standard_normal(CLUSTERS))).astype(int)
    data = pd.DataFrame({"id": np.arange(CLUSTERS).repeat(sizes)})
    data["arm"] = data["id"] % 2
    if not binary:
        return data.assign(y=0.3 * data["arm"] + workloads.exchangeable_noise(data["id"], rho, rng))
    mean, total = 0.3 + 0.1 * (np.arange(CLUSTERS) % 2), 1 / rho - 1
    risks = rng.beta(mean * total, (1 - mean) * total)
    return data.assign(y=1.0 * (rng.random(len(data)) < risks[data["id"]]))


def errors(spread: float, rho: float, binary: bool, runs: int) -> dict[str, float]:
    """The root mean squared errors of the correlation, on the runs that all estimators fit."""
    rng, estimates = np.random.default_rng(15), np.full((runs, len(ESTIMATORS)), np.nan)
    family = Binomial() if binary else Gaussian()
    for run in range(runs):
        data = trial(spread, rho, binary, rng)
        for k, estimator in enumerate(ESTIMATORS):
            model = gee3.gee(
                "y ~ arm", "id", data, family=family, cov_struct="exchangeable", estimator=estimator
            )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    results = model.fit()
                except gee3.FitError:
                    continue
            if results.converged:
                estimates[run, k] = results.corr_results.params.iloc[0]
    failed = np.isnan(estimates)
    rmse = np.sqrt(((estimates[~failed.any(axis=1)] - rho) ** 2).mean(axis=0))
    labels = [*ESTIMATORS, *(f"{name} failed" for name in ESTIMATORS)]
    return dict(zip(labels, [*rmse, *failed.sum(axis=0)], strict=True))


def error_table(runs: int) -> pd.DataFrame:
    designs = [(b, rho, spread) for b in (False, True) for rho in (0.05, 0.3) for spread in SPREADS]
    rows = [
        {"response": "binary" if binary else "normal", "rho": rho, "spread": spread}
        | errors(spread, rho, binary, runs)
        for binary, rho, spread in tqdm(designs, disable=None)
    ]
    return pd.DataFrame(rows)


def time_table(cpu: bool) -> pd.DataFrame:
    rows = {}
    for name in ("many", "visits", "large", "irregular"):
        workload = workloads.WORKLOADS[name]()
        rows[name] = {
            estimator: measure.best_time(
                lambda w=workload, e=estimator: w.fit(estimator=e), cpu
            ).seconds
            for estimator in ESTIMATORS
        }
    table = pd.DataFrame(rows).T
    ratios = table[["gaussian", "reml"]].to_numpy() / table[["equations", "gaussian"]].to_numpy()
    return table.join(pd.DataFrame(ratios, table.index, ["gaussian/equations", "reml/gaussian"]))


def reml_table(cpu: bool) -> pd.DataFrame:
    """REML's time over that of the Gaussian equations, with ten columns in the mean."""
    rng, rows = np.random.default_rng(15), []
    formula = "y ~ " + " + ".join(f"x{k}" for k in range(1, 10))
    for options, clusters, size in (
        ({"cov_struct": "exchangeable"}, 10_000, 5),
        ({"cov_struct": "exchangeable"}, 20, 2500),
        ({"cov_struct": "exchangeable"}, 12, 40),
        ({"cov_struct": "exchangeable", "scale_formula": "~ x1 + x2"}, 20, 2500),
        ({"cov_struct": "ar1"}, 6000, 8),
        ({"cov_struct": "ar1"}, 20, 2500),
        ({"cov_struct": "unstructured"}, 6000, 8),
        ({"cov_struct": "unstructured", "scale_formula": "~ C(t)"}, 100, 6),
        ({"corr_formula": "~ lag(x1)"}, 6000, 8),
    ):
        data = workloads.covariates(np.full(clusters, size), 9, rng)
        data["y"] = data["x1"] + workloads.exchangeable_noise(data["id"], 0.3, rng)
        workload = workloads.Workload(data, formula, options | {"time": "t"})
        gaussian, reml = (
            measure.best_time(lambda w=workload, e=estimator: w.fit(estimator=e), cpu).seconds
            for estimator in ESTIMATORS[1:]
        )
        rows.append(
            {"model": ", ".join(options.values()), "clusters": clusters, "size": size}
            | {"gaussian": gaussian, "reml": reml, "ratio": reml / gaussian}
        )
    return pd.DataFrame(rows)


def gls_table(cpu: bool) -> pd.DataFrame:
    """Normal responses with a variance that depends on x1. `gap` is in standard errors."""
    rng, rows = np.random.default_rng(15), []
    for structure, clusters, size in (
        ("exchangeable", 5000, 5),
        ("ar1", 5000, 8),
        ("exchangeable", 50, 200),
    ):
        data = workloads.covariates(np.full(clusters, size), 2, rng)
        noise = workloads.exchangeable_noise(data["id"], 0.3, rng)
        data["y"] = data["x1"] + np.exp(0.2 * data["x1"]) * noise
        options = {"time": "t", "scale_formula": "~ x1", "cov_struct": structure}
        workload = workloads.Workload(data, "y ~ x1 + x2", options | {"estimator": "gaussian"})
        seconds, (params, bse) = measure.best_time(workload.fit, cpu)
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(path := Path(folder, "rows.csv"), index=False)
            command = ["Rscript", str(Path(__file__).with_suffix(".R")), str(path), structure]
            elapsed, used, *theirs = map(float, subprocess.check_output(command, text=True).split())
        peer = used if cpu else elapsed
        rows.append(
            {"structure": structure, "clusters": clusters, "size": size, "gee3": seconds}
            | {"gls": peer, "ratio": peer / seconds, "gap": ((params - theirs) / bse).abs().max()}
        )
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help="of error, time, reml and gls; all by default")
    parser.add_argument("--runs", type=int, default=300)
    measure.add_clock_option(parser)
    options = parser.parse_args()
    tables = {
        "error": lambda: error_table(options.runs),
        "time": lambda: time_table(options.cpu),
        "reml": lambda: reml_table(options.cpu),
        "gls": lambda: gls_table(options.cpu),
    }
    parts = options.parts or list(tables)
    if unknown := set(parts) - set(tables):
        parser.error(f"there is no part {unknown.pop()!r}")
    if "gls" in parts and not shutil.which("Rscript"):
        parser.error("the part gls needs Rscript and nlme; install them, or name the other parts")
    warnings.simplefilter("ignore", gee3.DataWarning)
    print(measure.machine())
    for part in parts:
        print(tables[part]().to_string(float_format="{:.3g}".format), end="\n\n")


if __name__ == "__main__":
    main()
