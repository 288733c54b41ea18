"""Coverage of the arm's effect under Firth's penalty, in trials where an arm may have no events.

Run as ``python -m benchmarks.separation``. The data are simulated.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from statsmodels.genmod.families import Binomial, Poisson
from tqdm import tqdm

import gee3

COV_TYPES = ("robust", "bias_reduced", "naive", "bounded")


class Trial(NamedTuple):
    """Half of the clusters are treated. `rho` is the correlation in the control arm."""

    clusters: int
    size: int
    control: float
    effect: float
    rho: float
    structure: str = "exchangeable"
    counts: bool = False

    def simulate(self, rng: np.random.Generator) -> pd.DataFrame:
        """Beta-binomial or gamma-Poisson responses. The covariate x has no effect."""
        arm, ids = np.arange(self.clusters) % 2, np.arange(self.clusters).repeat(self.size)
        spread = (1 - self.rho) / self.rho
        if self.counts:
            shape, mean = self.control * spread, self.control * np.exp(self.effect * arm)
            y = rng.poisson(rng.gamma(shape, mean / shape)[ids])
        else:
            mean = expit(logit(self.control) + self.effect * arm)
            y = rng.binomial(1, rng.beta(mean * spread, (1 - mean) * spread)[ids])
        return pd.DataFrame({"id": ids, "arm": arm[ids], "x": rng.normal(size=len(ids)), "y": y})


TRIALS = {
    "small": Trial(20, 5, 0.2, -2.0, 0.2),
    "rare": Trial(200, 4, 0.02, -2.0, 0.2),
    "independence": Trial(100, 5, 0.3, 0.5, 0.3, structure="independence"),
    "counts": Trial(40, 4, 0.4, -3.0, 0.2, counts=True),
}


def outcome(trial: Trial, data: pd.DataFrame) -> dict[str, float]:
    """Whether the trial is separated and its fit fails, and else which intervals cover."""
    found = {"separated": data.groupby("arm")["y"].sum().min() == 0, "failed": True}
    family = Poisson() if trial.counts else Binomial()
    model = gee3.gee("y ~ arm + x", "id", data, family=family, cov_struct=trial.structure)
    try:
        results = model.fit(method="firth")
        limits = {kind: results.get_robustcov_results(kind).conf_int() for kind in COV_TYPES}
    except gee3.FitError:
        return found
    if results.converged:
        for kind, table in limits.items():
            found[kind] = table.loc["arm", 0] <= trial.effect <= table.loc["arm", 1]
        found["bounded, x"] = limits["bounded"].loc["x"].prod() <= 0
        found["failed"] = False
    return found


def study(replicates: int, seed: int) -> pd.DataFrame:
    """Percentages. Coverage is among the fits that did not fail."""
    rows = {}
    for name, trial in TRIALS.items():
        rng = np.random.default_rng(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            runs = tqdm(range(replicates), name, disable=None)
            outcomes = [outcome(trial, trial.simulate(rng)) for _ in runs]
        rows[name] = 100 * pd.DataFrame(outcomes).astype(float).mean()
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(study(options.replicates, options.seed).round(1).to_string())
