"""Every route to the degrees of freedom against the double sum that defines them."""

import numpy as np
import pytest

from gee3._engine.algebra.segments import Segments
from gee3._inference import freedom
from gee3._inference.freedom import DesignFreedom, power_sums


def design(n, width, heavy, seed=0):
    """Clusters of ranks 1 to 3. With `heavy`, the first all but decides a coefficient."""
    rng = np.random.default_rng(seed)
    clusters = Segments(np.sort(rng.integers(1, 4, n)))
    rows = rng.standard_t(3, (clusters.total, width))
    rows[0, 0] *= 1e5 if heavy else 1
    whitener = np.linalg.inv(np.linalg.cholesky(rows.T @ rows))
    parts = [
        np.linalg.svd(part, full_matrices=False)[1:]
        for part in np.split(rows @ whitener.T, clusters.starts[1:])
    ]
    roots = [lengths[:, None] * axes for lengths, axes in parts]
    values = np.concatenate([lengths**2 for lengths, _ in parts])
    return DesignFreedom(whitener, np.concatenate(roots).T, values, clusters), parts


def by_definition(found, parts, rows):
    basis, q = np.linalg.qr(found.whitener @ rows.T)[0], len(rows)
    vectors = np.array([(axes.T * s**2 / np.sqrt(1 - s**2)) @ axes @ basis for s, axes in parts])
    products = vectors.mT[:, None] @ vectors
    for i, (s, axes) in enumerate(parts):
        products[i, i] = basis.T @ (axes.T * s**2) @ axes @ basis
    total = (np.einsum("ijaa->ij", products) ** 2).sum() + (products * products.mT).sum()
    return q * (q + 1) / total


@pytest.fixture(params=[1 << 20, 50], autouse=True)
def _chunks(request, monkeypatch):
    monkeypatch.setattr(freedom, "_CHUNK_VALUES", request.param)


@pytest.mark.parametrize("heavy", [False, True])
@pytest.mark.parametrize(("n", "width", "count"), [(30, 3, 2), (30, 3, 40), (8, 9, 5), (40, 12, 5)])
def test_single_contrasts(n, width, count, heavy):
    found, parts = design(n, width, heavy)
    rows = np.random.default_rng(1).normal(size=(count, width))
    expected = np.array([by_definition(found, parts, row[None]) for row in rows])
    np.testing.assert_allclose(found.each(rows, np.full(count, 1e9)), expected, rtol=1e-7)
    # A ceiling on either side must not be mistaken for the lesser.
    for factor in (0.3, 0.99, 1.01):
        ceiling = factor * expected
        np.testing.assert_allclose(found.each(rows, ceiling), np.minimum(ceiling, expected), 1e-7)


@pytest.mark.parametrize("heavy", [False, True])
@pytest.mark.parametrize(("n", "width", "q"), [(30, 4, 1), (30, 4, 3), (8, 9, 4), (25, 40, 30)])
def test_joint_contrasts(n, width, q, heavy):
    found, parts = design(n, width, heavy)
    rows = np.random.default_rng(1).normal(size=(q, width))
    expected = by_definition(found, parts, rows)
    for factor in (0.3, 0.99, 1.01, 100):
        assert found.joint(rows, factor * expected) == pytest.approx(min(factor, 1) * expected)


@pytest.mark.parametrize("power", [3, 4])
@pytest.mark.parametrize("count", [3, 200])
def test_power_sums_in_any_units(power, count):
    rng, units = np.random.default_rng(2), np.array([1e-8, 1, 1e8])
    influence, rows = rng.gamma(1, size=(50, 3)) * units, rng.normal(size=(count, 3)) / units
    x = rows @ influence.T
    expected = (x**power).sum(axis=1) / (x**2).sum(axis=1) ** (power / 2)
    np.testing.assert_allclose(power_sums(influence, rows, power), expected, atol=1e-12)
