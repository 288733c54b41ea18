"""R formulas against model.frame and model.matrix, as frames.R froze them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gee3._data.table import Table
from gee3._design.arguments import Arguments
from gee3._formula.r.reader import condition
from gee3.geepack._model import RPreparation

FROZEN = json.loads(Path(__file__).with_name("frames.json").read_text(encoding="utf-8"))
DATA = pd.DataFrame(FROZEN["data"])
DATA["grade"] = pd.Categorical(DATA["grade"], ["low", "mid", "high"])
NULLABLE = DATA.convert_dtypes()
every_case = pytest.mark.parametrize(
    "case", FROZEN["cases"], ids=lambda case: case.get("subset", case["formula"])
)


def prepare(formula, data=DATA, subset=None):
    """Without a fit, so that aliased columns can be compared too."""
    mask = subset and condition(subset, Table(data), {}, "subset")[0]
    return RPreparation(Arguments("id", formula, data, subset=mask)).run()


def assert_as_in_r(prepared, case, data):
    assert prepared.rows.positions.tolist() == case["rows"]
    np.testing.assert_allclose(prepared.design.endog, case["response"], 1e-9)
    # Predictions for a few rows use what was learned from them all.
    few = prepared.specification.codings["mean"].predictor(data.iloc[case["rows"][:3]])
    for found, rows in ((prepared.design.mean, slice(None)), (few, slice(3))):
        np.testing.assert_allclose(found.design, np.array(case["columns"])[:, rows], 1e-9, 1e-10)
        assert (found.offset is None) == ("offset" not in case)
        if "offset" in case:
            np.testing.assert_allclose(found.offset, case["offset"][rows], 1e-9)


@every_case
def test_nullable_columns_give_the_same(case):
    assert_as_in_r(prepare(case["formula"], NULLABLE, case.get("subset")), case, NULLABLE)


@every_case
def test_rows_response_and_design_are_those_of_r(case):
    prepared = prepare(case["formula"], DATA, case.get("subset"))
    assert_as_in_r(prepared, case, DATA)
    for found, expected in zip(prepared.specification.names["mean"], case["names"], strict=True):
        if found.startswith(("cut(", "factor(class", "interaction(")) and "[T." in found:
            assert expected.endswith(found.partition("[T.")[2][:-1])


@every_case
def test_the_text_of_a_model_is_read_as_the_same_model(case):
    """Selection and anova build their smaller models from that text."""
    first = prepare(case["formula"])
    again = prepare(first.specification.codings["mean"].formula.text, DATA)
    shared = np.isin(again.rows.positions, first.rows.positions)
    assert [term.name.count(":") for term in again.specification.terms["mean"]] == [
        term.name.count(":") for term in first.specification.terms["mean"]
    ]
    np.testing.assert_allclose(again.design.endog[shared], first.design.endog)
    np.testing.assert_allclose(again.design.mean.design[:, shared], first.design.mean.design)
