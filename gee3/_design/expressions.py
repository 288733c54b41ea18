"""A piece of Python in a formula: which names it reads, and its value on a table."""

import ast
import keyword
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import patsy

from gee3._design.columns import Column, plain, take
from gee3._design.table import Table, snapshot
from gee3._design.transforms import FUNCTIONS, Learned, Marked
from gee3._errors import DataError, show

Value: TypeAlias = Column | Marked

PAIR_HELPERS = (
    "lag",
    "same",
    "both",
    "either",
    "pair",
    "pair_mean",
    "pair_min",
    "pair_max",
    "distance",
)
_HANDLES_GAPS = {"isna", "isnull", "notna", "notnull", "fillna", "isnan", "isfinite", "nan_to_num"}
_ELEMENTWISE = {"C", "I", "abs", "where", "Treatment", "Sum", "Diff", "Helmert", "Poly"}
_ALWAYS_OURS = {"C", "I"}


class Helper(NamedTuple):
    """A call of a pair helper; each argument is code that is evaluated on rows."""

    name: str
    arguments: tuple[str, ...]


def _parsed(code: str) -> ast.Expression:
    """Python would respell some letters of a name, such as the micro sign, and miss its column."""
    tree = ast.parse(code, mode="eval")
    for node in () if code.isascii() else ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = ast.get_source_segment(code, node) or node.id
    return tree


class Syntax(ast.NodeTransformer):
    """What can be told from the code alone.

    ``Q("a b")`` becomes a plain name. So does a pair helper's call, under its own text.
    """

    compiled: CodeType

    def __init__(self, code: str, pairwise: bool) -> None:
        self.code, self.pairwise = code, pairwise
        self.values: dict[str, None] = {}
        self.called: dict[str, None] = {}
        self.helpers: dict[str, Helper] = {}
        self.handles_gaps = self.multiplies = False
        self.elementwise = True
        tree = self.visit(_parsed(code.strip()))
        for node in ast.walk(tree):
            if isinstance(node, ast.arg) or isinstance(getattr(node, "ctx", None), ast.Store):
                self.values.pop(getattr(node, "arg", getattr(node, "id", "")), None)
        self.bare: str | None = tree.body.id if isinstance(tree.body, ast.Name) else None
        self.compiled = compile(ast.fix_missing_locations(tree), "<formula>", "eval")

    def visit_Name(self, node: ast.Name) -> ast.AST:
        self.values[node.id] = None
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        self.handles_gaps |= node.attr in _HANDLES_GAPS
        return self.generic_visit(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.elementwise = False
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise DataError(f"In {show(self.code)}, ^ is Python's exclusive or. A power is **.")
        self.multiplies |= isinstance(node.op, ast.Mult | ast.Pow)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = getattr(node.func, "id", None)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self.visit_Name(ast.Name(str(node.args[0].value), ast.Load()))
        if self.pairwise and name in PAIR_HELPERS:
            text = ast.unparse(node)
            if node.keywords or not node.args or (len(node.args) > 1 and name != "distance"):
                raise DataError(f"In {show(text)}, {name}() takes one column or expression.")
            self.helpers[text] = Helper(name, tuple(map(ast.unparse, node.args)))
            return self.visit_Name(ast.Name(text, ast.Load()))
        last = name or getattr(node.func, "attr", "")
        is_ufunc = ast.unparse(node.func) == f"np.{last}" and isinstance(
            getattr(np, last, 0), np.ufunc
        )
        self.elementwise &= is_ufunc or last in _ELEMENTWISE
        if name:
            self.called[name] = None
            self.handles_gaps |= name in _HANDLES_GAPS
            node.func = ast.Name(f"{name}()", ast.Load())  # a column may share a function's name
        else:
            node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node


@lru_cache(maxsize=1024)
def syntax_of(code: str, pairwise: bool = False) -> Syntax:
    try:
        return Syntax(code, pairwise)
    except SyntaxError:
        raise DataError(
            f"{show(code)} in a formula is not valid Python. Write a column whose name has spaces "
            "or symbols as Q('its name')."
        ) from None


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
            raise DataError(
                f"{show(self.code)} could not be evaluated: {type(error).__name__}: {error}"
            ) from error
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


def column_code(name: str) -> str:
    """The code that reads one column."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def values_of(value: Value) -> Column:
    return value.values if isinstance(value, Marked) else value


def take_value(value: Value, rows: Any) -> Value:
    if isinstance(value, Marked):
        return value._replace(values=take(value.values, rows))
    return take(value, rows)
