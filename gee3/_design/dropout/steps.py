"""From data with missed visits to a weighted design.

The dropout model is a logistic regression for attending a visit, given attendance at the one
before. It is an ordinary gee3 model of the visits at risk, under working independence.
"""

import ast
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gee3._data.columns import Column, as_categorical
from gee3._data.table import Table
from gee3._design.arguments import Arguments
from gee3._design.clusters import find_clusters
from gee3._design.dropout.attendance import Attendance, read_attendance
from gee3._design.dropout.weights import DropoutDesign, Level, Weighting
from gee3._design.endog import read_endog
from gee3._design.reading import Reading
from gee3._design.rows import RowChoice, Rows, gather
from gee3._design.solving import solve
from gee3._design.specification import Dropout, Prepared, Specification, WeightRange
from gee3._engine.equations.design import Design
from gee3._engine.problem import Problem
from gee3._engine.solve.fit import Fit
from gee3._engine.solve.solver import Options
from gee3._errors import Caveat, DataError, FitError, check_choice, show
from gee3._formula.expressions import Expression, column_code, names_used
from gee3._formula.formula import Formula, parse
from gee3._formula.missing import spread
from gee3._formula.transforms import Marked
from gee3._types import BoolArray, FloatArray

# The sandwich loses about one cluster for each coefficient of the dropout model.
_CLUSTERS_PER_COEFFICIENT = 3
# A visit whose log odds of attendance lie below this had no chance of being attended.
_NO_CHANCE = -10.0
_WHERE = "dropout_formula"
_REMEDY = (
    f"{_WHERE} needs its covariates up to the first missed visit. Fill them in, or use values "
    "from the visit before, as in previous(y)."
)


class _Previous(ast.NodeTransformer):
    """Turns each ``previous(x)`` into a column of that name, and remembers its `x`."""

    def __init__(self) -> None:
        self.arguments: dict[str, str] = {}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if getattr(node.func, "id", None) != "previous":
            return self.generic_visit(node)
        name = ast.unparse(node)
        inner = [part for part in ast.walk(node) if getattr(part, "id", None) == "previous"]
        if len(node.args) != 1 or node.keywords or len(inner) > 1:
            raise DataError(
                f"In {show(name)}, previous() takes one column or expression, and looks back one "
                "visit. For a longer history, add a column to the data."
            )
        self.arguments[name] = ast.unparse(node.args[0])
        return ast.parse(column_code(name), mode="eval").body

    def rewrite(self, code: str) -> str:
        if "previous" not in code:
            return code
        return ast.unparse(self.visit(ast.parse(code.strip(), mode="eval")))


def as_written(prepared: Prepared) -> Prepared:
    """Name coefficients as the user wrote them, without the ``Q()`` around ``previous(x)``."""
    specification, design = prepared.specification, prepared.design
    lagged = [
        name for name in specification.codings["mean"].variables if name.startswith("previous(")
    ]

    def written(text: str) -> str:
        for name in lagged:
            text = text.replace(column_code(name), name)
        return text

    names = list(map(written, specification.names["mean"]))
    terms = [term._replace(name=written(term.name)) for term in specification.terms["mean"]]
    return replace(
        prepared,
        specification=replace(
            specification,
            names=specification.names | {"mean": names},
            terms=specification.terms | {"mean": terms},
        ),
        design=replace(design, names=design.names | {"mean": names}),
    )


class DropoutModel(NamedTuple):
    """The fitted model, any caveat on separation, and the caller's names that its formula reads."""

    prepared: Prepared
    fit: Fit
    caveats: tuple[Caveat, ...]
    scope: dict[str, Any]

    def warnings(self) -> list[Caveat]:
        """The dropout model's caveats, which bear on the weights."""
        caveats, n, size = (
            [*self.prepared.specification.caveats, *self.caveats],
            self.fit.n_clusters,
            len(self.fit.slope),
        )
        if self.fit.trouble and not self.caveats:
            caveats.append(Caveat(f"It did not converge: {self.fit.trouble}.", ConvergenceWarning))
        if (doomed := self.prepared.design.mean.value(self.fit.params("mean")) < _NO_CHANCE).any():
            label = self.prepared.clusters.label_of(int(doomed.argmax()))
            caveats.append(
                Caveat(
                    f"{doomed.sum()} visits, such as one of cluster {label}, had no chance of "
                    "being attended. No observed visit can stand in for them, so the weighted fit "
                    "may still be biased."
                )
            )
        if n < _CLUSTERS_PER_COEFFICIENT * size:
            caveats.append(
                Caveat(
                    f"There are {size} coefficients for {n} clusters. Allowing for them makes the "
                    "sandwich errors of the weighted fit far too small. Use fewer terms."
                )
            )
        return caveats


def _lagged(attendance: Attendance, expression: Expression, caveats: list[Caveat]) -> Column:
    """For every row of the input: if it is at risk, the value of the row before; else missing."""
    at_risk, rows = attendance.at_risk, attendance.rows
    sources = np.zeros(len(rows), dtype=bool)
    sources[attendance.before[at_risk]] = True
    table, within = rows.table.take(None), attendance.choice(sources)
    earlier = gather(table, {}, [expression], caveats, subset=attendance.subset, within=within)
    attendance.require(sources, earlier, f"previous() in {_WHERE} needs it. Fill it in.")
    places = np.zeros(len(rows.table.frame), dtype=np.intp)
    places[rows.positions[at_risk]] = (sources.cumsum() - 1)[attendance.before[at_risk]]
    value = earlier.values[expression.code]
    if isinstance(value, Marked):
        if value.contrast is not None or value.levels is not None:
            raise DataError(f"In {_WHERE}, write C(previous(x), ...) and not previous(C(x, ...)).")
        value = as_categorical(value.values)
    wanted = attendance.on_input(at_risk)
    return spread(pd.Series(value[places[wanted]]), wanted, table.index).array


def fit_dropout_model(
    attendance: Attendance,
    text: str,
    scope: Mapping[str, Any],
    weights: Column | None,
    prepare: Callable[[Arguments], Prepared],
) -> DropoutModel:
    """Fit `text` to the visits at risk. `weights` has a case weight for each row of the input."""
    given, previous = parse(text, _WHERE), _Previous()
    terms = tuple(tuple(map(previous.rewrite, term)) for term in given.terms)
    offsets = tuple(map(previous.rewrite, given.offsets))
    table, used = attendance.rows.table.take(None), []
    frame = table.frame.copy(deep=False)
    caveats: list[Caveat] = []
    for name, code in previous.arguments.items():
        used.append(Expression.resolve(code, table, scope, _WHERE))
        frame[name] = _lagged(attendance, used[-1], caveats)
    response = "stayed"
    while response in frame.columns:
        response += "_"
    frame[response] = attendance.on_input(attendance.observed.astype(float))
    formula, table = Formula((response,), terms, offsets), Table(frame)

    # The model would drop an incomplete row, where this has to name it and stop.
    parts = [Expression.resolve(code, table, scope, _WHERE) for code in formula.factors + offsets]
    at_risk = RowChoice(
        attendance.on_input(attendance.at_risk).nonzero()[0], None, np.empty(0, int)
    )
    rows = gather(table, {}, parts, [], subset=attendance.subset, within=at_risk)
    attendance.require(attendance.at_risk, rows, _REMEDY)

    arguments = Arguments(
        attendance.rows.whole["groups"],
        formula.text,
        frame,
        subset=attendance.subset,
        within=at_risk,
        time=attendance.on_input(attendance.visit + 1),
        family=families.Binomial(),
        weights=weights,
        scope=scope,
        front_end="staying",
    )
    try:
        prepared = prepare(arguments)
        fit, fit_caveats = solve(
            Problem(prepared.design), prepared.specification, Options(scale=1.0), {}
        )
    except (DataError, FitError) as error:
        cause = str(error).replace("the mean model", "the dropout model")
        raise type(error)(f"{_WHERE} cannot be fitted. {cause}") from None
    names = names_used(used)
    specification = replace(
        prepared.specification, caveats=(*caveats, *prepared.specification.caveats)
    )
    prepared = replace(prepared, specification=specification)
    return DropoutModel(prepared, fit, tuple(fit_caveats), names | dict(prepared.arguments.scope))


# A weight this many times the average draws a warning. Those of clusters are always more spread
# out, because to leave at a given visit is rare.
_EXTREME = {"observations": 10, "clusters": 20}


def _check_options(arguments: Arguments) -> None:
    check_choice("level", arguments.level, get_args(Level))
    cap = arguments.max_weight
    if cap is not None and not (isinstance(cap, Real) and float(cap) > 1):
        raise ValueError(f"max_weight must be a number above 1, not {show(cap)}.")


class DropoutSteps:
    """The steps that dropout weights add to the preparation of a model.

    At observation level the missed visits stay in the design, because the working covariance spans
    all planned visits. They get a placeholder for a response, and a weight of 0.
    """

    def __init__(self, reading: Reading) -> None:
        _check_options(reading.arguments)
        self.reading = reading

    def _gather(
        self, wanted: BoolArray, arguments: dict[str, Any], parts: list[Expression], remedy: str
    ) -> Rows:
        within, subset = self.attendance.choice(wanted), self.reading.arguments.subset
        rows = gather(
            self.reading.table, arguments, parts, self.reading.caveats, subset=subset, within=within
        )
        self.attendance.require(wanted, rows, remedy)
        return rows

    def read_rows(self) -> None:
        arguments, parts = self.reading.arguments, self.reading.expressions()
        codes = self.reading.formulas["mean"].responses
        responses = [next(part for part in parts if part.code == code) for code in codes]
        labelled = gather(
            self.reading.table,
            {"groups": arguments.groups, "time": arguments.time},
            [],
            self.reading.caveats,
            subset=arguments.subset,
            drop=arguments.missing == "drop",
        )
        self.attendance = attendance = read_attendance(labelled, responses)
        all_visits = arguments.level == "observations"
        attendance.check(all_visits)

        self.seen = self._gather(attendance.observed, {}, responses, "Fill it in.")
        values = [self.seen.values[code] for code in codes]
        family = self.reading.choices.settings.response.family
        self.reading.endog = read_endog(values, self.reading.endog_name, family, self.seen)

        remedy = "Fill it in, or set the response to missing from that visit on."
        if all_visits:
            remedy = (
                "level='observations' needs the covariates of every planned visit, also after "
                "dropout. Fill them in, or use level='clusters'."
            )
        self.kept = attendance.observed | all_visits
        for response in responses:
            parts.remove(response)
        self.reading.rows = self._gather(self.kept, self.reading.per_row_arguments(), parts, remedy)
        self.reading.clusters = find_clusters(self.reading.rows)
        self.observed = attendance.observed[self.kept]
        if all_visits:
            self._fill_missed_responses()
        self._check_weights()

    def _fill_missed_responses(self) -> None:
        if self.reading.endog.trials is not None:
            raise DataError(
                "level='observations' needs the number of trials at missed visits too. Give the "
                "proportion as the response and the planned trials as var_weights, or use "
                "level='clusters'."
            )
        values = np.full(len(self.reading.rows), self.reading.endog.values.mean())
        values[self.observed] = self.reading.endog.values
        self.reading.endog = self.reading.endog._replace(values=values)

    def _check_weights(self) -> None:
        reading, clusters = self.reading, self.reading.clusters
        precision, case = reading.precision(), reading.weight("weights")
        if precision is not None and not precision.all():
            raise DataError(
                f"Cluster {clusters.label_of(int(precision.argmin()))} has a visit with no trials "
                "or a var_weight of 0. If it was missed, set its response to missing."
            )
        if case is not None and (label := clusters.first_varying(case)):
            raise DataError(
                f"{reading.rows.labels['weights']} varies inside cluster {label}. With dropout, a "
                "case weight belongs to a whole cluster. For precision weights use var_weights."
            )

    def _case_weights_of_input(self) -> FloatArray | None:
        """Each cluster's weight on all its rows, since a missed visit may have none."""
        case, attendance = self.reading.weight("weights"), self.attendance
        if case is None:
            return None
        by_cluster = np.empty(len(self.reading.clusters.labels))
        by_cluster[self.reading.clusters.owners] = case
        return attendance.on_input(by_cluster[attendance.clusters.owners])

    def weigh(self, design: Design, prepare: Callable[[Arguments], Prepared]) -> Design:
        """Fit the dropout model, which `prepare` builds, and weight the design by it."""
        arguments = self.reading.arguments
        self.model = model = fit_dropout_model(
            self.attendance,
            arguments.dropout_formula,
            arguments.scope,
            self._case_weights_of_input(),
            prepare,
        )
        self.reading.caveats += [
            caveat._replace(message=f"In the dropout model: {caveat.message}")
            for caveat in model.warnings()
        ]
        weighting = Weighting(
            model.prepared.design,
            model.fit.bases["mean"],
            self.reading.clusters.owners,
            self.attendance.visit[self.kept],
            self.observed,
            design.weights,
            arguments.level,
            arguments.max_weight or np.inf,
        )
        params = model.fit.params("mean")
        self.weight_range = self._weight_range(weighting, params)
        return DropoutDesign.of(design, weighting, params)

    def _weight_range(self, weighting: Weighting, params: FloatArray) -> WeightRange:
        """Summarise the weights, and warn of an extreme one."""
        counted = self.observed if weighting.level == "observations" else weighting.visit == 0
        uncapped = weighting.uncapped(params)[counted]
        weights = np.minimum(uncapped, weighting.max_weight)
        if weights.max() > _EXTREME[weighting.level] * weights.mean():
            label = self.reading.clusters.label_of(np.flatnonzero(counted)[weights.argmax()])
            self.reading.caveats.append(
                Caveat(
                    f"Some dropout weights are extreme: cluster {label} has "
                    f"{weights.max():.3g}, against an average of {weights.mean():.3g}. A few "
                    "clusters may decide the fit, and standard errors may be too small. Simplify "
                    "dropout_formula, or cap the weights with max_weight."
                )
            )
        least, median, most = np.quantile(weights, [0, 0.5, 1]).tolist()
        return WeightRange(least, median, most, int((uncapped > weights).sum()))

    def complete(self, specification: Specification) -> Specification:
        """Add the dropout model, and count only the visits that took place."""
        attendance, model = self.attendance, self.model
        counts = specification.counts._replace(
            rows=len(self.seen),
            dropped=len(attendance.rows.choice.dropped),
            smallest=int(attendance.attended.min()),
            largest=int(attendance.attended.max()),
        )
        pattern = np.bincount(attendance.attended, minlength=attendance.planned + 1)[1:]
        dropout = Dropout(
            self.reading.arguments.level,
            tuple(pattern.tolist()),
            self.weight_range,
            model.prepared.specification,
            model.fit,
            model.caveats,
        )
        return replace(specification, counts=counts, dropout=dropout)

    def used_scope(self) -> dict[str, Any]:
        return names_used(self.seen.expressions.values()) | self.model.scope
