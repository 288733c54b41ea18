"""Tables 2 and 4 of Luo and Pan (2022), cases I.a and II.a: estimation, and selection by QIC.

As printed, their bound on (1, h1, h2) is below 1 for the larger clusters, so that nothing meets
it. Two readings are run: the bound on (h1, h2) alone, and no bound.
"""

import numpy as np

import gee3
from benchmarks.published import designs
from benchmarks.published.study import beside, print_table, replicate, replicates_option
from gee3.cov_struct import Autoregressive, Exchangeable

CASES = {"I.a": Exchangeable(rho=0.3), "II.a": Autoregressive(rho=0.3)}
READINGS = {"bound on (h1, h2)": True, "no bound": False}
ESTIMATION = (1, -1, 0.5), (2, 1, -1), (0.1, -0.2, 0.15)
SELECTION = (1, -1, 0), (2, 1, 0), (0.1, -0.2, 0)
TRUE_TERMS = {"mean": ["x1"], "scale": ["x1"], "corr": ["h1"]}
NAMES = [f"{letter}{k}" for letter in "βλγ" for k in range(3)]
# EST, ESE and ASE by case. Our copy lacks the estimate of the first slope.
PUBLISHED_ESTIMATES = [
    (0.9969, 0.0700, 0.0679, 0.9969, 0.0700, 0.0679),
    (np.nan, 0.0519, 0.0491, np.nan, 0.0519, 0.0491),
    (0.5007, 0.0508, 0.0491, 0.5007, 0.0508, 0.0491),
    (2.0082, 0.0310, 0.0301, 2.0084, 0.0307, 0.0302),
    (1.0015, 0.0364, 0.0337, 1.0012, 0.0367, 0.0347),
    (-1.0013, 0.0358, 0.0337, -1.0015, 0.0358, 0.0347),
    (0.1003, 0.0290, 0.0299, 0.1001, 0.0279, 0.0286),
    (-0.1964, 0.0223, 0.0244, -0.1966, 0.0233, 0.0255),
    (0.1479, 0.0226, 0.0237, 0.1480, 0.0236, 0.0249),
]
PUBLISHED_ERRORS = {"I.a": (0.092, 0.150, 0.034), "II.a": (0.100, 0.155, 0.020)}


def fits(rng: np.random.Generator, truth: tuple, bounded: bool) -> list[gee3.GEE3Results]:
    """One data set, fitted under each case's working correlations."""
    beta, lam, gamma = truth
    sizes = 1 + rng.binomial(10, 0.7, designs.N_CLUSTERS)
    noise, pairs = designs.paired_noise(rng, sizes, gamma, intercept=True, bounded=bounded)
    frame = designs.normal_frame(rng, sizes, noise, beta, lam)
    return [
        designs.fit_normal(
            frame,
            corr_formula="~ h1 + h2",
            corr_link="fisherz",
            pair_data=pairs,
            corr_varfunc=gee3.varfuncs.normal_product,
            scale_working_corr=working,
            corr_working_corr=working,
        )
        for working in CASES.values()
    ]


def estimates(rng: np.random.Generator, bounded: bool) -> list[tuple[np.ndarray, np.ndarray]]:
    return [
        (fit.joint_results.params.to_numpy(), np.sqrt(np.diag(fit.cov_lp)))
        for fit in fits(rng, ESTIMATION, bounded)
    ]


def wrong_choices(rng: np.random.Generator, bounded: bool) -> list[list[bool]]:
    chosen = (
        gee3.select(fit, "qic", "marginal", cov_type="lp").terms
        for fit in fits(rng, SELECTION, bounded)
    )
    return [[terms[name] != true for name, true in TRUE_TERMS.items()] for terms in chosen]


def main() -> None:
    count, errors = replicates_option(__doc__), []
    header = [f"{case} {name}" for case in CASES for name in ("EST", "ESE", "ASE")]
    for reading, bounded in READINGS.items():
        columns = []
        for params, bse in replicate(estimates, count, 20, bounded).transpose(1, 2, 0, 3):
            columns += [params.mean(axis=0), params.std(axis=0, ddof=1), bse.mean(axis=0)]
        cells = map(beside, columns, np.transpose(PUBLISHED_ESTIMATES), [3] * len(columns))
        print_table(f"Table 2, {reading}", ["", *header], zip(NAMES, *cells, strict=True))
        fractions = replicate(wrong_choices, count, 21, bounded).mean(axis=0)
        for (case, published), ours in zip(PUBLISHED_ERRORS.items(), fractions, strict=True):
            errors.append([reading, case, *beside(ours, published, 3)])
    print_table("Table 4", ["Reading", "Case", "Mean", "Scale", "Correlation"], errors)


if __name__ == "__main__":
    main()
