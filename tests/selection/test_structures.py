"""`select_structure` passes over what is unsound, and what the data cannot mean."""

import numpy as np
import pytest

import gee3
from benchmarks.criteria import trial
from gee3.cov_struct import Fixed


def test_without_time_the_order_of_rows_decides_nothing():
    data = trial(np.random.default_rng(0), 10)
    one, other = (
        gee3.select_structure(gee3.gee("y ~ x", "id", rows))
        for rows in (data, data.sample(frac=1, random_state=0))
    )
    assert set(one.table.structure) == {"independence", "exchangeable"}
    np.testing.assert_allclose(one.table.value, other.table.value, rtol=1e-6)
    assert "no `time`" in one.method


def test_a_structure_with_too_many_parameters_ranks_last_or_is_not_fitted():
    data = trial(np.random.default_rng(1), 8).assign(t=lambda d: d.groupby("id").cumcount())
    selection = gee3.select_structure(gee3.gee("y ~ x + t", "id", data, time="t"))
    last = selection.table.iloc[-1]
    assert last.structure == "unstructured" and "28 parameters" in last.note
    assert last.value < selection.table.value[0]
    fewer = gee3.select_structure(gee3.gee("y ~ x", "id", data[data.id < 20], time="t")).table
    assert fewer.note.iloc[-1].startswith("Not fitted")


def test_a_repaired_structure_ranks_below_a_sound_one():
    pigs = gee3.datasets.load_pigs()
    model = gee3.gee("weight ~ week + copper", "pig", pigs, time="week")
    candidates = {"banded": gee3.cov_struct.Stationary(1), "poor": Fixed(np.eye(12))}
    selection = gee3.select_structure(model, candidates, "agpc")
    assert "repaired" in selection.table.note[1]
    assert selection.table.value[1] < selection.table.value[0]


def test_a_tie_goes_to_the_simplest():
    """A saturated mean on complete visits has the same fit under every structure."""
    model = gee3.gee("seizures ~ C(visit)", "patient", gee3.datasets.load_epilepsy(), time="visit")
    selection = gee3.select_structure(model, ["unstructured", "ar1", "independence"])
    assert selection.table.value.to_numpy() == pytest.approx(4)
    assert list(selection.table.structure) == ["independence", "ar1", "unstructured"]
    assert "tie" in selection.method


def test_columns_that_leave_take_their_terms_out_of_the_formula():
    data = trial(np.random.default_rng(2), 5).assign(arm=lambda d: d.id % 3)
    data["y"] += 2 * (data.arm == 2) + data.x
    full = gee3.gee("y ~ C(arm) + x + z0", "id", data).fit()
    best = gee3.select(full, "wald", by="column", penalty=15).best
    assert list(best.params.index) == ["Intercept", "C(arm)[T.2]", "x"]
    assert "z0" not in best.model.formula and "some of the columns" in best.summary().extra_txt
    whole = gee3.select(full, "wald", by="column", penalty=15, keep="C(arm)").best
    assert gee3.gee(whole.model.formula, "id", data).fit().params.equals(whole.params)
    assert "gee3.compare" in whole.summary().extra_txt


def test_terms_that_were_not_searched_are_not_called_kept():
    full = gee3.gee("y ~ x", "id", trial(np.random.default_rng(0), 5), scale_formula="~ z0").fit()
    assert "scale terms were not searched: z0" in str(gee3.stepwise(full))
