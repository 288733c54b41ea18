"""Matrices from lists of pairs."""

import numpy as np
import pytest
from scipy.spatial.distance import squareform

from gee3._engine.algebra.dense import pair_matrices


@pytest.mark.parametrize("size", [5, 300])
def test_small_and_large_matrices_are_filled_alike(size):
    values = np.random.default_rng(0).normal(size=(2, size * (size - 1) // 2, 3))
    expected = np.apply_along_axis(squareform, 1, values) + 7 * np.eye(size)[..., None]
    assert np.array_equal(pair_matrices(values, size, 7.0), expected)
