"""The studentized range, against SciPy's adaptive integrals and against t."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gee3._inference.multiplicity import StudentizedRange


@pytest.mark.parametrize("n_means", [3, 12, 400])
def test_tails_and_critical_values_are_scipys(n_means):
    law, df = StudentizedRange(n_means), np.array([0.7, 2.5, 12, 300, np.inf, 12])
    for q in 0.0, 1.0, 4.5, 8.0:
        expected = stats.studentized_range.sf(q, n_means, df)
        assert_allclose(law.tail(np.full(6, q), df), expected, rtol=0, atol=1e-11)
    assert_allclose(stats.studentized_range.sf(law.critical(0.05, df), n_means, df), 0.05, 1e-9)


@pytest.mark.parametrize("df", [1, 5, 50, 1e7, np.inf])
def test_two_means_give_t_far_into_the_tail(df):
    q = np.array([0.01, 1, 5, 12])
    expected = 2 * stats.t.sf(q / 2**0.5, df)
    assert_allclose(StudentizedRange(2).tail(q, np.full(4, df)), expected, rtol=1e-10)


def test_what_is_not_known_stays_so():
    law = StudentizedRange(4)
    assert np.isnan(law.tail(np.array([np.nan, np.nan, 3]), np.array([3, np.inf, np.nan]))).all()
    assert np.isnan(law.critical(0.05, np.array([np.nan, 3]))).tolist() == [True, False]
