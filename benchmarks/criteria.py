"""What each criterion chooses as clusters grow, and what the exact Wald search costs.

All data are simulated. A trial has 40 clusters and an intraclass correlation of 0.08. Only `x`
matters, and three cluster-level covariates are noise.
"""

import time
import warnings

import numpy as np
import pandas as pd

import gee3
from benchmarks.published.study import print_table, replicate, replicates_option
from benchmarks.published.xu_selection import PUBLISHED, full_fit

NOISE = ["z0", "z1", "z2"]
COV_TYPES = ("robust", "small_sample", "bias_reduced")
METHODS = {
    "Wald": {"criterion": "wald"},
    "Joint LIC": {},
    "Marginal LIC": {"strategy": "marginal"},
    "QIC": {"criterion": "qic"},
}


def trial(rng: np.random.Generator, size: int, clusters: int = 40) -> pd.DataFrame:
    ids = np.arange(clusters).repeat(size)
    data = pd.DataFrame(rng.normal(size=(clusters, 3))[ids], columns=NOISE).assign(id=ids)
    data["x"] = rng.normal(size=len(ids))
    # The effect is five standard errors at every size.
    signal = 5 / np.sqrt(len(ids)) * data.x
    return data.assign(y=signal + 0.3 * rng.normal(size=clusters)[ids] + rng.normal(size=len(ids)))


def choices(rng: np.random.Generator, size: int) -> list[float]:
    """For each method, the fraction of noise kept and whether x was; and whether LIC warned."""
    full = gee3.gee("y ~ x + z0 + z1 + z2", "id", trial(rng, size), cov_struct="exchangeable").fit()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        kept = [gee3.select(full, **keywords).terms["mean"] for keywords in METHODS.values()]
    fractions = [value for terms in kept for value in (np.isin(NOISE, terms).mean(), "x" in terms)]
    return [*fractions, any("wald" in str(item.message) for item in caught)]


def few_clusters(rng: np.random.Generator, clusters: int, n_noise: int) -> list[float]:
    """Under each covariance, the fraction of noise that the Wald search keeps, and whether x."""
    data = trial(rng, 20, clusters)
    noise = [f"z{k}" for k in range(n_noise)]
    data[noise] = rng.normal(size=(clusters, n_noise))[data["id"]]
    model = gee3.gee(" + ".join(["y ~ x", *noise]), "id", data, cov_struct="exchangeable")
    kept = [gee3.select(model.fit(cov_type=name), "wald").terms["mean"] for name in COV_TYPES]
    return [value for terms in kept for value in (np.isin(noise, terms).mean(), "x" in terms)]


def whole_model(rng: np.random.Generator, scenario: str) -> bool:
    full = full_fit(rng, scenario)
    first, second, _ = full.corr_results.params.index
    terms = gee3.select(full, "wald", by="column", keep={"corr": [first]}).terms
    return terms == {"mean": ["x1"], "scale": ["x1"], "corr": [first, second]}


def search_time(rng: np.random.Generator, width: int, rho: float) -> float:
    """For covariates in a chain of correlation `rho`, with effects near the threshold."""
    lags = np.abs(np.arange(width) - np.arange(width)[:, None])
    x = rng.multivariate_normal(np.zeros(width), rho**lags, 2000)
    effects = rng.choice([0, 2.5, -2.5], width) / np.sqrt(2000 * (1 - rho**2) / (1 + rho**2))
    data = pd.DataFrame(x).add_prefix("x")
    formula = "y ~ " + " + ".join(data)
    data = data.assign(y=x @ effects + rng.normal(size=2000), id=np.arange(2000) // 4)
    full, start = gee3.gee(formula, "id", data).fit(), time.process_time()
    gee3.select(full, "wald")
    return time.process_time() - start


def main() -> None:
    count, rows = replicates_option(__doc__, 200), []
    for size in (4, 20, 50, 100):
        *fractions, warned = 100 * replicate(choices, count, size, size).mean(axis=0)
        cells = [
            f"{noise:.0f} / {x:.0f}"
            for noise, x in zip(fractions[::2], fractions[1::2], strict=True)
        ]
        rows.append([size, *cells, f"{warned:.0f}"])
    print_table("% of noise kept / % of trials that keep x", ["Size", *METHODS, "LIC warns"], rows)
    rows = []
    for design in (20, 3), (20, 6), (40, 6):
        found = 100 * replicate(few_clusters, count, sum(design), *design).mean(axis=0)
        rows.append([*design, *(f"{noise:.0f} / {x:.0f}" for noise, x in found.reshape(-1, 2))])
    print_table("The same, by Wald, in clusters of 20", ["Clusters", "Noise", *COV_TYPES], rows)
    rows = [
        [name, f"{100 * replicate(whole_model, count, 1, name).mean():.0f}"] for name in PUBLISHED
    ]
    print_table("% of whole models found by the Wald criterion", ["Xu et al.", "Right"], rows)
    rows = [
        [width, *(f"{replicate(search_time, 5, 2, width, rho).max():.2f}" for rho in (0, 0.5, 0.9))]
        for width in (25, 30)
    ]
    print_table("CPU seconds, the slowest of 5 searches", ["Terms", "0", "0.5", "0.9"], rows)


if __name__ == "__main__":
    main()
