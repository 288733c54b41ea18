"""Analytic power beside simulated power, for six planned studies.

Each is sized for 80% power and rounded up to whole sets of its template. It is then simulated and
analysed under each covariance type. A cell shows the power in percent and, in brackets, how often
the test rejected the true value. The default run takes about three minutes.
"""

import argparse
import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

import gee3

COV_TYPES = ("robust", "small_sample")


def _grid(**levels: Any) -> pd.DataFrame:
    return pd.DataFrame(product(*levels.values()), columns=list(levels))


def designs() -> dict[str, dict[str, Any]]:
    wedge = _grid(id=range(4), period=range(5), person=range(10))
    wedge["treated"] = 1 * (wedge["period"] > wedge["id"])
    visits = _grid(treated=[0, 1], last=[1, 2, 3], time=range(4)).query("time <= last")
    visits = visits.assign(
        id=10 * visits["treated"] + visits["last"], share=np.where(visits["last"] == 3, 8, 1)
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
            hypothesis="mean.treated:time = 0", weights="share", cov_struct="ar1",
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=2000)
    studies = parser.parse_args().studies
    warnings.simplefilter("ignore", gee3.DataWarning)  # failures have a column
    print(f"| Design | Clusters | Analytic | {' | '.join(COV_TYPES)} | Failed |")
    print("|---" * (4 + len(COV_TYPES)) + "|")
    for name, keywords in designs().items():
        plan = gee3.power(groups="id", power=0.8, **keywords)
        checks = [plan.confirm(studies, cov_type=cov_type) for cov_type in COV_TYPES]
        cells = [f"{100 * check.power:.1f} ({100 * check.size:.1f})" for check in checks]
        first = checks[0]
        print(
            f"| {name} | {first.n_clusters} | {100 * first.analytic_power:.1f} | "
            f"{' | '.join(cells)} | {max(check.n_failed for check in checks)} |",
            flush=True,
        )
    print(f"Monte Carlo error: {40 / studies**0.5:.1f} (power) and {22 / studies**0.5:.1f} (size).")


if __name__ == "__main__":
    main()
