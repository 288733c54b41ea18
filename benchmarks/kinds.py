"""Correlation formulas on large clusters, each timed beside `Nested("period")` on the same rows.

The data are a simulated stepped wedge of 24 clusters and 6 periods, with 1,000 people in a period,
of whom 15% are missing. The growth is that from 100 people. `counts` is a wedge of 200 clusters and
11 periods with about 1,900 people in each, fitted from its counts with a decaying correlation; its
peer is `Nested("period")` on the expanded rows. `responses` fits 200 responses to one design, by
`update` and by a new model for each. The command fails if a ratio or a growth passes its bound.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import gee3
from benchmarks import measure
from benchmarks.workloads import Workload
from gee3.cov_struct import Nested

MOST_GROWTH = 12
DECAY = {"corr_formula": "~ lag(period)", "corr_link": "log"}
ODDS = {"family": "binomial", "association": "odds_ratio", "corr_formula": "~ same(period)"}
COVARIATES = "treated + x + C(period)"
# The formula, the options, and the most time that the fit may take, in fits of the peer.
MODELS: dict[str, tuple[str, dict[str, Any], float]] = {
    "periods": (f"y ~ {COVARIATES}", {"corr_formula": "~ same(period)"}, 1.5),
    "decay": (f"y ~ {COVARIATES}", DECAY, 5),
    "by_arm": (f"y ~ {COVARIATES}", {"corr_formula": "~ arm * same(period)"}, 5),
    "cohort": (f"followed ~ {COVARIATES}", {"corr_formula": "~ same(period) + same(person)"}, 8),
    "odds": ("event ~ treated + C(period)", ODDS, 8),
}


def schedule(clusters: int, periods: int, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each cluster and period, with an effect whose correlation decays by 0.8."""
    cells = pd.MultiIndex.from_product([range(clusters), range(periods)], names=["id", "period"])
    data = cells.to_frame(index=False)
    data["treated"] = (data.period > data.id % (periods - 1)).astype(int)
    data["arm"] = data.id % 2
    effects = rng.standard_normal((clusters, periods))
    for period in range(1, periods):
        effects[:, period] = 0.8 * effects[:, period - 1] + 0.6 * effects[:, period]
    return data.assign(level=0.2 * data.treated + 0.1**0.5 * effects.ravel())


def wedge(people: int) -> pd.DataFrame:
    """`y` is for new people in each period, and `followed` for the same people throughout."""
    rng = np.random.default_rng(21)
    data = schedule(24, 6, rng).merge(pd.DataFrame({"person": range(people)}), how="cross")
    data = data[rng.random(len(data)) > 0.15].reset_index(drop=True)
    data["x"], noise = rng.standard_normal((2, len(data)))
    own = rng.standard_normal((24, people))[data.id, data.person]
    data["y"] = data.level + 0.3 * data.x + 0.95 * noise
    data["followed"] = data.level + 0.3 * data.x + 0.55 * own + 0.75 * noise
    return data.assign(event=1.0 * (rng.random(len(data)) < expit(2 * data.level)))


def counts() -> tuple[Callable[[], Any], Callable[[], Any]]:
    rng = np.random.default_rng(22)
    data = schedule(200, 11, rng)
    people = rng.integers(100, 3700, 200)[data.id]
    data["yes"] = rng.binomial(people, expit(data.level))
    data["no"] = people - data.yes
    rows = data.loc[data.index.repeat(people), ["id", "period", "treated", "yes"]]
    rows = rows.assign(y=1.0 * (rows.groupby(level=0).cumcount() < rows.yes)).reset_index()
    options = {"family": "binomial", "ungroup": True} | DECAY
    peer = {"family": "binomial", "cov_struct": Nested("period")}
    return (
        Workload(data, "yes + no ~ treated + C(period)", options).fit,
        Workload(rows, "y ~ treated + C(period)", peer).fit,
    )


def responses() -> tuple[Callable[[], Any], Callable[[], Any]]:
    rng = np.random.default_rng(23)
    values = rng.standard_normal((400, 200)) + rng.standard_normal((100, 200)).repeat(4, axis=0)
    data = pd.DataFrame(values).add_prefix("y")
    data = data.assign(id=np.arange(400) // 4, t=np.arange(400) % 4, x1=data.y0, x2=data.y1)
    formulas = [f"y{k} ~ x1 + x2 + t" for k in range(2, 200)]
    build = partial(gee3.gee, groups="id", data=data, cov_struct="exchangeable")
    model = build(formulas[0])
    return (
        lambda: [model.update(formula=formula).fit().bse for formula in formulas],
        lambda: [build(formula).fit().bse for formula in formulas],
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    measure.add_clock_option(parser)
    cpu, rows = parser.parse_args().cpu, {}

    def seconds(job: Callable[[], Any]) -> float:
        return measure.best_time(job, cpu).seconds

    frames = wedge(100), wedge(1000)
    nested = Workload(frames[1], f"y ~ {COVARIATES}", {"cov_struct": Nested("period")})
    for name, (formula, options, most) in MODELS.items():
        jobs = [Workload(frame, formula, options).fit for frame in frames]
        (short, long), (little, much) = map(seconds, jobs), map(measure.peak_bytes, jobs)
        rows[name] = [long, long / seconds(nested.fit), most, long / short, much / little]
    for name, make, least in ("counts", counts, 20), ("responses", responses, 2):
        ours, peer = map(seconds, make())
        rows[name] = [ours, ours / peer, 1 / least, np.nan, np.nan]
    columns = ["seconds", "peer's fits", "bound", "time growth", "memory growth"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    print(measure.machine())
    print(table.round(4).to_string(na_rep=""))
    over = (table["peer's fits"] > table["bound"]) | (table[columns[3:]] > MOST_GROWTH).any(axis=1)
    if over.any():
        sys.exit(f"Over a bound: {', '.join(table.index[over])}.")


if __name__ == "__main__":
    main()
