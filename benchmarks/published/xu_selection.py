"""Table 2 of Xu, Fine, Song and Yan (2024): how often LIC and QIC choose the true model.

The joint search is screened, which refits about 20 of the 64 candidates.
"""

from itertools import product

import numpy as np

import gee3
from benchmarks.published import designs
from benchmarks.published.study import beside, print_table, replicate, replicates_option

BETA, LAMBDA = (1, -1, 0), (2, 1, 0)
PENALTIES = {"log n": np.log(designs.N_CLUSTERS), "2": 2.0}
METHODS = {
    "Joint LIC": {"search": "screened"},
    "Marginal LIC": {"strategy": "marginal"},
    "QIC (YF)": {"strategy": "marginal", "criterion": "qic"},
    "QIC (LP)": {"strategy": "marginal", "criterion": "qic", "cov_type": "lp"},
}
# Percentages right in the mean, the scale, the correlation and all three: by penalty, then method.
PUBLISHED = {
    "I": [
        (np.nan, 96.9, 83.2, 76.2), (97.8, 98.1, 86.3, 82.5),
        (97.5, 98.4, 86.3, 82.7), (97.5, 98.4, 86.0, 82.4),
        (80.3, 82.8, 82.9, 54.3), (81.7, 83.5, 84.0, 56.9),
        (82.2, 84.0, 84.0, 57.4), (82.2, 84.0, 84.1, 57.5),
    ],
    "II": [
        (98.0, 96.5, 95.3, 90.6), (98.3, 96.6, 98.0, 93.2),
        (94.8, 97.0, 97.9, 90.1), (94.8, 96.6, 97.9, 89.6),
        (83.9, 81.3, 80.2, 55.6), (84.0, 81.9, 81.3, 56.8),
        (79.3, 82.4, 81.2, 54.0), (79.3, 81.9, 82.3, 54.2),
    ],
    "III": [
        (97.3, 97.9, 95.3, 91.0), (97.6, 97.9, 97.9, 93.5),
        (94.6, 97.9, 97.6, 90.1), (94.6, 97.9, 97.9, 90.4),
        (82.6, 82.1, 81.4, 55.3), (83.2, 82.6, 83.8, 57.2),
        (76.8, 82.9, 83.7, 52.2), (76.8, 83.0, 84.0, 52.5),
    ],
}  # fmt: skip


def full_fit(rng: np.random.Generator, scenario: str) -> gee3.GEE3Results:
    if scenario == "I":
        sizes = rng.binomial(10, 0.7, designs.N_CLUSTERS).clip(1)
        noise, pairs = designs.paired_noise(rng, sizes, (0.2, -0.2, 0), intercept=False)
        frame = designs.normal_frame(rng, sizes, noise, BETA, LAMBDA)
        return designs.fit_normal(
            frame, corr_formula="~ 0 + h0 + h1 + h2", corr_link="fisherz", pair_data=pairs
        )
    variance = designs.tanh_variance if scenario == "II" else None
    frame = designs.toeplitz_frame(rng, BETA, LAMBDA, (0.5, 0.5, 0), variance)
    return designs.fit_normal(frame, corr_formula="~ 0 + C(lag(visit))", varfunc=variance)


def right_choices(rng: np.random.Generator, scenario: str) -> np.ndarray:
    """(penalties, methods, equations). One search serves both penalties."""
    full = full_fit(rng, scenario)
    first, second, _ = full.corr_results.params.index
    truth = {"mean": "x1", "scale": "x1", "corr": f"{first} + {second}"}
    right = np.empty((len(PENALTIES), len(METHODS), len(truth)), dtype=bool)
    for method, keywords in enumerate(METHODS.values()):
        table = gee3.select(full, by="column", keep={"corr": [first]}, **keywords).table
        for penalty, weight in enumerate(PENALTIES.values()):
            ranked = table.iloc[np.argsort((table["misfit"] + weight * table["trace"]).to_numpy())]
            best = ranked.groupby("equation")["terms"].first() if method else ranked.iloc[0]
            right[penalty, method] = [best[name] == terms for name, terms in truth.items()]
    return right


def main() -> None:
    count = replicates_option(__doc__)
    for seed, (scenario, published) in enumerate(PUBLISHED.items(), 10):
        right = replicate(right_choices, count, seed, scenario).reshape(-1, len(published), 3)
        fractions = 100 * np.column_stack([right.mean(axis=0), right.all(axis=2).mean(axis=0)])
        rows = zip(product(PENALTIES, METHODS), fractions, published, strict=True)
        print_table(
            f"Scenario {scenario}",
            ["Penalty", "Method", "Mean", "Scale", "Correlation", "All three"],
            ([*labels, *beside(ours, theirs, 1)] for labels, ours, theirs in rows),
        )


if __name__ == "__main__":
    main()
