"""From a model's arguments to the engine's `Design`. `Preparation.run` lists the steps."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gee3._design.arguments import Arguments
from gee3._design.categories import CategoricalSteps
from gee3._design.checks import fixed_caveats
from gee3._design.dropout.steps import DropoutSteps, as_written
from gee3._design.endog import Endog
from gee3._design.estimator_inputs import read_dep_data
from gee3._design.nonlinear.mean import NonlinearSteps
from gee3._design.odds_ratios import require_binary
from gee3._design.pairs.binding import Binding
from gee3._design.pairs.exog_corr import read_exog_corr
from gee3._design.pairs.times import absent_pair_caveats
from gee3._design.reading import ARRAY_NAMES, FORMULA_NAMES, Reading
from gee3._design.regressions import (
    Regression,
    add_offsets,
    array_design,
    array_regression,
    formula_regression,
    intercept_of,
    learn_coding,
    read_constraint,
)
from gee3._design.settings import is_nonlinear
from gee3._design.specification import Prepared, Specification
from gee3._design.text import factor_caveats
from gee3._engine.equations.design import Design, StatsmodelsStructure
from gee3._engine.responses.predictor import Intercept
from gee3._engine.structures.correlation import Correlation
from gee3._errors import DataError, did_you_mean, show
from gee3._formula.coding import Coding, Term, terms_of_columns
from gee3._formula.expressions import names_used
from gee3._formula.formula import Formula
from gee3._types import EQUATION_WORDS, Equation, FloatArray


class Preparation(Reading):
    """Prepares one model.

    A nonlinear mean, dropout weights and a response in categories each add steps of their own. The
    front ends of geepack and Dask are subclasses, which override the steps that they do otherwise.
    """

    nonlinear: NonlinearSteps | None = None
    dropout: DropoutSteps | None = None
    categorical: CategoricalSteps | None = None

    def __init__(self, arguments: Arguments) -> None:
        super().__init__(arguments)
        if arguments.response:
            self.categorical = CategoricalSteps(arguments)
            self.formulas["mean"] = self.categorical.formula(self.formulas["mean"])

    def parse_formulas(self) -> dict[Equation, Formula]:
        if not is_nonlinear(self.arguments):
            return super().parse_formulas()
        self.nonlinear = NonlinearSteps(self.arguments, self.table)
        self.arguments = replace(self.arguments, start=self.nonlinear.start, nonlinear=True)
        return self.covariance_formulas() | {"mean": self.nonlinear.formula}

    def read_endog(self) -> Endog:
        name, rows, settings = self.endog_name, self.rows, self.choices.settings
        if self.categorical:
            parts = [rows.values[code] for code in self.formulas["mean"].responses]
            return self.categorical.endog(parts, name, rows, self.weight("weights"), self.caveats)
        endog = super().read_endog()
        if settings.odds_ratios and not self.arguments.ungroup:
            require_binary(endog, name, rows)
        return endog

    def read_rows(self) -> None:
        if self.arguments.dropout_formula is None:
            super().read_rows()
        else:
            self.dropout = DropoutSteps(self)
            self.dropout.read_rows()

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
            name = ARRAY_NAMES[equation]
            given = getattr(self.arguments, name)
            return array_regression(
                *array_design(given, rows.arguments[name], word, rows.index, kept), offset
            )
        coding = self.coding(equation)
        self.caveats += factor_caveats(coding, rows)
        self.check_width(coding, word)
        return formula_regression(coding, rows, word, offset)

    def mean(self) -> Regression:
        if self.nonlinear:
            return self.nonlinear.mean(self.rows, self.mean_offset())
        mean = self.regression("mean", self.mean_offset())
        if self.categorical:
            mean = self.categorical.mean(mean)
            settings = replace(self.choices.settings, categories=self.categorical.categories)
            self.choices = self.choices._replace(settings=settings)
        return mean

    def scale(self) -> Regression:
        offset = self.rows.numbers("scale_offset")
        if self.arguments.exog_scale is not None:
            return self.regression("scale", offset)
        formula = self.formulas.setdefault("scale", Formula((), ((),), ()))
        if formula.factors or formula.offsets or offset is not None:
            return self.regression("scale", offset)
        coding = learn_coding(formula, self.rows, None)
        return Regression(Intercept(len(self.rows)), coding.names, coding.terms, coding)

    def correlation(self) -> Correlation | None:
        """The correlation model on these clusters. `plan` gains the levels and visits it found."""
        arguments = self.arguments
        if self.choices.statsmodels_struct and self.clusters.sizes.max() == 1:
            return None  # statsmodels fits this, with no correlation to estimate
        given = read_exog_corr(
            arguments.exog_corr, self.plan, self.rows, self.clusters, self.caveats
        )
        binding = Binding(
            self.plan,
            self.rows,
            self.clusters,
            arguments.max_pairs,
            arguments.pair_data,
            given,
            self.choices.settings,
        )
        correlation = binding.correlation()
        self.plan = binding.plan
        self.caveats += fixed_caveats(self.plan) + absent_pair_caveats(self.plan)
        if self.plan.coding:
            self.caveats += factor_caveats(self.plan.coding, self.rows)
        return correlation

    def design(
        self, mean: Regression, scale: Regression, correlation: Correlation | None
    ) -> Design:
        arguments, choices, structure = self.arguments, self.choices, None
        if choices.runs_own_code:
            dep_data = read_dep_data(arguments.dep_data, self.rows)
            structure = StatsmodelsStructure(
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
            structure,
            read_constraint(arguments.constraint, mean.names),
            max_pairs=arguments.max_pairs,
            freq_weights=self.clusters.frequencies,
        )

    def specification(self, mean: Regression, scale: Regression, design: Design) -> Specification:
        correlation = design.correlation
        arguments, coding = self.arguments, self.plan.coding
        names = correlation.names if correlation else []
        terms = (
            coding.terms
            if coding
            else [Term("correlation", (), slice(0, len(names)))] * bool(names)
        )
        if correlation and arguments.exog_corr is not None:
            terms = terms_of_columns(names, intercept_of(correlation.cells.design))
        codings: dict[Equation, Coding | None] = {
            "mean": mean.coding,
            "scale": scale.coding,
            "corr": coding,
        }
        texts = {equation: getattr(arguments, name) for equation, name in FORMULA_NAMES.items()}
        columns = self.per_row_arguments() | {"exog_corr": arguments.exog_corr}
        pandas = (pd.Series, pd.DataFrame)
        return Specification(
            self.choices,
            self.endog_name,
            {"mean": mean.names, "scale": scale.names, "corr": names},
            {"mean": mean.terms, "scale": scale.terms, "corr": terms},
            {equation: found for equation, found in codings.items() if found},
            self.plan,
            self.counts()._replace(
                constraints=len(design.constraint[0]) if design.constraint else 0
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
            tuple(dict.fromkeys(self.caveats)),
            self.nonlinear.specification if self.nonlinear else None,
            ungroup=bool(arguments.ungroup),
        )

    def used_scope(self) -> dict[str, Any]:
        """The caller's objects that the formulas read. The model keeps no others in memory."""
        parts = [*self.rows.expressions.values(), *self.plan.outer.values()]
        scope = names_used(parts)
        if self.nonlinear:
            scope = self.nonlinear.used_scope() | scope
        if self.dropout:
            scope |= self.dropout.used_scope()
        return scope | {
            name: values
            for name, values in self.table.whole.items()
            if name not in self.table.frame.columns
        }

    def run(self, check_clusters: bool = True) -> Prepared:
        # 1. The complete rows, their response and their clusters.
        self.read_rows()
        if check_clusters:
            self.check_clusters()
        # 2. The three regressions. The correlation comes first, since it may refuse too many pairs.
        correlation = self.correlation()
        mean, scale = self.mean(), self.scale()
        design, dropout = self.design(mean, scale, correlation), self.dropout
        # 3. What needs the whole design: dropout weights, and a nonlinear mean's starting values.
        if dropout:
            design = dropout.weigh(design, prepare_dropout_model)
        if self.nonlinear:
            design = self.nonlinear.started(design, self.rows)
        specification = self.specification(mean, scale, design)
        return Prepared(
            replace(self.arguments, scope=self.used_scope()),
            dropout.complete(specification) if dropout else specification,
            design,
            replace(self.rows, values={}),  # the design holds them now
            self.clusters,
            self.endog.trials,
            dropout.model.prepared if dropout else None,
        )


def prepare_dropout_model(arguments: Arguments) -> Prepared:
    """The dropout model, whose clusters the main model has checked."""
    return as_written(Preparation(arguments).run(check_clusters=False))
