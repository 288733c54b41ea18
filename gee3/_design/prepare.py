"""From a model's arguments to its design, one step after another."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gee3._design.arguments import Arguments
from gee3._design.clusters import Clusters, find_clusters, label_notes, shift_notes
from gee3._design.coding import Coding, Term, terms_of_columns
from gee3._design.correlation import Binding
from gee3._design.correlation_plan import CorrelationPlan, resolve_names
from gee3._design.endog import Endog, read_endog
from gee3._design.exog_corr import read_exog_corr
from gee3._design.expressions import Expression, Value
from gee3._design.foreign import dep_formula, foreign_notes, goes_by_position, read_dep_data
from gee3._design.formula import Formula, parse
from gee3._design.outline import Counts, Outline
from gee3._design.regressions import (
    Regression,
    add_offsets,
    array_design,
    array_regression,
    factor_notes,
    formula_regression,
    intercept_of,
    learn_coding,
)
from gee3._design.rows import Rows, gather
from gee3._design.settings import choose, read_constraint
from gee3._design.table import Table, as_frame, snapshot
from gee3._engine.correlation import Correlation
from gee3._engine.design import Design, Foreign
from gee3._engine.predictor import Intercept
from gee3._engine.weights import Weights, weighted
from gee3._errors import DataError, Note, did_you_mean, show
from gee3._types import EQUATION_WORDS, Equation, FloatArray
from gee3.cov_struct import Autoregressive

_PER_ROW = (
    "endog",
    "exog",
    "groups",
    "time",
    "offset",
    "exposure",
    "weights",
    "var_weights",
    "scale_offset",
    "exog_scale",
)
_ARRAYS: dict[Equation, str] = {"mean": "exog", "scale": "exog_scale"}
FORMULA_NAMES: dict[Equation, str] = {
    "mean": "formula",
    "scale": "scale_formula",
    "corr": "corr_formula",
}


@dataclass(frozen=True)
class Prepared:
    """A model with its rows. `arguments` holds snapshots, and only the names that are used."""

    arguments: Arguments
    outline: Outline
    design: Design
    rows: Rows
    clusters: Clusters
    trials: FloatArray | None


class Preparation:
    """A front door with a mean, weights or rows of its own overrides the step that makes them."""

    rows: Rows
    clusters: Clusters
    endog: Endog

    def __init__(self, arguments: Arguments) -> None:
        snapshots = {
            name: snapshot(getattr(arguments, name))
            for name in (*_PER_ROW, "subset", "exog_corr", "dep_data")
        }
        for name in ("data", "pair_data"):
            given = getattr(arguments, name)
            snapshots[name] = None if given is None else as_frame(given, name)
        self.arguments = arguments = replace(arguments, **snapshots)
        self.choices = choose(arguments)
        self.notes: list[Note] = []
        self.table = Table(self._frame())
        self.formulas = self.parse_formulas()
        by_moments = self.choices.settings.estimator != "equations"
        plan = CorrelationPlan(
            self.choices.structure,
            self.choices.corr_link,
            by_moments,
            self.formulas.get("corr"),
            kept_columns=arguments.columns.get("corr"),
        )
        self.plan = resolve_names(plan, self.table, arguments.scope, arguments.pair_data)

    def _frame(self) -> pd.DataFrame:
        arguments = self.arguments
        if arguments.groups is None:
            raise DataError("groups is required: a column's name, or an array of cluster labels.")
        if arguments.formula is not None and (
            arguments.endog is not None or arguments.exog is not None
        ):
            raise TypeError("A model takes a formula, or endog and exog, but not both.")
        if arguments.data is not None:
            return arguments.data
        if arguments.formula is not None or arguments.endog is None or arguments.exog is None:
            raise DataError("A model needs a formula and data, or else endog and exog.")
        indexed = [
            v for v in (arguments.endog, arguments.exog) if isinstance(v, pd.Series | pd.DataFrame)
        ]
        return pd.DataFrame(
            index=indexed[0].index if indexed else pd.RangeIndex(len(arguments.endog))
        )

    def parse_formulas(self) -> dict[Equation, Formula]:
        return {
            equation: parse(getattr(self.arguments, name), name, response=equation == "mean")
            for equation, name in FORMULA_NAMES.items()
            if getattr(self.arguments, name) is not None
        }

    def expressions(self) -> list[Expression]:
        """Everything that is evaluated on rows."""
        formulas = {FORMULA_NAMES[name]: self.formulas.get(name) for name in _ARRAYS}
        formulas["dep_data"] = dep_formula(self.arguments.dep_data)
        return list(self.plan.inputs.values()) + [
            Expression.resolve(code, self.table, self.arguments.scope, where)
            for where, formula in formulas.items()
            if formula
            for code in formula.responses + formula.factors + formula.offsets
        ]

    def per_row_arguments(self) -> dict[str, Any]:
        given = {name: getattr(self.arguments, name) for name in _PER_ROW}
        if dep_formula(self.arguments.dep_data) is None:
            given["dep_data"] = self.arguments.dep_data
        return given

    def gather(self) -> Rows:
        arguments = self.arguments
        return gather(
            self.table,
            self.per_row_arguments(),
            self.expressions(),
            self.notes,
            subset=arguments.subset,
            drop=arguments.missing == "drop",
            within=arguments.within,
        )

    @property
    def endog_name(self) -> str:
        if "mean" in self.formulas:
            return " + ".join(self.formulas["mean"].responses)
        endog = self.arguments.endog
        names = getattr(endog, "columns", [getattr(endog, "name", None)])
        return " + ".join("y" if name is None else str(name) for name in names)

    def read_endog(self) -> Endog:
        parts: list[Value]
        if "mean" in self.formulas:
            parts = [self.rows.values[code] for code in self.formulas["mean"].responses]
        else:
            parts = [self.rows.arguments["endog"]]
        return read_endog(parts, self.endog_name, self.choices.settings.response.family, self.rows)

    def weight(self, name: str) -> FloatArray | None:
        values = self.rows.numbers(name)
        if values is not None:
            self.rows.refuse(
                values < 0, values, self.rows.labels[name], "weights cannot be negative"
            )
            if not values.any():
                raise DataError(
                    f"{self.rows.labels[name]} is zero in every row, so there are no rows to fit."
                )
        return values

    def precision(self) -> FloatArray | None:
        given = self.weight("var_weights")
        return self.endog.trials if given is None else weighted(given, self.endog.trials)

    def weights(self) -> Weights:
        return Weights.of_cases(self.weight("weights"), self.precision())

    def read_rows(self) -> None:
        """Settle `rows`, `endog` and `clusters`."""
        self.rows = self.gather()
        self.endog = self.read_endog()
        precision = self.precision()
        if precision is not None and not precision.all():
            # A row of infinite variance says nothing about any of the three equations.
            if not precision.any():
                raise DataError("No row has any trials, so there are no rows to fit.")
            self.rows = self.rows.without(precision == 0)
            self.endog = self.read_endog()
        self.clusters = find_clusters(self.rows, by_time=not self.choices.is_foreign)

    def check_clusters(self) -> None:
        labels = self.clusters.labels
        if len(labels) == 1:
            raise DataError(
                f"{self.rows.labels['groups']} has the single cluster {show(labels[0])}. Standard "
                "errors come from the variation between clusters, so there must be several."
            )
        self.note_clusters()

    def note_clusters(self) -> None:
        clusters, choices, what = self.clusters, self.choices, self.rows.labels["groups"]
        self.notes += label_notes(clusters.labels, what)
        indexed_by = choices.structure and choices.structure._indexed_by
        if choices.is_foreign:
            self.notes += foreign_notes(choices.statsmodels_struct, clusters)
        if clusters.time is None and (
            indexed_by or goes_by_position(choices.statsmodels_struct, False)
        ):
            self.notes += shift_notes(self.rows, clusters, from_first_row=indexed_by == "visits")

    def mean_offset(self) -> FloatArray | None:
        exposure = self.rows.numbers("exposure")
        if exposure is not None:
            self.rows.refuse(
                exposure <= 0, exposure, self.rows.labels["exposure"], "it must be positive"
            )
            exposure = np.log(exposure)
        return add_offsets(self.rows.numbers("offset"), exposure)

    def coding(self, equation: Equation) -> Coding:
        kept, unwanted = self.arguments.columns.get(equation), self.arguments.drop_cols
        coding = learn_coding(self.formulas[equation], self.rows, kept)
        if equation != "mean" or not unwanted or kept is not None:
            return coding
        for name in unwanted:
            if name not in coding.names:
                raise DataError(
                    f"drop_cols names {show(name)}, which is no column."
                    + did_you_mean(name, coding.names)
                )
        return coding.keeping([name for name in coding.names if name not in unwanted])

    def check_width(self, coding: Coding, word: str) -> None:
        if len(coding.names) > len(self.rows):
            raise DataError(
                f"The {word} model has {len(coding.names):,} columns but only {len(self.rows):,} "
                "rows, so some are aliased. Check for a numeric column that was read as text."
            )

    def regression(self, equation: Equation, offset: FloatArray | None) -> Regression:
        word, kept, rows = EQUATION_WORDS[equation], self.arguments.columns.get(equation), self.rows
        if equation not in self.formulas:
            name = _ARRAYS[equation]
            given = getattr(self.arguments, name)
            return array_regression(
                *array_design(given, rows.arguments[name], word, rows.index, kept), offset
            )
        coding = self.coding(equation)
        self.notes += factor_notes(coding, rows)
        self.check_width(coding, word)
        return formula_regression(coding, rows, word, offset)

    def mean(self) -> Regression:
        return self.regression("mean", self.mean_offset())

    def scale(self) -> Regression:
        offset = self.rows.numbers("scale_offset")
        if self.arguments.exog_scale is not None:
            return self.regression("scale", offset)
        formula = self.formulas.setdefault("scale", Formula((), ((),), ()))
        if formula.factors or formula.offsets or offset is not None:
            return self.regression("scale", offset)
        coding = learn_coding(formula, self.rows, None)
        return Regression(Intercept(len(self.rows)), coding.names, coding.terms, coding)

    def limit_order(self, longest: int) -> None:
        """By moments, an autoregression can have no more parameters than there are lags."""
        structure = self.plan.structure
        is_estimated = isinstance(structure, Autoregressive) and structure.rho is None
        if is_estimated and self.plan.by_moments and 1 <= longest < getattr(structure, "order", 0):
            self.notes.append(
                Note(f"The longest lag is {longest}, so the autoregression was cut to that order.")
            )
            self.plan = replace(self.plan, structure=Autoregressive(longest))

    def correlation(self) -> Correlation | None:
        """Also updates `plan` with what it learned."""
        arguments = self.arguments
        if isinstance(self.plan.structure, Autoregressive):
            self.limit_order(int(np.ptp(self.clusters.times)))
        given = read_exog_corr(arguments.exog_corr, self.plan, self.rows, self.clusters)
        binding = Binding(
            self.plan, self.rows, self.clusters, arguments.max_pairs, arguments.pair_data, given
        )
        correlation = binding.correlation()
        self.plan = binding.plan
        if self.plan.coding:
            self.notes += factor_notes(self.plan.coding, self.rows)
        return correlation

    def design(
        self, mean: Regression, scale: Regression, correlation: Correlation | None
    ) -> Design:
        arguments, choices, foreign = self.arguments, self.choices, None
        if choices.is_foreign:
            dep_data = read_dep_data(arguments.dep_data, self.rows)
            foreign = Foreign(
                choices.statsmodels_struct, arguments.update_dep, self.clusters.time, dep_data
            )
        return Design(
            choices.settings,
            self.clusters.layout,
            self.clusters.labels,
            {"mean": mean.names, "scale": scale.names},
            self.endog.values,
            mean.predictor,
            scale.predictor,
            correlation,
            self.weights(),
            foreign,
            read_constraint(arguments.constraint, mean.names),
            max_pairs=arguments.max_pairs,
        )

    def outline(self, mean: Regression, scale: Regression, design: Design) -> Outline:
        correlation = design.correlation
        arguments, sizes, coding = (
            self.arguments,
            self.clusters.layout.clusters.sizes,
            self.plan.coding,
        )
        names = correlation.names if correlation else []
        terms = (
            coding.terms
            if coding
            else [Term("correlation", (), slice(0, len(names)))] * bool(names)
        )
        if correlation and arguments.exog_corr is not None:
            terms = terms_of_columns(names, intercept_of(correlation.cells.design))
        codings = {"mean": mean.coding, "scale": scale.coding, "corr": coding}
        texts = {equation: getattr(arguments, name) for equation, name in FORMULA_NAMES.items()}
        columns = self.per_row_arguments() | {"exog_corr": arguments.exog_corr}
        pandas = (pd.Series, pd.DataFrame)
        return Outline(
            self.choices,
            self.endog_name,
            {"mean": mean.names, "scale": scale.names, "corr": names},
            {"mean": mean.terms, "scale": scale.terms, "corr": terms},
            {equation: codings[equation] for equation in FORMULA_NAMES if codings[equation]},
            self.plan,
            Counts(
                len(self.rows),
                len(self.rows.choice.dropped),
                len(sizes),
                int(sizes.min()),
                int(sizes.max()),
                len(design.constraint[0]) if design.constraint else 0,
            ),
            {equation: str(text) for equation, text in texts.items() if text is not None},
            {
                name: value if isinstance(value, str) else None
                for name, value in columns.items()
                if value is not None
            },
            self.endog.event,
            any(
                isinstance(value, pandas)
                for value in (arguments.data, arguments.endog, arguments.exog)
            ),
            isinstance(scale.predictor, Intercept),
            tuple(dict.fromkeys(self.notes)),
        )

    def used_scope(self) -> dict[str, Any]:
        """The caller's names that the formulas read, so that no others are kept alive."""
        parts = [*self.rows.expressions.values(), *self.plan.outer.values()]
        scope = {
            name.removesuffix("()"): value for part in parts for name, value in part.names.items()
        }
        return scope | {
            name: values
            for name, values in self.table.whole.items()
            if name not in self.table.frame
        }

    def run(self) -> Prepared:
        self.read_rows()
        self.check_clusters()
        correlation = self.correlation()  # first, because it may refuse too many pairs
        mean, scale = self.mean(), self.scale()
        design = self.design(mean, scale, correlation)
        outline = self.outline(mean, scale, design)
        arguments = replace(self.arguments, scope=self.used_scope())
        rows = replace(self.rows, values={})  # the design holds them now
        return Prepared(arguments, outline, design, rows, self.clusters, self.endog.trials)
