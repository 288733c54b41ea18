"""Records of the other front doors, which sit above this package and are imported on demand."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from gee3._saving.tree import Record, attributes

if TYPE_CHECKING:
    from gee3._statsmodels.model import GEE3

_MODELS = {
    "gee": "gee3._statsmodels.model:GEE3",
    "nonlinear": "gee3._nonlinear.model:NonlinearGEE",
    "dropout": "gee3._dropout.model:DropoutGEE",
    "staying": "gee3._dropout.staying:StayingModel",
    "geepack": "gee3.geepack._model:GeepackModel",
}
# A fit on Dask has no rows to save, and must load where Dask is not installed.
_KINDS = {place: kind for kind, place in _MODELS.items()} | {
    "gee3.distributed._model:DaskGEE3": "gee"
}
OUTLINE = (
    *("choices", "endog_name", "names", "terms", "codings", "plan", "counts"),
    *("formulas", "given", "event", "labelled", "constant_scale", "notes"),
)


def _place_of(value: Any) -> str:
    return f"{type(value).__module__}:{type(value).__qualname__}"


def _imported(place: str) -> Any:
    module, name = place.split(":")
    return getattr(importlib.import_module(module), name)


def kind_of(model: "GEE3") -> str | type["GEE3"]:
    """The saved name of a model's class. A user's subclass stands for itself."""
    return _KINDS.get(_place_of(model), type(model))


def model_class(kind: str | type["GEE3"]) -> type["GEE3"]:
    return _imported(_MODELS[kind]) if isinstance(kind, str) else kind


def _function_fields(value: Any) -> dict[str, Any]:
    """The name of a function that a front door gives to formulas; empty for anything else."""
    loaded = [kind for kind, place in _MODELS.items() if place.split(":")[0] in sys.modules]
    for kind in loaded:
        for name, function in model_class(kind)._formula_names.items():
            if function is value:
                return {"kind": kind, "name": name}
    return {}


def _record(name: str, place: str, *fields: str) -> Record:
    return Record(
        name,
        lambda value: _place_of(value) == place,
        attributes(*fields),
        lambda **given: _imported(place)(**given),
    )


RECORDS = [
    _record(
        "nonlinear.outline",
        "gee3._nonlinear.preparation:NonlinearOutline",
        *(*OUTLINE, "expression", "covariates"),
    ),
    _record(
        "nonlinear.expression",
        "gee3._formula.nonlinear.expression:Expression",
        *("parameters", "covariates", "constants", "tape", "curve"),
    ),
    _record(
        "dropout.outline",
        "gee3._dropout.preparation:DropoutOutline",
        *(*OUTLINE, "level", "pattern", "weight_range"),
        *("staying_outline", "staying_fit", "staying_notes"),
    ),
    _record(
        "dropout.weights",
        "gee3._dropout.preparation:WeightRange",
        *("least", "median", "most", "capped"),
    ),
    _record("geepack.fixed", "gee3.geepack._model:FixedByPair"),
    Record(
        "function",
        lambda value: bool(_function_fields(value)),
        _function_fields,
        lambda kind, name: model_class(kind)._formula_names[name],
    ),
]
