"""Matrices from lists of pairs."""

import numpy as np
import pytest
from scipy.spatial.distance import squareform

from gee3._engine.algebra.dense import pair_matrices
from gee3._engine.algebra.segments import Segments
from gee3._engine.structures.listed import DenseInverse


@pytest.mark.parametrize("size", [5, 300])
def test_small_and_large_matrices_are_filled_alike(size):
    values = np.random.default_rng(0).normal(size=(2, size * (size - 1) // 2, 3))
    expected = np.apply_along_axis(squareform, 1, values) + 7 * np.eye(size)[..., None]
    assert np.array_equal(pair_matrices(values, size, 7.0), expected)


@pytest.mark.parametrize("size", [5, 30])
def test_each_clusters_own_matrix_is_inverted(size):
    rho = np.random.default_rng(0).uniform(0, 1 / size, (size * (size - 1) // 2, 3))
    (found,) = DenseInverse(Segments(np.full(3, size)).runs, [rho]).matrices()
    expected = np.linalg.inv([squareform(column) + np.eye(size) for column in rho.T])
    np.testing.assert_allclose(found, expected, atol=1e-13)
