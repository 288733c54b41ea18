"""The saved records of the objects that users hold: models, fits and what fits return."""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from gee3._diagnostics.influence import Influence
from gee3._fitted.dependence import Dependence
from gee3._fitted.wording import Methods
from gee3._inference.estimates import Contrasts, Estimates
from gee3._planning.confirmation import Confirmation
from gee3._planning.plan import Plan
from gee3._reporting.contrasts import FitMeans, LinkedMeans
from gee3._reporting.frames import AnnotatedFrame, Estimand, EstimatesFrame
from gee3._reporting.means import MarginalMeans
from gee3._reporting.paper import Paper, PaperTable, Section
from gee3._reporting.summary import _SecondSummary
from gee3._reporting.tables import Report, TextTable
from gee3._saving import TREE, add_result
from gee3._saving.fits import fitted_fields, restored_fitted
from gee3._saving.models import model_fields, restored_model
from gee3._saving.old_formats import estimand_of_note
from gee3._saving.tree import Record, attributes, by_keywords
from gee3._selection.information import QIC
from gee3._statsmodels.choosing import Selection
from gee3._statsmodels.constructors import NominalGEE, OrdinalGEE
from gee3._statsmodels.inference import _Tests
from gee3._statsmodels.margins import _Averaging, _Margins
from gee3._statsmodels.model import GEE3
from gee3._statsmodels.power import PowerResults
from gee3._statsmodels.prediction import (
    BandPrediction,
    CategoryPrediction,
    _Endpoints,
    _MeanPrediction,
    _Prediction,
)
from gee3._statsmodels.results import GEE3Results
from gee3._statsmodels.term_tests import TermTests

_MODEL_CLASSES = {"OrdinalGEE": OrdinalGEE, "NominalGEE": NominalGEE}


def _with_attributes(kind: type, **found: Any) -> Any:
    """An instance that holds what was saved, where the constructor would compute it again."""
    value: Any = object.__new__(kind)
    vars(value).update(found)
    return value


def _model_fields(model: GEE3) -> dict[str, Any]:
    """A subclass is saved in the place of the constructor's name."""
    return model_fields(model._model, None if type(model) is GEE3 else type(model))


def _model(kind: str | type[GEE3], **fields: Any) -> GEE3:
    return (GEE3 if isinstance(kind, str) else kind)._of(restored_model(kind, **fields))


def _results_fields(results: GEE3Results) -> dict[str, Any]:
    return {"model": results.model, **fitted_fields(results._fitted)}


def _results(model: GEE3, **fields: Any) -> GEE3Results:
    return model._results_of(restored_fitted(model._model, **fields))


def _power(plan: Plan, n_clusters: float, power: float, stated: float) -> PowerResults:
    """The numbers stay those that a protocol may have quoted."""
    return _with_attributes(
        PowerResults, _plan=plan, n_clusters=n_clusters, power=power, _stated=stated
    )


def _annotated_fields(table: AnnotatedFrame) -> dict[str, Any]:
    return {"frame": pd.DataFrame(table), "note": table.note}


def _annotated(frame: pd.DataFrame, note: str) -> AnnotatedFrame:
    table = AnnotatedFrame(frame)
    table.note = note
    return table


def _estimates_fields(table: EstimatesFrame) -> dict[str, Any]:
    return _annotated_fields(table) | {"estimand": table._estimand}


def _estimates(frame: pd.DataFrame, note: str, estimand: Estimand | None = None) -> EstimatesFrame:
    estimand = estimand or Estimand(**estimand_of_note(frame, note))
    return EstimatesFrame._described(frame, note, estimand)


def _means(frame: pd.DataFrame, note: str, estimand: Estimand, means: LinkedMeans) -> MarginalMeans:
    table = MarginalMeans._described(frame, note, estimand)
    table._means = means
    return table


def _category_prediction(
    contrasts: Contrasts, predicted: Any, row_labels: Any, columns: pd.Index, is_linear: bool
) -> CategoryPrediction:
    return CategoryPrediction(contrasts, predicted, row_labels, columns, is_linear)


def _margins_fields(margins: _Margins) -> dict[str, Any]:
    model = margins.results.model
    return {
        "model": vars(model).get("public", model),
        "asked": vars(model).get("asked"),
        "frequencies": vars(model).get("frequencies"),
        "estimates": margins.results.estimates,
        "found": {key: value for key, value in vars(margins).items() if key.startswith("margeff")},
    }


def _margins(
    model: Any, asked: Any, estimates: Estimates, found: dict[str, Any], frequencies: Any = None
) -> _Margins:
    if asked is not None:  # the effects are averages over the rows
        model = _with_attributes(_Averaging, public=model, asked=asked, frequencies=frequencies)
    results = SimpleNamespace(
        model=model,
        params=estimates.params,
        cov_params=partial(np.asarray, estimates.cov),
        estimates=estimates,
    )
    return _with_attributes(_Margins, results=results, _cache={}, **found)


def _table_fields(table: TextTable) -> dict[str, Any]:
    return {
        "rows": table.texts[table.has_header :],
        "header": table.texts[0] if table.has_header else None,
        "title": table.title,
        "labels": table.labels,
    }


def _summary(tables: list[TextTable], text: str | None) -> Report:
    return Report(tables, text.split("\n") if text else ())


def _second_summary(text: list[str], **parts: Any) -> _SecondSummary:
    summary: Any = _SecondSummary()
    vars(summary).update(parts, extra_txt=text)
    return summary


def _paper_fields(table: PaperTable) -> dict[str, Any]:
    return {"models": table._paper.models, "sections": table._paper.sections, "notes": table.notes}


# Models, fits and plans pickle by their own `__reduce__`, which subclasses inherit.
_RECORDS = [
    Record("model", lambda value: isinstance(value, GEE3), _model_fields, _model),
    Record("results", lambda value: isinstance(value, GEE3Results), _results_fields, _results),
    Record(
        "model class",
        lambda value: any(value is kind for kind in _MODEL_CLASSES.values()),
        attributes(name="__name__"),
        lambda name: _MODEL_CLASSES[name],
    ),
    by_keywords(
        "estimand",
        Estimand,
        "title measure alpha null contrast_level contrast_parts response time methods",
    ),
    by_keywords("methods", Methods, "clauses caveats clusters rows"),
    by_keywords(
        "linked means", LinkedMeans, "cells fits link ratio references df_complete log_base"
    ),
    by_keywords("means of a fit", FitMeans, "linear design estimates"),
    by_keywords("section", Section, "title measures rows"),
]
_RESULTS = [
    Record(
        "power",
        PowerResults,
        attributes("n_clusters", "power", plan="_plan", stated="_stated"),
        _power,
    ),
    by_keywords(
        "confirmation",
        Confirmation,
        "power size analytic_power alpha n_clusters n_sim n_failed cov_type",
    ),
    by_keywords("selection", Selection, "best terms table criterion search method equations"),
    by_keywords("term tests", TermTests, "table note"),
    by_keywords("qic", QIC, "qic qicu"),
    by_keywords("dependence", Dependence, "name values"),
    by_keywords(
        "influence",
        Influence,
        "level leverage dfbeta dfbetas cooks_distance groups scale_influence corr_influence",
        name="_name",
        word="_word",
    ),
    Record("annotated frame", AnnotatedFrame, _annotated_fields, _annotated),
    Record("estimates frame", EstimatesFrame, _estimates_fields, _estimates),
    Record(
        "marginal means",
        MarginalMeans,
        lambda table: _estimates_fields(table) | {"means": table._means},
        _means,
    ),
    Record(
        "prediction",
        _Prediction,
        attributes("row_labels", contrasts="_found"),
        lambda contrasts, row_labels: _Prediction(contrasts, row_labels),
    ),
    Record(
        "mean prediction",
        _MeanPrediction,
        attributes("link", "row_labels", contrasts="_found", bounds="_bounds"),
        lambda contrasts, **others: _MeanPrediction(contrasts, **others),
    ),
    Record("endpoint prediction", _Endpoints, attributes(mean="_mean"), _Endpoints),
    Record(
        "band prediction", BandPrediction, attributes("row_labels", band="_band"), BandPrediction
    ),
    Record(
        "category prediction",
        CategoryPrediction,
        attributes(
            "predicted",
            "row_labels",
            contrasts="_found",
            columns="_columns",
            is_linear="_is_linear",
        ),
        _category_prediction,
    ),
    Record(
        "tests",
        _Tests,
        lambda tests: {"contrasts": tests._found, "use_t": tests.distribution == "t"},
        lambda contrasts, use_t: _Tests(contrasts, use_t),
    ),
    Record("marginal effects", _Margins, _margins_fields, _margins),
    Record("table", TextTable, _table_fields, TextTable),
    Record("summary", Report, attributes("tables", text="extra_txt"), _summary),
    Record(
        "second summary",
        _SecondSummary,
        attributes("tables", "settings", "title", text="extra_txt"),
        _second_summary,
    ),
    Record("paper table", PaperTable, _paper_fields, lambda **parts: PaperTable(Paper(**parts))),
]


def register() -> None:
    for record in _RECORDS:
        TREE.add(record)
    for record in _RESULTS:
        add_result(record)
