"""The shortcut of ``model.update`` when only the response changes, as in a loop over genes.

The prepared rows, clusters and design matrices are shared with the new model. That is right only
if a new model would have found the very same ones, so at any doubt the shortcut steps aside.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee3._data.alignment import per_row
from gee3._data.columns import Column, missing, take
from gee3._data.table import Table, as_frame, snapshot
from gee3._design.endog import read_endog
from gee3._design.reading import array_name
from gee3._design.rows import Rows, learns
from gee3._errors import DataError
from gee3._fitted.model import Model
from gee3._formula.expressions import Expression, column_code
from gee3._formula.formula import parse
from gee3._stack import caller_names


class _Response(NamedTuple):
    """A new response on the fitted rows, with the rows and the arguments that go with it."""

    name: str
    values: Column
    rows: Rows
    arguments: dict[str, Any]


def _is_ordinary(model: Model) -> bool:
    """Whether the response decides nothing of the design but which rows are complete."""
    arguments, specification = model.arguments, model.specification
    return not (
        model.front_end != "gee3"
        or specification.nonlinear
        or specification.dropout
        or specification.categories
        or model.require_rows().trials is not None
        or arguments.scope  # the caller's objects may have changed
        or arguments.within
        or arguments.columns
        or arguments.dep_data is not None
        or arguments.pair_data is not None
    )


def _are_interchangeable(old: Column, new: Column) -> bool:
    """Whether two responses are plain numbers, and are missing in the same rows."""
    if not all(isinstance(y, np.ndarray) and y.ndim == 1 for y in (old, new)):
        return False
    one, other = missing(old), missing(new)
    return one is other or np.array_equal(one, other)  # type: ignore[arg-type]


def _on_input(expression: Expression, table: Table) -> Column | None:
    """A response's value in every row of the input; None if it learns from rows or loses some."""
    if expression.variables == (expression.code,):
        return table.whole_column(expression.code)
    learned, values = expression.unlearned().evaluate(table)
    is_complete = all(missing(table.whole_column(name)) is None for name in learned.variables)
    if learns(learned) or not (isinstance(values, np.ndarray) and is_complete):
        return None
    return values if missing(values) is None else None


def _reads_only_columns(expression: Expression, table: Table) -> bool:
    return not expression.names and all(name in table.frame for name in expression.variables)


def _is_same_column(old: pd.Series, new: Any) -> bool:
    """pandas calls two categoricals equal even if their levels are in different orders."""
    if not old.equals(new):
        return False
    return old.dtype != "category" or old.cat.categories.equals(new.cat.categories)


def _new_code(old: str, new: Any) -> str | None:
    """The left side of a new formula whose right side is the old one's."""
    if not isinstance(new, str) or old.count("~") != 1 or new.count("~") != 1:
        return None
    left, _, right = map(str.strip, new.partition("~"))
    if right != old.partition("~")[2].strip():
        return None
    if column_code(left) == left:  # patsy would take as long to parse it as all the rest
        return left
    codes = parse(f"{left} ~ 1", "formula", response=True).responses
    return codes[0] if len(codes) == 1 else None


def _from_formula(model: Model, changes: Mapping[str, Any]) -> _Response | None:
    rows, specification, given = model.require_rows().rows, model.specification, dict(changes)
    old_code, text = specification.endog_name, model.arguments.formula
    code = _new_code(text, changes.get("formula", text)) if isinstance(text, str) else None
    if code is None:
        return None
    codings = [coding for equation, coding in specification.codings.items() if equation != "corr"]
    terms = [part for coding in codings for part in coding.expressions]
    terms += specification.plan.inputs.values()
    read = {name for part in terms for name in part.variables}
    read.update(name for name in specification.given.values() if name)

    frame = old_frame = rows.table.frame
    if "data" in changes:
        frame = given["data"] = as_frame(changes["data"])
        is_same = frame.index.identical(old_frame.index) and all(
            name in old_frame and _is_same_column(old_frame[name], frame.get(name)) for name in read
        )
        if not is_same:
            return None
    table = Table(frame, {name: item for name, item in rows.table.whole.items() if name in read})

    if code in frame.columns and code.isidentifier():
        response = Expression(code, (code,), transforms=())
    else:
        response = Expression.resolve(code, table, caller_names(), "formula")
    # A function that the caller has defined since may have changed the meaning of a term.
    computed = [part.code for part in terms if part.variables != (part.code,)]
    resolved = [Expression.resolve(own, table, caller_names(), "formula") for own in computed]
    if not all(_reads_only_columns(part, table) for part in (response, *resolved)):
        return None

    old_values = _on_input(rows.expressions[old_code], rows.table.take(None))
    if not _are_interchangeable(old_values, values := _on_input(response, table)):
        return None
    expressions = dict(rows.expressions)
    if all(part.code != old_code for part in terms):
        del expressions[old_code]
    expressions.setdefault(code, replace(response, transforms=()))
    rows = replace(rows, table=table.take(rows.table.rows), expressions=expressions)
    return _Response(code, take(values, rows.table.rows), rows, given)


def _from_array(model: Model, endog: Any) -> _Response | None:
    rows, old = model.require_rows().rows, model.arguments.endog
    is_like = type(endog) is type(old) and np.shape(endog) == np.shape(old)
    is_labelled = isinstance(old, pd.Series | pd.DataFrame)
    if not is_like or (is_labelled and not old.index.identical(endog.index)):
        return None
    endog = snapshot(endog)
    whole = per_row("endog", endog, rows.table.take(None), None, [])
    if not _are_interchangeable(rows.whole["endog"], whole):
        return None
    values = take(whole, rows.table.rows)
    rows = replace(
        rows, whole=rows.whole | {"endog": whole}, arguments=rows.arguments | {"endog": values}
    )
    return _Response(array_name(endog), values, rows, {"endog": endog})


def with_new_response(model: Model, changes: Mapping[str, Any]) -> Model | None:
    """The updated model, if `changes` replace the response and leave all else; otherwise None."""
    if not (model.rows and _is_ordinary(model)):
        return None
    try:
        if changes.keys() == {"endog"} and model.arguments.endog is not None:
            found = _from_array(model, changes["endog"])
        else:
            found = _from_formula(model, changes) if changes.keys() <= {"formula", "data"} else None
        if found is None:
            return None
        name, values, rows, given = found
        endog = read_endog([values], name, model.response.family, rows)
    except DataError:  # a new model will raise it, with its warnings, unless it drops the bad row
        return None
    specification, arguments = model.specification, replace(model.arguments, **given)
    if specification.odds_ratios and not np.isin(endog.values, (0, 1)).all():
        return None
    codings, formulas = dict(specification.codings), dict(specification.formulas)
    if arguments.formula is not None:
        mean = codings["mean"]
        codings["mean"] = replace(mean, formula=mean.formula._replace(responses=(name,)))
        formulas["mean"] = arguments.formula
    specification = replace(
        specification, endog_name=name, event=endog.event, codings=codings, formulas=formulas
    )
    for caveat in specification.caveats:
        caveat.warn()
    return model.with_endog(
        endog.values, arguments=arguments, specification=specification, rows=rows
    )
