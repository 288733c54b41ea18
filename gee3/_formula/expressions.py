"""A piece of Python in a formula: what its names stand for, and its value on a table."""

import keyword
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy

from gee3._data.columns import Column, plain, take
from gee3._data.table import Table, snapshot
from gee3._errors import DataError, show
from gee3._formula.syntax import PAIR_HELPERS, Syntax, syntax_of
from gee3._formula.transforms import FUNCTIONS, Learned, Marked

Value: TypeAlias = Column | Marked

_ALWAYS_OURS = {"C", "I"}


def _is_column_of(value: Any, table: Table) -> bool:
    is_array = isinstance(value, np.ndarray | pd.Series | pd.api.extensions.ExtensionArray | list)
    return is_array and getattr(value, "ndim", 1) > 0 and len(value) == len(table.frame)


def _by_label(value: Any, table: Table) -> Any:
    """A Series of the table's rows, in the table's order."""
    if isinstance(value, pd.Series | pd.DataFrame) and table.is_shuffled(value.index):
        return value.loc[table.index]
    return value


@dataclass(frozen=True)
class Expression:
    """Code with its names resolved.

    variables : the columns that it reads.
    names : the caller's objects that it uses; a function's key ends in ``()``.
    transforms : its stateful transforms in the order of their calls; None until they are learned.
    """

    code: str
    variables: tuple[str, ...]
    names: dict[str, Any] = field(default_factory=dict)
    pairwise: bool = False
    transforms: tuple[Learned, ...] | None = None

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
        pairwise = pair_columns is not None
        syntax = syntax_of(code, pairwise)
        variables, names = [], {}
        for name in syntax.values:
            given, is_bare = scope.get(name), name == syntax.bare
            if name in table or name in syntax.helpers or name in (pair_columns or ()):
                variables.append(name)
            elif _is_column_of(given, table):
                table.whole[name] = plain(snapshot(_by_label(given, table)))
                variables.append(name)
            elif name in scope and (not is_bare or isinstance(given, pd.DataFrame)):
                names[name] = snapshot(given)
            elif name not in FUNCTIONS or is_bare:
                raise table.unknown(name, where)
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
        names = {
            name: value for name, value in names.items() if value is not FUNCTIONS.get(name, ...)
        }
        return cls(code, tuple(variables), names, pairwise)

    @property
    def syntax(self) -> Syntax:
        return syntax_of(self.code, self.pairwise)

    def run(self, table: Table, stateful: Callable[[type], Callable[..., Any]]) -> Value:
        """The value, with ``stateful(kind)`` in the place of each stateful transform."""
        syntax = self.syntax
        if syntax.bare in self.variables:
            return table.column(syntax.bare)
        floats = syntax.multiplies and "C" not in syntax.called
        scope = {name: FUNCTIONS[name] for name in syntax.values if name in FUNCTIONS}
        scope |= {f"{name}()": FUNCTIONS.get(name) for name in syntax.called} | self.names
        for name in syntax.called:
            kind = getattr(scope[f"{name}()"], "__patsy_stateful_transform__", None)
            if kind:
                scope[f"{name}()"] = stateful(kind)
        scope |= {name: table.series(name, floats) for name in self.variables}
        try:
            with np.errstate(all="ignore"):  # what is not finite is reported by name later
                value = eval(syntax.compiled, scope)
        except DataError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            if "outside the outermost knots" in cause:
                cause = "bs() cannot extrapolate. Give it lower_bound and upper_bound, or use cr()."
            raise DataError(f"{show(self.code)} could not be evaluated: {cause}") from error
        if isinstance(value, Marked):
            return value._replace(values=self._on_rows(value.values, table))
        return self._on_rows(value, table)

    def _on_rows(self, value: Any, table: Table) -> Column:
        value = _by_label(value, table)
        if table.rows is not None:
            value = _by_label(value, Table(table.frame))
        length = len(value) if np.ndim(value) in (1, 2) else None
        if length not in (len(table), len(table.frame)):
            raise DataError(f"{show(self.code)} does not give one value for each row.")
        return plain(value) if length == len(table) else take(plain(value), table.rows)

    def evaluate(self, table: Table) -> tuple["Expression", Value]:
        """The value, and the expression with whatever state it learned on the way."""
        learned: list[Learned] = []

        def stateful(kind: type) -> Callable[..., Any]:
            def call(*args: Any, **kwargs: Any) -> Any:
                if self.transforms is None:
                    transform = kind()
                    transform.memorize_chunk(*args, **kwargs)
                    transform.memorize_finish()
                    learned.append(Learned.of(transform))
                else:
                    learned.append(self.transforms[len(learned)])
                return learned[-1].restore().transform(*args, **kwargs)

            return call

        value = self.run(table, stateful)
        return replace(self, transforms=tuple(learned)), value


def names_used(expressions: Iterable[Expression]) -> dict[str, Any]:
    """The caller's objects that some expressions read, under the caller's names."""
    return {
        name.removesuffix("()"): value for part in expressions for name, value in part.names.items()
    }


def column_code(name: str) -> str:
    """The code that reads one column."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def values_of(value: Value) -> Column:
    return value.values if isinstance(value, Marked) else value


def take_value(value: Value, rows: Any) -> Value:
    if isinstance(value, Marked):
        return value._replace(values=take(value.values, rows))
    return take(value, rows)
