import numpy as np
import pytest

from benchmarks.dropout import simulate


@pytest.fixture
def trial():
    """A simulated trial of 80 subjects at 4 visits, sorted by subject and visit."""
    rng = np.random.default_rng(5)
    data = simulate(80, rng)
    return data.assign(x=rng.normal(size=len(data)), w=rng.integers(1, 4, 80)[data.subject])
