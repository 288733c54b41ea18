"""The terms of an R formula: the algebra of ``+ - : * / ^ %in%`` and the dot, and their columns."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations

from gee3._errors import DataError, show
from gee3._formula.coding import Coding
from gee3._formula.r.parser import COMPARISON, LEVELS, POWER, Node

# A term, as the set of its variables.
Variables = frozenset[str]

_MOST_TERMS = 20_000
_OF_FORMULAS = {"+", "-", ":", "*", "/", "^", "**", "%in%"}


def _distinct(terms: Iterable[Variables]) -> list[Variables]:
    return list(dict.fromkeys(terms))


def _joins_terms(node: Node) -> bool:
    return node.kind == "chain" and bool(_OF_FORMULAS & set(node.operators))


class Terms:
    """Expands the right side of an R formula into `terms`, `offsets` and `intercept`.

    variable : gives the name of the variable that a node stands for.
    dot : gives the names that a dot stands for.
    """

    def __init__(
        self,
        right: Node,
        variable: Callable[[Node], str],
        dot: Callable[[], Sequence[str]],
        where: str,
    ) -> None:
        self.variable, self.dot, self.where = variable, dot, where
        self.intercept, self.adding = True, True
        self.mentioned: dict[str, None] = {}
        self.offsets: dict[Variables, str] = {}
        terms = self.expand(right)
        order = {name: place for place, name in enumerate(self.mentioned)}
        marks = frozenset[str]().union(*self.offsets)
        if any(term & marks and len(term) > 1 for term in terms):
            raise DataError(f"In {where}, offset() cannot be part of an interaction.")
        self.terms = [
            tuple(sorted(term, key=order.__getitem__)) for term in terms if not term & marks
        ]

    def refusal(self, node: Node, reason: str) -> DataError:
        first, text = node.tokens[0].start, ""
        for token in node.tokens:
            text = text.ljust(token.start - first) + token.text
        return DataError(f"In {self.where}, {show(text)} {reason}")

    def mention(self, names: Sequence[str]) -> list[Variables]:
        self.mentioned |= dict.fromkeys(names)
        return [frozenset([name]) for name in names]

    def removed(self, node: Node) -> list[Variables]:
        self.adding = not self.adding
        terms = self.expand(node)
        self.adding = not self.adding
        return terms

    def expand(self, node: Node) -> list[Variables]:
        node = node.ungrouped
        if node.kind == "number" and node.text in ("0", "1", "0L", "1L"):
            self.intercept = self.adding == node.text.startswith("1")
            return []
        if node.kind in ("number", "string", "list"):
            raise self.refusal(node, "is not a term. Write arithmetic inside I().")
        if node.kind == "name" and node.text == ".":
            return self.mention(self.dot())
        if node.kind == "prefix" and node.text == "+":
            return self.expand(node.parts[0])
        if node.kind == "prefix" and node.text == "-":
            self.removed(node.parts[0])
            return []
        if node.called == "offset":
            return self.offset(node)
        if _joins_terms(node):
            return self.chain(node)
        self.check_variable(node)
        return self.mention([self.variable(node)])

    def offset(self, node: Node) -> list[Variables]:
        if len(node.parts) != 2 or not self.adding:
            raise self.refusal(node, "takes one argument, and is added. Write + offset(-x).")
        name = self.variable(node.parts[1])
        mark = frozenset([f"offset({name})"])
        self.offsets[mark] = name
        return self.mention(list(mark))

    def check_variable(self, node: Node) -> None:
        """Refuses ``a + x > 0`` and the like. R reads it as one variable, which is rarely meant."""
        if node.operators[:1] == ("|",) and any(part.kind == "number" for part in node.parts):
            raise self.refusal(node, "is a random effect. A GEE takes its clusters from id.")
        is_loose = node.kind == "prefix" or any(LEVELS[op] <= COMPARISON for op in node.operators)
        inner = [part for part in node.parts if is_loose or node.kind == "chain"]
        if any(map(_joins_terms, inner[:1])) or (
            is_loose and any({"+", ":", "*"} & set(part.operators) for part in inner)
        ):
            raise self.refusal(
                node, "would be one variable in R. Put each condition or computation inside I()."
            )
        for part in inner if is_loose else ():
            if not _joins_terms(part):
                self.check_variable(part)

    def chain(self, node: Node) -> list[Variables]:
        if not set(node.operators) <= _OF_FORMULAS:
            raise self.refusal(node, "mixes terms and arithmetic. Put the arithmetic inside I().")
        terms = self.expand(node.parts[0])
        if LEVELS[node.operators[0]] == POWER:
            return self.power(node, terms)
        for operator, part in zip(node.operators, node.parts[1:], strict=True):
            if operator == "-":
                unwanted = set(self.removed(part))
                terms = [term for term in terms if term not in unwanted]
            elif operator == "+":
                terms += self.expand(part)
            else:
                terms = self.cross(node, operator, _distinct(terms), self.expand(part))
        return _distinct(terms)

    def cross(
        self, node: Node, operator: str, left: list[Variables], right: list[Variables]
    ) -> list[Variables]:
        if not (left and right):
            raise self.refusal(node, "crosses a term with a number. Write arithmetic inside I().")
        if len(left) * len(right) > 50 * _MOST_TERMS:
            raise self.refusal(node, f"has more than {_MOST_TERMS:,} terms.")
        if operator == "/":
            terms = left + [term.union(*left) for term in right]
        elif operator == "%in%":
            terms = [term.union(*right) for term in left]
        else:
            terms = (left + right) * (operator == "*") + [a | b for a in left for b in right]
        if len(terms := _distinct(terms)) > _MOST_TERMS:
            raise self.refusal(node, f"has more than {_MOST_TERMS:,} terms.")
        return terms

    def power(self, node: Node, base: list[Variables]) -> list[Variables]:
        exponent = node.parts[1]
        digits = exponent.text.removesuffix("L") if exponent.kind == "number" else ""
        if not (digits.isdigit() and len(digits) < 10 and int(digits)):
            raise self.refusal(node, "needs a whole power from 1. Write arithmetic inside I().")
        terms = base
        for _ in range(min(int(digits), len(base) + 1) - 1):
            terms = self.cross(node, ":", base, terms)
        return terms


# Each factor of a block, and whether it is categorical with a column for every level.
_Plan = frozenset[tuple[str, bool]]


def _plans_of_r(coding: Coding) -> list[_Plan]:
    """How R codes each term.

    A factor gets contrasts if the rest of its term is part of an earlier term, and otherwise a
    column for every level.
    """
    terms = [term.factors for term in coding.terms]
    categorical = {code for code, factor in coding.factors.items() if factor.levels is not None}
    needs_constant, plans = () not in terms, []
    for place, term in enumerate(terms):
        full = {
            code
            for code in categorical.intersection(term)
            if len(term) > 1 and not any(set(term) - {code} <= set(seen) for seen in terms[:place])
        }
        if needs_constant and categorical.intersection(term):
            full.add(next(code for code in term if code in categorical))
            needs_constant = False
        plans.append(frozenset((code, code in full) for code in term))
    return plans


def _effects(plan: _Plan) -> Iterator[frozenset[str]]:
    """The effects that a term spans.

    A column for every level of a factor spans both its contrasts and the term without it.
    """
    full = [code for code, is_full in plan if is_full]
    for count in range(len(full) + 1):
        for left_out in combinations(full, count):
            yield frozenset(code for code, _ in plan).difference(left_out)


def require_rs_columns(coding: Coding, where: str) -> None:
    """Refuses the rare formulas to which R and patsy give different columns.

    Where R's columns would be aliased, geepack fits nothing, so patsy's choice is accepted.
    """
    if all(len(term.factors) < 2 for term in coding.terms):
        return
    theirs = _plans_of_r(coding)
    effects = [effect for plan in theirs for effect in _effects(plan)]
    if len(set(effects)) < len(effects):
        return
    ours = {
        frozenset((code, m is not None and m.shape[0] == m.shape[1]) for code, m in block)
        for block in coding.blocks
    }
    for term, plan in zip(coding.terms, theirs, strict=True):
        if plan not in ours:
            raise DataError(
                f"{where} has {show(term.name)} without all the simpler terms inside it, and R "
                "would then code it in a way of its own. Add those terms, as a * b does."
            )
