"""Table 1 of Xu, Fine, Song and Yan (2024): Yan and Fine's covariance against Luo and Pan's."""

import numpy as np

from benchmarks.published.designs import fit_normal, tanh_variance, toeplitz_frame
from benchmarks.published.study import beside, print_table, replicate, replicates_option

BETA, LAMBDA, GAMMA = (0, -1, 0.5), (2, 1, -1), (0.5, 0.25, 0.125)
NAMES = [f"{letter}{k}" for letter in "βλγ" for k in range(3)]
# EST, ESE, ASE and CP under YF, then under LP. The paper prints the first three LP figures of
# the first row in another order.
PUBLISHED = {
    "I": [
        (0.006, 0.116, 0.115, 94.8, 0.006, 0.116, 0.115, 94.8),
        (-0.996, 0.064, 0.065, 94.9, -0.996, 0.064, 0.065, 94.9),
        (0.497, 0.065, 0.065, 94.7, 0.497, 0.065, 0.065, 94.7),
        (1.993, 0.048, 0.049, 94.9, 1.993, 0.048, 0.049, 94.9),
        (1.002, 0.048, 0.046, 93.2, 1.002, 0.048, 0.046, 93.3),
        (-1.002, 0.046, 0.046, 95.1, -1.002, 0.046, 0.046, 95.1),
        (0.500, 0.028, 0.029, 96.0, 0.500, 0.028, 0.047, 99.7),
        (0.249, 0.041, 0.042, 95.4, 0.249, 0.041, 0.048, 97.9),
        (0.127, 0.057, 0.056, 94.1, 0.127, 0.057, 0.058, 95.4),
    ],
    "II": [
        (0.007, 0.113, 0.115, 94.8, 0.007, 0.113, 0.115, 94.8),
        (-0.996, 0.065, 0.064, 94.3, -0.996, 0.064, 0.064, 94.8),
        (0.497, 0.069, 0.067, 94.6, 0.496, 0.069, 0.067, 95.0),
        (1.991, 0.057, 0.056, 94.4, 1.972, 0.049, 0.049, 91.2),
        (0.999, 0.049, 0.047, 93.7, 0.763, 0.049, 0.046, 0.1),
        (-1.000, 0.048, 0.049, 95.3, -0.882, 0.045, 0.047, 29.4),
        (0.499, 0.028, 0.029, 96.0, 0.499, 0.028, 0.047, 99.5),
        (0.248, 0.041, 0.042, 94.6, 0.248, 0.041, 0.048, 97.6),
        (0.127, 0.058, 0.056, 94.5, 0.126, 0.058, 0.058, 95.0),
    ],
}


def estimates(rng: np.random.Generator, scenario: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """Coefficients and standard errors under YF and LP. Luo and Pan have no variance function."""
    variance = tanh_variance if scenario == "II" else None
    frame = toeplitz_frame(rng, BETA, LAMBDA, GAMMA, variance)
    plain = fit_normal(frame, cov_struct="toeplitz")
    right = fit_normal(frame, cov_struct="toeplitz", varfunc=variance) if variance else plain
    return [
        (fit.joint_results.params.to_numpy(), np.sqrt(np.diag(cov)))
        for fit, cov in ((right, right.cov_yf), (plain, plain.cov_lp))
    ]


def main() -> None:
    count = replicates_option(__doc__)
    for seed, (scenario, published) in enumerate(PUBLISHED.items()):
        runs, columns = replicate(estimates, count, seed, scenario), []
        for params, errors in runs.transpose(1, 2, 0, 3):
            covered = np.abs(params - np.r_[BETA, LAMBDA, GAMMA]) <= 1.959964 * errors
            spread = params.std(axis=0, ddof=1)
            columns += [
                params.mean(axis=0),
                spread,
                errors.mean(axis=0),
                100 * covered.mean(axis=0),
            ]
        cells = list(map(beside, columns, np.transpose(published), (3, 3, 3, 1) * 2))
        header = [f"{cov} {name}" for cov in ("YF", "LP") for name in ("EST", "ESE", "ASE", "CP")]
        if scenario == "I":  # one fit serves both covariances
            del cells[4:6], header[4:6]
        print_table(f"Scenario {scenario}", ["", *header], zip(NAMES, *cells, strict=True))


if __name__ == "__main__":
    main()
