"""Reads a nonlinear formula: which names are parameters, which parts are data, and the steps."""

import ast
import builtins
import re
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gee3._errors import DataError, did_you_mean, show, show_some
from gee3._formula.expressions import SAVED_READING, Expression
from gee3._formula.nonlinear.curves import CURVES
from gee3._formula.nonlinear.tape import Symbol, Tape, record

FUNCTIONS: dict[str, Any] = {"np": np, "exp": np.exp, "log": np.log, "sqrt": np.sqrt}
_CURVE_FUNCTIONS = {name: curve.function for name, curve in CURVES.items()}
_PATSY_FUNCTIONS = ("Q", "I", "center", "standardize", "scale")
_QUOTED = r"""("[^"]*"|'[^']*')"""


class NonlinearExpression(NamedTuple):
    """A formula's right side, as plain data.

    covariates : the code of each largest part that holds data and no parameter.
    constants : the numbers that were taken from the caller's variables.
    curve : the name of the self-starting curve, if no start was given.
    """

    parameters: tuple[str, ...]
    covariates: tuple[str, ...]
    constants: dict[str, float]
    tape: Tape
    curve: str | None


def with_numpy(code: str) -> str:
    """Code with ``np.exp(x)`` for ``exp(x)``, and so on, as ordinary formulas need it."""
    return re.sub(_QUOTED + r"|(?<![\w.])(?=(exp|log|sqrt)\()", lambda m: m[1] or "np.", code)


def _parse_side(code: str, side: str, formula: str) -> ast.expr:
    try:
        tree = ast.parse(f"({code}\n)", mode="eval").body
        ast.unparse(tree)  # the later steps recurse as deeply as this one
    except (SyntaxError, ValueError) as error:
        raise DataError(
            f"The {side} side of {show(formula)} is not a Python expression: "
            f"{getattr(error, 'msg', error)}. Write every product with *, and a column whose name "
            "has spaces as Q('the name')."
        ) from None
    except (RecursionError, MemoryError):
        raise DataError(
            f"The {side} side of the formula is too long or too deeply nested. Compute the parts "
            "that hold no parameter as columns."
        ) from None
    return tree


def split_formula(formula: str) -> tuple[str, ast.expr]:
    """The response's source and the right side's tree. ``^`` is a power, as in R."""
    text = re.sub(_QUOTED + r"|\^", lambda match: match[1] or "**", formula)
    tilde = next((m.start() for m in re.finditer(_QUOTED + "|~", text) if not m[1]), 0)
    if not text[:tilde].strip():
        raise DataError(
            f"The formula {show(formula)} needs a response, as in 'y ~ a * exp(b * x)'."
        )
    _parse_side(text[:tilde], "left", formula)
    return text[:tilde].strip(), _parse_side(text[tilde + 1 :], "right", formula)


def names_in(tree: ast.AST) -> tuple[list[str], list[str]]:
    """The names used as values, and those that are called, from left to right."""
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    nodes.sort(key=lambda node: (node.lineno, node.col_offset))
    values = dict.fromkeys(node.id for node in nodes if id(node) not in called)
    return list(values), [node.id for node in nodes if id(node) in called]


def _curve_name(node: ast.AST) -> str | None:
    name = getattr(node.func, "id", None) if isinstance(node, ast.Call) else None
    return name if name in CURVES else None


def _check_curve_calls(tree: ast.expr) -> None:
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and (name := _curve_name(node)):
            arguments = CURVES[name].arguments
            if len(node.args) != len(arguments) or node.keywords:
                raise DataError(
                    f"{ast.unparse(node)} does not match {name}({', '.join(arguments)}), which "
                    f"takes {len(arguments)} arguments by position."
                )


def _self_starting_parameters(tree: ast.expr, columns: Collection[Any]) -> list[str] | None:
    """The parameters, if the right side is one curve with a new name for each."""
    name = _curve_name(tree)
    if not (name and isinstance(tree, ast.Call)):
        return None
    given = tree.args[CURVES[name].inputs :]
    names = [node.id for node in given if isinstance(node, ast.Name)]
    inputs = {used for node in tree.args[: CURVES[name].inputs] for used in names_in(node)[0]}
    fresh = {used for used in names if used not in columns and used not in inputs}
    return names if len(fresh) == len(given) else None


def _check_functions(tree: ast.expr, scope: Mapping[str, Any]) -> None:
    for name in names_in(tree)[1]:
        if name not in _PATSY_FUNCTIONS and not callable(scope.get(name, vars(builtins).get(name))):
            raise DataError(
                f"The formula calls {show(name)}, which is not a known function. Use exp, log, "
                "sqrt, one of np's, a self-starting curve or a function of your own."
                + did_you_mean(name, [*FUNCTIONS, *CURVES])
            )


def _check_names(
    tree: ast.expr, parameters: list[str], columns: Collection[Any], scope: Mapping[str, Any]
) -> None:
    values = names_in(tree)[0]
    known = {*parameters, *columns, *scope, "int", "float"}
    if unknown := [name for name in values if name not in known]:
        raise DataError(
            f"The formula uses {show_some(unknown, 12)}, with no column of that name and no "
            "starting value. Give every parameter a value, as in "
            f"start={{{show(unknown[0])}: 1.0, ...}}, or correct the name."
            + did_you_mean(unknown[0], [*columns, *(set(parameters) - set(values))])
        )
    for name in parameters:
        if name not in values:
            raise DataError(f"start names {show(name)}, which the formula does not use.")
        if name in columns:
            raise DataError(
                f"{show(name)} is both a parameter and a column of data. Rename one of them."
            )


class _Splitter(ast.NodeTransformer):
    """Replaces each largest part that holds data and no parameter by a covariate's name."""

    def __init__(
        self, parameters: list[str], columns: Collection[Any], scope: dict[str, Any]
    ) -> None:
        self.parameters, self.columns, self.scope = parameters, columns, scope
        self.covariates: dict[str, str] = {}
        # For each np.where that a part lies in, the code that shows it only where it is chosen.
        self.branches: list[tuple[str, str]] = []

    def _chooses_by_data(self, node: ast.Call) -> bool:
        if ast.unparse(node.func) != "np.where" or len(node.args) != 3:
            return False
        if self.scope.get(SAVED_READING, Expression).needs_complete_rows:
            return False
        tested = names_in(node.args[0])[0]
        return set(tested).isdisjoint(self.parameters) and any(n in self.columns for n in tested)

    def _visit_choice(self, node: ast.Call) -> ast.Call:
        """A covariate needs no value in the rows where its branch is not taken."""
        test = ast.unparse(node.args[0])
        arguments = [self.visit(node.args[0])]
        ways = [(f"np.where({test}, ", ", 1)"), (f"np.where({test}, 1, ", ")")]
        for branch, way in zip(node.args[1:], ways, strict=True):
            self.branches.append(way)
            arguments.append(self.visit(branch))
            self.branches.pop()
        return ast.Call(node.func, arguments, node.keywords)

    def visit(self, node: ast.AST) -> Any:
        values, called = names_in(node)
        if isinstance(node, ast.expr) and set(values).isdisjoint(self.parameters):
            source = ast.unparse(node)
            is_data = any(name in _PATSY_FUNCTIONS for name in called) or any(
                name in self.columns for name in values
            )
            if not (is_data or np.ndim(eval(source, self.scope))):
                return node
            for before, after in reversed(self.branches):
                source = before + source + after
            name = self.covariates.setdefault(
                with_numpy(source), f"_covariate_{len(self.covariates)}"
            )
            return ast.Name(name, ast.Load())
        if isinstance(node, ast.Call) and self._chooses_by_data(node):
            return self._visit_choice(node)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            # A column may share its name with a function.
            arguments, keywords = map(self.visit, node.args), map(self.visit, node.keywords)
            return ast.Call(node.func, list(arguments), list(keywords))
        return self.generic_visit(node)


def read_expression(
    tree: ast.expr, started: list[str] | None, columns: Collection[Any], names: Mapping[str, Any]
) -> NonlinearExpression:
    """Check and record a right side. `started` lists the names in the user's start."""
    _check_curve_calls(tree)
    curve, parameters = None, started
    if parameters is None:
        curve, parameters = _curve_name(tree), _self_starting_parameters(tree, columns) or []
    scope = {**names, **FUNCTIONS, **_CURVE_FUNCTIONS}
    _check_functions(tree, scope)
    if started is None and not parameters:
        unknown = [name for name in names_in(tree)[0] if name not in {*columns, *FUNCTIONS}]
        raise DataError(
            f"start is missing. Give a value for each parameter ({show_some(unknown, 12)}), as in "
            "start={'a': 1.0, ...}. Only a self-starting curve that makes up the whole right side, "
            "with a name of its own for each parameter, needs none."
        )
    _check_names(tree, parameters, columns, scope)
    constants = {
        name: float(scope[name])
        for name in names_in(tree)[0]
        if name not in parameters and name not in columns and isinstance(scope.get(name), Real)
    }
    source, splitter = ast.unparse(tree), _Splitter(parameters, columns, scope)

    def evaluate(symbols: list[Symbol], covariates: list[Symbol]) -> Any:
        given = zip([*parameters, *splitter.covariates.values()], symbols + covariates, strict=True)
        return eval(rewritten, scope | dict(given))

    try:
        rewritten = ast.unparse(splitter.visit(ast.parse(source, mode="eval")))
        tape = record(evaluate, len(parameters), len(splitter.covariates))
    except Exception as error:
        raise DataError(
            f"{show(source)} cannot be differentiated: {error}. Apply only arithmetic, "
            "comparisons, np.where and NumPy's elementwise functions to parameters."
        ) from error
    return NonlinearExpression(
        tuple(parameters), tuple(splitter.covariates), constants, tape, curve
    )
