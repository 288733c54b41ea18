"""Simulated categorical responses whose margins follow each model exactly."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, softmax

import gee3

FORMULA = "y ~ arm + x"
# In the order of `params`. The ordinal and nominal responses have four categories.
TRUTH = {
    "binary": np.array([-0.5, 0.6, 0.4]),
    "ordinal": np.array([1.0, -0.2, -1.4, 0.6, 0.4]),
    "nominal": np.array([0.2, 0.6, 0.4, 0.0, -0.4, 0.2, -0.2, 0.3, -0.4]),
}


def simulate(kind: str, clusters: int, size: int, tie: float, seed: int) -> pd.DataFrame:
    """`arm` belongs to the cluster and `x` to the row.

    Ordered responses have normal latents with the correlation `tie`. Nominal ones take their
    cluster's uniform draw in the place of their own, and `tie` is the chance that both rows of a
    pair do. So one odds ratio is only an approximation, as it is in practice.
    """
    rng, truth = np.random.default_rng(seed), TRUTH[kind]
    ids = np.arange(clusters).repeat(size)
    design = np.array([np.ones(len(ids)), ids % 2, rng.normal(size=len(ids))])
    if kind == "nominal":
        own, common = rng.random(len(ids)), rng.random(clusters)[ids]
        uniform = np.where(rng.random(len(ids)) < tie**0.5, common, own)
        shares = softmax(np.vstack([truth.reshape(3, 3) @ design, 0 * ids]), axis=0)
        y = (uniform > shares.cumsum(axis=0)[:-1]).sum(axis=0)
    else:
        own, common = rng.normal(size=len(ids)), rng.normal(size=clusters)[ids]
        uniform = ndtr(tie**0.5 * common + (1 - tie) ** 0.5 * own)
        y = (uniform < expit(truth[:-2, None] + truth[-2:] @ design[1:])).sum(axis=0)
    return pd.DataFrame({"id": ids, "arm": design[1], "x": design[2], "y": y})


def fit(kind: str, data: pd.DataFrame) -> gee3.GEE3Results:
    if kind == "binary":
        options = {"family": "binomial", "association": "odds_ratio"}
        return gee3.gee(FORMULA, "id", data, cov_struct="exchangeable", **options).fit()
    build = gee3.ordinal_gee if kind == "ordinal" else gee3.nominal_gee
    return build(FORMULA, "id", data, cov_struct="exchangeable").fit()
