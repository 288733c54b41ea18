"""Pair tables against their definitions, in arithmetic of many digits or by brute force."""

from decimal import Decimal, getcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

from gee3._engine.responses.tables import AgreementTables, Cuts, CutTables
from tests.categorical.dense import agreement_slopes, agreement_table


def exact_cells(first, second, log_odds):
    """p11, p10, p01 and p00 by bisection on the odds ratio, and the margins' product."""
    getcontext().prec = 80
    a, b = (1 / (1 + Decimal(-eta).exp()) for eta in (first, second))
    psi, low, high = Decimal(log_odds).exp(), max(a + b - 1, Decimal(0)), min(a, b)
    for _ in range(250):
        both = (low + high) / 2
        cells = both, a - both, b - both, 1 - a - b + both
        low, high = (low, both) if both * cells[3] > psi * cells[1] * cells[2] else (both, high)
    return cells, a * b


@pytest.mark.parametrize("log_odds", [-20.0, -4.0, -1e-9, 0.3, 4.0, 20.0])
@pytest.mark.parametrize("etas", [(0.0, 0.0), (1.0, -1.0), (-25.0, 2.0), (30.0, 30.0), (20, -20)])
def test_a_cut_table_keeps_its_relative_precision_in_the_tails(etas, log_odds):
    sides = [Cuts(np.full((1, 4), expit(eta)), np.full((1, 4), expit(-eta))) for eta in etas]
    tables = CutTables(*sides, np.full(4, log_odds))
    score, information = tables.terms(np.array([1, 1, 0, 0]), np.array([1, 0, 1, 0]))
    cells, independent = exact_cells(*etas, log_odds)
    slope = 1 / sum(1 / cell for cell in cells)
    scores = [float(sign * slope / cell) for sign, cell in zip((1, -1, -1, 1), cells, strict=True)]
    rtol = 2e-15 * np.exp(abs(log_odds))
    assert_allclose(tables.covariance, float(cells[0] - independent), rtol=rtol)
    assert_allclose(information, float(slope), rtol=rtol)
    assert_allclose(score, scores, rtol=rtol)


def random_margins(size, spread, count):
    first, second = softmax(np.random.default_rng(size).normal(0, spread, (2, size, count)), axis=1)
    second[:, ::2] = first[:, ::2]  # as under cluster-level covariates, and the hardest case
    return first, second


@pytest.mark.parametrize("size", [2, 3, 12])
@pytest.mark.parametrize("spread", [0.0, 1.0, 10.0])
def test_an_agreement_table_has_its_margins_at_any_odds_ratio(size, spread):
    log_odds = np.linspace(-20, 20, 2001)
    first, second = random_margins(size, spread, len(log_odds))
    tables = AgreementTables(first, second, log_odds)
    cells = (first - tables.surplus)[:, None] * (second - tables.surplus) / tables.total
    cells[range(size), range(size)] *= np.exp(log_odds / 2)
    assert cells.min() > 0
    for axis, margin in ((1, first), (0, second)):
        assert (np.abs(cells.sum(axis) / margin - 1) < 1e-14 * np.exp(np.abs(log_odds))).all()


@pytest.mark.parametrize("size", [2, 3, 6])
def test_agreement_scores_are_the_residuals_of_a_regression_on_rows_and_columns(size):
    log_odds = np.array([-6, -6, -2, -2, 0, 0, 0.5, 0.5, 3, 3, 7, 7.0])
    first, second = random_margins(size, 1.5, len(log_odds))
    one, other = np.random.default_rng(0).integers(size, size=(2, len(log_odds)))
    score, information = AgreementTables(first, second, log_odds).terms(one, other)
    for k, value in enumerate(log_odds):
        cells = agreement_table(first[:, k], second[:, k], value)
        slopes = agreement_slopes(cells)
        assert_allclose(score[k], slopes[one[k], other[k]], rtol=1e-8)
        assert_allclose(information[k], (cells * slopes**2).sum(), rtol=1e-8)
