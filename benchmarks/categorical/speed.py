"""Time the three models beside a peer, from the frame to all standard errors.

The data are 20,000 clusters of 4 with two covariates, the structure is exchangeable, and both
sides use their defaults. The binary peer is geepack's ordgee, which needs R. The others are
statsmodels' OrdinalGEE and NominalGEE with GlobalOddsRatio, which take so long that they run once.
`gap` is the largest difference in the mean's estimates, in standard errors. The last two columns
are what ten times the clusters cost.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import GlobalOddsRatio
from statsmodels.genmod.generalized_estimating_equations import NominalGEE, OrdinalGEE

from benchmarks import measure
from benchmarks.categorical import designs
from benchmarks.measure import Timed

CLUSTERS = 20_000
_ROW = "{:<8} {:>9} {:<28} {:>9} {:>7} {:>8} {:>9} {:>11}"


def _ours(kind: str, data: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    results = designs.fit(kind, data)
    assert results.converged and results.corr_results.bse.notna().all()
    return results.params, results.bse


def _ordgee(data: pd.DataFrame, cpu: bool) -> tuple[str, Timed]:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        script, terms = Path(__file__).with_name("ordgee.R"), designs.FORMULA.partition("~")[2]
        command = ["Rscript", str(script), terms, str(path), "cpu" if cpu else "elapsed"]
        seconds, *params = map(float, subprocess.check_output(command, text=True).split())
    return "ordgee", Timed(seconds, np.array(params))


def _statsmodels(kind: str, data: pd.DataFrame, cpu: bool) -> tuple[str, Timed]:
    clock = time.process_time if cpu else time.perf_counter
    model = OrdinalGEE if kind == "ordinal" else NominalGEE
    formula = designs.FORMULA.replace("~", "~ 0 +") if kind == "ordinal" else designs.FORMULA
    start = clock()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = model.from_formula(formula, "id", data, cov_struct=GlobalOddsRatio(kind)).fit()
        params, _ = results.params, results.bse
    name = model.__name__ + ("" if results.converged else ", not converged")
    return name, Timed(clock() - start, np.asarray(params))


def _compare(kind: str, with_peer: bool, cpu: bool) -> str:
    data, more = (designs.simulate(kind, n, 4, 0.5, 0) for n in (CLUSTERS, 10 * CLUSTERS))
    jobs = [partial(_ours, kind, frame) for frame in (data, more)]
    ours, larger = (measure.best_time(job, cpu) for job in jobs)
    memory = measure.peak_bytes(jobs[1]) / measure.peak_bytes(jobs[0])
    growth = f"{larger.seconds / ours.seconds:.1f}", f"{memory:.1f}"
    if not with_peer:
        return _ROW.format(kind, f"{ours.seconds:.3f}", *["-"] * 4, *growth)
    peer, theirs = _ordgee(data, cpu) if kind == "binary" else _statsmodels(kind, data, cpu)
    gap = ((ours.value[0] - theirs.value).abs() / ours.value[1]).max(skipna=False)
    cells = f"{theirs.seconds:.2f}", f"{theirs.seconds / ours.seconds:.1f}x", f"{gap:.1e}"
    return _ROW.format(kind, f"{ours.seconds:.3f}", peer, *cells, *growth)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", choices=designs.TRUTH, help="one model")
    parser.add_argument("--no-peer", action="store_true", help="time gee3 alone")
    measure.add_clock_option(parser)
    options = parser.parse_args()
    print(measure.machine())
    header = "model", "gee3 (s)", "peer", "peer (s)", "ratio", "gap", "10x time", "10x memory"
    print(_ROW.format(*header))
    for kind in [options.only] if options.only else designs.TRUTH:
        print(_compare(kind, not options.no_peer, options.cpu), flush=True)


if __name__ == "__main__":
    main()
