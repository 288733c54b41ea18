"""Plans, tables and predictions are saved whole, or say what to save in their place."""

import copy
import pickle

import pandas as pd
import pytest

import gee3
from tests.saving import frozen


@pytest.mark.parametrize("kind", frozen.OTHERS)
def test_it_reads_the_same_when_it_is_loaded(kind):
    value = frozen.OTHERS[kind][0]()
    loaded = pickle.loads(pickle.dumps(value))
    assert type(loaded) is type(value) and repr(loaded) == repr(value)


def test_a_loaded_plan_simulates_the_same_studies():
    plan = frozen.OTHERS["plan of the mean"][0]()
    assert pickle.loads(pickle.dumps(plan)).confirm(10) == plan.confirm(10)


def test_a_pooled_equation_holds_no_rows():
    assert b"patient" not in pickle.dumps(frozen.OTHERS["pooled correlation"][0]())


@pytest.mark.parametrize(
    ("view", "frame"),
    [
        (gee3.table, lambda table: table.frame),
        (lambda fit: fit.get_prediction(frozen.DATA[:4]), lambda found: found.summary_frame()),
        (lambda fit: fit.corr_results.get_prediction(), lambda found: found.summary_frame()),
    ],
    ids=["table", "categories", "pairs"],
)
def test_a_view_of_a_fit_is_copied_and_sent_but_not_saved(view, frame):
    cloudpickle = pytest.importorskip("cloudpickle")
    value = view(frozen.NEW_FITS["ordinal"]())
    with pytest.raises(pickle.PicklingError, match="Save the fit"):
        pickle.dumps(value)
    for other in (copy.deepcopy(value), pickle.loads(cloudpickle.dumps(value))):
        pd.testing.assert_frame_equal(frame(other), frame(value))


def test_marginal_effects_can_be_pickled():
    model = gee3.gee("seizures ~ log_base", "patient", gee3.datasets.load_epilepsy())
    effects = model.fit(cov_type="small_sample").get_margeff()
    loaded = pickle.loads(pickle.dumps(effects))
    pd.testing.assert_frame_equal(loaded.summary_frame(), effects.summary_frame())
