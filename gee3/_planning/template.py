"""A planned study: one cluster of each type, their fractions, and the assumed coefficients.

A type of cluster is an arm, a sequence, a size or a pattern of dropout, or a combination of them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from gee3._design.arguments import Arguments
from gee3._design.endog import Endog
from gee3._design.prepare import Preparation
from gee3._design.specification import Prepared
from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.linalg import Indefinite, OutOfRange
from gee3._engine.algebra.segments import Layout, Segments
from gee3._engine.algebra.weights import Weights
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.design import Design
from gee3._engine.equations.fitted import correlation_inverse, mean_rows, scale_rows
from gee3._engine.equations.state import State
from gee3._engine.problem import Problem, require_pairs
from gee3._errors import Caveat, DataError, check_positive, did_you_mean, show, show_some
from gee3._formula.formula import Formula, parse
from gee3._types import EQUATION_WORDS, Equation, FloatArray, IntArray

# A template, and one simulated study, must fit in memory.
MOST_ROWS = 20_000_000

_ARGUMENT: dict[Equation, str] = {"mean": "params", "scale": "scale_params", "corr": "corr_params"}
_NOT_PLANNED = {
    "ungroup": "It has no response to ungroup. Give the numbers of trials as freq_weights.",
    "start": "Its mean is linear: give a curve's derivatives as columns of the template.",
    "dropout_formula": (
        "Give each pattern of dropout a cluster of the template, and its fraction as weights."
    ),
}


class _WithoutResponse(Preparation):
    """The steps that prepare a model, for data that has no response yet."""

    def parse_formulas(self) -> dict[Equation, Formula]:
        if not isinstance(self.arguments.formula, str):
            raise TypeError(f"formula must be text, not {show(self.arguments.formula)}.")
        left, tilde, right = self.arguments.formula.partition("~")
        if tilde and left.strip():
            raise DataError(f"A plan has no response, so write formula={'~' + right!r}.")
        mean = parse(self.arguments.formula, "formula", response=False)
        return {"mean": mean, **self.covariance_formulas()}

    def read_endog(self) -> Endog:
        return Endog(np.zeros(len(self.rows)))

    def check_clusters(self) -> None:
        """One cluster is enough."""
        self.check_working_correlations()
        self.warn_of_clusters()


def copies(design: Design, clusters: IntArray) -> Design:
    """The design of some clusters, with repeats, in which each copy has rows of its own.

    So has each copy of a row that `freq_weights` counts, since their responses will differ.
    """
    part = design.take(clusters)
    sizes, rows, correlation = part.layout.clusters, part.layout.rows(), part.correlation
    if design.freq_weights is not None:
        counts = design.freq_weights[rows]
        if counts.sum() > MOST_ROWS:
            raise DataError(
                f"freq_weights add up to {counts.sum():,.0f} rows, and the limit for a template "
                f"is {MOST_ROWS:,}."
            )
        sizes, rows = Segments(sizes.sum(counts).astype(np.intp)), rows.repeat(counts.astype(int))
    if correlation:
        correlation = replace(correlation, pairing=correlation.pairing.on_rows(rows))
    return replace(
        part,
        layout=Layout(sizes),
        freq_weights=None,
        endog=design.endog[rows],
        mean=design.mean.take(rows, Basis.identity(len(design.names["mean"]))),
        scale=design.scale.take(rows, Basis.identity(len(design.names["scale"]))),
        correlation=correlation,
        weights=design.weights.take(rows),
    )


def times_correlation(batch: Batch, state: State, values: FloatArray) -> FloatArray:
    """``values @ R`` for (columns, rows), with R the correlation of the responses."""
    if batch.pairs is None:
        return values
    equations = batch.estimator.covariance_equations(batch, state, ("mean", "corr"))
    return equations.correlation_times(state, values)


def _is_named(given: Any) -> bool:
    """Whether coefficients, or the columns of a hypothesis, come with their names."""
    if isinstance(given, pd.Series | pd.DataFrame):
        return not isinstance(given.axes[-1], pd.RangeIndex)
    if isinstance(given, list | tuple):
        return bool(given) and _is_named(given[0])
    return isinstance(given, str | Mapping)


def _coefficients(given: Any, names: list[str], equation: Equation) -> FloatArray:
    argument = _ARGUMENT[equation]
    expected = f"The {EQUATION_WORDS[equation]} model's coefficients are {names}."
    if isinstance(given, pd.Series) and _is_named(given):
        given = given.to_dict()
    if given is None and names:
        raise DataError(f"{argument} is required. {expected}")
    if isinstance(given, Mapping):
        for name in given:
            if name not in names:
                raise DataError(
                    f"{argument} names {show(name)}, which is no coefficient."
                    f"{did_you_mean(name, names)} {expected}"
                )
        if absent := [name for name in names if name not in given]:
            raise DataError(f"{argument} lacks {show_some(absent)}. {expected}")
        given = [given[name] for name in names]
    try:
        values = np.atleast_1d(np.asarray([] if given is None else given, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not np.isfinite(values).all():
        raise DataError(f"{argument} must be a list or dict of finite numbers. {expected}")
    if len(values) != len(names):
        raise DataError(f"{argument} has {len(values)} values, and needs {len(names)}. {expected}")
    return values


def _fractions(prepared: Prepared) -> FloatArray:
    """Each type's fraction of the clusters, from the template's `weights`."""
    cases, layout = prepared.design.weights.mean, prepared.design.layout
    if cases is None:
        return np.full(layout.clusters.n, 1 / layout.clusters.n)
    if label := prepared.clusters.first_varying(cases):
        raise DataError(
            f"weights varies inside cluster {label}. In a plan it is the fraction of the "
            "clusters that are of that type. For precision weights or trials use var_weights."
        )
    fractions = layout.sort(cases)[layout.clusters.starts]
    return fractions / fractions.sum()


@dataclass(frozen=True, eq=False)
class Template:
    """One cluster of each type, at the assumed coefficients.

    problem : has no case weights, since they became the `fractions`, which add up to 1.
    params : the user's coefficients of each equation that has some. `state` has the engine's.
    """

    prepared: Prepared
    problem: Problem
    fractions: FloatArray
    state: State
    params: dict[Equation, FloatArray]

    @property
    def design(self) -> Design:
        return self.problem.design

    @property
    def is_normal(self) -> bool:
        return isinstance(self.problem.settings.response.family, families.Gaussian)

    def at(self, params: dict[Equation, FloatArray]) -> "Template":
        """With other coefficients in some equations. Raises a DataError if no model has them."""
        params = self.params | params
        return replace(self, state=_state(self.problem, params, self.state.constant), params=params)

    def warn_of_order(self, given: Any, equation: Equation, values: FloatArray, what: str) -> None:
        """Warn if `values`, given without names, would mean something else in the written order.

        patsy puts categorical terms first, so ``~ time + arm`` has the arm before the time.
        """
        specification = self.prepared.specification
        if _is_named(given) or equation not in specification.codings:
            return
        places = {term: k for k, term in enumerate(specification.codings[equation].formula.terms)}
        terms = sorted(specification.terms[equation], key=lambda term: places.get(term.factors, -1))
        written = [column for term in terms for column in term.places]
        if (values[..., written] != values).any():
            remedy = "it as text" if what == "hypothesis" else "a dict of them by name"
            Caveat(
                f"{what} has no names, so it is read in the order of the coefficients, "
                f"{specification.names[equation]}. That is not the order of the formula's terms. "
                f"To be sure of the order, give {remedy}."
            ).warn()


def _state(problem: Problem, params: dict[Equation, FloatArray], constant: float) -> State:
    """The coefficients in the engine's coordinates, if some distribution has them."""
    inner = {name: problem.bases[name].to_engine(part) for name, part in params.items()}
    state = State(inner["mean"], inner.get("scale"), inner.get("corr"), constant)
    family = type(problem.settings.response.family).__name__
    checks = {
        f"params gives some row a mean outside the {family} family's range. Coefficients are on "
        "the scale of the link.": lambda batch: mean_rows(batch, state.mean),
        "scale_params gives some row a scale that is not positive and finite.": (
            lambda batch: scale_rows(batch, state)
        ),
        "The assumed correlations are not those of any distribution: some cluster's matrix is "
        "not positive definite.": lambda batch: correlation_inverse(batch, state),
    }
    for message, check in checks.items():
        try:
            with np.errstate(all="ignore"):
                for batch in problem.batches:
                    check(batch)
        except (OutOfRange, Indefinite):
            raise DataError(message) from None
    return state


def _fixed_scale(prepared: Prepared, scale: Any, scale_params: Any) -> float | None:
    """The scale, if the plan takes it as known; None if it has coefficients."""
    if prepared.specification.odds_ratios and (scale not in (None, 1) or scale_params is not None):
        raise DataError(
            "With odds ratios the probabilities decide the variance: there is no scale."
        )
    if scale is not None and (
        scale_params is not None or not prepared.specification.constant_scale
    ):
        raise DataError(
            "scale= fixes the scale, so it goes with neither scale_params nor a scale_formula."
        )
    if scale is not None:
        check_positive("scale", scale)
    if scale_params is not None or not prepared.specification.constant_scale:
        return None
    return 1.0 if scale is None else float(scale)


def read_template(
    arguments: Arguments,
    params: Any,
    scale: Any,
    scale_params: Any,
    corr_params: Any,
    warn: bool = True,
) -> Template:
    """Build a model without a response, and check the assumed coefficients against it."""
    for name in arguments.given() & _NOT_PLANNED.keys():
        raise DataError(f"{name} cannot be used in a plan. {_NOT_PLANNED[name]}")
    preparation = _WithoutResponse(arguments)
    if preparation.choices.statsmodels_struct is not None:
        raise DataError(
            "A statsmodels CovStruct cannot be given coefficients. Use a structure from "
            "gee3.cov_struct, or its name, such as cov_struct='exchangeable'."
        )
    try:
        prepared = preparation.run()
        design = replace(prepared.design, weights=Weights(prepared.design.weights.precision))
        if design.freq_weights is not None:
            design = copies(design, np.arange(design.layout.clusters.n))
        problem = Problem(design)
        require_pairs(problem)
    finally:
        for caveat in dict.fromkeys(preparation.caveats) if warn else ():
            caveat.warn()
    constant, names = _fixed_scale(prepared, scale, scale_params), prepared.specification.names
    if corr_params is not None and not names["corr"]:
        raise DataError(
            "corr_params is given, but the correlation has no coefficients. Pass a corr_formula, "
            "or a cov_struct such as 'exchangeable' without a rho of its own."
        )
    given: dict[Equation, Any] = {"mean": params}
    if constant is None:
        given["scale"] = scale_params
    if problem.design.correlation:
        given["corr"] = corr_params
    values = {name: _coefficients(part, names[name], name) for name, part in given.items()}
    if problem.design.constraint:
        left, right = problem.design.constraint
        if not np.allclose(left @ values["mean"], right):
            raise DataError("params does not satisfy the constraint.")
    state = _state(problem, values, constant or 1.0)
    template = Template(prepared, problem, _fractions(prepared), state, values)
    for name, part in given.items() if warn else ():
        template.warn_of_order(part, name, values[name], _ARGUMENT[name])
    return template
