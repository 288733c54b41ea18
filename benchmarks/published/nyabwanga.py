"""Tables 1 to 6 of Nyabwanga et al. (2024), three visits: how often the true structure wins."""

import numpy as np

from benchmarks.published.designs import binary_frame, fit_binary
from benchmarks.published.study import beside, print_table, replicate, replicates_option

STRUCTURES = ("independence", "exchangeable", "ar1", "toeplitz")
CRITERIA = ("QIC", "CIC", "QICm2", "EAIC", "EBIC")
SIZES = (50, 100, 200, 500)
# The true structure and its correlations at lags 1 and 2; then, by size and criterion, how often
# it was chosen. Table 3 lacks a row at 50 clusters: its text gives the 732 to QICm2, not to QIC.
PUBLISHED = {
    ("independence", 0.0, 0.0): [
        (196, 248, 921, 726, 893), (187, 240, 991, 712, 940),
        (172, 252, 1000, 711, 951), (236, 253, 1000, 936, 999),
    ],
    ("exchangeable", 0.2, 0.2): [
        (235, 189, 235, 538, 469), (302, 190, 219, 675, 676),
        (341, 246, 202, 784, 844), (329, 283, 129, 852, 970),
    ],
    ("exchangeable", 0.5, 0.5): [
        (np.nan, 186, 732, 750, 835), (367, 231, 871, 818, 923),
        (379, 325, 965, 851, 977), (373, 410, 987, 816, 989),
    ],
    ("ar1", 0.2, 0.04): [
        (247, 214, 244, 465, 373), (297, 220, 234, 627, 589),
        (311, 279, 179, 854, 838), (338, 296, 93, 957, 962),
    ],
    ("ar1", 0.5, 0.25): [
        (324, 275, 768, 722, 789), (293, 304, 876, 828, 910),
        (317, 339, 946, 835, 979), (333, 418, 980, 846, 985),
    ],
    ("toeplitz", 0.5, 0.35): [
        (337, 228, 6, 36, 19), (392, 206, 0, 99, 1),
        (472, 237, 0, 512, 0), (469, 417, 0, 929, 598),
    ],
}  # fmt: skip


def choices(rng: np.random.Generator, n: int, by_lag: tuple[float, float]) -> np.ndarray:
    """The structure that each criterion prefers."""
    frame = binary_frame(rng, n, by_lag)
    values = [fit_binary(frame, "x1, x2", name).criteria(CRITERIA) for name in STRUCTURES]
    return np.argmin(values, axis=0)


def main() -> None:
    count, rows = replicates_option(__doc__), []
    for seed, ((truth, *by_lag), published) in enumerate(PUBLISHED.items(), 1):
        for n, theirs in zip(SIZES, published, strict=True):
            right = replicate(choices, count, 1000 * seed + n, n, by_lag) == STRUCTURES.index(truth)
            label = f"{truth} ({by_lag[0]:g}, {by_lag[1]:g})"
            rows.append([label, n, *beside(1000 * right.mean(axis=0), theirs, 0)])
    print_table("Tables 1 to 6", ["Truth (lags 1, 2)", "Clusters", *CRITERIA], rows)


if __name__ == "__main__":
    main()
