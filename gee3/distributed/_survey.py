"""What each partition reports about itself, so that the client can settle one model for all."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee3._data.columns import Column
from gee3._data.table import Table
from gee3._design.checks import Tally
from gee3._design.outline import Counts
from gee3._design.rows import NoRowsError
from gee3._errors import Note
from gee3._formula.expressions import Expression, Value, values_of
from gee3.distributed._levels import distinct, specimen
from gee3.distributed._partition import Agreement, Look, Partition, Unlearned, probes
from gee3.distributed._reading import require_settled


class Census(NamedTuple):
    """A partition that has rows to fit.

    factors : by code, a specimen of each of the mean's and scale's factors, and of the response.
    paired : by code, the distinct values of each argument of ``pair()``.
    times : the distinct times, for a structure of visits.
    """

    counts: Counts
    notes: list[Note]
    factors: dict[str, Value]
    paired: dict[str, Column]
    times: Column | None
    tally: Tally


class Vacancy(NamedTuple):
    """A partition with no row to fit, and the inputs whose missing values are the cause."""

    dropped: int
    causes: Sequence[str]


def take_census(frame: pd.DataFrame, agreement: Agreement) -> Census | Vacancy:
    if not len(frame):
        return Vacancy(0, ())
    part = Partition(frame, agreement)
    try:
        part.read_rows()
    except NoRowsError as error:
        return Vacancy(len(frame), error.causes)
    part.check_part()
    rows, clusters, plan = part.rows, part.clusters, part.plan
    for code, expression in rows.expressions.items():
        require_settled(expression, rows.values[code], agreement.instants)
    sizes = clusters.layout.clusters.sizes
    formulas = [formula for equation, formula in part.formulas.items() if equation != "corr"]
    codes = [code for formula in formulas for code in formula.responses + formula.factors]
    paired = [helper.arguments[0] for helper in plan.helpers.values() if helper.name == "pair"]
    has_visits = plan.structure and plan.structure._indexed_by == "visits"
    return Census(
        Counts(len(rows), len(rows.choice.dropped), len(sizes), int(sizes.min()), int(sizes.max())),
        part.notes,
        {code: specimen(rows.values[code]) for code in codes},
        {code: distinct(values_of(rows.values[code])) for code in paired},
        distinct(clusters.given_time) if has_visits and clusters.given_time is not None else None,
        Tally.of(clusters, plan),
    )


def look_at_rows(
    frame: pd.DataFrame, agreement: Agreement, codes: list[str], look: Look
) -> dict[str, Any]:
    """``look(expression, table)`` for some of the expressions on rows; empty if there is no row."""
    expressions = agreement.expressions
    unlearned: dict[str, Expression] = {
        code: Unlearned(**vars(replace(part, transforms=()))) for code, part in expressions.items()
    }
    if len(frame):
        with suppress(NoRowsError):
            rows = Partition(frame, replace(agreement, expressions=unlearned)).gather()
            return {code: look(expressions[code], rows.table) for code in codes}
    return {}


def look_at_pairs(
    frame: pd.DataFrame, agreement: Agreement, codes: list[str], look: Look
) -> dict[str, Any]:
    """As `look_at_rows`, for the factors of corr_formula, on a partition that has pairs."""
    seen: dict[str, Any] = {}
    part = Partition(frame, agreement)
    part.read_rows()
    part.plan = replace(part.plan, outer=probes(part.plan.outer, codes, look, seen))
    part.binding().correlation()
    return seen


def specimen_of(expression: Expression, table: Table) -> Value:
    return specimen(expression.evaluate(table)[1])


def distinct_lags(frame: pd.DataFrame, agreement: Agreement) -> np.ndarray:
    """The lags of a partition that has pairs, under a stationary structure."""
    part = Partition(frame, agreement)
    part.read_rows()
    binding = part.binding()
    binding.correlation()
    assert binding.plan.grid
    return np.array(binding.plan.grid.lags)
