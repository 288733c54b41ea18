"""A summary of a fit whose mean is pressed against the edge of its range."""

import pytest

from benchmarks.stress import make_case, outcome


@pytest.mark.parametrize("seed", [650, 829])
def test_a_risk_that_rounds_to_one_draws_only_named_warnings(seed):
    assert outcome(make_case(seed)) == "ConvergenceWarning"
