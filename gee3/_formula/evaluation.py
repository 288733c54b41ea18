"""A term's code on some rows, part by part, so that each part is judged by its value.

A part that has a value for each row sees all rows. One that sums the rows up, and a stateful
transform, learn from the rows that are used.
"""

import ast
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gee3._errors import DataError
from gee3._formula.gaps import (
    PANDAS,
    any_gaps,
    differing,
    gaps_of,
    kind_of,
    length_of,
    of_rows,
    spread,
    unmasked,
    with_gaps,
)
from gee3._formula.operations import Doubt, Operation, is_on_rows
from gee3._formula.syntax import QUOTE, Part, Syntax
from gee3._formula.transforms import Learned, Marked, as_days
from gee3._types import BoolArray

Learn = Callable[[type, tuple[Any, ...], dict[str, Any]], Learned]

# A few quantiles are a summary. Longer arrays may hold the data itself.
_FEW = 32


def transform_of(function: Any) -> type | None:
    """The class behind a function that patsy's ``stateful_transform`` made."""
    return getattr(function, "__patsy_stateful_transform__", None)


def _is_summary(value: Any) -> bool:
    if isinstance(value, pd.Series):
        return value.index.dtype.kind == "f" and _is_summary(value.to_numpy())
    if isinstance(value, np.ndarray):
        return value.size <= _FEW and value.dtype.kind in "biufmM"
    return value is not None and pd.api.types.is_scalar(value)


class Evaluation:
    """After `run`, `transforms` and `summaries` hold all that the term has learned.

    scope : what the names stand for; those in `variables` are Series with `index`.
    used : the rows to learn from, and the only ones that must get a value.
    transforms : those that are learned already, in the order of their calls.
    summaries : by the text of their parts; None if they are yet to be learned.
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
        self.doubts: list[Doubt] = []
        self.counts_anew = False
        # The names that have a value for each row, and the slots whose value rests on state.
        self.columns, self.stateful = set(variables), set[str]()
        self.kinds = {name: kind for name, item in scope.items() if (kind := transform_of(item))}
        scope |= {name: partial(self.transformed, kind) for name, kind in self.kinds.items()}
        scope.setdefault(QUOTE, lambda name: _quoted(scope, name))

    def transformed(self, kind: type, *args: Any, **kwargs: Any) -> Any:
        """A stateful transform's value. Ours and patsy's are spared the gaps of their input."""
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

        present, found = ~any_gaps(list(data.values()), len(index)), None
        if not present.all() and not kind.__module__.startswith(("patsy.", "gee3.")):
            with suppress(Exception):  # the user's own may be meant to fill them
                found = on(np.ones(len(index), dtype=bool))
        if found is None or gaps_of(found[1]).all():
            found = on(present)
        self.transforms[place : place + 1] = [found[0]]
        return found[1]

    def _on(self, part: Part, rows: BoolArray) -> Any:
        """A part's value as if there were only some rows."""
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
        """The rows in which a part's inputs have no gap."""
        gaps = any_gaps(
            [self.scope[n] for n in part.operands if n in self.columns], len(self.index)
        )
        for name in part.operands:
            if name in self.parts and name not in self.columns and name not in self.stateful:
                gaps |= ~self._complete(self.parts[name])
        return ~gaps

    def _summary(self, part: Part, value: Any) -> Any:
        """A part's value on the rows that are used; without their gaps, if these spoil it."""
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
        """Code may choke on a gap, or on a row that is not used. Such rows get no value."""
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
            value = Operation(part, self.scope, columns, self.index, self.doubts).value()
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
        """Whether a few gaps made every row NaN, as they do in scipy's ``zscore``."""
        if not (isinstance(part.node, ast.Call) and kind_of(value) == "f"):
            return False
        is_empty = (
            is_on_rows(value, self.index)
            and gaps_of(getattr(value, "iloc", value)[:1]).all()
            and gaps_of(value).all()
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
        """Such a part runs once only: state is matched to calls by their order."""
        return bool(self.kinds) and not self.kinds.keys().isdisjoint(_global_names(part.compiled))

    def run(self) -> Any:
        """The value of the whole term."""
        value = self._with_any_counts()
        if self.doubts:
            self._confirm_doubts(value)
        return value

    def _confirm_doubts(self, value: Any) -> None:
        """Keep a doubt only for the rows in which the doubted value reaches the term's."""
        doubts, scope = self.doubts, dict(self.scope)
        self.is_learning, self.calls, self.doubts = False, 0, []
        with suppress(Exception):
            blanked = self._run({slot: rows for slot, _, rows in doubts})
            matters = differing(
                *(v.values if isinstance(v, Marked) else v for v in (value, blanked))
            )
            doubts = [doubt._replace(rows=doubt.rows & matters) for doubt in doubts]
        self.doubts = doubts
        self.scope.update(scope)

    def _with_any_counts(self) -> Any:
        known = list(self.transforms)
        try:
            value = self._run()
            if length_of(value) in (None, len(self.index)) or not self._has_count():
                return value
        except Exception:
            if not self._has_count():
                raise
        # A count may also be a shape, as in np.zeros(len(x)), and then it must be today's.
        self.counts_anew, self.transforms, self.calls = True, known, 0
        self.columns, self.stateful, self.doubts = set(self.variables), set(), []
        self.summaries = {} if self.is_learning else self.summaries
        return self._run()

    def _has_count(self) -> bool:
        return any(type(value) is int for value in self.summaries.values())

    def _run(self, blanked: Mapping[str, BoolArray] | None = None) -> Any:
        failures: dict[str, Exception] = {}
        for slot, part in self.parts.items():
            # A failure counts only if its value is needed: it may lie in a branch or a summary.
            inherited = next((failures[name] for name in part.operands if name in failures), None)
            self.scope.pop(slot, None)
            try:
                value = self._value(part)
                if blanked and slot in blanked:
                    value = with_gaps(value, blanked[slot], self.index)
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

    def input_gaps(self, stateless: bool = False) -> BoolArray:
        """The rows with a gap in a column; with `stateless`, or in a part without state."""
        names = self.columns - self.stateful if stateless else self.variables
        return any_gaps([self.scope[name] for name in names], len(self.index))


def _quoted(scope: Mapping[str, Any], name: Any) -> Any:
    return scope[name if name in scope else str(name)]


def _global_names(code: Any) -> set[str]:
    inner = (_global_names(item) for item in code.co_consts if hasattr(item, "co_names"))
    return set(code.co_names).union(*inner)
