"""Coverage of 95% intervals in all three equations, on the designs of coverage_designs.py.

``cov_type="small_sample"`` stands beside the plain sandwich, and beside the best older option:
``"bias_reduced"`` with ``use_t=True``. The default run takes about half an hour.

``--estimator reml`` runs the designs for few clusters under that estimator, and also gives the
correlation's bias, the width of its interval, and how often a fit fails or is held at 0.
"""

import argparse
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import gee3
from benchmarks.coverage_designs import DESIGNS, FEW_CLUSTERS, Study

# Most go where the claim is made.
REPLICATES = {10: 500, 20: 1200, 50: 600, 200: 400}
FEW_REPLICATES = {10: 800, 20: 500, 40: 300}
METHODS = ("small_sample", "robust", "bias_reduced")
COLUMNS = ["replicate", "method", "equation", "place", "below", "above", "width"]
COLUMNS += ["truth", "estimate", "length", "held"]


def default_replicates(name: str, n: int) -> int:
    """statsmodels' own code runs a cluster at a time, so it gets a tenth of the largest studies."""
    return REPLICATES.get(n, 1000) // (10 if name == "statsmodels unstructured" and n > 50 else 1)


def _outcomes(study: Study, methods: list[str], estimator: str | None) -> Iterator[tuple[Any, ...]]:
    """For each interval, whether the truth is below it or above it, and its relative width."""
    model = study.model.update(estimator=estimator) if estimator else study.model
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model.fit(scale=study.scale)
    held = any("held at 0" in str(warning.message) for warning in caught)
    if not results.converged:
        raise gee3.FitError("no convergence")
    plain, estimates = results.joint_results.bse, results.joint_results.params.to_numpy()
    truth, tested = np.array(study.truth[: len(plain)]), list(study.tested)
    for method in methods:
        joint = results.get_robustcov_results(method, use_t=method != "robust").joint_results
        low, high = joint.conf_int().to_numpy().T
        widths = (high - low) / (2 * 1.959964 * plain.to_numpy())
        for place, name in enumerate(plain.index):
            misses = not truth[place] >= low[place], truth[place] > high[place]
            details = truth[place], estimates[place], high[place] - low[place], held
            yield method, name.partition(".")[0], place, *misses, widths[place], *details
        if tested:
            pvalue = joint.wald_test((np.eye(len(truth))[tested], truth[tested])).pvalue
            yield method, "no test" if np.isnan(pvalue) else "test", 0, pvalue < 0.05, False, np.nan


def simulate(
    name: str,
    n: int,
    replicates: range,
    methods: list[str],
    seed: int,
    estimator: str | None = None,
) -> pd.DataFrame:
    """A study that lacks a fit, or some method's intervals, is one row of the equation "failed"."""
    rows, design = [], (DESIGNS | FEW_CLUSTERS)[name]
    for replicate in tqdm(replicates, f"{name}, {n} clusters", disable=None, leave=False):
        rng = np.random.default_rng([seed, zlib.crc32(name.encode()), n, replicate])
        try:
            rows += [(replicate, *row) for row in _outcomes(design(n, rng), methods, estimator)]
        except (gee3.FitError, gee3.DataError, NotImplementedError):
            rows.append((replicate, methods[0], "failed", 0, False, False, np.nan))
    frame = pd.DataFrame(rows).reindex(columns=range(len(COLUMNS))).set_axis(COLUMNS, axis=1)
    return frame.assign(design=name, clusters=n)


def _across_sizes(values: pd.Series, form: str) -> pd.Series:
    """One cell for each design and equation, which runs over the numbers of clusters."""
    wide = values.unstack("clusters").reindex(values.index.droplevel("clusters").unique())
    return wide.map(form.format).agg(" ".join, axis=1).str.replace("nan", "-")


def tables(outcomes: pd.DataFrame) -> dict[str, pd.DataFrame | pd.Series]:
    """Coverage averages an equation's coefficients; that of a test is how rarely it rejects."""
    outcomes = outcomes.assign(covered=100.0 * ~(outcomes["below"] | outcomes["above"]))
    first, cell = outcomes["method"].iloc[0], ["design", "equation", "clusters"]
    lacking = outcomes["equation"].isin(["failed", "no test"])
    usable = outcomes[~lacking]
    coverage = pd.DataFrame(
        {
            method: _across_sizes(part.groupby(cell, sort=False)["covered"].mean(), "{:.1f}")
            for method, part in usable.groupby("method", sort=False)
        }
    )
    own = usable[(usable["method"] == first) & (usable["equation"] != "test")]
    coverage["width"] = _across_sizes(own.groupby(cell, sort=False)["width"].median(), "{:.2f}")
    single = own.groupby([*cell, "place"], sort=False)["covered"].mean().round(1)
    ranges = single.groupby("clusters").agg(["size", "min", "max"])
    outside = single[~single.between(92, 98)]
    misses = 100 * own.groupby(["equation", "clusters"])[["below", "above"]].mean()
    lost = outcomes[lacking & (outcomes["method"] == first)].groupby(cell, sort=False).size()
    studies = outcomes.groupby(["design", "clusters"])["replicate"].nunique().rename("of")
    correlation = own[own["equation"] == "corr"].astype({"held": float})
    correlation = correlation.groupby(["design", "place", "clusters"], sort=False).agg(
        {"truth": "mean", "estimate": "mean", "length": "median", "held": "mean"}
    )
    return {
        "The correlation: mean estimate, median width, and fraction held": correlation.round(3),
        "Coverage in percent, and median width over the plain sandwich's": coverage.fillna(""),
        f"Single coefficients under {first}": ranges,
        "Those outside 92 to 98": outside,
        "Truth below and above the interval, in percent": misses.round(1),
        "Studies that lack a fit, an interval or a test, and are left out": lost.rename("lacking")
        .reset_index()
        .join(studies, on=["design", "clusters"]),
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--designs", choices=DESIGNS | FEW_CLUSTERS, nargs="+")
    parser.add_argument("--estimator", choices=["reml", "gaussian", "equations"])
    parser.add_argument("--clusters", type=int, nargs="+")
    parser.add_argument("--replicates", type=int, help=f"by default {REPLICATES}")
    parser.add_argument("--methods", nargs="+", help='all but "robust" use t')
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", type=Path, help="a CSV file for every interval's outcome")
    options = parser.parse_args()
    few, parts = bool(options.estimator), []
    methods = options.methods or list(METHODS[:1] if few else METHODS)
    with warnings.catch_warnings(action="ignore"):  # failures are counted instead
        for name in options.designs or (FEW_CLUSTERS if few else DESIGNS):
            for n in options.clusters or (FEW_REPLICATES if few else REPLICATES):
                usual = FEW_REPLICATES.get(n, 500) if few else default_replicates(name, n)
                runs = range(options.replicates or usual)
                parts.append(simulate(name, n, runs, methods, options.seed, options.estimator))
                if options.save:
                    appends = len(parts) > 1
                    parts[-1].to_csv(
                        options.save, mode="wa"[appends], header=not appends, index=False
                    )
    for title, table in tables(pd.concat(parts, ignore_index=True)).items():
        print(f"\n{title}\n{table.to_string()}")


if __name__ == "__main__":
    main()
