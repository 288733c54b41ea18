"""The saved records of the two public classes."""

from typing import Any

from gee3._saving import TREE
from gee3._saving.fits import fitted_fields, restored_fitted
from gee3._saving.models import model_fields, restored_model
from gee3._saving.tree import Record
from gee3._statsmodels.model import GEE3
from gee3._statsmodels.results import GEE3Results


def _model_fields(model: GEE3) -> dict[str, Any]:
    """A user's subclass is saved in the place of the kind's name."""
    return model_fields(model._model, None if type(model) is GEE3 else type(model))


def _model(kind: str | type[GEE3], **fields: Any) -> GEE3:
    return (GEE3 if isinstance(kind, str) else kind)._of(restored_model(kind, **fields))


def _results_fields(results: GEE3Results) -> dict[str, Any]:
    return {"model": results.model, **fitted_fields(results._fitted)}


def _results(model: GEE3, **fields: Any) -> GEE3Results:
    return model._results_of(restored_fitted(model._model, **fields))


def register() -> None:
    TREE.add(Record("model", lambda value: isinstance(value, GEE3), _model_fields, _model))
    TREE.add(
        Record("results", lambda value: isinstance(value, GEE3Results), _results_fields, _results)
    )
