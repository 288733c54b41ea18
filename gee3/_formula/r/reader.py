"""Reads R's formulas and expressions against one table."""

from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from gee3._data.columns import Column, as_float, plain
from gee3._data.table import Table
from gee3._errors import DataError, show
from gee3._formula.evaluation import Evaluation, Learn
from gee3._formula.expressions import Expression, column_code, values_of
from gee3._formula.formula import Formula
from gee3._formula.missing import with_missing
from gee3._formula.r.factors import Remembering
from gee3._formula.r.functions import BY_PYTHON_NAME, Scale
from gee3._formula.r.parser import Node, Token, parse_expression, parse_sides
from gee3._formula.r.terms import Terms
from gee3._formula.r.translate import Translation
from gee3._formula.rowwise import TransformCall
from gee3._formula.syntax import Part, Syntax, syntax_of
from gee3._formula.transforms import FUNCTIONS
from gee3._types import BoolArray


def is_remembering(function: Any) -> bool:
    return isinstance(function, type) and issubclass(function, Remembering)


def _called(part: Part) -> str:
    return str(getattr(getattr(part.node, "func", None), "id", "")).removesuffix("()")


class _REvaluation(Evaluation):
    """R's functions deal with missing values themselves, so only Python's are checked."""

    failure: Callable[[Exception], Exception] = DataError

    def transformed(self, kind: type, *args: Any, **kwargs: Any) -> Any:
        if not is_remembering(kind):
            return super().transformed(kind, *args, **kwargs)
        if self.calls == len(self.transforms):
            self.transforms.append(self.learn(kind, args, kwargs))
        self.calls += 1
        return self.transforms[self.calls - 1].restore().transform(*args, **kwargs)

    def _value(self, part: Part) -> Any:
        if _called(part) not in BY_PYTHON_NAME:
            value = super()._value(part)
            while self.guesses:  # where Python would guess at a missing value, R has NA
                value = with_missing(value, self.guesses.pop().rows, self.index)
            return value
        try:
            return eval(part.compiled, self.scope)
        except NameError:  # an operand failed, and that is reported
            raise
        except Exception as error:  # final, so that it is not tried again on fewer rows
            raise self.failure(error) from error


@dataclass(frozen=True)
class RExpression(Expression):
    """A variable of an R formula.

    `code` is its name in the results, and `source` is the Python code that computes it.
    """

    source: str = ""

    evaluation_class = _REvaluation

    @property
    def syntax(self) -> Syntax:
        return syntax_of(self.source)

    def _evaluation(self, table: Table, used: BoolArray | None, learn: Learn) -> Evaluation:
        evaluation = super()._evaluation(table, used, learn)
        assert isinstance(evaluation, _REvaluation)
        evaluation.failure = self.failure
        return evaluation

    def _is_rowwise(self, calls: list[TransformCall]) -> bool:
        """Each of R's functions works row by row, or remembers what it learned from all rows."""
        known = {*BY_PYTHON_NAME, "C", "I"}
        is_rs = all(_called(part) in known for part in self.syntax.parts.values())
        has_arrays = not all(callable(item) or np.isscalar(item) for item in self.names.values())
        return (is_rs and not has_arrays) or super()._is_rowwise(calls)

    @property
    def is_elementwise(self) -> bool:
        return not self.computes


# What pandas' queries know, and R does not.
_OF_QUERIES = {
    name: getattr(np, name)
    for name in ("inf", "arcsin", "arccos", "arctan", "arctan2", "arcsinh", "arccosh", "arctanh")
}


class RFormula(Formula):
    """A formula whose `text` is to be read as R."""

    @property
    def text(self) -> str:
        """With parentheses around a variable such as ``x > 0``, which binds less than ``+``."""

        def closed(code: str) -> str:
            return f"({code})" if parse_expression(code).kind in ("chain", "prefix") else code

        terms = tuple(tuple(map(closed, term)) for term in self.terms)
        return Formula(self.responses, terms, self.offsets).text


def _learns_as_in_r(function: Any) -> bool:
    """Whether a function learns from all rows, before any is dropped, as R's do.

    patsy's own transforms, such as ``center``, are not R's, and learn from the rows that are used.
    """
    return is_remembering(function) or any(
        function is own for own in (Scale, FUNCTIONS["poly"], FUNCTIONS["bs"])
    )


def _is_product_of_conditions(node: Node) -> bool:
    inner = node.parts[1].ungrouped if node.called == "I" and len(node.parts) == 2 else node
    comparisons = {"<", "<=", ">", ">=", "==", "!="}
    return set(inner.operators) == {"*"} and all(
        comparisons & set(part.ungrouped.operators) for part in inner.parts
    )


class Reader:
    """Reads formulas, and collects their variables."""

    def __init__(self, table: Table, scope: Mapping[str, Any]) -> None:
        self.table, self.scope = table, scope
        self.labels: dict[str, str] = {}  # by source, so that x and `x` are one variable
        self.found: dict[str, tuple[str, Node, str]] = {}

    def variable(self, node: Node, where: str) -> str:
        translation = Translation(node, self.table, self.scope, where)
        name = self.labels.setdefault(translation.source, translation.label)
        self.found.setdefault(name, (translation.source, node, where))
        return name

    def expression(self, name: str) -> Expression:
        """R evaluates a variable before it drops any row, so it learns from them all."""
        source, _, where = self.found[name]
        scope = ChainMap(BY_PYTHON_NAME, self.scope)  # type: ignore[arg-type]
        try:
            found = Expression.resolve(source, self.table, scope, where)
        except DataError as error:
            raise DataError(str(error).replace(show(source), show(name))) from None
        learns = any(map(_learns_as_in_r, found.scope().values()))
        if source == name and not learns:
            return found
        parts: dict[str, Any] = {item.name: getattr(found, item.name) for item in fields(found)}
        expression = replace(RExpression(**parts), code=name, source=source)
        return expression.evaluate(self.table)[0] if learns else expression

    def expressions(self) -> list[Expression]:
        """All the variables. As in R, those of removed terms still drop their incomplete rows."""
        return [self.expression(name) for name in self.found]

    def other_columns(self, responses: list[str], where: str) -> list[str]:
        """What a dot stands for: the columns that the response does not read."""
        taken = {name for code in responses for name in self.expression(code).variables}
        others = [name for name in self.table.frame.columns if name not in taken]
        if not all(isinstance(name, str) and name for name in others):
            raise DataError(f"The dot in {where} needs columns whose names are text.")
        names = []
        for name in others:
            quoted = column_code(name) != name
            kind, text = ("quoted", f"`{name}`") if quoted else ("name", name)
            names.append(self.variable(Node(kind, text, (), (Token(kind, text, 0),)), where))
        return names

    def responses(self, left: Node, where: str, counts: bool) -> list[str]:
        """The response's variables.

        With `counts`, ``a + b`` is successes and failures if the sum cannot be a proportion.
        """
        left = left.ungrouped
        if counts and left.operators == ("+",):
            total = Reader(self.table, self.scope).numbers(left, where)
            total = total[~np.isnan(total)]
            if (total > 1).any() or (total == 1).all():
                return [self.variable(part.ungrouped, where) for part in left.parts]
        return [self.variable(left, where)]

    def value(self, node: Node, where: str) -> Any:
        return values_of(self.expression(self.variable(node, where)).evaluate(self.table)[1])

    def numbers(self, node: Node, where: str) -> Any:
        return as_float(self.value(node, where), f"The response of {where}")

    def formula(self, text: str, where: str, response: bool, counts: bool = False) -> Formula:
        left, right = parse_sides(text)
        if response and left is None:
            raise DataError(f"{where} needs a response on the left of ~, as in 'y ~ x'.")
        if left is not None and not response:
            raise DataError(f"{where} takes nothing on the left of ~. Write it as '~ x'.")
        responses = [] if left is None else self.responses(left, where, counts)
        found = Terms(
            right,
            lambda node: self.variable(node, where),
            lambda: self.other_columns(responses, where),
            where,
        )
        terms = [()] * found.intercept + found.terms
        if not terms:
            raise DataError(f"{where} has no terms: {show(text)}. An intercept alone is '~ 1'.")
        if len(responses) == 1 and any(responses[0] in term for term in terms):
            raise DataError(f"{where} has its response, {show(responses[0])}, on the right too.")
        if found.intercept:
            self.name_products(found.terms)
        return RFormula(tuple(responses), tuple(terms), tuple(found.offsets.values()), True)

    def name_products(self, terms: list[tuple[str, ...]]) -> None:
        """Reads a product of conditions, ``I((a > 0) * (b > 0))``, as a condition.

        Alone beside an intercept the two give the same column, and the name is then a condition's.
        """
        crossed = {name for term in terms if len(term) > 1 for name in term}
        for name in {term[0] for term in terms} - crossed:
            source, node, where = self.found[name]
            if _is_product_of_conditions(node):
                self.found[name] = f"_r_as_logical({source})", node, where


def with_dots_filled(text: str, old: Formula) -> str:
    """A formula that changes another, as R's ``update`` reads it.

    A dot on the left is the old response, which also stands in for an absent left side. A dot on
    the right is the old terms; they bring their offsets, and their lack of an intercept.
    """
    left, right = parse_sides(text)
    if not (_has_dot(right) or (left and _has_dot(left) and old.responses)):
        return text
    response = " + ".join(old.responses)
    terms = RFormula((), tuple(term for term in old.terms if term), ()).text
    terms = terms.removeprefix("~ ").removeprefix("0").removeprefix(" + ")
    intercept = "1" if () in old.terms else "0"

    def filled(side: Node, value: str) -> str:
        if side.text == ".":
            return value
        closed = f"({value})" if parse_expression(value).kind in ("chain", "prefix") else value
        pieces, place = [], side.tokens[0].start
        for token in side.tokens:
            pieces += [text[place : token.start], closed if token.text == "." else token.text]
            place = token.stop
        return "".join(pieces)

    sides = [
        response if left is None else filled(left, response),
        filled(right, terms or intercept),
    ]
    if _has_dot(right):
        before = ["0"] * bool(terms and intercept == "0")
        sides[1] = " + ".join([*before, sides[1], *(f"offset({code})" for code in old.offsets)])
    return " ~ ".join(sides).strip()


def _has_dot(side: Node) -> bool:
    return any(token.text == "." for token in side.tokens)


def evaluated(
    text: str, table: Table, scope: Mapping[str, Any], where: str
) -> tuple[Column, Expression]:
    """The value of one R expression in every row. It may read the index, as pandas' queries do."""
    index = table.index
    levels: dict[Any, Any] = {"index": 0} if index.nlevels == 1 else {}
    levels |= {name: name for name in index.names if isinstance(name, str)}
    extra = {
        name: plain(index.get_level_values(level).to_series())
        for name, level in levels.items()
        if name in text and name not in table
    }
    reader = Reader(Table(table.frame, extra), ChainMap(_OF_QUERIES, scope))  # type: ignore[arg-type]
    expression = reader.expression(reader.variable(parse_expression(text), where))
    expression, value = expression.evaluate(reader.table)
    return values_of(value), expression


def condition(
    text: str, table: Table, scope: Mapping[str, Any], where: str
) -> tuple[BoolArray, Expression]:
    """The rows for which a condition is true. Where it is NA, it is not."""
    values, expression = evaluated(text, table, scope, where)
    if values.dtype.kind != "b" or values.ndim != 1:
        raise DataError(f"{where} {show(text)} must be a condition on the columns.")
    return np.asarray(as_float(values, where) == 1), expression
