"""Bias, and the coverage of 95% intervals, for each model under an exchangeable odds ratio.

The mean's truth is known. The log odds ratio's is its limit, from one fit of very many clusters.
Bias is in standard deviations of the estimate. A row for the mean has the largest bias, and the
least and greatest coverage, of its coefficients. Fits that did not converge are counted, and left
out.
"""

import argparse
import warnings

import numpy as np

import gee3
from benchmarks.categorical import designs

# Clusters, their size, and how closely their rows are tied.
STUDIES = {
    "visits, 200 of 4": (200, 4, 0.5),
    "visits, 30 of 4": (30, 4, 0.5),
    "trial, 20 of 15": (20, 15, 0.15),
}
COV_TYPES = ("robust", "small_sample")
_LIMIT_ROWS = 400_000
_ROW = "{:<8} {:<17} {:>6}  {:<15} {:>6} {:>13} {:>13}"


def _replicate(kind: str, study: tuple[int, int, float], seed: int, truth: np.ndarray) -> list:
    """The errors, and for each covariance whether its intervals cover; empty if the fit failed."""
    try:
        results = designs.fit(kind, designs.simulate(kind, *study, seed))
        if not results.converged:
            return []
        limits = [
            results.get_robustcov_results(name).joint_results.conf_int() for name in COV_TYPES
        ]
    except (gee3.FitError, gee3.DataError):
        return []
    if len(results.params) + 1 != len(truth):  # a category did not occur
        return []
    covered = [(ends[0] <= truth) & (truth <= ends[1]) for ends in limits]
    return [results.joint_results.params - truth, *covered]


def _span(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{100 * value:.1f}" for value in (min(values), max(values))))


def _report(kind: str, name: str, replicates: int, seed: int) -> None:
    _, size, tie = study = STUDIES[name]
    large = designs.fit(kind, designs.simulate(kind, _LIMIT_ROWS // size, size, tie, seed))
    truth = np.append(designs.TRUTH[kind], large.corr_results.params)
    runs = [_replicate(kind, study, seed + 1 + k, truth) for k in range(replicates)]
    errors, *covered = np.array([run for run in runs if run], dtype=float).swapaxes(0, 1)
    bias, failed = errors.mean(axis=0) / errors.std(axis=0), replicates - len(errors)
    for label, at in ("mean", slice(-1)), ("log odds ratio", slice(-1, None)):
        spans = [_span(hits[:, at].mean(axis=0)) for hits in covered]
        worst = f"{max(bias[at], key=abs):.2f}"
        print(_ROW.format(kind, name, failed, label, worst, *spans), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=designs.TRUTH, help="one model")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(_ROW.format("model", "study", "failed", "equation", "bias", *COV_TYPES))
    for kind in [options.only] if options.only else designs.TRUTH:
        for name in STUDIES:
            _report(kind, name, options.replicates, options.seed)


if __name__ == "__main__":
    main()
