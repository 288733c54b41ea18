"""Records of models and of planned studies. With rows, they are built again from arguments."""

from dataclasses import fields, replace
from typing import Any

from gee3._design.arguments import Arguments
from gee3._design.rows import RowChoice
from gee3._design.settings import Choices
from gee3._design.specification import (
    Counts,
    Dropout,
    NonlinearMean,
    Prepared,
    Specification,
    WeightRange,
)
from gee3._engine.equations.design import Settings
from gee3._engine.responses.categories import Categories
from gee3._engine.responses.response import Response
from gee3._engine.structures.correlation import WorkingCorrelation
from gee3._errors import Caveat
from gee3._fitted.model import FRONT_ENDS, Model, build_model
from gee3._formula.nonlinear.expression import NonlinearExpression
from gee3._planning.plan import Plan
from gee3._planning.template import Template, read_template
from gee3._saving.tree import Record, attributes, by_keywords
from gee3._saving.values import Data


def _choices_fields(choices: Choices) -> dict[str, Any]:
    settings, response = choices.settings, choices.settings.response
    return {
        "family": response.family,
        "varfunc": None if response.variance is response.family.variance else response.variance,
        **attributes("corr_link", "structure", "statsmodels_struct")(choices),
        **attributes("scale_link", "scale_varfunc", "corr_varfunc", "estimator")(settings),
        **attributes("scale_working", "corr_working", "odds_ratios", "categories")(settings),
    }


def _choices(
    family: Any, varfunc: Any, corr_link: Any, structure: Any, statsmodels_struct: Any, **rest: Any
) -> Choices:
    settings = Settings(Response(family, varfunc), **rest)
    return Choices(settings, corr_link, structure, statsmodels_struct)


def _kind(model: Model) -> str:
    """The saved name of the constructor that made a model. Dask's counts as ``gee``."""
    if model.front_end in ("geepack", "staying"):
        return model.front_end
    return (
        "nonlinear"
        if model.specification.nonlinear
        else "dropout"
        if model.specification.dropout
        else "gee"
    )


def _argument_fields(prepared: Prepared) -> dict[str, Any]:
    """Every argument, so that a saved model does not follow a change of some default."""
    arguments = prepared.arguments
    given = {item.name: getattr(arguments, item.name) for item in fields(Arguments)}
    del given["front_end"], given["nonlinear"]  # the model's kind and its specification say these
    given["scope"] = dict(arguments.scope)
    if arguments.data is not None:
        given["data"] = Data(arguments.data, set(prepared.rows.table.whole))
    return given


def model_fields(model: Model, subclass: type | None) -> dict[str, Any]:
    kind = subclass or _kind(model)
    arguments = _argument_fields(model.rows) if model.rows else None
    return {"kind": kind, "arguments": arguments, "outline": model.specification}


def restored_model(
    kind: str | type, outline: Specification, arguments: dict[str, Any] | None
) -> Model:
    specification = outline  # the parameters are the record's saved keys
    front_end = kind if isinstance(kind, str) and kind in FRONT_ENDS else "gee3"
    if arguments is None:
        return Model(specification, front_end)
    categories = specification.categories
    if categories and not categories.is_ordinal and "Treatment" in specification.endog_name:
        # gee3 0.2 ignored a contrast on the response, so the fitted reference is asked for by name.
        arguments["reference"] = categories.levels[categories.reference]
    given = Arguments(**arguments, front_end=front_end, nonlinear=bool(specification.nonlinear))
    model = build_model(given, warn=False)
    return replace(
        model,
        specification=replace(
            model.specification, caveats=specification.caveats, labelled=specification.labelled
        ),
    )


def _function_fields(value: Any) -> dict[str, Any]:
    """The saved name of a function that a front end gives to formulas, or else nothing."""
    for kind, front_end in FRONT_ENDS.items():
        for name, function in front_end.functions.items():
            if function is value:
                return {"kind": kind, "name": name}
    return {}


def _template_fields(template: Template) -> dict[str, Any]:
    params = {equation: values for equation, values in template.params.items() if len(values)}
    return {
        "arguments": _argument_fields(template.prepared),
        "params": template.params["mean"],
        "scale": None if "scale" in template.params else template.state.constant,
        "scale_params": template.params.get("scale"),
        "corr_params": params.get("corr"),
    }


def _template(arguments: dict[str, Any], **coefficients: Any) -> Template:
    return read_template(Arguments(**arguments), **coefficients, warn=False)


RECORDS = [
    by_keywords(
        "outline",
        Specification,
        "choices endog_name names terms codings plan counts formulas given "
        "event labelled constant_scale nonlinear dropout max_pairs ungroup",
        notes="caveats",
    ),
    by_keywords("nonlinear", NonlinearMean, "expression covariates"),
    by_keywords(
        "nonlinear.expression", NonlinearExpression, "parameters covariates constants tape curve"
    ),
    by_keywords(
        "dropout",
        Dropout,
        "level pattern weight_range",
        staying_outline="specification",
        staying_fit="fit",
        staying_notes="caveats",
    ),
    by_keywords("dropout.weights", WeightRange, "least median most capped"),
    Record(
        "function",
        lambda value: bool(_function_fields(value)),
        _function_fields,
        lambda kind, name: FRONT_ENDS[kind].functions[name],
    ),
    Record("choices", Choices, _choices_fields, _choices),
    by_keywords("categories", Categories, "levels slots link reference reverse nonparallel"),
    by_keywords("working", WorkingCorrelation, "rho", chain="is_ar1"),
    by_keywords("counts", Counts, "rows dropped clusters smallest largest constraints"),
    by_keywords("note", Caveat, "message category"),
    by_keywords("rows", RowChoice, "evaluated used dropped"),
    Record("template", Template, _template_fields, _template),
    Record(
        "plan",
        Plan,
        attributes(
            *("template", "alpha", "alternative", "use_t", "independence", "seed", "df"),
            hypothesis="constraints",
        ),
        Plan,
    ),
]
