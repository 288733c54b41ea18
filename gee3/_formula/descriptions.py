"""patsy's ``ModelDesc``: read from text without loss, and written as text that means it."""

import ast
from contextlib import suppress
from typing import Any

import patsy
from patsy.desc import Evaluator
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from gee3._errors import DataError, show
from gee3._formula.expressions import column_code

# What patsy's parser calls the nodes that cannot add or remove an intercept.
_TERMS = {"PYTHON_EXPR", ":", "*", "/", "**"}


def _is_binary(node: ParseNode, *operators: str) -> bool:
    return node.type in operators and len(node.args) == 2


def _sum(nodes: list[ParseNode]) -> ParseNode:
    if len(nodes) == 1:
        return nodes[0]
    half = len(nodes) // 2
    return ParseNode("+", None, [_sum(nodes[:half]), _sum(nodes[half:])], nodes[0].origin)


def _balanced(node: ParseNode) -> ParseNode:
    """The same sum as a shallow tree: patsy recurses once for each ``+`` of a long one."""
    steps = []
    while _is_binary(node, "+", "-"):
        steps.append(node)
        node = node.args[0]
    run: list[ParseNode] = []
    for step in reversed(steps):
        if step.type == "+" and step.args[1].type in _TERMS:
            run.append(step.args[1])
            continue
        left = _sum([node, _sum(run)]) if run else node
        node, run = (
            ParseNode(step.type, step.token, [left, _balanced(step.args[1])], step.origin),
            [],
        )
    return _sum([node, _sum(run)]) if run else node


def _check_left(tree: ParseNode, text: str, where: str) -> None:
    """patsy would read ``y - z`` or ``y**2`` as the terms of a model, and so as ``y``."""
    nodes, codes = tree.args[:-1], []
    while nodes:
        node = nodes.pop()
        if _is_binary(node, "+"):
            nodes += node.args
        elif node.type == "PYTHON_EXPR" and node.token.extra not in codes:
            codes.append(node.token.extra)
        else:
            left = text.partition("~")[0].strip()
            raise DataError(
                f"The left side of {where} must be a column or an expression of columns, but in "
                f"{show(left)} the operators are those of model terms. For arithmetic, write "
                f"I({left}); for counts, successes + I(trials - successes)."
            )


def read_description(text: str, where: str) -> patsy.ModelDesc:
    try:
        tree = parse_formula(text)
        _check_left(tree, text, where)
        tree.args[-1] = _balanced(tree.args[-1])
        return Evaluator().eval(tree, require_evalexpr=False)
    except DataError:
        raise
    except RecursionError:
        raise DataError(
            f"{where} is nested too deeply to be read. Write it as a plain sum of terms."
        ) from None
    except patsy.PatsyError as error:
        raise DataError(f"{where} could not be parsed: {error}") from None
    except Exception as error:  # patsy lets the tokenizer's errors through, and fails assertions
        raise DataError(
            f"{where} could not be parsed: {show(text)}. Write a column whose name has spaces or "
            "symbols as Q('its name')."
        ) from error


def _literal(value: Any, name: str) -> str:
    """The code of a contrast or of levels."""
    kind = value if isinstance(value, type) else type(value)
    if kind is getattr(patsy.builtins, kind.__name__, None) and kind is not patsy.ContrastMatrix:
        options = {} if kind is value else vars(value)
        return f"{kind.__name__}({', '.join(_literal(item, name) for item in options.values())})"
    if isinstance(value, patsy.ContrastMatrix):
        return f"ContrastMatrix({value.matrix.tolist()}, {list(value.column_suffixes)})"
    value = value.tolist() if hasattr(value, "tolist") else value
    with suppress(ValueError, SyntaxError):
        if ast.literal_eval(repr(value)) == value:
            return repr(value)
    raise DataError(
        f"The contrast or levels of LookupFactor({show(name)}) cannot be written as code. Use an "
        "EvalFactor such as 'C(x, contrast)'."
    )


def _code(factor: Any) -> str:
    if isinstance(factor, patsy.LookupFactor):
        name, options = factor.name(), {"contrast": factor._contrast, "levels": factor._levels}
        given = [
            f"{key}={_literal(item, name)}" for key, item in options.items() if item is not None
        ]
        code = column_code(name)
        return f"C({', '.join([code, *given])})" if factor._force_categorical else code
    if not isinstance(factor, patsy.EvalFactor):
        raise DataError(
            f"A ModelDesc may hold EvalFactor and LookupFactor, not {type(factor).__name__}."
        )
    with suppress(Exception):
        (node,) = parse_formula(f"~ {factor.code}").args
        if node.type == "PYTHON_EXPR":
            return str(factor.code)
    return f"I({factor.code})"  # its operators are Python's, not those of a formula


def described(description: patsy.ModelDesc) -> str:
    """The formula of a description. Its own ``describe`` gives text that may mean another model."""
    left, right = (
        [":".join(map(_code, term.factors)) or "1" for term in terms]
        for terms in (description.lhs_termlist, description.rhs_termlist)
    )
    others = [term for term in right if term != "1"]
    right = (others or ["1"]) if "1" in right else ["0", *others]
    return f"{' + '.join(left)} ~ {' + '.join(right)}".strip()
