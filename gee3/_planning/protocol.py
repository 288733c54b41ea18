"""A plan as a sentence for a protocol, with its caveats, and as a curve."""

import re
from typing import TYPE_CHECKING, cast

import numpy as np

from gee3._errors import Caveat
from gee3._figures import BLUE, RED, describe, panels, reference_line
from gee3._planning.confirmation import percent
from gee3._planning.expected import simulated_clusters
from gee3._planning.plan import Plan, can_allocate
from gee3._types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Below this many clusters, a z test with the usual sandwich rejects too often.
_FEW_CLUSTERS = 40
_MOST_LISTED_TYPES = 12
# Left-over clusters that change the power by more than this get a warning.
_NOTABLE_CHANGE = 0.01


def _listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _combination(weights: FloatArray, names: list[str]) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {f'{abs(weight):g} * ' * (abs(weight) != 1)}{name}"
        for weight, name in zip(weights.tolist(), names, strict=True)
        if weight
    ]
    return re.sub("^- ", "-", " ".join(terms).removeprefix("+ "))


def left_sides(plan: Plan) -> list[str]:
    """The left side of each of the hypothesis' constraints, as text."""
    return [_combination(row, plan.names) for row in plan.constraints[0]]


def _equalities(plan: Plan, values: FloatArray, digits: int) -> str:
    pairs = zip(left_sides(plan), values, strict=True)
    return _listed([f"{side} = {value + 0.0:.{digits}g}" for side, value in pairs])


def _size(plan: Plan, n_clusters: float) -> str:
    sizes = plan.template.design.layout.clusters.sizes
    rows = f"{sizes.min():,}" + f" to {sizes.max():,}" * int(sizes.min() < sizes.max())
    words = f"{n_clusters:,.15g} clusters of {rows} observation{'s' * int(sizes.max() > 1)}"
    if len(sizes) == 1 or not can_allocate(n_clusters):
        return words
    counts = plan.allocation(n_clusters)
    if counts.min() == counts.max():
        return f"{words} ({counts[0]:,} of each of {len(counts):,} types)"
    if len(counts) > _MOST_LISTED_TYPES:
        return f"{words} ({counts.min():,} to {counts.max():,} of each of {len(counts):,} types)"
    return f"{words} ({_listed([f'{count:,}' for count in counts])} of the {len(counts)} types)"


def _test(plan: Plan, n_clusters: float) -> str:
    q, df = plan.noncentrality[1], plan.df_denom(n_clusters, plan.allocated_fractions(n_clusters))
    freedom = f"{df:,.10g} degrees of freedom"
    if isinstance(plan.df, str):
        freedom = f"{round(df, 1):,.10g} degrees of freedom (Bell and McCaffrey's)"
    if q > 1 and np.isfinite(df):
        name = f"an F test on {q} and {freedom}"
    elif q > 1:
        name = f"a chi-squared test on {q} degrees of freedom"
    else:
        name = "a two-sided" if plan.alternative == "two-sided" else "a one-sided"
        name += f" t test on {freedom}" if np.isfinite(df) else " z test"
    return f"{name} at the {100 * plan.alpha:g}% level"


def _assumptions(plan: Plan) -> str:
    template = plan.template
    specification, params = template.prepared.specification, template.params
    structure, response = specification.plan.structure, template.problem.settings.response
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
            pairs = zip(specification.names[equation], values, strict=True)
            link = type(specification.choices.link(equation)).__name__.lower()
            scale = f"{link} link: " * (equation != "mean" and link != "identity")
            listed = ", ".join(f"{name} = {value:.4g}" for name, value in pairs)
            parts.append(f"{specification.word(equation)} coefficients ({scale}{listed})")
    return _listed(parts)


def _too_few(plan: Plan, n_clusters: float) -> list[str]:
    if not (obstacle := plan.obstacle(n_clusters)):
        return []
    return [f"These are too few clusters for an analysis with a sandwich covariance: {obstacle}."]


def _left_over(plan: Plan, n_clusters: float) -> list[str]:
    """If whole clusters make unequal arms, or a power that differs from the formula's."""
    if plan.allocated_fractions(n_clusters) is None:
        return []
    allocator, counts = plan.allocator, plan.allocation(n_clusters)
    exact, allocated = plan.power(n_clusters), plan.allocated_power(n_clusters)
    if allocator.keeps_arms(counts) and abs(exact - allocated) <= _NOTABLE_CHANGE:
        return []
    step = allocator.step()
    return [
        f"{n_clusters:,.15g} clusters do not divide into the template's fractions. The allocation "
        f"has a power of {percent(allocated)}, and .power is the {percent(exact)} of the exact "
        "fractions." + f" Consider a multiple of {step:,}." * bool(n_clusters % step)
    ]


def warn_of_size(plan: Plan, n_clusters: float, is_given: bool) -> None:
    """Warn of a number of clusters that cannot be analysed, or that the user gave and is uneven."""
    for message in _too_few(plan, n_clusters) + (_left_over(plan, n_clusters) if is_given else []):
        Caveat(message).warn()


def sentence(plan: Plan, n_clusters: float) -> str:
    """It describes the study as allocated, left-over clusters included."""
    null, template = plan.constraints[1], plan.template
    analysis = "GEE under working independence" if plan.independence else "GEE"
    if template.problem.settings.estimator == "reml":
        analysis += ", with REML for the covariance parameters"
    parts = [
        f"With {_size(plan, n_clusters)}, {_test(plan, n_clusters)} has "
        f"{percent(plan.allocated_power(n_clusters))} power to reject {_equalities(plan, null, 6)} "
        f"when {_equalities(plan, null + plan.difference, 4)}. This assumes {_assumptions(plan)}, "
        f"and an analysis by {analysis}."
    ]
    if not (plan.tests_only_mean or template.is_normal):
        parts.append(
            "The response's third and fourth moments are those of a Gaussian copula, from "
            f"{simulated_clusters(template):,} simulated clusters."
        )
    if too_few := _too_few(plan, n_clusters):
        parts += too_few
    elif n_clusters < _FEW_CLUSTERS and np.isinf(plan.df_denom(n_clusters)):
        parts.append(
            f"With fewer than {_FEW_CLUSTERS} clusters this test rejects too often, so its power "
            "is optimistic: plan with df='bell_mccaffrey', and check the plan with confirm()."
        )
    return " ".join(parts)


def plot_power(plan: Plan, n_clusters: float, axes: "Axes | None") -> "Figure":
    least = min(plan.n_coefficients + 1.0, n_clusters) if plan.use_t or plan.df else 0.0
    enough = plan.clusters_for(max(0.98, (1 + plan.alpha) / 2)) if plan.can_gain_power else 0.0
    most = max(1.25 * n_clusters, min(enough, 6 * n_clusters))
    sizes, power = np.linspace(least, most, 200), plan.allocated_power(n_clusters)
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
