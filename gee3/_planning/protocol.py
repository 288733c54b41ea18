"""A plan in words and as a curve."""

import re
from typing import TYPE_CHECKING, cast

import numpy as np

from gee3._figures import BLUE, RED, describe, panels, reference_line
from gee3._planning.confirmation import percent
from gee3._planning.expected import simulated_clusters
from gee3._planning.plan import Plan
from gee3._types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _combination(weights: FloatArray, names: list[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {f'{abs(weight):g} * ' * (abs(weight) != 1)}{name}"
        for weight, name in zip(weights.tolist(), names, strict=True)
        if weight
    ]
    return re.sub("^- ", "-", " ".join(terms).removeprefix("+ "))


def _equalities(plan: Plan, values: FloatArray, digits: int) -> str:
    return _listed(
        [
            f"{_combination(row, plan.names)} = {value + 0.0:.{digits}g}"
            for row, value in zip(plan.constraints[0], values, strict=True)
        ]
    )


def _size(plan: Plan, n_clusters: float) -> str:
    template = plan.template
    sizes, whole = template.design.layout.clusters.sizes, template.whole_set()
    rows = f"{sizes.min():,}" + f" to {sizes.max():,}" * int(sizes.min() < sizes.max())
    words = f"{n_clusters:,.15g} clusters of {rows} observation{'s' * int(sizes.max() > 1)}"
    if len(sizes) == 1 or whole is None or n_clusters % whole.sum():
        return words
    sets = int(n_clusters // whole.sum())
    if (whole == 1).all():
        return f"{words} ({sets:,} of each of {len(whole)} kinds)"
    return (
        f"{words} ({_listed([f'{count:,}' for count in sets * whole])} of the {len(whole)} kinds)"
    )


def _test(plan: Plan, n_clusters: float) -> str:
    rank, df = plan.noncentrality[1], f"{n_clusters - plan.n_coefficients:,.10g}"
    if rank > 1:
        name = f"an F test on {rank} and {df}" if plan.use_t else f"a chi-squared test on {rank}"
        name += " degrees of freedom"
    else:
        name = "a two-sided" if plan.alternative == "two-sided" else "a one-sided"
        name += f" t test on {df} degrees of freedom" if plan.use_t else " z test"
    return f"{name} at the {100 * plan.alpha:g}% level"


def _assumptions(plan: Plan) -> str:
    template = plan.template
    outline, params = template.prepared.outline, template.params
    structure, response = outline.plan.structure, template.problem.settings.response
    parts = [
        f"a {type(response.family).__name__} response with the "
        f"{type(response.link).__name__.lower()} link"
    ]
    if "scale" not in params and (template.state.constant != 1 or response.high > 1):
        parts.append(f"a scale of {template.state.constant:.4g}")
    if structure is not None:
        name = re.sub(r"(, )?\w+=None", "", repr(structure)).replace("(, ", "(").removesuffix("()")
        parts.append(f"the correlation structure {name}")
    for equation, values in params.items():
        if len(values):
            pairs = zip(outline.names[equation], values, strict=True)
            link = type(outline.choices.link(equation)).__name__.lower()
            scale = f"{link} link: " * (equation != "mean" and link != "identity")
            listed = ", ".join(f"{name} = {value:.4g}" for name, value in pairs)
            parts.append(f"{outline.word(equation)} coefficients ({scale}{listed})")
    return _listed(parts)


def sentence(plan: Plan, n_clusters: float) -> str:
    null = plan.constraints[1]
    analysis = "GEE under working independence" if plan.independence else "GEE"
    text = (
        f"With {_size(plan, n_clusters)}, {_test(plan, n_clusters)} has "
        f"{percent(plan.power(n_clusters))} power to reject {_equalities(plan, null, 6)} when "
        f"{_equalities(plan, null + plan.gap, 4)}. This assumes {_assumptions(plan)}, and an "
        f"analysis by {analysis}."
    )
    if not (plan.tests_only_mean or plan.is_normal):
        text += (
            " The response's third and fourth moments are those of a Gaussian copula, from "
            f"{simulated_clusters(plan.template):,} simulated clusters."
        )
    return text


def plot_power(plan: Plan, n_clusters: float, axes: "Axes | None") -> "Figure":
    least = plan.n_coefficients + 1.0 if plan.use_t else 0.0
    enough = plan.clusters_for(max(0.98, (1 + plan.alpha) / 2)) if plan.can_gain_power else 0.0
    most = max(1.25 * n_clusters, min(enough, 6 * n_clusters))
    sizes, power = np.linspace(least, most, 200), plan.power(n_clusters)
    if axes is None:
        _, (axes,) = panels(1, 1, (4.8, 3.4))
    axes.plot(sizes, [plan.power(size) for size in sizes], color=BLUE)
    reference_line(axes, power)
    axes.plot(n_clusters, power, "o", color=RED)
    axes.annotate(
        f"{n_clusters:,.10g} clusters: {percent(power)}", (n_clusters, power),
        (6, -13 if power > 0.3 else 20), textcoords="offset points", fontsize="small",
        ha="left" if n_clusters < 0.7 * most else "center",
    )  # fmt: skip
    axes.set(xlim=(0, most), ylim=(0, 1.02))
    axes.locator_params(axis="x", integer=True)
    hypothesis = _equalities(plan, plan.constraints[1], 6)
    title = f"Power to reject {hypothesis}" if len(hypothesis) < 34 else "Power"
    describe(axes, title, "Clusters in all", "Power")
    return cast("Figure", axes.figure)
