"""Records of a model. With its rows, it is saved as its arguments and built again."""

from dataclasses import fields, replace
from typing import Any

from gee3._design.arguments import Arguments
from gee3._design.outline import Counts, Dropout, NonlinearMean, Outline, WeightRange
from gee3._design.prepared import Prepared
from gee3._design.rows import RowChoice
from gee3._design.settings import Choices
from gee3._engine.equations.design import Settings
from gee3._engine.responses.categories import Categories
from gee3._engine.responses.response import Response
from gee3._engine.structures.correlation import WorkingCorrelation
from gee3._errors import Note
from gee3._fitted.model import DIALECTS, Model, build_model
from gee3._formula.nonlinear.expression import NonlinearExpression
from gee3._saving.columns import Data
from gee3._saving.tree import Later, Record, attributes, beyond_defaults

# The arguments that format 1 has for every kind of model, and those of each kind.
_ARGUMENTS = (
    *("groups", "formula", "data", "endog", "exog", "subset", "time", "offset", "exposure"),
    *("family", "varfunc", "scale_formula", "scale_link", "scale_offset", "exog_scale"),
    *("corr_formula", "corr_link", "pair_data", "exog_corr", "scale_varfunc", "corr_varfunc"),
    *("scale_working_corr", "corr_working_corr", "cov_struct", "estimator", "weights"),
    *("var_weights", "missing", "dep_data", "update_dep", "constraint", "drop_cols", "hasconst"),
    *("max_pairs", "scope", "within", "columns"),
)
_OWN_ARGUMENTS: dict[Any, tuple[str, ...]] = {
    "nonlinear": ("start",),
    "dropout": ("dropout_formula", "level", "max_weight"),
    "geepack": ("fixed_zcor",),
}
_OUTLINE = (
    *("choices", "endog_name", "names", "terms", "codings", "plan", "counts"),
    *("formulas", "given", "event", "labelled", "constant_scale", "notes"),
)
_ESTIMATORS = ("equations", "moments", "statsmodels")


def _later_defaults(record: type, known: tuple[str, ...]) -> dict[str, Any]:
    return {item.name: item.default for item in fields(record) if item.name not in known}


def _choices_fields(choices: Choices) -> dict[str, Any]:
    settings, response = choices.settings, choices.settings.response
    return {
        "family": response.family,
        "varfunc": None if response.variance is response.family.variance else response.variance,
        **attributes("corr_link", "structure", "statsmodels_struct")(choices),
        **attributes("scale_link", "scale_varfunc", "corr_varfunc")(settings),
        "estimator": settings.estimator
        if settings.estimator in _ESTIMATORS
        else Later(settings.estimator),
        **attributes("scale_working", "corr_working")(settings),
        **beyond_defaults(settings, {"odds_ratios": False, "categories": None}),
    }


def _choices(
    family: Any, varfunc: Any, corr_link: Any, structure: Any, statsmodels_struct: Any, **rest: Any
) -> Choices:
    settings = Settings(Response(family, varfunc), **rest)
    return Choices(settings, corr_link, structure, statsmodels_struct)


def _kind(model: Model) -> str:
    """Format 1 names a model by the front door that made it. A Dask fit has no rows to save."""
    if model.dialect in ("geepack", "staying"):
        return model.dialect
    return "nonlinear" if model.outline.nonlinear else "dropout" if model.outline.dropout else "gee"


def argument_fields(prepared: Prepared, kind: str | type) -> dict[str, Any]:
    arguments, known = prepared.arguments, _ARGUMENTS + _OWN_ARGUMENTS.get(kind, ())
    given = attributes(*known)(arguments) | {"scope": dict(arguments.scope)}
    if isinstance(arguments.family, str):
        given["family"] = Later(arguments.family)
    if arguments.data is not None:
        given["data"] = Data(arguments.data, set(prepared.rows.table.whole))
    return given | beyond_defaults(
        arguments, _later_defaults(Arguments, (*known, "dialect", "nonlinear"))
    )


def model_fields(model: Model, subclass: type | None) -> dict[str, Any]:
    kind = subclass or _kind(model)
    arguments = argument_fields(model.rows, kind) if model.rows else None
    return {"kind": kind, "arguments": arguments, "outline": model.outline}


def restored_model(kind: str | type, outline: Outline, arguments: dict[str, Any] | None) -> Model:
    dialect = kind if isinstance(kind, str) and kind in DIALECTS else "gee3"
    if arguments is None:
        return Model(outline, dialect)
    given = Arguments(**arguments, dialect=dialect, nonlinear=bool(outline.nonlinear))
    model = build_model(given, warn=False)
    return replace(
        model, outline=replace(model.outline, notes=outline.notes, labelled=outline.labelled)
    )


def _outline_record(name: str, part: str | None, kind: Any) -> Record:
    """Format 1 has a record for an outline with one of two parts, and lists that part's fields."""

    def matches(value: Any) -> bool:
        return type(value) is Outline and (part is None or getattr(value, part) is not None)

    def saved(outline: Outline) -> dict[str, Any]:
        added = _later_defaults(Outline, (*_OUTLINE, part or ""))
        own = getattr(outline, part)._asdict() if part else {}
        return attributes(*_OUTLINE, added=added)(outline) | own

    def build(**given: Any) -> Outline:
        own = {part: kind(*(given.pop(name) for name in kind._fields))} if part else {}
        return Outline(**given, **own)

    return Record(name, matches, saved, build)


def _function_fields(value: Any) -> dict[str, Any]:
    """The name of a function that a dialect gives to formulas; empty for anything else."""
    for kind, dialect in DIALECTS.items():
        for name, function in dialect.functions.items():
            if function is value:
                return {"kind": kind, "name": name}
    return {}


RECORDS = [
    _outline_record("nonlinear.outline", "nonlinear", NonlinearMean),
    _outline_record("dropout.outline", "dropout", Dropout),
    _outline_record("outline", None, None),
    Record(
        "nonlinear.expression",
        NonlinearExpression,
        attributes("parameters", "covariates", "constants", "tape", "curve"),
        NonlinearExpression,
    ),
    Record("dropout", Dropout, attributes(*Dropout._fields), Dropout, later=True),
    Record(
        "dropout.weights", WeightRange, attributes("least", "median", "most", "capped"), WeightRange
    ),
    Record(
        "function",
        lambda value: bool(_function_fields(value)),
        _function_fields,
        lambda kind, name: DIALECTS[kind].functions[name],
    ),
    Record("choices", Choices, _choices_fields, _choices),
    Record(
        "categories",
        Categories,
        attributes("levels", "slots", "link", "reference", "reverse", "nonparallel"),
        Categories,
        later=True,
    ),
    Record(
        "working",
        WorkingCorrelation,
        attributes("rho", chain="is_ar1"),
        lambda rho, chain: WorkingCorrelation(rho, chain),
    ),
    Record(
        "counts",
        Counts,
        attributes("rows", "dropped", "clusters", "smallest", "largest", "constraints"),
        Counts,
    ),
    Record("note", Note, attributes("message", "category"), Note),
    Record("rows", RowChoice, attributes("evaluated", "used", "dropped"), RowChoice),
]
