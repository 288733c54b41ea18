"""What a piece of Python in a formula reads and calls, as far as its text tells."""

import ast
import builtins
import re
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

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
_R_KEYWORD = re.compile(r"\bBoundary\.knots(?=\s*=[^=])")
_PARTS = (ast.Call, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Subscript, ast.Attribute)
_UNSPELLABLE = {"None", "True", "False", "__debug__"}
# The name of ``Q`` where its argument is known only when the code runs.
QUOTE = "Q()"


class Helper(NamedTuple):
    """A call of a pair helper, such as ``lag(t)``. Each argument is code that is run on rows."""

    name: str
    arguments: tuple[str, ...]


class Part(NamedTuple):
    """One operation of a term. Later operations read its value under the name `slot`.

    slot : a name that no formula can spell.
    text : the operation as it was written.
    operands : the names and slots that it reads directly.
    reads : the names that it reads, directly or through other parts.
    receiver : the operand whose method it calls, as x in ``x.clip(0)``.
    """

    slot: str
    text: str
    node: ast.expr
    compiled: CodeType
    operands: tuple[str, ...]
    reads: frozenset[str]
    receiver: str | None


def _parsed(code: str) -> ast.Expression:
    """The code's tree, with names as written.

    Python respells some letters in names, such as the micro sign, and would then miss the column.
    """
    tree = ast.parse(code, mode="eval")
    for node in () if code.isascii() else ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = ast.get_source_segment(code, node) or node.id
    return tree


def _stored(node: ast.AST) -> set[str]:
    return {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}


def _calls_own_function(node: ast.AST) -> bool:
    """Whether the code calls by name a function that is not one of Python's builtins."""
    calls = (part.func for part in ast.walk(node) if isinstance(part, ast.Call))
    return any(isinstance(f, ast.Name) and f.id[:-2] not in vars(builtins) for f in calls)


class Syntax(ast.NodeTransformer):
    """What a term's code shows without any data.

    values, called : the names that it uses as values, and those that it calls.
    parts : its operations, in the order of their evaluation.
    helpers : its calls of pair helpers. Each is replaced by a name, which is the call's text.
    bare : the name, if the code is only a name. ``Q("a b")`` counts as one.
    marked : the name, if the code only declares it as categorical.
    quotes : it calls ``Q`` with an argument that is known only when it runs.
    """

    def __init__(self, code: str, pairwise: bool) -> None:
        self.code, self.pairwise = _R_KEYWORD.sub("boundary_knots", code.strip()), pairwise
        self.values: dict[str, None] = {}
        self.called: dict[str, None] = {}
        self.helpers: dict[str, Helper] = {}
        self.parts: dict[str, Part] = {}
        self.quotes = False
        tree = _parsed(self.code).body
        # The names read since the enclosing part began, and those that the code itself binds.
        self._read: list[str] = []
        self._bound = {n.target.id for n in ast.walk(tree) if isinstance(n, ast.NamedExpr)}
        self._branches = 0
        root = self.visit(tree)
        is_name = isinstance(root, ast.Name)
        self.bare: str | None = root.id if is_name and root.id not in self.parts else None
        if self.bare is not None or not is_name:
            self._add_part(root, self.code, 0)
        self.marked = self._marked()

    def _marked(self) -> str | None:
        """The name that it only declares as categorical, as ``C(arm, Treatment("a"))`` does."""
        *others, last = self.parts.values()
        call = last.node
        if others or not (isinstance(call, ast.Call) and call.args):
            return None
        name = getattr(call.args[0], "id", None)
        mentions = [node for node in ast.walk(call) if getattr(node, "id", "") == name]
        return name if getattr(call.func, "id", None) == "C()" and len(mentions) == 1 else None

    def _add_part(self, node: ast.expr, text: str, start: int) -> ast.Name:
        slot, operands = f"part {len(self.parts)}()", tuple(dict.fromkeys(self._read[start:]))
        reads = [self.parts[name].reads if name in self.parts else {name} for name in operands]
        base = node.func if isinstance(node, ast.Call) else None
        while isinstance(base, ast.Attribute):
            base = base.value
        receiver = base.id if isinstance(base, ast.Name) and base.id in operands else None
        compiled = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        self.parts[slot] = Part(
            slot, text, node, compiled, operands, frozenset().union(*reads), receiver
        )
        self._read[start:] = [slot]
        return ast.Name(slot, ast.Load())

    def visit(self, node: ast.AST) -> Any:
        start = len(self._read)
        new = getattr(self, f"visit_{type(node).__name__}", self.generic_visit)(node)
        read = self._read[start:]
        if not (isinstance(new, _PARTS) and read and self._bound.isdisjoint(read)):
            return new
        if self._branches and _calls_own_function(new):  # its branch may not be taken
            return new
        return self._add_part(new, ast.get_source_segment(self.code, node) or self.code, start)

    def visit_Constant(self, node: ast.Constant) -> ast.AST:
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        self._read.append(node.id)
        if node.id not in self._bound:
            self.values[node.id] = None
        return node

    def _binding(self, node: ast.AST, names: set[str]) -> ast.AST:
        """Visits a lambda or a comprehension, inside which `names` are its own variables."""
        outer, start = self._bound, len(self._read)
        self._bound = outer | names
        self.generic_visit(node)
        self._read[start:] = [name for name in self._read[start:] if name not in names - outer]
        self._bound = outer
        return node

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        return self._binding(node, {a.arg for a in ast.walk(node.args) if isinstance(a, ast.arg)})

    def visit_ListComp(self, node: Any) -> ast.AST:
        start, first = len(self._read), node.generators[0]
        source, first.iter = self.visit(first.iter), ast.Constant(None)  # it lies outside the loop
        outside, self._read[start:] = self._read[start:], []
        self._binding(node, set().union(*(_stored(loop.target) for loop in node.generators)))
        first.iter = source
        self._read += outside
        return node

    visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_ListComp

    def visit_IfExp(self, node: Any) -> ast.AST:
        self._branches += 1
        self.generic_visit(node)
        self._branches -= 1
        return node

    visit_BoolOp = visit_IfExp

    def _attributes(self, node: ast.expr) -> Any:
        """A chain such as ``x.dt.hour`` is one operation."""
        if not isinstance(node, ast.Attribute):
            return self.visit(node)
        node.value = self._attributes(node.value)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return self._attributes(node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        node.value, node.slice = self._attributes(node.value), self.visit(node.slice)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise DataError(f"In {show(self.code)}, ^ is Python's exclusive or. A power is **.")
        node.left, node.right = self.visit(node.left), self.visit(node.right)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = getattr(node.func, "id", None)
        if name == "Q" and len(node.args) == 1:
            label = getattr(node.args[0], "value", None)
            if isinstance(label, str) and label not in _UNSPELLABLE:
                return self.visit_Name(ast.Name(label, ast.Load()))
        if self.pairwise and name in PAIR_HELPERS:
            text = ast.unparse(node)
            if node.keywords or not node.args or (len(node.args) > 1 and name != "distance"):
                raise DataError(f"In {show(text)}, {name}() takes one column or expression.")
            self.helpers[text] = Helper(name, tuple(map(ast.unparse, node.args)))
            return self.visit_Name(ast.Name(text, ast.Load()))
        if name == "Q":
            self.quotes, node.func = True, ast.Name(QUOTE, ast.Load())
            self._read.append(QUOTE)
        elif name and name not in self._bound:
            self.called[name] = None
            node.func = ast.Name(f"{name}()", ast.Load())  # a column may share a function's name
        else:
            node.func = self._attributes(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        return node


@lru_cache(maxsize=1024)
def syntax_of(code: str, pairwise: bool = False) -> Syntax:
    try:
        return Syntax(code, pairwise)
    except (RecursionError, MemoryError):  # the second is Python's parser running out of depth
        raise DataError(
            f"The term {show(code[:40] + '...')} is nested too deeply. Add its value to the data "
            "as a column."
        ) from None
    except SyntaxError:
        if code.strip() == ".":
            raise DataError(
                "Formulas have no '.' for other columns. Write the terms out."
            ) from None
        raise DataError(
            f"{show(code)} in a formula is not valid Python. Write a column whose name has spaces "
            "or symbols as Q('its name')."
        ) from None
