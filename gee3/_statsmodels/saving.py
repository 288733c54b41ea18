"""How the objects that a user holds are pickled: as records of the saved tree, or not at all."""

import copyreg
import pickle
from functools import partial
from typing import Any

import pandas as pd

from gee3._planning.confirmation import Confirmation
from gee3._planning.plan import Plan
from gee3._reporting.means import AnnotatedFrame
from gee3._reporting.paper_table import PaperTable
from gee3._saving import TREE
from gee3._saving.fits import fitted_fields, restored_fitted
from gee3._saving.models import model_fields, restored_model
from gee3._saving.tree import PROTOCOL, Record, attributes
from gee3._stack import calling_module
from gee3._statsmodels.category_prediction import CategoryPrediction
from gee3._statsmodels.copies import Saved
from gee3._statsmodels.model import GEE3
from gee3._statsmodels.power import PowerResults
from gee3._statsmodels.prediction import BandPrediction
from gee3._statsmodels.results import GEE3Results

# Views of a fit, and what to save in their place.
_NOT_SAVED = {
    PaperTable: "the fits, or the table's frame or text",
    BandPrediction: "the fit, or the prediction's summary_frame()",
    CategoryPrediction: "the fit, or the prediction's summary_frame()",
}


def _model_fields(model: GEE3) -> dict[str, Any]:
    """A user's subclass is saved in the place of the kind's name."""
    return model_fields(model._model, None if type(model) is GEE3 else type(model))


def _model(kind: str | type[GEE3], **fields: Any) -> GEE3:
    return (GEE3 if isinstance(kind, str) else kind)._of(restored_model(kind, **fields))


def _results_fields(results: GEE3Results) -> dict[str, Any]:
    return {"model": results.model, **fitted_fields(results._fitted)}


def _results(model: GEE3, **fields: Any) -> GEE3Results:
    return model._results_of(restored_fitted(model._model, **fields))


def _power(plan: Plan, n_clusters: float, power: float, stated: float) -> PowerResults:
    """The numbers stay those that a protocol may have quoted."""
    results = object.__new__(PowerResults)
    vars(results).update(_plan=plan, n_clusters=n_clusters, power=power, _stated=stated)
    return results


def _annotated_fields(table: AnnotatedFrame) -> dict[str, Any]:
    return {"frame": pd.DataFrame(table), "note": table.note}


def _annotated(frame: pd.DataFrame, note: str) -> AnnotatedFrame:
    table = AnnotatedFrame(frame)
    table.note = note
    return table


def _refuse(instead: str, value: Any) -> Any:
    """Copies, and what cloudpickle sends to other processes, do not outlive the release."""
    if {"copy", "cloudpickle"} & set(calling_module().split(".")):
        return value.__reduce_ex__(PROTOCOL)
    raise pickle.PicklingError(
        f"A {type(value).__name__} is not saved, because a later release could not open it. "
        f"Save {instead}."
    )


def register() -> None:
    power_fields = attributes("n_clusters", "power", plan="_plan", stated="_stated")
    TREE.add(Record("power", PowerResults, power_fields, _power, later=True))
    TREE.add(Record("annotated frame", AnnotatedFrame, _annotated_fields, _annotated, later=True))
    for kind in (AnnotatedFrame, Confirmation):  # their layers lie below that of saving
        copyreg.pickle(kind, Saved.__reduce__)  # type: ignore[arg-type]
    for view, instead in _NOT_SAVED.items():
        copyreg.pickle(view, partial(_refuse, instead))
    TREE.add(Record("model", lambda value: isinstance(value, GEE3), _model_fields, _model))
    TREE.add(
        Record("results", lambda value: isinstance(value, GEE3Results), _results_fields, _results)
    )
