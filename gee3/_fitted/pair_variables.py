"""What describes a pair of fitted rows: the model's own variables, and any helper of a formula."""

import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee3._data.columns import as_fitted
from gee3._data.table import as_frame
from gee3._design.pairs.language import helper_inputs, helper_values, match_pair_data
from gee3._design.pairs.new_pairs import lag_name
from gee3._design.rows import Rows, gather
from gee3._errors import DataError, show
from gee3._fitted.model import Model
from gee3._formula.coding import Factor
from gee3._formula.expressions import Expression, column_code, values_of
from gee3._formula.syntax import PAIR_HELPERS, Helper, syntax_of
from gee3._formula.transforms import Marked
from gee3._types import FloatArray, IntArray
from gee3.cov_struct import Nested
from gee3.cov_struct._base import lags_between

_CALL = re.compile(rf"\s*({'|'.join(PAIR_HELPERS)})\s*\(.*\)\s*", re.DOTALL)
_MOST_LEVELS = 300
_LABELS = {
    "lag": "Lag (difference in {})",
    "distance": "Distance in {}",
    "pair": "{} of the pair",
    "pair_mean": "{}, mean of the pair",
    "pair_min": "{}, lesser of the pair",
    "pair_max": "{}, greater of the pair",
}
_YES_OR_NO = {
    "same": ("Different", "Same"),
    "both": ("Not both", "Both"),
    "either": ("Neither", "Either"),
}


class PairVariable(NamedTuple):
    """A variable that has a value for each pair of fitted rows, such as their lag.

    values : gives it from the two rows of each pair; with `levels`, as positions among these.
    name : its column in a frame of pairs.
    reads : the columns of the data behind it.
    inputs : the numbers for each row that a helper compares.
    """

    name: str
    label: str
    values: Callable[[IntArray, IntArray], FloatArray]
    levels: list[Any] | None = None
    helper: Helper | None = None
    reads: tuple[str, ...] = ()
    inputs: tuple[Any, ...] = ()

    @property
    def is_yes_or_no(self) -> bool:
        return self.helper is not None and self.helper.name in _YES_OR_NO

    def column(self, first: IntArray, second: IntArray) -> pd.Series:
        """Its values for some pairs, as corr_formula sees them."""
        values = self.values(first, second)
        if self.levels is not None:
            return pd.Series(pd.Index(self.levels).take(values.astype(int)), name=self.name)
        return pd.Series(values, name=self.name)


def _subject(helper: Helper) -> str:
    return ", ".join(str(syntax_of(code).bare or code) for code in helper.arguments)


def named_helper(text: Any) -> tuple[str, Helper] | None:
    """The usual spelling and the parts of text such as ``"same(child)"``; else None."""
    if not (isinstance(text, str) and _CALL.fullmatch(text)):
        return None
    syntax = syntax_of(text, True)
    return (syntax.bare, syntax.helpers[syntax.bare]) if syntax.bare in syntax.helpers else None


def _evaluated(model: Model, codes: Iterable[str], where: str) -> Rows:
    """The fitted rows with the values of some code, which sees the rows that formulas saw."""
    rows, own = model.require_rows().rows, model.specification.plan.inputs
    table = rows.table.take(None)
    wanted = [own.get(code) or Expression.resolve(code, table, {}, where) for code in codes]
    found, n_rows = gather(table, {}, wanted, [], within=rows.choice), len(model.input_index)
    if len(found) < n_rows:
        raise DataError(
            f"{where} has no value in {n_rows - len(found)} of the rows that the fit used. Fill "
            "these values first."
        )
    return found.split(rows.source)


def helper_variable(model: Model, name: str, helper: Helper) -> PairVariable:
    """The variable of a helper such as ``lag(t)``, which need not be in the model."""
    rows = _evaluated(model, helper.arguments, show(name))
    expressions, known = rows.expressions, rows.values
    factors, levels, code = {}, None, helper.arguments[0]
    if helper.name == "pair":
        factors[code] = Factor.learn(expressions[code], Marked(values_of(known[code])))
        if len(own := factors[code].levels or ()) > _MOST_LEVELS:
            raise DataError(f"{show(code)} has {len(own):,} levels, too many to plot their pairs.")
        levels = [f"{first}, {second}" for first in own for second in own]
    inputs = helper_inputs(helper, rows, factors)

    def values(first: IntArray, second: IntArray) -> FloatArray:
        if levels is None:
            return np.asarray(helper_values(helper, inputs, first, second, {}), dtype=float)
        return level_pairs(inputs[0], len(own))(first, second)

    subject, is_dated = _subject(helper), values_of(known[code]).dtype.kind in "mM"
    label = _LABELS.get(helper.name, "Pairs of rows").format(subject + ", in days" * is_dated)
    reads = tuple(column for code in helper.arguments for column in expressions[code].variables)
    return PairVariable(name, label, values, levels, helper, reads, tuple(inputs))


def level_pairs(codes: Any, n_levels: int) -> Callable[[IntArray, IntArray], FloatArray]:
    """Numbers each unordered pair of levels as ``lower * n_levels + higher``."""

    def values(first: IntArray, second: IntArray) -> FloatArray:
        one, other = codes[first], codes[second]
        return np.minimum(one, other) * float(n_levels) + np.maximum(one, other)

    return values


def time_name(model: Model) -> str:
    if model.clusters.time is None:
        return "position in cluster"
    return model.specification.given.get("time") or "time"


def has_dated_times(model: Model) -> bool:
    """Whether the times are dates or durations, which count in days."""
    given = model.clusters.given_time
    return given is not None and pd.Index(given[:1]).dtype.kind in "mM"


def lag_variable(model: Model) -> PairVariable:
    """The distance in the model's time, or without one in position."""
    times, column = model.clusters.times, model.specification.given.get("time")
    return PairVariable(
        lag_name(model.specification.plan, column) or "lag",
        _LABELS["lag"].format(time_name(model) + ", in days" * has_dated_times(model)),
        lambda first, second: lags_between(times[first], times[second]).astype(float),
        reads=() if column is None else (column,),
        inputs=(times,),
    )


def _column_variable(
    name: str, values: Any, places: Callable[[IntArray, IntArray], IntArray]
) -> PairVariable:
    column, levels = as_fitted(pd.Series(values)), None
    if pd.api.types.is_any_real_numeric_dtype(column):
        numbers = column.to_numpy(dtype=float)
    else:
        codes, found = pd.factorize(column, sort=True)
        numbers, levels = codes.astype(float), list(found)
    return PairVariable(name, name, lambda *rows: numbers[places(*rows)], levels, reads=(name,))


def _pair_data_variables(model: Model) -> list[PairVariable]:
    rows, clusters = model.require_rows().rows, model.clusters
    given, names = as_frame(model.arguments.pair_data), list(model.specification.plan.pair_columns)
    key = level_pairs(np.arange(len(rows)), len(rows))
    keys = pd.Index(key(*clusters.layout.pairs()))
    return [
        _column_variable(name, values, lambda *pairs: keys.get_indexer(pd.Index(key(*pairs))))
        for name, values in match_pair_data(given, names, rows, clusters).items()
    ]


def own_variables(model: Model) -> list[PairVariable]:
    """What the model's correlation depends on, apart from the two visits of a pair."""
    plan = model.specification.plan
    helpers, rows = plan.helpers, _evaluated(model, map(column_code, plan.cluster_columns), "")
    if isinstance(plan.structure, Nested):
        codes = map(column_code, plan.structure.columns)
        helpers = {f"same({code})": Helper("same", (code,)) for code in codes}
    variables = [lag_variable(model)] if lag_name(plan, None) else []
    variables += [helper_variable(model, name, helper) for name, helper in helpers.items()]
    variables += [
        _column_variable(name, values_of(rows.values[column_code(name)]), lambda first, _: first)
        for name in plan.cluster_columns
    ]
    return variables + (_pair_data_variables(model) if plan.pair_columns else [])


def cell_name(model: Model, variables: list[PairVariable], answers: Iterable[Any]) -> str:
    """The pairs that give these answers to helpers of yes or no, as "Same child"."""
    helpers = [variable.helper for variable in variables if variable.helper]
    words = [
        (bool(answer), f"{_YES_OR_NO[helper.name][bool(answer)]} {_subject(helper)}")
        for helper, answer in zip(helpers, answers, strict=True)
    ]
    true = [text for answer, text in words if answer]
    if len(words) == 1:
        return words[0][1]
    if not true:
        are_same = all(helper.name == "same" for helper in helpers)
        return (
            f"Same {model.specification.given['groups'] or 'cluster'} only"
            if are_same
            else "Other pairs"
        )
    if isinstance(model.specification.plan.structure, Nested):
        return true[-1]
    return ", ".join([true[0], *(text[0].lower() + text[1:] for text in true[1:])])
