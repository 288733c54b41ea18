"""The logistic model of staying in the study: an ordinary gee3 model of the visits at risk."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gee3._data.columns import Column, as_categorical
from gee3._data.table import Table
from gee3._design.arguments import Arguments
from gee3._design.dropout.attendance import Attendance
from gee3._design.fit_notes import solve
from gee3._design.prepared import Prepared
from gee3._design.rows import RowChoice, gather
from gee3._engine.equations.problem import Problem
from gee3._engine.solve.fit import Fit
from gee3._engine.solve.solver import Options
from gee3._errors import DataError, FitError, Note, show
from gee3._formula.expressions import Expression, column_code, names_used
from gee3._formula.formula import Formula, parse
from gee3._formula.gaps import spread
from gee3._formula.transforms import Marked

# Each coefficient takes about one cluster's share out of the sandwich.
_CLUSTERS_PER_COEFFICIENT = 3
# In log odds of staying.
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
    """Names coefficients as the user wrote them, without the ``Q()`` around a lag."""
    outline, design = prepared.outline, prepared.design
    lagged = [name for name in outline.codings["mean"].variables if name.startswith("previous(")]

    def written(text: str) -> str:
        for name in lagged:
            text = text.replace(column_code(name), name)
        return text

    names = list(map(written, outline.names["mean"]))
    terms = [term._replace(name=written(term.name)) for term in outline.terms["mean"]]
    return replace(
        prepared,
        outline=replace(
            outline, names=outline.names | {"mean": names}, terms=outline.terms | {"mean": terms}
        ),
        design=replace(design, names=design.names | {"mean": names}),
    )


class Staying(NamedTuple):
    """The fitted model, any note on separation, and the caller's names that its formula reads."""

    prepared: Prepared
    fit: Fit
    notes: tuple[Note, ...]
    scope: dict[str, Any]

    def warnings(self) -> list[Note]:
        """All that bears on the weights."""
        notes, n, size = (
            [*self.prepared.outline.notes, *self.notes],
            self.fit.n_clusters,
            len(self.fit.slope),
        )
        if self.fit.trouble and not self.notes:
            notes.append(Note(f"It did not converge: {self.fit.trouble}.", ConvergenceWarning))
        if (doomed := self.prepared.design.mean.value(self.fit.params("mean")) < _NO_CHANCE).any():
            label = self.prepared.clusters.label_of(int(doomed.argmax()))
            notes.append(
                Note(
                    f"{doomed.sum()} visits, such as one of cluster {label}, had no chance of "
                    "being attended. No observed visit can stand in for them, so the weighted fit "
                    "may still be biased."
                )
            )
        if n < _CLUSTERS_PER_COEFFICIENT * size:
            notes.append(
                Note(
                    f"There are {size} coefficients for {n} clusters. Allowing for them makes the "
                    "sandwich errors of the weighted fit far too small. Use fewer terms."
                )
            )
        return notes


def _lagged(attendance: Attendance, expression: Expression, notes: list[Note]) -> Column:
    """For every row of the input: if it is at risk, the value of the row before; else a gap."""
    at_risk, rows = attendance.at_risk, attendance.rows
    sources = np.zeros(len(rows), dtype=bool)
    sources[attendance.before[at_risk]] = True
    table, within = rows.table.take(None), attendance.choice(sources)
    earlier = gather(table, {}, [expression], notes, subset=attendance.subset, within=within)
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


def fit_staying(
    attendance: Attendance,
    text: str,
    scope: Mapping[str, Any],
    weights: Column | None,
    prepare: Callable[[Arguments], Prepared],
) -> Staying:
    """Fit `text` to the visits at risk. `weights` has a case weight for each row of the input."""
    given, previous = parse(text, _WHERE), _Previous()
    terms = tuple(tuple(map(previous.rewrite, term)) for term in given.terms)
    offsets = tuple(map(previous.rewrite, given.offsets))
    table, used = attendance.rows.table.take(None), []
    frame = table.frame.copy(deep=False)
    doubts: list[Note] = []
    for name, code in previous.arguments.items():
        used.append(Expression.resolve(code, table, scope, _WHERE))
        frame[name] = _lagged(attendance, used[-1], doubts)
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
        dialect="staying",
    )
    try:
        prepared = prepare(arguments)
        fit, notes = solve(Problem(prepared.design), prepared.outline, Options(scale=1.0), {})
    except (DataError, FitError) as error:
        cause = str(error).replace("the mean model", "the dropout model")
        raise type(error)(f"{_WHERE} cannot be fitted. {cause}") from None
    names = names_used(used)
    outline = replace(prepared.outline, notes=(*doubts, *prepared.outline.notes))
    prepared = replace(prepared, outline=outline)
    return Staying(prepared, fit, tuple(notes), names | dict(prepared.arguments.scope))
