import numpy as np
import pytest
from scipy.linalg import toeplitz

import gee3
from gee3.geepack import fixed2Zcor, genZcor

BANDED = toeplitz([1, 0.5, 0.3, 0.1])


def test_genzcor_matches_geepack(geepack_gives):
    sizes, waves = [4, 1, 2, 3], [1, 2, 3, 4, 2, 1, 3, 2, 3, 4]
    assert genZcor(sizes, waves, 4).tolist() == geepack_gives["gen_zcor"]
    assert genZcor(sizes, waves, "unstr").tolist() == geepack_gives["gen_zcor"]
    assert genZcor(sizes, waves, 2).tolist() == genZcor(sizes, waves, "ar1").tolist() == [[1]] * 4
    assert genZcor(sizes, waves, 1).shape == (0, 0)


def test_genzcor_keeps_every_pair_of_short_or_unsorted_clusters():
    # Columns: 1:2, 1:3, 1:4, 2:3, 2:4, 3:4.
    assert genZcor([2, 3], [1, 4, 3, 1, 2], 4).tolist() == np.eye(6)[[2, 1, 3, 0]].tolist()


def test_fixed2zcor_matches_geepack(geepack_gives):
    zcor = fixed2Zcor(BANDED, [5, 5, 5, 2, 2, 9, 1, 1, 1], [1, 2, 4, 3, 1, 2, 3, 1, 2])
    assert zcor.tolist() == geepack_gives["fixed_zcor"]


@pytest.mark.parametrize(
    ("function", "arguments", "words"),
    [
        (genZcor, ([2], [0, 1], 4), "whole numbers from 1, not 0"),
        (genZcor, ([3], [1, 2], 4), "2 values, but the clusters have 3 rows"),
        (genZcor, ([2], [2, 2], 4), "two rows in wave 2"),
        (fixed2Zcor, (BANDED, [1, 1], [1, 5]), "up to 5"),
        (fixed2Zcor, (BANDED, [1, None], [1, 2]), "id has missing values"),
        (fixed2Zcor, (np.triu(BANDED), [1, 1], [1, 2]), "symmetric"),
    ],
)
def test_bad_input_is_refused(function, arguments, words):
    with pytest.raises(gee3.DataError, match=words):
        function(*arguments)
