"""A formula's terms, and how patsy would order and code them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import patsy

from gee3._errors import DataError, show
from gee3._formula.descriptions import described, read_description

Factors = tuple[str, ...]


class Formula(NamedTuple):
    """The code of each part. The intercept is the term with no factors.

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
