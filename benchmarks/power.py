"""Analytic power beside simulated power: for six large studies, and for six of few clusters.

The large ones are sized for 80% power. Each small one has the effect that a z test would detect
with 80% power, and is planned again with a t test. A simulated cell shows the power in percent and,
in brackets, how often the test rejected the true value. The default run takes about five minutes.
"""

import argparse
import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

import gee3
from benchmarks.published.study import print_table

COV_TYPES = ("robust", "small_sample")


def _grid(**levels: Any) -> pd.DataFrame:
    return pd.DataFrame(product(*levels.values()), columns=list(levels))


def designs() -> dict[str, dict[str, Any]]:
    wedge = _grid(id=range(4), period=range(5), person=range(10))
    wedge["treated"] = 1 * (wedge["period"] > wedge["id"])
    visits = _grid(treated=[0, 1], last=[1, 2, 3], time=range(4)).query("time <= last")
    visits = visits.assign(
        id=10 * visits["treated"] + visits["last"], fraction=np.where(visits["last"] == 3, 8, 1)
    )
    arms = _grid(treated=[0, 1], time=range(4)).eval("id = treated")
    return {
        "Parallel trial, binary, clusters of 20": dict(
            formula="~ treated", data=_grid(treated=[0, 1], person=range(20)).eval("id = treated"),
            params=[-0.85, -0.7], hypothesis="mean.treated = 0", family=families.Binomial(),
            cov_struct="exchangeable", corr_params=[0.05], use_t=True,
        ),
        "Stepped wedge, normal, nested periods": dict(
            formula="~ C(period) + treated", data=wedge, params=[0, 0, 0, 0, 0, 0.25],
            hypothesis="mean.treated = 0", cov_struct=gee3.cov_struct.Nested("period"),
            corr_params=[0.03, 0.02], use_t=True,
        ),
        "Slopes with dropout, normal, AR(1)": dict(
            formula="~ treated * time", data=visits, params=[0, 0, 0, 0.2], time="time",
            hypothesis="mean.treated:time = 0", weights="fraction", cov_struct="ar1",
            corr_params=[0.6],
        ),
        "Overdispersed counts, working independence": dict(
            formula="~ treated + time", data=arms, params=[1, -0.35, 0.05], time="time",
            hypothesis="mean.treated = 0", family=families.Poisson(), scale=2.5, cov_struct="ar1",
            corr_params=[0.5], working="independence",
        ),
        "A treatment's effect on the scale, gamma": dict(
            formula="~ treated", data=arms, params=[1, 0], hypothesis="scale.treated = 0",
            family=families.Gamma(families.links.Log()), scale_formula="~ treated",
            scale_params=[-1.5, -0.35], cov_struct="exchangeable", corr_params=[0.3],
        ),
        "Twins, identical against fraternal correlation": dict(
            formula="~ 1", data=_grid(identical=[0, 1], twin=[1, 2]).eval("id = identical"),
            params=[0], hypothesis="corr.identical = 0", scale_params=[0],
            corr_formula="~ identical", corr_link="fisherz", corr_params=[0.6, 0.8],
        ),
    }  # fmt: skip


def small_designs() -> dict[str, dict[str, Any]]:
    def parallel(sizes: list[int]) -> dict[str, Any]:
        types = _grid(treated=[0, 1], size=sizes).rename_axis("id").reset_index()
        return dict(
            formula="~ treated", data=types.loc[types.index.repeat(types["size"])],
            params=[0, 1], cov_struct="exchangeable", corr_params=[0.05],
        )  # fmt: skip

    wedge = _grid(id=range(4), period=range(5), person=range(10))
    wedge["treated"] = 1 * (wedge["period"] > wedge["id"])
    return {
        "Equal clusters": parallel([20]) | dict(n_clusters=6),
        "Sizes 5, 15 and 60": parallel([5, 15, 60]) | dict(n_clusters=12),
        "The same, twice as many": parallel([5, 15, 60]) | dict(n_clusters=24),
        "Arms of 3 to 1": parallel([20]) | dict(n_clusters=12, weights=np.repeat([3, 1], 20)),
        "Binary, sizes 20 and 60": parallel([20, 60])
        | dict(n_clusters=12, family="binomial", params=[-0.85, 1]),
        "Stepped wedge, decaying correlation": dict(
            formula="~ C(period) + treated", data=wedge, params=[0, 0, 0, 0, 0, 1], n_clusters=12,
            corr_formula="~ lag(period)", corr_params=[0.1, -0.015],
        ),
    }  # fmt: skip


def _cell(check: Any) -> str:
    return f"{100 * check.power:.1f} ({100 * check.size:.1f})"


def large_studies(studies: int) -> None:
    rows = []
    for name, keywords in designs().items():
        plan = gee3.power(groups="id", power=0.8, **keywords)
        checks = [plan.confirm(studies, cov_type=cov_type) for cov_type in COV_TYPES]
        analytic, failed = 100 * checks[0].analytic_power, max(c.n_failed for c in checks)
        rows.append([name, checks[0].n_clusters, f"{analytic:.1f}", *map(_cell, checks), failed])
    print_table("Large studies", ["Design", "Clusters", "Analytic", *COV_TYPES, "Failed"], rows)


def small_studies(studies: int) -> None:
    """The analysis is by REML, with Kauermann and Carroll's covariance or with "small_sample"."""
    rows = []
    for name, keywords in small_designs().items():
        given = dict(keywords, groups="id", hypothesis="mean.treated = 0", estimator="reml")
        given["params"] = [*given["params"][:-1], gee3.power(**given).detectable_effect(0.8)]
        plans = [gee3.power(**given, use_t=True), gee3.power(**given, df="bell_mccaffrey")]
        checks = [
            plans[1].confirm(studies),
            plans[1].confirm(studies, cov_type="small_sample", df=None),
        ]
        analytic = [f"{100 * plan.power:.1f}" for plan in plans]
        failed = max(check.n_failed for check in checks)
        rows.append([name, given["n_clusters"], *analytic, *map(_cell, checks), failed])
    header = ["Design", "Clusters", "use_t", "bell_mccaffrey", "kauermann_carroll", "small_sample"]
    print_table("Few clusters, where a z test's plan has 80%", [*header, "Failed"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=2000)
    parser.add_argument("--only", choices=["large", "small"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", gee3.DataWarning)  # failures have a column
    for name, table in ("large", large_studies), ("small", small_studies):
        if options.only in (None, name):
            table(options.studies)
    root = options.studies**0.5
    print(f"Monte Carlo error: at most {50 / root:.1f} (power), and {22 / root:.1f} (size).")


if __name__ == "__main__":
    main()
