"""The mean's or the scale's design matrix, from a formula or an array, and linear constraints."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gee3._data.alignment import warn_of_misplaced
from gee3._data.columns import (
    as_float,
    require_finite,
)
from gee3._design.rows import Rows
from gee3._engine.responses.predictor import Linear, Predictor
from gee3._errors import DataError, show
from gee3._formula.coding import Coding, Term, terms_of_columns
from gee3._formula.formula import Formula
from gee3._types import FloatArray


@dataclass(frozen=True)
class Regression:
    """A predictor on the stored rows. `coding` is None if it came from an array."""

    predictor: Predictor
    names: list[str]
    terms: list[Term]
    coding: Coding | None = None


def add_offsets(*offsets: FloatArray | None) -> FloatArray | None:
    given = [offset for offset in offsets if offset is not None]
    return sum(given[1:], given[0]) if given else None


def _checked(design: FloatArray, names: list[str], word: str, index: pd.Index | None) -> FloatArray:
    if not names:
        raise DataError(f"The {word} model has no columns.")
    if not np.isfinite(design).all():
        for name, column in zip(names, design, strict=True):
            require_finite(column, f"Column {show(name)} of the {word} model", index)
    return design


def formula_regression(
    coding: Coding, rows: Rows, word: str, offset: FloatArray | None
) -> Regression:
    design = coding.fill(rows.values, len(rows))
    own = coding.offset(rows.values)
    if own is not None:
        require_finite(own, f"The offset() of the {word} model", rows.index)
    predictor = Linear(_checked(design, coding.names, word, rows.index), add_offsets(own, offset))
    return Regression(predictor, coding.names, coding.terms, coding)


def learn_coding(formula: Formula, rows: Rows, kept: list[str] | None) -> Coding:
    coding = Coding.learn(formula, rows.expressions, rows.values)
    return coding if kept is None else coding.keeping(kept)


def array_design(
    given: Any, values: Any, word: str, index: pd.Index | None, kept: list[str] | None
) -> tuple[list[str], FloatArray]:
    """An array's names and its (columns, rows). Unnamed columns are named as in statsmodels.

    `values` comes from a snapshot, so the design may share its memory.
    """
    design = np.ascontiguousarray(np.atleast_2d(as_float(values, f"The {word} model's array").T))
    if isinstance(given, patsy.DesignMatrix) and hasattr(given, "design_info"):
        names = list(given.design_info.column_names)
    elif hasattr(given, "columns"):
        names = [str(name) for name in given.columns]
    elif getattr(given, "name", None) is not None:
        names = [str(given.name)]
    else:
        constant = intercept_of(design)
        names = [f"x{k + 1}" for k in range(len(design) - (constant is not None))]
        if constant is not None:
            names.insert(constant, "const")
    if len(set(names)) < len(names):
        raise DataError(f"The columns of the {word} model's array need distinct names: {names}.")
    if kept is not None:
        design, names = (
            design[[name in kept for name in names]],
            [name for name in names if name in kept],
        )
    return names, _checked(design, names, word, index)


def intercept_of(design: FloatArray) -> int | None:
    """The first column that is constant and not zero."""
    for k, column in enumerate(design):
        if column.size and column[0] == column[-1] != 0 and (column == column[0]).all():
            return k
    return None


def array_regression(names: list[str], design: FloatArray, offset: FloatArray | None) -> Regression:
    return Regression(Linear(design, offset), names, terms_of_columns(names, intercept_of(design)))


def read_constraint(constraint: Any, names: list[str]) -> tuple[FloatArray, FloatArray] | None:
    """(L, R) for ``L @ params == R``, from such a pair or from text such as ``"a = b"``."""
    if constraint is None:
        return None
    if isinstance(constraint, list) and len(constraint) == 2 and not isinstance(constraint[0], str):
        constraint = tuple(constraint)
    left, right = linear_hypothesis(constraint, names, "constraint")
    if len(left) >= len(names):
        raise DataError(
            f"constraint has {len(left)} rows, which leaves no coefficient to estimate."
        )
    return left, right


def linear_hypothesis(given: Any, names: list[str], what: str) -> tuple[FloatArray, FloatArray]:
    """(L, R) from anything that statsmodels' ``t_test`` takes."""
    left = given[0] if isinstance(given, tuple) and len(given) == 2 else given
    if isinstance(left, pd.DataFrame | pd.Series) and left.axes[-1].isin(names).all():
        # Labels decide, because patsy may have ordered the terms otherwise than the user did.
        aligned = left.reindex(names, axis=left.ndim - 1, fill_value=0.0).to_numpy()
        given = aligned if left is given else (aligned, given[1])
    else:
        warn_of_misplaced(left, names, what)
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(given)
    except (patsy.PatsyError, ValueError) as error:
        raise DataError(
            f"{what} could not be read: {error}\nThe coefficients are {names}."
        ) from None
    return np.asarray(parsed.coefs), np.asarray(parsed.constants).ravel()
