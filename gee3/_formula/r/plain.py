"""Finds the variables that mean in Python what they mean in R, and so need no translation.

They are quicker to evaluate, and a fit that has no others can be saved in format 1.
"""

import re

from gee3._data.table import Table
from gee3._formula.r.parser import Node

_ARITHMETIC = {"+", "-", "*", "/", "^", "**"}
_COMPARISONS = {("<",), ("<=",), (">",), (">=",), ("==",)}
_OF_NUMBERS = {"I", "exp", "sqrt", "log", "log2", "log10", "log1p", "sin", "cos"}


def _column_kind(node: Node, table: Table) -> str | None:
    name = node.text.strip("`")
    if node.kind not in ("name", "quoted") or name not in table.frame:
        return None
    return str(table.whole_column(name).dtype.kind)


def _is_arithmetic(node: Node, table: Table) -> bool:
    if node.kind == "number":
        return node.text[-1] != "L" and not re.fullmatch(r"0\d+|\d{16,}", node.text)
    if node.kind == "call":
        is_known = node.called in _OF_NUMBERS and len(node.parts[0].tokens) == 1
        return is_known and len(node.parts) == 2 and _is_arithmetic(node.parts[1], table)
    if node.kind == "group" or (node.kind == "prefix" and node.text == "-") or node.operators:
        is_constant = all(part.kind not in ("name", "quoted") for part in node.walk())
        return (
            set(node.operators) <= _ARITHMETIC
            and not (is_constant and {"^", "**"} & set(node.operators))  # Python's 9 ** 9 ** 9
            and all(_is_arithmetic(part, table) for part in node.parts)
        )
    return _column_kind(node, table) in ("i", "f")


def is_plain(node: Node, table: Table) -> bool:
    arguments = node.parts[1:]
    if node.called and len(node.parts[0].tokens) > 1:  # base::log
        return False
    if node.called in ("factor", "as.factor") and len(arguments) == 1:
        return _column_kind(arguments[0], table) is not None
    if node.called == "relevel" and len(arguments) == 2:
        ref = (
            arguments[1].parts[0]
            if arguments[1].text == "ref" and arguments[1].parts
            else arguments[1]
        )
        return ref.kind == "string" and _column_kind(arguments[0], table) == "O"
    if node.called == "cbind" and arguments:
        return all(_is_arithmetic(part, table) for part in arguments)
    if node.called == "I" and len(arguments) == 1 and arguments[0].operators in _COMPARISONS:
        return all(_is_arithmetic(part, table) for part in arguments[0].parts)
    return _is_arithmetic(node, table)
