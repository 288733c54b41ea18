"""ns() against the values that ns.R froze."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gee3

FROZEN = json.loads((Path(__file__).parent / "ns.json").read_text(encoding="utf-8"))


@pytest.fixture
def frame():
    return pd.DataFrame({"x": FROZEN["x"], "y": np.sin(FROZEN["x"]), "id": range(30)})


@pytest.mark.parametrize("call", FROZEN["cases"])
def test_against_r(frame, call):
    case = FROZEN["cases"][call]
    term = call.replace("TRUE", "True").replace("=c(", "=(")
    model = gee3.gee(f"y ~ 0 + {term}", "id", frame)
    np.testing.assert_allclose(model.exog, case["basis"], atol=1e-11)
    results = model.fit()
    expected = np.array(case["predicted"]) @ results.params
    results.remove_data()
    for fit in (results, pickle.loads(pickle.dumps(results))):
        np.testing.assert_allclose(fit.predict({"x": FROZEN["new"]}), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("ns(x, df=0)", "at least 1"),
        ("ns(x, df=2.5)", "whole number"),
        ("ns(x, knots=[500])", "strictly between"),
        ("ns(x.clip(10), df=4)", "tied at one end"),
        ("ns(0 * x, df=2)", "two different"),
        ("ns(np.column_stack([x, y]), df=2)", "one column"),
    ],
)
def test_refusals(frame, term, cause):
    with pytest.raises(gee3.DataError, match=cause):
        gee3.gee(f"y ~ {term}", "id", frame)
