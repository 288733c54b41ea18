"""Records of a model. With its rows, it is saved as its arguments and built again."""

from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

from statsmodels.genmod.generalized_estimating_equations import GEE

from gee3._design.outline import Counts, Outline
from gee3._design.rows import RowChoice
from gee3._design.settings import Choices
from gee3._engine.algebra.inverses import WorkingCorrelation
from gee3._engine.equations.design import Settings
from gee3._engine.equations.response import Response
from gee3._errors import Note
from gee3._saving.columns import Data
from gee3._saving.front_doors import OUTLINE, kind_of, model_class
from gee3._saving.tree import Record, attributes

if TYPE_CHECKING:
    from gee3._statsmodels.model import GEE3


def _choices_fields(choices: Choices) -> dict[str, Any]:
    settings, response = choices.settings, choices.settings.response
    return {
        "family": response.family,
        "varfunc": None if response.variance is response.family.variance else response.variance,
        **attributes("corr_link", "structure", "statsmodels_struct")(choices),
        **attributes("scale_link", "scale_varfunc", "corr_varfunc", "estimator")(settings),
        **attributes("scale_working", "corr_working")(settings),
    }


def _choices(
    family: Any, varfunc: Any, corr_link: Any, structure: Any, statsmodels_struct: Any, **rest: Any
) -> Choices:
    settings = Settings(Response(family, varfunc), **rest)
    return Choices(settings, corr_link, structure, statsmodels_struct)


def _arguments(model: "GEE3") -> dict[str, Any]:
    arguments = model._arguments
    given = {item.name: getattr(arguments, item.name) for item in fields(arguments)}
    given["scope"] = dict(arguments.scope)
    if arguments.data is not None:
        given["data"] = Data(arguments.data, set(model._prepared.rows.table.whole))
    return given


def _model_fields(model: "GEE3") -> dict[str, Any]:
    arguments = _arguments(model) if model._has_rows else None
    return {"kind": kind_of(model), "arguments": arguments, "outline": model._outline}


def _model(kind: str | type["GEE3"], outline: Outline, arguments: dict[str, Any] | None) -> "GEE3":
    cls = model_class(kind)
    if arguments is None:
        return cls._without_rows(outline)
    model = cls._of(cls._arguments_class(**arguments), warn=False)
    model._outline = replace(model._outline, notes=outline.notes, labelled=outline.labelled)
    return model


RECORDS = [
    Record("model", lambda value: isinstance(value, GEE), _model_fields, _model),
    Record("outline", Outline, attributes(*OUTLINE), Outline),
    Record("choices", Choices, _choices_fields, _choices),
    Record("working", WorkingCorrelation, attributes("rho", "chain"), WorkingCorrelation),
    Record(
        "counts",
        Counts,
        attributes("rows", "dropped", "clusters", "smallest", "largest", "constraints"),
        Counts,
    ),
    Record("note", Note, attributes("message", "category"), Note),
    Record("rows", RowChoice, attributes("evaluated", "used", "dropped"), RowChoice),
]
