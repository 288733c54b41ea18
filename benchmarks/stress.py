"""Fit many hard simulated data sets, and count how each fit ends, beside geepack's geese.

The cases cross families and links with structures, 5 to 200 clusters, missed visits, heavy tails
and correlations near 1. A fit must converge, or end in one of gee3's named warnings or errors.
Anything else, such as a NumPy warning or a table with NaN, counts as unexplained. The command
fails if there is one, or if geese reaches a valid solution where gee3 does not converge.
Every case is then fitted again with estimator="gaussian", and with "reml".
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod import families
from statsmodels.genmod.families import links
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning
from tqdm import tqdm

import gee3
from gee3.cov_struct import Autoregressive, Nested, NonStationary

# R's names, statsmodels' objects, and an intercept and a slope that suit the link.
MEANS = {
    ("gaussian", "identity"): (families.Gaussian, links.Identity, 1.0, 1.0),
    ("gaussian", "log"): (families.Gaussian, links.Log, 1.5, 0.5),
    ("binomial", "logit"): (families.Binomial, links.Logit, -0.5, 1.5),
    ("binomial", "probit"): (families.Binomial, links.Probit, -0.3, 0.8),
    ("binomial", "cloglog"): (families.Binomial, links.CLogLog, -0.8, 0.8),
    ("binomial", "log"): (families.Binomial, links.Log, -1.0, 0.45),
    ("poisson", "log"): (families.Poisson, links.Log, 0.5, 1.0),
    ("poisson", "identity"): (families.Poisson, links.Identity, 4.0, 1.8),
    ("Gamma", "log"): (families.Gamma, links.Log, 1.0, 0.7),
    ("Gamma", "inverse"): (families.Gamma, links.InversePower, 1.0, 0.4),
    ("inverse.gaussian", "log"): (families.InverseGaussian, links.Log, 0.0, 0.4),
    ("negative.binomial", "log"): (families.NegativeBinomial, links.Log, 1.0, 0.7),
}
STRUCTURES: dict[str, dict[str, Any]] = {
    "independence": {},
    "exchangeable": {"cov_struct": "exchangeable"},
    "ar1": {"cov_struct": "ar1"},
    "unstructured": {"cov_struct": "unstructured"},
    "toeplitz": {"cov_struct": "toeplitz"},
    "ar2": {"cov_struct": Autoregressive(2)},
    "nonstationary": {"cov_struct": NonStationary(1)},
    "nested": {"cov_struct": Nested("half")},
    "regression": {"corr_formula": "~ lag(t)"},
}
_SHARES = [0.06, 0.22, 0.22, 0.18, 0.08, 0.06, 0.05, 0.05, 0.08]
_NAMED = (ConvergenceWarning, PerfectSeparationWarning, gee3.IndefiniteWarning, gee3.DataWarning)


class Case(NamedTuple):
    data: pd.DataFrame
    family: str
    link: str
    structure: str
    corr_link: str
    scale_formula: str
    estimator: str
    balanced: bool

    @property
    def suits_geese(self) -> bool:
        """geese crashes on an unstructured correlation with missed visits."""
        simple = self.structure in ("independence", "exchangeable", "ar1")
        return (
            self.family not in ("inverse.gaussian", "negative.binomial")
            and self.estimator == "equations"
            and (simple or (self.structure == "unstructured" and self.balanced))
        )

    def model(self) -> gee3.GEE3:
        family, link = MEANS[self.family, self.link][:2]
        options = STRUCTURES[self.structure] | {"estimator": self.estimator}
        if self.estimator != "moments":
            options |= {"scale_formula": self.scale_formula, "corr_link": self.corr_link}
        if self.suits_geese:
            options["scale_varfunc"] = gee3.varfuncs.mu
        extra = {"alpha": 1.0} if family is families.NegativeBinomial else {}
        return gee3.gee(
            "y ~ x + arm", "id", self.data, time="t", family=family(link(), **extra), **options
        )


def _response(family: str, mu: np.ndarray, noise: np.ndarray, heavy: bool) -> np.ndarray:
    """Responses whose dependence is that of the normal `noise`."""
    uniform = stats.norm.cdf(noise).clip(1e-12, 1 - 1e-12)
    if family == "gaussian":
        return mu + (stats.t.ppf(uniform, 2.5) if heavy else noise)
    if family == "binomial":
        return 1.0 * (uniform < mu)
    if family in ("poisson", "negative.binomial"):
        size = 0.5 if heavy else 50.0
        return stats.nbinom.ppf(uniform, size, size / (size + mu))
    shape = 0.5 if heavy else 4.0
    return mu * stats.gamma.ppf(uniform, shape) / shape + 1e-6


def make_case(seed: int) -> Case:
    rng = np.random.default_rng([7, seed])
    family, link = list(MEANS)[rng.integers(len(MEANS))]
    n, size = rng.choice([5, 8, 12, 20, 50, 100, 200]), rng.integers(3, 8)
    rho = rng.choice([0.0, 0.3, 0.6, 0.9, 0.99])
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    truth = rho ** (lags if rng.random() < 0.5 else np.minimum(lags, 1))
    noise = (rng.standard_normal((n, size)) @ np.linalg.cholesky(truth).T).ravel()
    data = pd.DataFrame({"id": np.arange(n).repeat(size), "t": np.tile(np.arange(1, size + 1), n)})
    data["x"], data["arm"], data["half"] = (
        rng.uniform(-1, 1, n * size),
        data["id"] % 2,
        data["t"] > 2,
    )
    _, link_class, intercept, slope = MEANS[family, link]
    mu = link_class().inverse(intercept + slope * (data["x"] + data["arm"] - 0.5).to_numpy())
    data["y"] = _response(family, mu, noise, heavy=rng.random() < 0.35)
    balanced = rng.random() < 0.6
    by_moments = rng.random() < 0.12
    structure = rng.choice(list(STRUCTURES), p=_SHARES)
    return Case(
        data if balanced else data[rng.random(len(data)) > 0.2],
        family,
        link,
        structure,
        "fisherz" if rng.random() < 0.25 else "identity",
        "~ x" if rng.random() < 0.3 else "~ 1",
        "moments" if by_moments and structure != "regression" else "equations",
        balanced,
    )


def outcome(case: Case) -> str:
    """How the fit, with default options, and its summary end."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            results = case.model().fit()
            results.summary().as_text()
            joint = results.joint_results
            ending = "converged" if results.converged else "ConvergenceWarning"
            if not np.isfinite([joint.params, joint.bse]).all():
                return "unexplained: not finite"
        except (gee3.DataError, gee3.FitError) as error:
            ending = type(error).__name__
        except Exception as error:
            return f"unexplained: {error!r}"
    kinds = {warning.category for warning in caught}
    if kinds - set(_NAMED):
        return f"unexplained: {next(w.message for w in caught if w.category not in _NAMED)!r}"
    if PerfectSeparationWarning in kinds:
        return "PerfectSeparationWarning"
    return (
        "converged, with IndefiniteWarning"
        if ending == "converged" and gee3.IndefiniteWarning in kinds
        else ending
    )


def geese_is_valid(cases: dict[int, Case]) -> pd.Series:
    """Whether geese ends at a root of the mean equation, with valid means and matrices."""
    with tempfile.TemporaryDirectory() as folder:
        fields = ["family", "link", "structure", "corr_link", "scale_formula"]
        described = pd.DataFrame({seed: case._asdict() for seed, case in cases.items()}).T[fields]
        described.to_csv(Path(folder, "cases.csv"), index_label="case")
        rows = pd.concat({seed: case.data for seed, case in cases.items()}, names=["case", "row"])
        rows.to_csv(Path(folder, "rows.csv"))
        subprocess.run(["Rscript", str(Path(__file__).with_suffix(".R")), folder], check=True)
        return pd.read_csv(Path(folder, "valid.csv"), index_col="case")["valid"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--fits", type=int, default=3000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--no-peer", action="store_true", help="leave geese out")
    options = parser.parse_args()
    if not options.no_peer and not shutil.which("Rscript"):
        parser.error("the peer needs Rscript and geepack; install them, or pass --no-peer")
    cases = {
        seed: make_case(seed)
        for seed in range(options.first_seed, options.first_seed + options.fits)
    }
    endings = pd.Series({seed: outcome(case) for seed, case in tqdm(cases.items(), disable=None)})
    for ending, count in Counter(endings).most_common():
        print(f"{count:6} {ending}")
    faults = list(endings.index[endings.str.startswith("unexplained")])
    for estimator in ("gaussian", "reml"):
        again = pd.Series(
            {
                seed: outcome(case._replace(estimator=estimator))
                for seed, case in tqdm(cases.items(), disable=None)
            }
        )
        print(pd.crosstab(endings.rename("as above"), again.rename(estimator)).to_string())
        faults += list(again.index[again.str.contains("unexplained|Indefinite")])
    if not options.no_peer:
        valid = geese_is_valid({seed: case for seed, case in cases.items() if case.suits_geese})
        converged = endings[valid.index].str.startswith("converged")
        print(pd.crosstab(valid.rename("geese valid"), converged.rename("gee3 converged")))
        faults += list(valid.index[valid & ~converged])
    if faults:
        sys.exit(f"Look at make_case(seed) for the seeds {faults}.")


if __name__ == "__main__":
    main()
