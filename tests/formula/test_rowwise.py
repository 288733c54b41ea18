"""The proof that a term works row by row, against its values on a part of the rows."""

import numpy as np
import pandas as pd
import pytest

import gee3
from gee3._data.table import Table
from gee3._formula.expressions import Expression, values_of

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": RNG.normal(size=60), "z": RNG.uniform(size=60), "g": list("abc") * 20})


def careless(x):
    """It hides a stand-in's refusal."""
    try:
        return x - x.mean()
    except Exception:
        return x


def expression(code):
    return Expression.resolve(code, Table(FRAME), {"pd": pd, "careless": careless}, "formula")


@pytest.mark.parametrize(
    ("code", "is_elementwise"),
    [
        ("np.where(x > 0, z, x.abs() ** 2)", True),
        ("x.clip(0, 1).round(1)", True),
        ("C(g.str.upper(), Sum)", True),
        ("g.map({'a': 1, 'b': 2, 'c': 5})", True),
        ("x.map(lambda v: v + 1)", True),
        ("x.map(lambda v: (z < v).mean())", False),
        ("x - x.mean()", False),
        ("center(x)", False),
        ("x.rank()", False),
        ("np.cumsum(x)", False),
        ("pd.cut(x, 3, labels=False)", False),
        ("careless(x)", False),
    ],
)
def test_only_a_term_that_is_the_same_on_fewer_rows_is_proved_so(code, is_elementwise):
    term = expression(code)
    whole, part = (
        np.asarray(values_of(term.evaluate(Table(rows))[1])) for rows in (FRAME, FRAME[20:29])
    )
    assert np.array_equal(whole[20:29], part) == is_elementwise
    assert term.is_elementwise == is_elementwise


@pytest.mark.parametrize("term", ["ns(day, 3)", "bs(day, df=4)", "center(day)", "poly(day, 2)"])
def test_predictions_do_not_depend_on_the_resolution_of_dates(term):
    day = pd.to_datetime(18000 + 7 * np.arange(60), unit="D").as_unit("ns")
    data = FRAME.assign(day=day, unit=np.arange(60) // 2)
    fit = gee3.gee(f"x ~ {term}", "unit", data).fit()
    in_days = gee3.gee(f"x ~ {term}", "unit", data.assign(day=np.arange(60))).fit()
    np.testing.assert_allclose(fit.predict(data.assign(day=day.as_unit("s"))), in_days.fittedvalues)
