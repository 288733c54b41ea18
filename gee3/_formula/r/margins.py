"""Refuses the rare formulas to which R and patsy give different columns."""

from collections.abc import Iterator
from itertools import combinations

from gee3._errors import DataError, show
from gee3._formula.coding import Coding

# Each factor of a block, and whether it is categorical with a column for every level.
_Plan = frozenset[tuple[str, bool]]


def _plans_of_r(coding: Coding) -> list[_Plan]:
    """R takes contrasts for a factor if the rest of its term is part of any earlier term."""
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
    """All the levels of a factor span both its contrasts and the term without it."""
    full = [code for code, is_full in plan if is_full]
    for count in range(len(full) + 1):
        for left_out in combinations(full, count):
            yield frozenset(code for code, _ in plan).difference(left_out)


def require_rs_columns(coding: Coding, where: str) -> None:
    """Where R's columns are aliased it fits nothing, and patsy's choice stands."""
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
