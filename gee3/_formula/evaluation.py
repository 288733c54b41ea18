"""Runs a term's code one operation at a time, so that each intermediate value can be checked.

`Operation` adds the care that Python's own operations lack. Whole numbers do not overflow. A
comparison with a missing value is unknown, where NumPy would call it false. An operation that
turns a missing value into an ordinary one is reported.

`Evaluation` runs a term's operations in order. One that gives a value for each row sees all rows.
A summary such as ``x.mean()``, and a stateful transform, learn from the rows that are used.
"""

import ast
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from gee3._errors import DataError, show
from gee3._formula.missing import (
    PANDAS,
    any_missing,
    as_condition,
    as_nullable,
    differing,
    is_nullable,
    kind_of,
    length_of,
    missing_in,
    of_rows,
    spread,
    unmasked,
    with_missing,
)
from gee3._formula.syntax import QUOTE, Part, Syntax
from gee3._formula.transforms import Learned, Marked, as_days
from gee3._types import BoolArray

Operands = dict[str, Any]

_COLUMNS = (np.ndarray, pd.api.extensions.ExtensionArray, pd.Index, list)
_REMEDY = "Fill the missing values in the term, as in x.fillna(0), or drop these rows"
_HIDDEN = "has a value in {rows} where its input is missing, and these rows were kept. " + _REMEDY


class Guess(NamedTuple):
    """Rows in which an operation gave an ordinary value for a missing input.

    slot : the operation's name in the term.
    message : the warning to give if any of `rows` is used. It has a ``{rows}`` to fill.
    """

    slot: str
    message: str
    rows: BoolArray


def is_on_rows(value: Any, index: pd.Index) -> bool:
    """Whether a value has one entry for each row of `index`, in that order."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.index is index or value.index.equals(index)
    return (
        isinstance(value, _COLUMNS) and getattr(value, "ndim", 1) > 0 and len(value) == len(index)
    )


def called_function(part: Part, scope: Operands) -> Any:
    """What a part calls, if that is a named function or one of NumPy's."""
    function = getattr(part.node, "func", None)
    if isinstance(function, ast.Attribute):
        is_numpys = scope.get(getattr(function.value, "id", "")) is np
        return getattr(np, function.attr, None) if is_numpys else None
    return scope.get(getattr(function, "id", ""))


def _as_floats(value: Any) -> Any:
    return unmasked(value).astype(float) if kind_of(value) in "iu" else unmasked(value)


def _convert(operands: Operands, conversion: Callable[[Any], Any]) -> Operands:
    return {name: conversion(value) for name, value in operands.items()}


class Operation:
    """One operation of a term, on the values of its operands.

    columns : the names of the operands that come from the data, and have a value for each row.
    guesses : the list to which it adds the rows that deserve a warning.
    """

    def __init__(
        self, part: Part, scope: Operands, columns: list[str], index: pd.Index, guesses: list[Guess]
    ) -> None:
        self.part, self.scope, self.index, self.guesses = part, scope, index, guesses
        self.columns = {name: scope[name] for name in columns}
        self.function = called_function(part, scope)

    def _run(self, changed: Operands | None = None) -> Any:
        return eval(self.part.compiled, self.scope | changed if changed else self.scope)

    def _in_any_type(self, changed: Operands) -> Any:
        """The value, in plainer types if the operands' own fail.

        NumPy cannot take some nullable columns, nor raise a whole number to a negative power.
        """
        try:
            return self._run(changed)
        except DataError:
            raise
        except Exception:
            for conversion in (unmasked, _as_floats):
                with suppress(Exception):
                    return self._run(_convert(self.columns | changed, conversion))
            raise

    def _unknown_conditions(self) -> Operands:
        """The operands that are conditions, and are unknown in some rows."""
        unknown = {n: v for n, v in self.columns.items() if kind_of(v) == "b" and is_nullable(v)}
        if self.function is np.where:  # it takes numbers for a condition too, and NaN as true
            first = getattr(next(iter(self.part.node.args), None), "id", "")  # type: ignore[attr-defined]
            if kind_of(numbers := self.columns.get(first)) in "iuf":
                unknown[first] = with_missing(
                    unmasked(numbers) != 0, missing_in(numbers), self.index
                )
        return {name: value for name, value in unknown.items() if missing_in(value).any()}

    def _both_ways(self, unknown: Operands) -> Any:
        """The value of an operation, such as ``np.where``, whose conditions may be unknown.

        It is computed with those conditions false and with them true. The rows in which the two
        differ are undecided.
        """
        no, yes = (
            self._in_any_type({n: unmasked(v.fillna(answer)) for n, v in unknown.items()})
            for answer in (False, True)
        )
        if not (is_on_rows(no, self.index) and is_on_rows(yes, self.index)):
            return no
        undecided = differing(no, yes)
        if self.columns.keys() == unknown.keys():  # it only gives the condition other labels
            return with_missing(no, undecided, self.index)
        self._guessed(
            "has a condition that is unknown in {rows}, because a value is missing. It was taken "
            "as false. " + _REMEDY,
            undecided,
        )
        return no

    def _guessed(self, message: str, rows: BoolArray) -> None:
        if rows.any():
            self.guesses.append(Guess(self.part.slot, f"{show(self.part.text)} {message}.", rows))

    def _computed(self) -> Any:
        unknown, receiver = self._unknown_conditions(), self.part.receiver
        if not unknown:
            # On a nullable column, pandas would answer NA for np.isnan and np.fmax too.
            is_ufunc = isinstance(self.function, np.ufunc)
            return self._in_any_type(_convert(self.columns, unmasked) if is_ufunc else {})
        arguments = {name: value for name, value in unknown.items() if name != receiver}
        if arguments and receiver in self.columns:  # x.where(condition) would decide unasked
            return self._both_ways(arguments)
        if self.function is not np.where or not self.part.node.args:  # type: ignore[attr-defined]
            with suppress(Exception):
                return self._run()
        return self._both_ways(unknown)

    def _without_overflow(self, value: Any) -> Any:
        """The result of whole numbers, or its value in floats if it does not fit their type."""
        operands = {n: self.scope[n] for n in self.part.operands if n in self.scope}
        whole = {name: item for name, item in operands.items() if kind_of(item) in "iu"}
        if whole and not any(value is item for item in whole.values()):
            with suppress(Exception):
                floats = self._run(_convert(whole, _as_floats))
                numbers = np.asarray(unmasked(floats))
                limits = np.iinfo(getattr(value.dtype, "numpy_dtype", value.dtype))
                beyond = (numbers < limits.min) | (numbers >= limits.max + 1.0)
                if numbers.dtype.kind == "f" and (beyond & np.isfinite(numbers)).any():
                    return floats
        return value

    def _compared(self, value: Any) -> Any:
        """A comparison's result, made missing wherever one of its operands is."""
        node: Any = self.part.node
        if ast.dump(node.left) == ast.dump(node.comparators[0]):  # x == x tests for NaN
            return value
        return with_missing(value, any_missing(list(self.columns.values()), len(value)), self.index)

    def _classified(self, value: Any) -> Any:
        """Booleans or whole numbers that were made from another type.

        They cannot hold NaN, so a missing input has quietly become an ordinary value. It is made
        missing again if pandas' nullable types say that it should be, and is reported otherwise.
        """
        kind = kind_of(value)
        sources = [item for item in self.columns.values() if kind_of(item) not in ("b", kind)]
        hidden = any_missing(sources, len(value))
        if not hidden.any() or self.function in (np.isnan, np.isfinite):
            return value
        if isinstance(self.part.node, ast.Attribute):  # pandas gives -1 as a missing period's month
            return with_missing(value, hidden, self.index)
        hidden &= ~missing_in(value)
        with suppress(Exception):
            careful = self._run(_convert(self.columns, as_nullable))
            if is_nullable(careful) and is_on_rows(careful, self.index):
                return with_missing(value, hidden & missing_in(careful), self.index)
        where_missing, elsewhere = (
            set(pd.unique(value[rows]).tolist()) for rows in (hidden, ~hidden)
        )
        if len(elsewhere) > 1 or where_missing & elsewhere:  # or else it is an indicator of them
            self._guessed(_HIDDEN, hidden)
        return value

    def _check_labels(self, value: Any, source: Any) -> None:
        """Reports a rule such as ``"high" if v > 3 else "low"``, which labels a missing v too."""
        if (
            kind_of(source) in "iuf"
            and np.ndim(value) == 1
            and (absent := missing_in(source)).any()
        ):
            labels = pd.Series(np.asarray(value, dtype=object))
            if infer_dtype(labels) in ("string", "boolean"):
                self._guessed(_HIDDEN, absent & labels.isin(labels[~absent].dropna()).to_numpy())

    def value(self) -> Any:
        """The operation's result, after all the checks."""
        value = as_condition(self._computed())
        if kind_of(value) in "iu":
            value = self._without_overflow(value)
        if isinstance(value, pd.DataFrame) and all(dtype.kind == "b" for dtype in value.dtypes):
            self._guessed(
                _HIDDEN, any_missing(list(self.columns.values()), len(self.index))
            )  # dummies
        if kind_of(value) in "OU" and len(self.columns) == 1 and is_on_rows(value, self.index):
            self._check_labels(value, *self.columns.values())
        if not self.columns or kind_of(value) not in "biu" or value.ndim != 1:
            return value
        if not is_on_rows(value, self.index):
            return value
        if isinstance(self.part.node, ast.Compare):
            return self._compared(value)
        return self._classified(value)


Learn = Callable[[type, tuple[Any, ...], dict[str, Any]], Learned]

# An array of up to this length, such as some quantiles, counts as a summary. A longer one might be
# the data itself.
_FEW = 32


def transform_of(function: Any) -> type | None:
    """The class behind a function that patsy's ``stateful_transform`` made."""
    return getattr(function, "__patsy_stateful_transform__", None)


def _is_summary(value: Any) -> bool:
    """Whether a value is a single one, or a few numbers such as quantiles."""
    if isinstance(value, pd.Series):
        return value.index.dtype.kind == "f" and _is_summary(value.to_numpy())
    if isinstance(value, np.ndarray):
        return value.size <= _FEW and value.dtype.kind in "biufmM"
    return value is not None and pd.api.types.is_scalar(value)


class Evaluation:
    """One run of a term's code. Afterwards `transforms` and `summaries` hold all that it learned.

    scope : what the names stand for. Those in `variables` are Series with `index`.
    used : the rows to learn from. Only these must get a value.
    transforms : those that are learned already, in the order of their calls.
    summaries : the values of parts such as ``x.mean()``, by their text. None asks to learn them.
    """

    def __init__(
        self,
        syntax: Syntax,
        scope: dict[str, Any],
        variables: Collection[str],
        index: pd.Index,
        used: BoolArray | None,
        transforms: Sequence[Learned],
        summaries: Mapping[str, Any] | None,
        learn: Learn,
    ) -> None:
        self.parts, self.scope, self.index = syntax.parts, scope, index
        self.variables, self.sources = list(variables), {*variables, QUOTE}
        self.used = np.ones(len(index), dtype=bool) if used is None else used
        self.transforms, self.calls, self.learn = list(transforms), 0, learn
        self.is_learning, self.summaries = summaries is None, dict(summaries or {})
        self.guesses: list[Guess] = []
        self.counts_anew = False
        # The names that have a value for each row, and the parts that use something learned.
        self.columns, self.stateful = set(variables), set[str]()
        self.kinds = {name: kind for name, item in scope.items() if (kind := transform_of(item))}
        scope |= {name: partial(self.transformed, kind) for name, kind in self.kinds.items()}
        scope.setdefault(QUOTE, lambda name: _quoted(scope, name))

    def transformed(self, kind: type, *args: Any, **kwargs: Any) -> Any:
        """The value of a stateful transform, which learns first if it has not yet.

        gee3's and patsy's transforms are shown only the rows in which their input is present.
        """
        index, given = self.index, dict(enumerate(args)) | kwargs
        if kind.__module__.startswith("patsy."):  # they take only numbers
            given = {key: as_days(item) for key, item in given.items()}
        constants = [item for name, item in self.scope.items() if name not in self.columns]
        data = {
            key: unmasked(item)
            for key, item in given.items()
            if key in (0, "x")
            or (isinstance(item, (*PANDAS, np.ndarray)) and all(item is not c for c in constants))
            if length_of(item) == len(index)
        }

        def call(rows: BoolArray) -> tuple[tuple[Any, ...], dict[str, Any]]:
            taken = given | (data if rows.all() else {k: of_rows(v, rows) for k, v in data.items()})
            return tuple(taken[k] for k in range(len(args))), {key: taken[key] for key in kwargs}

        def apply(transform: Learned, rows: BoolArray) -> Any:
            positional, named = call(rows)
            value = transform.restore().transform(*positional, **named)
            return value if rows.all() or not data else spread(value, rows, index)

        place, self.calls = self.calls, self.calls + 1
        known = self.transforms[place] if place < len(self.transforms) else None

        def on(present: BoolArray) -> tuple[Learned, Any]:
            transform = known or self.learn(kind, *call(present & self.used))
            if not (present & self.used).any():
                return transform, np.full(len(index), np.nan)
            if (present & ~self.used).any():
                with suppress(Exception):  # a row that is not used may lie beyond the knots
                    return transform, apply(transform, present)
            return transform, apply(transform, present & self.used)

        present, found = ~any_missing(list(data.values()), len(index)), None
        if not present.all() and not kind.__module__.startswith(("patsy.", "gee3.")):
            with suppress(Exception):  # the user's own transform may be meant to fill them
                found = on(np.ones(len(index), dtype=bool))
        if found is None or missing_in(found[1]).all():
            found = on(present)
        self.transforms[place : place + 1] = [found[0]]
        return found[1]

    def _on(self, part: Part, rows: BoolArray) -> Any:
        """A part's value, computed as if the data had only these rows."""
        names = self.variables if QUOTE in part.reads else ()
        scope = self.scope | {name: of_rows(self.scope[name], rows) for name in names}
        scope[QUOTE] = partial(_quoted, scope)
        for name in part.operands:
            if name in self.columns:
                scope[name] = unmasked(of_rows(self.scope[name], rows))
                # Only an index shows that values are in the rows' order, as np.sort(x) is not.
                if not (isinstance(scope[name], PANDAS) or name in self.stateful):
                    with suppress(Exception):
                        scope[name] = self._on(self.parts[name], rows)
            elif name in self.parts and self.parts[name].text not in self.summaries:
                scope[name] = self._on(self.parts[name], rows)
        return Operation(part, scope, [], self.index[:0], []).value()

    def _complete(self, part: Part) -> BoolArray:
        """The rows in which a part's inputs have no missing value."""
        absent = any_missing(
            [self.scope[n] for n in part.operands if n in self.columns], len(self.index)
        )
        for name in part.operands:
            if name in self.parts and name not in self.columns and name not in self.stateful:
                absent |= ~self._complete(self.parts[name])
        return ~absent

    def _summary(self, part: Part, value: Any) -> Any:
        """A summary of the rows that are used. Incomplete rows are left out if they spoil it."""
        complete = self.used & self._complete(part)
        if not self.used.all():
            value = None
            with suppress(Exception):
                value = self._on(part, self.used)
        is_spoiled = not _is_summary(value) or np.any(pd.isna(value))
        if is_spoiled and complete.any() and (self.used & ~complete).any():
            with suppress(Exception):
                return self._on(part, complete)
        return value

    def _rescued(self, part: Part, error: Exception) -> Any:
        """A part that failed, tried again without the incomplete rows, then without unused ones.

        The rows that are left out get no value. If it still fails, `error` is raised.
        """
        complete = self._complete(part)
        for rows in (complete, complete & self.used):
            if not rows.any() and self.used.any() and not complete.all():
                return pd.Series(np.nan, self.index)
            if not rows.all():
                with suppress(Exception):
                    value = self._on(part, rows)
                    if is_on_rows(value, self.index[rows]):
                        return spread(value, rows, self.index)
        raise error

    def _value(self, part: Part) -> Any:
        if self.counts_anew and self._is_row_count(part):
            return len(self.index)
        if part.text in self.summaries:
            self.stateful.add(part.slot)
            return self.summaries[part.text]
        if self.sources.isdisjoint(part.reads) or self._calls_transform(part):
            return eval(part.compiled, self.scope)
        columns = [name for name in part.operands if name in self.columns]
        value, failure = None, None
        try:
            value = Operation(part, self.scope, columns, self.index, self.guesses).value()
        except DataError:
            raise
        except Exception as error:
            failure = error
        is_summary = _is_summary(value) and not is_on_rows(value, self.index)
        if self.is_learning and (failure or is_summary):
            summary = self._summary(part, value)
            if _is_summary(summary) and (is_summary or np.ndim(summary) == 0):
                self.summaries[part.text] = summary
                return self._value(part)
        if failure:
            return self._rescued(part, failure)
        if self._is_spoiled(part, value):
            with suppress(ValueError):
                return self._rescued(part, ValueError())
        return value

    def _is_spoiled(self, part: Part, value: Any) -> bool:
        """Whether a few missing values made every row NaN, as they do in scipy's ``zscore``."""
        if not (isinstance(part.node, ast.Call) and kind_of(value) == "f"):
            return False
        is_empty = (
            is_on_rows(value, self.index)
            and missing_in(getattr(value, "iloc", value)[:1]).all()
            and missing_in(value).all()
        )
        return bool(is_empty and self._complete(part).any())

    def _is_row_count(self, part: Part) -> bool:
        if self.sources.isdisjoint(part.reads) or self._calls_transform(part):
            return False
        with suppress(Exception):
            value = eval(part.compiled, self.scope)
            return isinstance(value, int) and value == len(self.index)
        return False

    def _calls_transform(self, part: Part) -> bool:
        """Such a part may run only once, since learned states are matched to calls by order."""
        return bool(self.kinds) and not self.kinds.keys().isdisjoint(_global_names(part.compiled))

    def run(self) -> Any:
        """The value of the whole term."""
        value = self._with_any_counts()
        if self.guesses:
            self._confirm_guesses(value)
        return value

    def _confirm_guesses(self, value: Any) -> None:
        """Keeps a guess only for the rows in which the guessed value changes the term's value."""
        guesses, scope = self.guesses, dict(self.scope)
        self.is_learning, self.calls, self.guesses = False, 0, []
        with suppress(Exception):
            blanked = self._run({slot: rows for slot, _, rows in guesses})
            matters = differing(
                *(v.values if isinstance(v, Marked) else v for v in (value, blanked))
            )
            guesses = [guess._replace(rows=guess.rows & matters) for guess in guesses]
        self.guesses = guesses
        self.scope.update(scope)

    def _with_any_counts(self) -> Any:
        """The term's value, with ``len(x)`` remembered from the fit unless that fails."""
        known = list(self.transforms)
        try:
            value = self._run()
            if length_of(value) in (None, len(self.index)) or not self._has_count():
                return value
        except Exception:
            if not self._has_count():
                raise
        # A count may also be a shape, as in np.zeros(len(x)). Then it must be that of these rows.
        self.counts_anew, self.transforms, self.calls = True, known, 0
        self.columns, self.stateful, self.guesses = set(self.variables), set(), []
        self.summaries = {} if self.is_learning else self.summaries
        return self._run()

    def _has_count(self) -> bool:
        return any(type(value) is int for value in self.summaries.values())

    def _run(self, blanked: Mapping[str, BoolArray] | None = None) -> Any:
        """Runs the parts in order. `blanked` has, by part, the rows to make missing."""
        failures: dict[str, Exception] = {}
        for slot, part in self.parts.items():
            # A part's failure counts only if its value is needed. It may lie in a branch that is
            # not taken, or inside a summary that is already known.
            inherited = next((failures[name] for name in part.operands if name in failures), None)
            self.scope.pop(slot, None)
            try:
                value = self._value(part)
                if blanked and slot in blanked:
                    value = with_missing(value, blanked[slot], self.index)
                self.scope[slot] = value
            except DataError:
                raise
            except Exception as error:
                failures[slot] = inherited or error
                continue
            if self._calls_transform(part) or not self.stateful.isdisjoint(part.operands):
                self.stateful.add(slot)
            is_data = not self.sources.isdisjoint(part.reads) and part.text not in self.summaries
            if is_data and is_on_rows(value, self.index):
                self.columns.add(slot)
        if slot in failures:
            raise failures[slot]
        return self.scope[slot]

    def missing_inputs(self, stateless: bool = False) -> BoolArray:
        """The rows that lack one of the term's columns.

        With `stateless`, also those that lack the value of a part that uses nothing learned.
        """
        names = self.columns - self.stateful if stateless else self.variables
        return any_missing([self.scope[name] for name in names], len(self.index))


def _quoted(scope: Mapping[str, Any], name: Any) -> Any:
    return scope[name if name in scope else str(name)]


def _global_names(code: Any) -> set[str]:
    inner = (_global_names(item) for item in code.co_consts if hasattr(item, "co_names"))
    return set(code.co_names).union(*inner)
