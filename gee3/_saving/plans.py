"""Records of a planned study. It is saved as its arguments, and built again."""

from typing import Any

from gee3._design.arguments import Arguments
from gee3._planning.confirmation import Confirmation
from gee3._planning.plan import Plan
from gee3._planning.template import Template, read_template
from gee3._saving.models import argument_fields
from gee3._saving.tree import Record, attributes


def _template_fields(template: Template) -> dict[str, Any]:
    params = {equation: values for equation, values in template.params.items() if len(values)}
    return {
        "arguments": argument_fields(template.prepared, "gee"),
        "params": template.params["mean"],
        "scale": None if "scale" in template.params else template.state.constant,
        "scale_params": template.params.get("scale"),
        "corr_params": params.get("corr"),
    }


def _template(arguments: dict[str, Any], **coefficients: Any) -> Template:
    return read_template(Arguments(**arguments), **coefficients, warn=False)


RECORDS = [
    Record("template", Template, _template_fields, _template, later=True),
    Record(
        "plan",
        Plan,
        attributes(
            *("template", "alpha", "alternative", "use_t", "independence", "seed"),
            hypothesis="constraints",
        ),
        Plan,
        later=True,
    ),
    Record(
        "confirmation",
        Confirmation,
        attributes(
            *("power", "size", "analytic_power", "alpha"),
            *("n_clusters", "n_sim", "n_failed", "cov_type"),
        ),
        Confirmation,
        later=True,
    ),
]
