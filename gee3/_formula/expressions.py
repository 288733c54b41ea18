"""A term's code: what its names stand for, and its value on a table."""

import keyword
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
import patsy

from gee3._data.columns import Column, is_mostly_numbers, plain, take, text_examples
from gee3._data.table import Table, meaning_of, own_column, snapshot, with_meaning
from gee3._errors import Caveat, DataError, show
from gee3._formula.evaluation import Evaluation, Learn
from gee3._formula.rowwise import TransformCall, has_own_code, looks_across_rows, trace
from gee3._formula.syntax import PAIR_HELPERS, QUOTE, Syntax, syntax_of
from gee3._formula.transforms import FUNCTIONS, Learned, Marked, learn_transform, stand_in
from gee3._types import BoolArray, IntArray

Value: TypeAlias = Column | Marked

# A function of the caller's replaces any other of the same name.
_ALWAYS_OURS = {"C", "I"}
# A saved model whose terms were read by other rules has, under this key of its scope, the subclass
# of `Expression` that follows them. No formula can spell the key.
SAVED_READING = "class of its terms"


def _is_column_of(value: Any, table: Table) -> bool:
    is_array = isinstance(value, np.ndarray | pd.Series | pd.api.extensions.ExtensionArray | list)
    return is_array and getattr(value, "ndim", 1) > 0 and len(value) == len(table.frame)


def _time_unit(column: Any) -> str | None:
    is_time = isinstance(column, pd.Series) and column.dtype.kind in "mM"
    return column.dt.unit if is_time else None


def _by_label(value: Any, table: Table) -> Any:
    """A Series of the table's rows, in the table's order."""
    if isinstance(value, pd.Series | pd.DataFrame) and table.is_shuffled(value.index):
        return value.loc[table.index]
    return value


class Evaluated(NamedTuple):
    """A term's value on all rows of a table, and the evaluation that gave it, if it needed one."""

    value: Value
    evaluation: Evaluation | None = None

    def is_stale(self, used: BoolArray | None) -> bool:
        """Whether it learned something from other rows than the `used` ones."""
        found = self.evaluation
        if found is None or used is None or not (found.transforms or found.summaries):
            return False
        return bool((found.used != used).any())


@dataclass(frozen=True)
class Expression:
    """A term's code, with its names resolved and with what it has learned from the data.

    variables : the columns that it reads.
    names : the caller's objects that it uses. A function's key ends in ``()``.
    pairwise : it is evaluated on pairs of rows, and may call helpers such as ``lag``.
    transforms : its stateful transforms in the order of their calls. None until they are learned.
    summaries : the text and the value of each part, such as ``x.mean()``, that sums up the rows.
    across_rows : a row's value was found to depend on which other rows there are.
    meanings : by column, the categories or the time zone that new data must share.
    time_units : by column of dates or durations, its resolution. A term such as ``ns(date, 3)``
        counts in that unit, so new data is converted to it.
    """

    code: str
    variables: tuple[str, ...]
    names: dict[str, Any] = field(default_factory=dict)
    pairwise: bool = False
    transforms: tuple[Learned, ...] | None = None
    summaries: tuple[tuple[str, Any], ...] = ()
    across_rows: bool = False
    meanings: tuple[tuple[str, Any], ...] = ()
    time_units: tuple[tuple[str, str], ...] = ()

    evaluation_class: ClassVar[type[Evaluation]] = Evaluation
    # Whether a row that lacks one of its columns is dropped, even if the term would have a value.
    needs_complete_rows: ClassVar[bool] = False
    # Whether a contrast whose reference could be misread as a position is refused.
    checks_reference: ClassVar[bool] = True

    @classmethod
    def resolve(
        cls,
        code: str,
        table: Table,
        scope: Mapping[str, Any],
        where: str,
        pair_columns: Collection[str] | None = None,
    ) -> "Expression":
        """Find each name: in the table, else in `scope`, else among the functions of formulas.

        An array in `scope` with one value per row joins the table as a column. Code that is
        evaluated on pairs has `pair_columns`, the further names that it may read.
        """
        kind: type[Expression] = scope.get(SAVED_READING, cls)
        pairwise = pair_columns is not None
        syntax = syntax_of(code, pairwise)
        variables: dict[str, None] = {}
        names = {}

        def find(name: str) -> None:
            given, is_bare = scope.get(name), name == syntax.bare
            if name in table or name in syntax.helpers or name in (pair_columns or ()):
                variables[name] = None
            elif _is_column_of(given, table):
                table.whole[name] = plain(snapshot(_by_label(given, table)))
                variables[name] = None
            elif name in scope and (not is_bare or isinstance(given, pd.DataFrame)):
                names[name] = snapshot(given)
            elif name not in FUNCTIONS or is_bare:
                raise table.unknown(name, where)

        def quote(name: Any) -> Any:
            name = name if name in table else str(name)
            find(name)
            return own_column(table, name) if name in table else names.get(name)

        for name in syntax.values:
            find(name)
        for name in syntax.called:
            function = scope.get(name)
            is_patsys = function is getattr(patsy.builtins, name, None)
            if callable(function) and name not in _ALWAYS_OURS and not is_patsys:
                names[f"{name}()"] = function
            elif name not in FUNCTIONS:
                hint = "It is not defined."
                if name in PAIR_HELPERS:
                    hint = "It describes a pair of rows, so it belongs in corr_formula, unnested."
                elif isinstance(getattr(np, name, None), np.ufunc):
                    hint = f"Write np.{name}()."
                raise DataError(f"{where} calls {name}() in {show(code)}. {hint}")
        if syntax.quotes:  # only running the code tells which columns Q(name) reads
            at_hand = tuple(name for name in variables if name in table)
            cls(code, at_hand, names | {QUOTE: quote}, pairwise)._explore(table)
        used = {name: item for name, item in names.items() if item is not FUNCTIONS.get(name, ...)}
        return kind(code, tuple(variables), used, pairwise)

    def _explore(self, table: Table) -> None:
        """Runs the code once, so that each call of ``Q(name)`` finds its column."""
        try:
            with np.errstate(all="ignore"):
                self._evaluation(table, None, stand_in).run()
        except DataError:
            raise
        except Exception:  # the real evaluation will report it
            return

    @property
    def syntax(self) -> Syntax:
        return syntax_of(self.code, self.pairwise)

    @property
    def is_bare(self) -> bool:
        """Whether it is just a column."""
        return self.syntax.bare in self.variables

    @property
    def computes(self) -> bool:
        """Whether it does more than read one column, perhaps inside ``C()``."""
        return not (self.is_bare or self.variables == (self.syntax.marked,))

    def trace(self, calls: list[TransformCall]) -> None:
        """Raise an AcrossRowsError unless it works row by row. See `rowwise.trace`."""
        trace(self.syntax, self.scope(), self.variables, dict(self.summaries), calls)

    def _is_rowwise(self, calls: list[TransformCall]) -> bool:
        """Whether its code alone proves that a row's value depends on no other row."""
        with suppress(Exception):
            if not has_own_code(self.names):
                self.trace(calls)
                return True
        return False

    @property
    def is_elementwise(self) -> bool:
        """Whether it works row by row, and learns nothing from the rows either."""
        calls: list[TransformCall] = []
        return not self.computes or (self.unlearned()._is_rowwise(calls) and not calls)

    def required_columns(self) -> tuple[str, ...]:
        """The columns whose missing values drop a row before the term is evaluated."""
        return self.variables if self.needs_complete_rows else ()

    def callers_names(self) -> dict[str, Any]:
        """What the scope must hold for `resolve` to give this expression again."""
        return {name.removesuffix("()"): value for name, value in self.names.items()}

    def scope(self) -> dict[str, Any]:
        """What its names stand for, apart from the columns."""
        syntax = self.syntax
        scope = {name: FUNCTIONS[name] for name in syntax.values if name in FUNCTIONS}
        return scope | {f"{name}()": FUNCTIONS.get(name) for name in syntax.called} | self.names

    def unlearned(self) -> "Expression":
        """The same code, without what it learned."""
        return replace(self, transforms=None, summaries=(), meanings=(), time_units=())

    def read_column(self, table: Table, name: str) -> Any:
        """A column as the code sees it."""
        column = with_meaning(own_column(table, name), dict(self.meanings).get(name))
        unit = dict(self.time_units).get(name)
        return column.dt.as_unit(unit) if unit and _time_unit(column) else column

    def with_meanings(self, columns: Mapping[str, Any]) -> Self:
        """The expression with what new data must share with these columns.

        Unordered categories may be ids. So they are kept only if the code reads them by ``.cat``.
        """
        found = [
            (name, meaning_of(columns.get(name), ".cat." in self.code))
            for name in (self.variables if self.computes else ())
        ]
        units = [(name, unit) for name, _ in found if (unit := _time_unit(columns.get(name)))]
        meanings = tuple(pair for pair in found if pair[1] is not None)
        return replace(self, meanings=meanings, time_units=tuple(units))

    def _having_learned(self, evaluation: Evaluation) -> Self:
        transforms, summaries = tuple(evaluation.transforms), tuple(evaluation.summaries.items())
        learned = replace(self, transforms=transforms, summaries=summaries)
        return learned.with_meanings(evaluation.scope)

    def _evaluation(self, table: Table, used: BoolArray | None, learn: Learn) -> Evaluation:
        scope = self.scope() | {name: self.read_column(table, name) for name in self.variables}
        known = (self.transforms or (), None if self.transforms is None else dict(self.summaries))
        return self.evaluation_class(
            self.syntax, scope, self.variables, table.index, used, *known, learn
        )

    def run(
        self, table: Table, used: BoolArray | None = None, learn: Learn = learn_transform
    ) -> Evaluated:
        """The value on all rows. What is not learned yet is learned from the `used` ones."""
        if self.is_bare:
            return Evaluated(table.column(self.variables[0]))
        if not self.computes:
            (name,), (part,) = self.variables, self.syntax.parts.values()
            with suppress(Exception):  # the full evaluation below reports it
                return Evaluated(eval(part.compiled, self.scope() | {name: table.column(name)}))
        evaluation = self._evaluation(table, used, learn)
        try:
            with np.errstate(all="ignore"):  # what is not finite is reported by name later
                value = evaluation.run()
        except DataError:
            raise
        except Exception as error:
            raise DataError(f"{self.failure(error)}{self._text_hint(table)}") from error
        if (
            evaluation.summaries
            and np.ndim(values_of(value)) == 0
            and not isinstance(value, Marked)
        ):
            # In the nonlinear formula a * x / max(x), the summary max(x) is a term of its own.
            value = [value] * len(table)
        if isinstance(value, Marked):
            return Evaluated(value._replace(values=self._on_rows(value.values, table)), evaluation)
        return Evaluated(self._on_rows(value, table), evaluation)

    def failure(self, error: Exception) -> DataError:
        cause = f"{type(error).__name__}: {error}"
        if "outside the outermost knots" in cause:
            cause = "bs() cannot extrapolate. Give it lower_bound and upper_bound, or use ns()."
        return DataError(f"{show(self.code)} could not be evaluated: {cause}")

    def _text_hint(self, table: Table) -> str:
        for name in filter(table.is_text, self.variables):
            if is_mostly_numbers(values := table.whole_column(name)):
                return (
                    f". Column {show(name)} is text ({text_examples(values)}): convert it with "
                    "pandas.to_numeric."
                )
        return ""

    def _on_rows(self, value: Any, table: Table) -> Column:
        """The code's result as a column of the table's rows, in their order."""
        value = _by_label(value, table)
        if table.rows is not None:
            value = _by_label(value, Table(table.frame))
        length = len(value) if np.ndim(value) in (1, 2) else None
        if length not in (len(table), len(table.frame)):
            raise DataError(f"{show(self.code)} does not give one value for each row.")
        return plain(value) if length == len(table) else take(plain(value), table.rows)

    def after(
        self, outcome: Evaluated, table: Table, used: BoolArray | None = None
    ) -> "Expression":
        """The expression with what it learned in a `run`, and with `across_rows` decided."""
        evaluation = outcome.evaluation
        if self.transforms is not None:
            return self
        if evaluation is None:
            return replace(self, transforms=())
        learned = self._having_learned(evaluation)
        if learned._is_rowwise([]):
            return learned

        def alone(rows: IntArray) -> Column:
            columns = {name: evaluation.scope[name].iloc[rows] for name in self.variables}
            index, known = table.index[rows], (evaluation.transforms, evaluation.summaries)
            scope = self.scope() | columns
            kind = self.evaluation_class
            value = kind(self.syntax, scope, columns, index, None, *known, stand_in).run()
            return plain(_by_label(values_of(value), Table(pd.DataFrame(index=index))))

        found = looks_across_rows(alone, values_of(outcome.value), evaluation, used)
        return replace(learned, across_rows=found)

    def evaluate(self, table: Table) -> tuple["Expression", Value]:
        """The value, and the expression with whatever state it learned on the way."""
        outcome = self.run(table)
        return self.after(outcome, table), outcome.value


def warn_across_rows(expressions: Iterable[Expression]) -> None:
    """For terms that are about to be evaluated on new rows."""
    for code in dict.fromkeys(part.code for part in expressions if part.across_rows):
        Caveat(
            f"{show(code)} looks across rows, so on new data it is computed from those rows "
            "alone, and may not mean what it meant in the fit. Add it to the data as a column."
        ).warn()


def names_used(expressions: Iterable[Expression]) -> dict[str, Any]:
    """The caller's objects that some expressions read, under the caller's names."""
    return {name: value for part in expressions for name, value in part.callers_names().items()}


def column_code(name: str) -> str:
    """The code that reads one column."""
    is_plain = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    return name if is_plain else f"Q({name!r})"


def values_of(value: Value) -> Column:
    """A term's values, without the contrast and levels that ``C()`` gives them."""
    return value.values if isinstance(value, Marked) else value


def take_value(value: Value, rows: Any) -> Value:
    if isinstance(value, Marked):
        return value._replace(values=take(value.values, rows))
    return take(value, rows)
