"""A formula's terms: read by patsy's parser, written as text, and put in patsy's order."""

import ast
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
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
    """The same sum as a shallow tree.

    patsy recurses once for each ``+``, and would exceed Python's limit on a sum of a thousand
    terms.
    """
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
    """Refuses a left side such as ``y - z``, which patsy would read as terms, and so as ``y``."""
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
    """The text of a ``ModelDesc``. Its own ``describe`` may give text that means another model."""
    left, right = (
        [":".join(map(_code, term.factors)) or "1" for term in terms]
        for terms in (description.lhs_termlist, description.rhs_termlist)
    )
    others = [term for term in right if term != "1"]
    right = (others or ["1"]) if "1" in right else ["0", *others]
    return f"{' + '.join(left)} ~ {' + '.join(right)}".strip()


Factors = tuple[str, ...]


class Formula(NamedTuple):
    """The code of a formula's responses, terms and offsets. The intercept has no factors.

    by_degree : order the terms as R does, by their number of factors and then as written.
    """

    responses: tuple[str, ...]
    terms: tuple[Factors, ...]
    offsets: tuple[str, ...]
    by_degree: bool = False

    @property
    def factors(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(code for term in self.terms for code in term))

    @property
    def text(self) -> str:
        terms = [":".join(term) for term in self.terms if term]
        terms += [f"offset({code})" for code in self.offsets]
        if () not in self.terms or not terms:
            terms.insert(0, "1" if () in self.terms else "0")
        return f"{' + '.join(self.responses)} ~ {' + '.join(terms)}".strip()


def parse(text: str, where: str, response: bool = False) -> Formula:
    """Parse the argument `where`, which has a left side if and only if `response` is true."""
    if isinstance(text, patsy.ModelDesc):
        text = described(text)
    if not isinstance(text, str):
        raise TypeError(f"{where} must be a string, not {type(text).__name__}.")
    formula = _parse(text, where)
    if response and not formula.responses:
        raise DataError(f"{where} needs a response on the left of ~, as in 'y ~ x'.")
    if formula.responses and not response:
        raise DataError(f"{where} takes nothing on the left of ~. Write it as '~ x'.")
    if not formula.terms:
        raise DataError(f"{where} has no terms: {show(text)}. An intercept alone is '~ 1'.")
    return formula


@lru_cache(maxsize=256)
def _parse(text: str, where: str) -> Formula:
    description = read_description(text, where)
    left, right = (
        [tuple(factor.code for factor in term.factors) for term in terms]
        for terms in (description.lhs_termlist, description.rhs_termlist)
    )
    offsets = [term for term in right if any(code.startswith("offset(") for code in term)]
    if any(len(term) > 1 for term in offsets):
        raise DataError(f"In {where}, offset() cannot be part of an interaction.")
    return Formula(
        tuple(term[0] for term in left),
        tuple(term for term in right if term not in offsets),
        tuple(term[0].removeprefix("offset(")[:-1] for term in offsets),
    )


# Each factor of a block, and for a categorical one whether it gets a column for every level.
BlockPlan = tuple[tuple[str, bool], ...]


@lru_cache(maxsize=1024)
def plan_blocks(
    terms: tuple[Factors, ...], categorical: frozenset[str]
) -> tuple[tuple[Factors, tuple[BlockPlan, ...]], ...]:
    """The terms in patsy's order, each split into the blocks that make the design full rank.

    That depends only on which factors are categorical, so patsy is asked about two rows.
    """
    # patsy gets names of ours, because it trips over some, such as Intercept.
    codes = {f"<{code}>": code for term in terms for code in term}
    data = {
        name: np.array(["a", "b"] if code in categorical else [0.0, 1.0])
        for name, code in codes.items()
    }
    termlist = [patsy.Term([patsy.LookupFactor(f"<{code}>") for code in term]) for term in terms]
    info = patsy.design_matrix_builders(
        [termlist], lambda: iter([data]), patsy.EvalEnvironment([])
    )[0]

    def block(subterm: patsy.SubtermInfo) -> BlockPlan:
        contrasts = subterm.contrast_matrices
        return tuple(
            (codes[factor.name()], factor in contrasts and contrasts[factor].matrix.shape[1] == 2)
            for factor in subterm.factors
        )

    return tuple(
        (tuple(codes[factor.name()] for factor in term.factors), tuple(map(block, subterms)))
        for term, subterms in info.term_codings.items()
    )
