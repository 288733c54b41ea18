"""The copula's parts, against integrals of the bivariate normal and against dense matrices."""

import numpy as np
import pytest
from scipy import special, stats

from gee3._engine.algebra.nesting import NestedGroups
from gee3._engine.algebra.segments import Segments
from gee3._planning.copula.latent import LatentCorrelation
from gee3._planning.copula.listed import BandedBlock, DenseBlock, MarkovBlock, ar1_bands
from gee3._planning.copula.margins import CountMargins, Gamma, Normal, Proportions
from gee3._planning.copula.nested import Kernel, NestedBlock


def binary(risks):
    ones = np.ones(len(risks))
    return Proportions(np.array(risks), ones.astype(int), ones)


def negative_binomial(mean, variance):
    return stats.nbinom(mean**2 / (variance - mean), mean / variance)


def both_above(a, b, delta):
    """P(z > a, z' > b) less the product of the margins, by Plackett's integral."""
    total, end = 0.0, np.arcsin(delta)
    for node, weight in zip(*special.roots_sh_legendre(80), strict=True):
        sine = np.sin(node * end)
        total += weight * np.exp(-(a * a - 2 * a * b * sine + b * b) / (2 - 2 * sine**2))
    return total * end / (2 * np.pi)


def correlation_of_counts(first, second, delta):
    cuts = [law.sf(np.arange(law.isf(1e-10) + 1)) for law in (first, second)]
    a, b = (-special.ndtri(tail[(tail > 0) & (tail < 1)]) for tail in cuts)
    return both_above(a[:, None], b, delta).sum() / (first.std() * second.std())


def solve(margins, rho):
    delta, reached = LatentCorrelation(margins).of_pearson(
        margins.code[:1], margins.code[1:], np.array([rho])
    )
    return delta[0], reached[0]


DISCRETE = {
    "equal risks": (binary([0.2, 0.2]), stats.bernoulli(0.2), stats.bernoulli(0.2)),
    "unequal risks": (binary([0.1, 0.3]), stats.bernoulli(0.1), stats.bernoulli(0.3)),
    "rare events": (binary([1e-3, 1.2e-3]), stats.bernoulli(1e-3), stats.bernoulli(1.2e-3)),
    "Poisson": (
        CountMargins(*np.array([[0.5, 2], [0.5, 2]])),
        stats.poisson(0.5),
        stats.poisson(2),
    ),
    "negative binomial": (
        CountMargins(*np.array([[2.0, 5], [6, 15]])), negative_binomial(2, 6), negative_binomial(5,
        15)
    ),
    "more values than cuts": (
        CountMargins(*np.array([[40.0, 1], [2000, 1]])), negative_binomial(40, 2000),
        stats.poisson(1)
    ),
    "Poisson far from zero": (
        CountMargins(*np.array([[90.0, 1], [90, 1]])), stats.poisson(90), stats.poisson(1)
    ),
    "many trials": (
        Proportions(np.array([0.7, 0.5]), np.array([900, 3]), np.array([400.0, 1])),
        stats.betabinom(900, 0.7 * 500 / 399, 0.3 * 500 / 399), stats.binom(3, 0.5),
    ),
    "many trials of a rare event": (
        Proportions(np.array([0.02, 0.5]), np.array([5000, 1]), np.ones(2)),
        stats.binom(5000, 0.02), stats.bernoulli(0.5),
    ),
    "trials": (
        Proportions(np.array([0.2, 0.5]), np.array([7, 11]), np.array([1.0, 3.0])),
        stats.binom(7, 0.2), stats.betabinom(11, 2, 2),
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", DISCRETE)
@pytest.mark.parametrize("delta", [-0.9, -0.3, 0.1, 0.6, 0.95, 0.999])
def test_a_discrete_pair_gets_its_correlation(name, delta):
    margins, first, second = DISCRETE[name]
    rho = correlation_of_counts(first, second, delta)
    found = LatentCorrelation(margins).to_pearson(
        margins.code[:1], margins.code[1:], np.array([delta])
    )[0]
    # Beyond 0.985 the terms run out, and their remainder is an approximation.
    tolerance = 2e-5 if abs(delta) < 0.985 else 1e-3
    assert found == pytest.approx(rho, abs=tolerance)
    solved = np.clip(solve(margins, rho)[0], -1 + 1e-9, 1 - 1e-9)
    assert correlation_of_counts(first, second, solved) == pytest.approx(rho, abs=tolerance)


@pytest.mark.parametrize("shapes", [(1, 1), (0.1, 5), (300, 2)])
@pytest.mark.parametrize("rho", [-0.2, 0.5])
def test_a_gamma_pair_gets_its_correlation(shapes, rho):
    delta = solve(Gamma(np.array(shapes, float), np.array(shapes, float)), rho)[0]
    grid = np.linspace(-8, 8, 161)
    weights = stats.norm.pdf(grid) * 0.1
    partner = delta * grid[:, None] + np.sqrt(1 - delta**2) * grid
    first, second = (
        stats.gamma(shape).isf(stats.norm.sf(z)) - shape
        for shape, z in zip(shapes, (grid, partner), strict=True)
    )
    covariance = (weights * first) @ second @ weights
    assert covariance / np.sqrt(np.prod(shapes)) == pytest.approx(rho, abs=1e-5)


def test_an_unreachable_correlation_stops_at_frechets_bound():
    odds = np.array([0.1 / 0.9, 0.3 / 0.7])
    assert solve(binary([0.1, 0.3]), 0.7) == pytest.approx((1, np.sqrt(odds[0] / odds[1])))
    assert solve(binary([0.1, 0.3]), -0.7) == pytest.approx((-1, -np.sqrt(odds.prod())))
    exponentials = Gamma(np.ones(2), np.ones(2))
    assert solve(exponentials, -0.9) == pytest.approx((-1, 1 - np.pi**2 / 6))


@pytest.mark.parametrize("name", DISCRETE)
@pytest.mark.parametrize("draws", [1, 500])  # many draws use a table
def test_responses_are_scipys_quantiles(name, draws):
    margins, *laws = DISCRETE[name]
    z = 1.5 * np.random.default_rng(draws).normal(size=(draws, 2))
    counts = np.column_stack([law.ppf(special.ndtr(z[:, k])) for k, law in enumerate(laws)])
    np.testing.assert_allclose(margins.responses(z) * margins.divisor, counts)


def test_very_large_counts_are_scipys_quantiles():
    z, mean = np.array([[-4.0, 0.3], [4.0, -1.0]]), np.array([3e7, 5e5])
    drawn = CountMargins(mean, mean * [1, 4e5]).responses(z)
    np.testing.assert_array_equal(drawn[:, 0], stats.poisson(3e7).ppf(special.ndtr(z[:, 0])))
    np.testing.assert_array_equal(
        drawn[:, 1], negative_binomial(5e5, 2e11).ppf(special.ndtr(z[:, 1]))
    )


def implied(block, risks):
    """The exact correlation matrix of a block's binary responses."""
    root = block.correlate(np.eye(len(risks)))
    delta, cuts = root.T @ root, -special.ndtri(risks)
    np.testing.assert_allclose(delta.diagonal(), 1, atol=1e-9)
    sd = np.sqrt(risks * (1 - risks))
    rho = both_above(cuts[:, None], cuts, delta.clip(-1 + 1e-12, 1 - 1e-12)) / np.outer(sd, sd)
    np.fill_diagonal(rho, 1.0)
    return rho


def nested_case(risks, rho):
    """Two clusters, with groups of unequal sizes at each of two more depths."""
    inner = Segments(np.array([1, 5, 9, 3, 22, 2, 18, 30]))
    tree = NestedGroups([Segments(np.array([2, 2])), Segments(np.array([3, 1, 2, 2])), inner])
    groups = [tree.per_row(k, np.arange(level.n)) for k, level in enumerate(tree.levels)]
    wanted = np.array([0, *rho])[sum(group == group[:, None] for group in groups)]
    np.fill_diagonal(wanted, 1.0)
    series = LatentCorrelation(binary(risks))
    kinds = np.zeros(90, dtype=int)
    kernel = Kernel(series, np.reshape(rho, (3, 1, 1)), kinds, series.margins.code)
    return NestedBlock(kernel, np.arange(90), kinds, tree), wanted


RISKS = {
    "one margin": np.full(90, 0.3),
    "three margins": np.random.default_rng(1).choice([0.1, 0.2, 0.45], 90),
    "all different": np.random.default_rng(2).uniform(0.15, 0.6, 90),
}


@pytest.mark.parametrize("risks", RISKS)
@pytest.mark.parametrize(
    "rho", [(0.05, 0.1, 0.2), (-0.01, 0.0, -0.005), (0.1, 0.1, 0.09), (0, 0, 0)]
)
def test_nested_clusters_have_every_correlation(risks, rho):
    block, wanted = nested_case(RISKS[risks], rho)
    np.testing.assert_allclose(implied(block, RISKS[risks]), wanted, atol=3e-5)
    assert block.miss.size < 3e-5


@pytest.mark.parametrize("risks", ["three margins", "all different"])
@pytest.mark.parametrize("rho", [(0.1, 0.3, 0.6), (-0.2, 0.0, 0.1)])
def test_nested_clusters_measure_what_they_miss(risks, rho):
    block, wanted = nested_case(RISKS[risks], rho)
    miss = np.abs(implied(block, RISKS[risks]) - wanted).max()
    assert miss > 0.05
    assert 0.9 * miss < block.miss.size < miss + 1e-3  # it checks some of the pairs


@pytest.mark.parametrize(("rho", "reachable"), [(0.15, True), (0.6, False), (-0.3, False)])
def test_listed_pairs_have_their_correlation_or_measure_the_miss(rho, reachable):
    risks = RISKS["all different"][:12]
    block = DenseBlock(
        LatentCorrelation(binary(risks)), np.arange(12).reshape(2, 6), np.full((2, 15), rho)
    )
    wanted = np.kron(np.eye(2), rho + (1 - rho) * np.eye(6))
    miss = np.abs(implied(block, risks) - wanted).max()
    assert block.miss.size == pytest.approx(miss, abs=2e-5 if reachable else 1e-3)
    assert (miss < 2e-5) == reachable


def ar1_matrix(neighbours):
    matrix = np.eye(len(neighbours))
    for j in range(len(neighbours) - 1):
        matrix[j, j + 1 :] = matrix[j + 1 :, j] = neighbours[j:-1].cumprod()
    return matrix


@pytest.mark.parametrize(("strength", "reachable"), [(0.35, True), (-0.15, True), (0.9, False)])
def test_series_have_their_correlation_or_measure_the_miss(strength, reachable):
    risks, neighbours = RISKS["all different"], strength ** np.tile([1, 1, 2], 30)
    neighbours[[39, -1]] = 0.0
    block = BandedBlock(LatentCorrelation(binary(risks)), np.arange(90), ar1_bands(neighbours))
    miss = np.abs(implied(block, risks) - ar1_matrix(neighbours)).max()
    assert block.miss.size == pytest.approx(miss, abs=2e-5 if reachable else 1e-3)
    assert (miss < 2e-5) == reachable
    root = MarkovBlock(np.arange(90), neighbours).correlate(np.eye(90))
    np.testing.assert_allclose(root.T @ root, ar1_matrix(neighbours), atol=1e-12)


def test_normal_margins_leave_the_correlation_as_it_is():
    assert solve(Normal(np.zeros(2), np.array([1.0, 9.0])), -0.4) == (-0.4, -0.4)
