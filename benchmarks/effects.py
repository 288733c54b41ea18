"""Whether intervals of a standardised effect cover that of the population.

All data are simulated. The effect of treatment varies strongly with a covariate of the cluster,
so the average effect differs from sample to sample.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

import gee3
from benchmarks.published.study import print_table, replicate, replicates_option

KINDS = ("difference", "ratio")
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(80)


def risk(treated: np.ndarray | int, x: np.ndarray) -> np.ndarray:
    return expit(-0.5 + 0.3 * treated - 0.5 * x + 2 * treated * x)


def truth(kind: str) -> float:
    control, treated = (np.average(risk(arm, NODES), weights=NODE_WEIGHTS) for arm in (0, 1))
    return treated - control if kind == "difference" else treated / control


def simulate(rng: np.random.Generator, clusters: int, size: int = 8) -> pd.DataFrame:
    """Responses of a cluster share their random number with probability 0.3 each."""
    ids = np.arange(clusters).repeat(size)
    x, treated = rng.normal(size=clusters)[ids], rng.integers(2, size=len(ids))
    draws = np.where(rng.random(len(ids)) < 0.3, rng.random(clusters)[ids], rng.random(len(ids)))
    return pd.DataFrame(
        {"id": ids, "x": x, "treated": treated, "y": 1 * (draws < risk(treated, x))}
    )


def covers(rng: np.random.Generator, clusters: int, cov_type: str) -> list[bool]:
    """For each kind, conditional and then unconditional."""
    model = gee3.gee("y ~ treated * x", "id", simulate(rng, clusters), family="binomial")
    fit, found = model.fit(cov_type=cov_type), []
    for kind in KINDS:
        for unconditional in (False, True):
            row = fit.average_effects("treated", kind=kind, unconditional=unconditional).iloc[0]
            found.append(row.conf_low < truth(kind) < row.conf_high)
    return found


def main() -> None:
    count = replicates_option(__doc__)
    rows = [
        [
            clusters,
            cov_type,
            *(100 * replicate(covers, count, 1, clusters, cov_type).mean(axis=0)).round(1),
        ]
        for clusters, cov_type in ((30, "small_sample"), (200, "robust"))
    ]
    header = [f"{kind}{suffix}" for kind in KINDS for suffix in ("", ", unconditional")]
    print_table("% of 95% intervals that cover", ["Clusters", "Covariance", *header], rows)


if __name__ == "__main__":
    main()
