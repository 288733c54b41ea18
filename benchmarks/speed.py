"""Time gee3 beside the fastest peer, from the frame and formulas to all standard errors.

Both sides use their default settings, and each time is the best of at least three runs. The peer
is geepack's geese, which needs R, except on `large`, whose pairs geese cannot list. With
`--rounds`, the times are those of the round with the median ratio.

`gap` is the largest difference between the two programs' estimates, in standard errors. geese
gives the scale equation a working variance of 2 phi where gee3 has 2 phi^2, so under a scale
regression they are different estimators; `matched gap` is for an untimed gee3 fit with geese's
choice. statsmodels is compared on the mean's coefficients.
"""

import argparse
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import Exchangeable
from statsmodels.genmod.families import varfuncs
from statsmodels.genmod.generalized_estimating_equations import GEE

from benchmarks import measure
from benchmarks.measure import Timed
from benchmarks.workloads import WORKLOADS, Workload

_ROW = "{:<10} {:>9} {:>10}  {:<11} {:>10} {:>7} {:>14} {:>8} {:>12}"


def _time_geese(name: str, workload: Workload, cpu: bool) -> Timed:
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "data.csv"), Path(folder, "fit.csv")
        workload.data.to_csv(given, index=False)
        script = Path(__file__).with_name("geese.R")
        timing = ["cpu" if cpu else "elapsed", measure.BUDGET_SECONDS, measure.LEAST_RUNS]
        command = ["Rscript", script, name, workload.formula, given, found, *timing]
        subprocess.run(list(map(str, command)), check=True)
        fit = pd.read_csv(found)
    return Timed(fit["seconds"][0], fit["estimate"].to_numpy())


def _time_statsmodels(workload: Workload, cpu: bool) -> Timed:
    def fit() -> tuple[pd.Series, pd.Series]:
        options = workload.options | {"cov_struct": Exchangeable()}
        results = GEE.from_formula(workload.formula, "id", workload.data, **options).fit()
        return results.params, results.bse

    seconds, (params, _) = measure.best_time(fit, cpu)
    return Timed(seconds, params.to_numpy())


def _gap(ours: tuple[pd.Series, pd.Series], theirs: np.ndarray) -> str:
    estimate, se = (values.iloc[: len(theirs)] for values in ours)
    return f"{((estimate - theirs).abs() / se).max(skipna=False):.1e}"


def _compare(name: str, with_peer: bool, cpu: bool, rounds: int) -> str:
    workload = WORKLOADS[name]()
    cells = [name, f"{len(workload.data):,}"]
    if not with_peer:
        seconds = measure.best_time(workload.fit, cpu).seconds
        return _ROW.format(*cells, f"{1000 * seconds:,.2f}", *["-"] * 6)
    peer = "statsmodels" if name == "large" else "geese"
    time_peer = _time_statsmodels if name == "large" else partial(_time_geese, name)
    pairs = [
        (measure.best_time(workload.fit, cpu), time_peer(workload, cpu)) for _ in range(rounds)
    ]
    ratios = np.array([theirs.seconds / ours.seconds for ours, theirs in pairs])
    middle = ratios.argsort()[(rounds - 1) // 2]
    ours, theirs = pairs[middle]
    cells += [f"{1000 * ours.seconds:,.2f}", peer, f"{1000 * theirs.seconds:,.1f}"]
    cells += [f"{ratios[middle]:.1f}x", f"{ratios.min():.1f} to {ratios.max():.1f}"]
    matched = "-"
    if peer == "geese":
        matched = _gap(workload.fit(scale_varfunc=varfuncs.mu), theirs.value)
    return _ROW.format(*cells, _gap(ours.value, theirs.value), matched)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}; default all")
    parser.add_argument("--no-peer", action="store_true", help="time gee3 alone")
    parser.add_argument("--rounds", type=int, default=1, help="how often to time both sides")
    measure.add_clock_option(parser)
    options = parser.parse_args()
    names = options.workloads or list(WORKLOADS)
    if unknown := set(names) - set(WORKLOADS):
        parser.error(f"unknown workload {', '.join(sorted(unknown))}")
    if not options.no_peer and names != ["large"] and not shutil.which("Rscript"):
        parser.error("the peer needs Rscript and geepack; install them, or pass --no-peer")
    print(measure.machine())
    header = "workload", "rows", "gee3 (ms)", "peer", "peer (ms)", "ratio", "range"
    print(_ROW.format(*header, "gap", "matched gap"))
    for name in names:
        print(_compare(name, not options.no_peer, options.cpu, options.rounds), flush=True)


if __name__ == "__main__":
    main()
