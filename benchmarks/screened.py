"""The screened search: its time on 2^23 candidates, and its agreement with the exhaustive one.

The data are simulated. Their covariates are correlated, and some effects lie near the threshold
of selection, so that the best candidates are close.
"""

import time

import numpy as np
import pandas as pd

import gee3
from benchmarks.measure import machine
from benchmarks.published.designs import correlated_normal
from benchmarks.published.study import replicate, replicates_option

# The leading coefficients of each equation, in rough standard errors. The others are zero.
EFFECTS = np.array([8.0, -3.0, 2.0])


def full_fit(
    rng: np.random.Generator, n: int, size: int, widths: tuple[int, int, int]
) -> gee3.GEE3Results:
    """A fit to `n` clusters, with `widths` optional terms in the mean, scale and correlation."""
    first, second = np.triu_indices(size, 1)
    counts, units = (n * size, n * size, n * len(first)), (1.0, 2**0.5, 2.0)
    tables, effects = [], []
    for letter, width, count, unit in zip("xzh", widths, counts, units, strict=True):
        names = [f"{letter}{k}" for k in range(width)]
        tables.append(pd.DataFrame(correlated_normal(rng, count, width, 0.4), columns=names))
        leading = min(width, len(EFFECTS))
        effects.append(tables[-1].to_numpy()[:, :leading] @ EFFECTS[:leading] * unit / count**0.5)
    matrices = np.ones((n, size, size))
    rho = np.tanh((0.4 + effects[2].clip(-0.4, 0.4)) / 2).reshape(n, -1)
    matrices[:, first, second] = matrices[:, second, first] = rho
    noise = (np.linalg.cholesky(matrices) @ rng.normal(size=(n, size, 1))).ravel()
    frame = pd.concat(tables[:2], axis=1).assign(
        id=np.arange(n).repeat(size), y=effects[0] + np.exp(effects[1] / 2) * noise
    )
    starts = size * np.arange(n)[:, None]
    pairs = tables[2].assign(first=(starts + first).ravel(), second=(starts + second).ravel())
    mean, scale, corr = ("~ " + " + ".join(table.columns) for table in tables)
    return gee3.gee(
        f"y {mean}",
        "id",
        frame,
        scale_formula=scale,
        corr_formula=corr,
        corr_link="fisherz",
        pair_data=pairs,
    ).fit()


def agreement(rng: np.random.Generator) -> tuple[bool, int]:
    full = full_fit(rng, 100, 4, (3, 3, 2))
    screened, exhaustive = (gee3.select(full, search=name) for name in ("screened", "exhaustive"))
    return screened.terms == exhaustive.terms, len(screened.table)


def main() -> None:
    count = replicates_option(__doc__, 200)
    print(machine())
    full = full_fit(np.random.default_rng(0), 250, 12, (7, 7, 9))
    start = time.process_time()
    selection = gee3.select(full)
    print(f"2^23 candidates: {time.process_time() - start:.1f} s of CPU time. {selection.method}")
    same, fitted = replicate(agreement, count, 1).T
    print(
        f"2^8 candidates: the exhaustive search's winner in {same.sum()} of {len(same)} "
        f"replicates, with {fitted.mean():.0f} exact fits on average."
    )


if __name__ == "__main__":
    main()
