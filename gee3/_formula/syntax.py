"""What a piece of Python in a formula reads and calls, as far as its text tells."""

import ast
import re
from functools import lru_cache
from types import CodeType
from typing import NamedTuple

import numpy as np

from gee3._errors import DataError, show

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
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile"}
_R_KEYWORD = re.compile(r"\bBoundary\.knots(?=\s*=[^=])")
_LOOPS = (ast.Lambda, ast.comprehension, ast.IfExp, ast.BoolOp)
# The name under which `transforms.Summary` is called; no formula can spell it.
SUMMARY = "summary of a column"


class Helper(NamedTuple):
    """A call of a pair helper; each argument is code that is evaluated on rows."""

    name: str
    arguments: tuple[str, ...]


def _parsed(code: str) -> ast.Expression:
    """Python would respell some letters of a name, such as the micro sign, and miss its column."""
    code = _R_KEYWORD.sub("boundary_knots", code)
    tree = ast.parse(code, mode="eval")
    for node in () if code.isascii() else ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = ast.get_source_segment(code, node) or node.id
    return tree


class Syntax(ast.NodeTransformer):
    """What can be told from the code alone.

    ``Q("a b")`` becomes a plain name. So does a pair helper's call, under its own text.
    A summary such as ``x.mean()`` is passed through a transform that remembers it.
    """

    compiled: CodeType

    def __init__(self, code: str, pairwise: bool) -> None:
        self.code, self.pairwise = code, pairwise
        self.values: dict[str, None] = {}
        self.called: dict[str, None] = {}
        self.helpers: dict[str, Helper] = {}
        self.handles_gaps = self.multiplies = False
        self.elementwise = True
        tree = _parsed(code.strip())
        # State is matched to calls by their order, which a loop or a condition would upset.
        self.runs_straight = not any(isinstance(node, _LOOPS) for node in ast.walk(tree))
        tree = self.visit(tree)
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
        if not name and last.removeprefix("nan") in _SUMMARIES and self.runs_straight:
            self.called[SUMMARY] = None
            return ast.Call(ast.Name(f"{SUMMARY}()", ast.Load()), [node], [])
        return node


@lru_cache(maxsize=1024)
def syntax_of(code: str, pairwise: bool = False) -> Syntax:
    try:
        return Syntax(code, pairwise)
    except SyntaxError:
        if code.strip() == ".":
            raise DataError(
                "Formulas have no '.' for other columns. Write the terms out."
            ) from None
        raise DataError(
            f"{show(code)} in a formula is not valid Python. Write a column whose name has spaces "
            "or symbols as Q('its name')."
        ) from None
