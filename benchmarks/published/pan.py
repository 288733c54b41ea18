"""Tables 1 and 2 of Pan (2001): QIC chooses a structure, and covariates, for binary responses."""

import numpy as np

from benchmarks.published.designs import binary_frame, fit_binary
from benchmarks.published.study import beside, print_table, replicate, replicates_option

STRUCTURES = ("independence", "exchangeable", "ar1")
COVARIATES = ("x1", "x1, x2", "x1, x3", "x1, x2, x3", "x1, x2, x3, x4")
PUBLISHED_STRUCTURES = {50: (138, 678, 184), 100: (140, 721, 139)}
# One figure is illegible in our copy. It is 101, since its row adds up to 1000.
PUBLISHED_COVARIATES = {
    50: [(272, 488, 69, 80, 91), (236, 444, 126, 108, 86), (249, 450, 124, 101, 76)],
    100: [(108, 657, 31, 121, 83), (95, 618, 53, 143, 91), (97, 636, 55, 136, 76)],
}


def criteria(rng: np.random.Generator, n: int) -> list[list[float]]:
    """QIC by structure and set of covariates."""
    frame = binary_frame(rng, n, (0.5, 0.5))
    return [[fit_binary(frame, x, name).qic().qic for x in COVARIATES] for name in STRUCTURES]


def per_thousand(values: np.ndarray) -> np.ndarray:
    """How often each column has its row's lowest value."""
    return np.bincount(values.argmin(axis=1), minlength=values.shape[1]) * 1000 / len(values)


def main() -> None:
    count, structures, covariates = replicates_option(__doc__), [], []
    for n, published in PUBLISHED_COVARIATES.items():
        qic = replicate(criteria, count, n, n)
        chosen = per_thousand(qic[:, :, COVARIATES.index("x1, x2")])
        structures.append([n, *beside(chosen, PUBLISHED_STRUCTURES[n], 0)])
        for k, name in enumerate(STRUCTURES):
            covariates.append([n, name, *beside(per_thousand(qic[:, k]), published[k], 0)])
    print_table("Table 1", ["Clusters", *STRUCTURES], structures)
    print_table("Table 2", ["Clusters", "Structure", *COVARIATES], covariates)


if __name__ == "__main__":
    main()
