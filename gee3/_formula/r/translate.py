"""One R expression as Python code that computes the same."""

import keyword
import re
from collections.abc import Mapping
from typing import Any

from gee3._data.table import Table
from gee3._errors import DataError, show
from gee3._formula import transforms
from gee3._formula.expressions import column_code
from gee3._formula.r.functions import FUNCTIONS, SUMMARIES, SYNONYMS, python_name
from gee3._formula.r.parser import COMPARISON, LEVELS, Node, label

_OPERATORS = {"**": "^", "%": "%%", "//": "%/%", "and": "&", "or": "|", "in": "%in%"}
_WORDS = {
    **{word: word for word in ("True", "False", "None")},
    "TRUE": "True",
    "FALSE": "False",
    "NULL": "None",
}
# A column or a variable of the caller's may have one of these names.
_CONSTANTS = {
    "T": "True",
    "F": "False",
    "pi": "3.141592653589793",
    "Inf": "1e999",
    "NaN": "(1e999 * 0)",
    **dict.fromkeys(("NA", "NA_real_", "NA_integer_", "NA_character_"), "_r_NA()"),
    "contr.treatment": "Treatment",
    "contr.sum": "Sum",
    "contr.helmert": "Helmert",
    "contr.poly": "Poly",
}
# These always have R's meaning. For any other name, a function of the caller's comes first.
_ALWAYS_RS = {
    *("exp", "sqrt", "log", "log2", "log10", "log1p", "sin", "cos", "as_numeric", "c", "cbind"),
    *("factor", "ifelse", "pmax", "pmin", "relevel", "scale"),
}
_KEYWORDS = {
    ("seq", "from"): "start",
    ("seq", "length"): "length_out",
    ("ns", "boundary_knots"): "Boundary_knots",
    ("bs", "intercept"): "include_intercept",
}
_MAKE_LEVELS = ("factor", "as.factor", "relevel")


def _call(name: str, *arguments: str) -> str:
    return f"{python_name(name)}({', '.join(arguments)})"


def _number(text: str) -> str:
    digits = text.removesuffix("L")
    if digits[:2].lower() == "0x":
        return digits
    if digits.isdigit() and len(digits) < 19:
        return str(int(digits))
    return repr(float(digits)).replace("inf", "1e999")


class Translation:
    """One R expression as Python.

    `source` is the code, and `label` the name in the results. Names that are not R's are left for
    ``Expression`` to find.
    """

    def __init__(self, node: Node, table: Table, scope: Mapping[str, Any], where: str) -> None:
        self.table, self.scope, self.where = table, scope, where
        self.label = label(node, table)  # type: ignore[arg-type]
        called = {part.called for part in node.walk()}
        multiplies = any({"*", "^", "**"} & set(part.operators) for part in node.walk())
        # The levels of factor(2 * visit) are named 2.0 and 4.0, as those of a product of floats.
        self.floats = multiplies and "C" not in called and bool(called & set(_MAKE_LEVELS))
        is_plain_factor = node.called in ("factor", "as.factor") and len(node.parts) == 2
        if is_plain_factor and node.parts[1].kind != "keyword":
            self.source = f"C({self.code(node.parts[1])})"
        else:
            self.source = self.code(node)

    def refusal(self, reason: str) -> DataError:
        return DataError(f"In {show(self.label)} of {self.where}, {reason}")

    def code(self, node: Node) -> str:
        return str(getattr(self, f"_{node.kind}")(node))

    def column(self, name: str) -> str:
        return _call("floats", column_code(name)) if self.floats else column_code(name)

    def _string(self, node: Node) -> str:
        return node.text.replace("\n", "\\n")

    def _number(self, node: Node) -> str:
        return _number(node.text)

    def _quoted(self, node: Node) -> str:
        return self.column(node.text[1:-1])

    def _name(self, node: Node) -> str:
        name = node.text
        if name in _WORDS:
            return _WORDS[name]
        if name in self.table:
            return self.column(name)
        if name in _CONSTANTS and name not in self.scope:
            return _CONSTANTS[name]
        if name == ".":
            raise self.refusal("the dot stands for the other columns only as a term of its own.")
        if "." in name and self.is_python(name):
            return name  # an attribute
        if not name.isidentifier() or keyword.iskeyword(name):
            raise self.table.unknown(name, self.where)
        return name

    def _group(self, node: Node) -> str:
        return f"({self.code(node.parts[0])})"

    def _list(self, node: Node) -> str:
        return f"[{', '.join(map(self.code, node.parts))}]"

    def _attribute(self, node: Node) -> str:
        return f"{self.code(node.parts[0])}.{node.text}"

    def _keyword(self, node: Node) -> str:
        raise self.refusal(f"the name {show(node.text)} belongs in a function's arguments.")

    def _index(self, node: Node) -> str:
        """R counts from 1 and Python from 0, so only a name or a condition is safe."""
        indexed, places = node.parts[0], node.parts[1:]
        is_rs = indexed.kind in ("name", "quoted") and indexed.text.strip("`") in self.table
        is_rs |= indexed.called is not None and self.r_function(indexed.called) is not None
        is_rs |= indexed.called in ("poly", "bs")
        is_condition = len(places) == 1 and _is_condition(places[0])
        if is_rs and not is_condition and not any(place.kind == "python" for place in places):
            raise self.refusal("[ ] by position is not supported, because R counts from 1.")
        if any(":" in place.operators for place in places):
            return self._python(node)
        return f"{self.code(indexed)}[{', '.join(map(self.code, places))}]"

    def _python(self, node: Node) -> str:
        def rename(match: re.Match[str]) -> str:
            name = self.r_function(match[2]) if match[2] else None
            return f"{python_name(name)}(" if name in FUNCTIONS else match[0]

        calls = r"""("[^"]*"|'[^']*')|(?<![\w.])(\w+)\("""
        return re.sub(calls, rename, label(node, self.table))  # type: ignore[arg-type]

    def _prefix(self, node: Node) -> str:
        inner = self.code(node.parts[0])
        if node.text == "-" and node.parts[0].kind == "number":
            return f"-{inner}"
        return _call("prefix", repr(node.text if node.text in "+-" else "!"), inner)

    def operand(self, node: Node) -> str:
        """A Python int stands for R's double, and NumPy's for an integer such as ``2L``."""
        is_integer = node.kind == "number" and node.text.endswith("L") and len(node.text) < 11
        return _call("as.integer", self.code(node)) if is_integer else self.code(node)

    def _chain(self, node: Node) -> str:
        if LEVELS[node.operators[0]] != COMPARISON:
            steps = [self.operand(node.parts[0])]
            for operator, part in zip(node.operators, node.parts[1:], strict=True):
                steps += [repr(_OPERATORS.get(operator, operator)), self.operand(part)]
            return _call("chain", *steps)
        # R allows no 1 < x < 3, so it can only mean what it does in Python.
        links = list(map(self.comparison, node.parts, node.operators, node.parts[1:]))
        return links[0] if len(links) == 1 else _call("chain", ", '&', ".join(links))

    def comparison(self, left: Node, operator: str, right: Node) -> str:
        if right.kind == "list":  # as pandas' queries read it
            operator = {"==": "in", "!=": "not in"}.get(operator, operator)
        symbol = "%in%" if operator.endswith("in") else operator
        code = _call("chain", self.code(left), repr(symbol), self.code(right))
        return _call("prefix", "'!'", code) if operator == "not in" else code

    def r_function(self, name: str) -> str | None:
        if name not in _ALWAYS_RS and callable(self.scope.get(name)):
            return None
        name = SYNONYMS.get(name, name)
        return name if name in FUNCTIONS or name in SUMMARIES else None

    def arguments(self, node: Node) -> list[str]:
        """A call's arguments as code, with the named ones last, as Python needs them."""
        given, named = [], {}
        for part in node.parts[1:]:
            if part.kind != "keyword" or node.called in ("c", "cbind"):
                given.append(self.code(part.parts[0] if part.kind == "keyword" else part))
                continue
            name = part.text.strip("`'\"").replace(".", "_")
            name = _KEYWORDS.get((node.called or "", name), name)
            if (node.called, name) == ("bs", "Boundary_knots"):
                ends = f"sorted({self.code(part.parts[0])})"
                named[name] = f"lower_bound={ends}[0], upper_bound={ends}[-1]"
                continue
            if (node.called, name) == ("bs", "knots") and part.parts[0].kind != "list":
                named[name] = f"knots={_call('c', self.code(part.parts[0]))}"
                continue
            if name in named or not name.isidentifier() or keyword.iskeyword(name):
                raise self.refusal(f"the argument {show(part.text)} is repeated or unknown.")
            named[name] = f"{name}={self.code(part.parts[0])}"
        if node.called == "bs" and len(given) == 1 and not named.keys() & {"df", "knots"}:
            named["knots"] = "knots=[]"  # R's default is a polynomial; patsy has no default
        return [*given, *named.values()]

    def _call(self, node: Node) -> str:
        function, arguments = node.parts[0], self.arguments(node)
        if name := node.called and self.r_function(node.called):
            if name in SUMMARIES:
                return _call("summary", repr(name), *arguments)
            return _call(name, *arguments)
        if node.called == "offset":
            raise self.refusal("offset() must be a term of its own.")
        if node.called and "." not in node.called:
            return f"{node.called}({', '.join(arguments)})"
        if node.called and not self.is_python(node.called):
            raise self.refusal(f"R's {node.called}() is not supported. Make it a column of data.")
        return f"{self.code(function)}({', '.join(arguments)})"

    def is_python(self, name: str) -> bool:
        head, *attributes = name.split(".")
        is_known = head in self.table or head in self.scope or head in transforms.FUNCTIONS
        return is_known and all(map(str.isidentifier, attributes))


def _is_condition(node: Node) -> bool:
    node = node.ungrouped
    if node.kind == "prefix":
        return node.text not in "+-"
    if node.kind == "chain":
        return LEVELS[node.operators[0]] <= COMPARISON or node.operators[-1] == "%in%"
    return node.called == "is.na"
