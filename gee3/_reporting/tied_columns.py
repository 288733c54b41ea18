"""Finds columns that were computed from another one, and so cannot stay when that one is set.

A formula moves ``treated:after`` with ``treated``. It cannot move a column of the data in which
the user stored that product, so effects and means beside such a column get a caveat.
"""

import re
from collections.abc import Collection, Iterable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from gee3._errors import Caveat, show, show_some
from gee3._fitted.model import Model
from gee3._inference.freedom import chunks
from gee3._types import BoolArray, Equation, FloatArray

# Relations are sought in a sample of the rows, and then confirmed in all of them.
_SAMPLED_ROWS = 400
# A column with no more values than this may have entered a product through their indicators.
_MOST_LEVELS = 12
# The fraction of a column's variance that its rounding may leave unexplained.
_ROUNDING = 1e-9


def tied_in_design(model: Model, place: int) -> list[str]:
    """The design's columns that are products of the one at `place`, or belong to its patsy term."""
    names = model.specification.names["mean"]
    design = model.design.mean.jacobian(np.zeros(len(names)))
    stem = re.match(r".*?(\)\[|\[T\.)", names[place])  # as patsy names a basis or levels
    tied = np.array([name.startswith(stem[0]) if stem else False for name in names])
    # Two columns are equal if a random combination of their rows is.
    mixture = np.random.default_rng(0).random(design.shape[1])
    sums, products = design @ mixture, design @ (mixture * design[place])
    is_product = np.isclose(sums[:, None], products, rtol=1e-10, atol=0)
    # A column that is only its own product with this one, as the last period of a stepped wedge is
    # with the treatment, was not computed from it.
    tied |= (is_product & ~np.eye(len(names), dtype=bool)).any(axis=1)
    return [name for k, name in enumerate(names) if tied[k] and k != place]


def _is_number(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def _forms(column: pd.Series) -> list[FloatArray]:
    """The ways in which a column may enter a product: as a number, or by a level's indicator."""
    forms = [column.to_numpy(float)] if _is_number(column) else []
    codes, levels = pd.factorize(column)
    if len(levels) <= _MOST_LEVELS:
        forms += [1.0 * (codes == code) for code in range(len(levels))]
    return forms


def _standardised(values: FloatArray) -> FloatArray:
    """Centred, and of length 1 or 0, along the last axis."""
    centred = values - values.mean(axis=-1, keepdims=True)
    lengths = np.sqrt(np.einsum("...n,...n->...", centred, centred))[..., None]
    return centred / np.where(lengths > 0, lengths, np.inf)


def _explained(predictors: list[FloatArray], targets: FloatArray) -> BoolArray:
    """(regressions, targets): whether a linear regression fits a standardised target exactly.

    Each predictor is (regressions, rows), or (rows,) if all regressions have it. They are made
    orthonormal in turn, so that their squared correlations with a target add up to R squared.
    """
    basis: list[FloatArray] = []
    for predictor in predictors:
        rest = _standardised(np.atleast_2d(predictor))
        for earlier in basis:
            rest = rest - earlier * (rest * earlier).sum(axis=1, keepdims=True)
        squares = (rest * rest).sum(axis=1, keepdims=True)
        basis.append(rest / np.sqrt(np.where(squares > _ROUNDING**2, squares, np.inf)))
    r_squared: Any = sum((own @ targets.T) ** 2 for own in basis)
    return r_squared > 1 - _ROUNDING


def _are_powers(column: pd.Series, targets: FloatArray) -> BoolArray:
    """Whether each target is a polynomial in the column, or its logarithm, root or inverse."""
    if not _is_number(column) or (count := column.nunique()) < 3:
        return np.zeros(len(targets), dtype=bool)
    x = column.to_numpy(float)
    # A polynomial of a higher degree would fit any function of so few values.
    polynomial = [(x - x.mean()) ** power for power in range(1, min(count - 2, 4) + 1)]
    single = np.array([x**2, np.log(x), np.log1p(x), np.sqrt(x), 1 / x])
    return _explained(polynomial, targets)[0] | _explained([single], targets).any(axis=0)


def _are_products(x: FloatArray, others: FloatArray, targets: FloatArray) -> BoolArray:
    """Whether each target is the product of x with a row of `others`, centred or not."""
    is_product = _explained([x, others, x * others], targets)
    if (rows := np.flatnonzero(is_product.any(axis=1))).size:
        is_product[rows] &= ~_explained([x, others[rows]], targets)
    # Of three balanced indicators, as a crossover trial has, each is the product of the two others
    # once they are centred. So two indicators count only as they are.
    for row in rows:
        if len(np.unique(x)) <= 2 and len(np.unique(others[row])) <= 2:
            is_product[row] &= _explained([x * others[row]], targets)[0]
    return np.asarray(is_product.any(axis=0))


def _computed_from(frame: pd.DataFrame, name: str, candidates: list[str]) -> list[str]:
    """The candidates that are powers of the column `name`, or its products with another."""
    frame = frame.dropna()
    if frame.empty:
        return []
    targets = _standardised(np.array([frame[k].to_numpy(float) for k in candidates]))
    found = _are_powers(frame[name], targets)
    others = [form for other in frame if other != name for form in _forms(frame[other])]
    for x, some in product(_forms(frame[name]), chunks(len(others), len(frame))):
        found |= _are_products(x, np.array(others[some]), targets)
    return [candidate for candidate, is_tied in zip(candidates, found, strict=True) if is_tied]


@np.errstate(all="ignore")  # a logarithm that is not finite explains nothing
def tied_in_data(frame: pd.DataFrame, name: str, left_out: Collection[str] = ()) -> list[str]:
    """Among the frame's columns, the powers of the column `name` and its products with others."""
    candidates = [k for k in frame if k != name and k not in left_out and _is_number(frame[k])]
    if candidates and len(frame) > _SAMPLED_ROWS:
        sample = np.random.default_rng(0).choice(len(frame), _SAMPLED_ROWS, replace=False)
        candidates = _computed_from(frame.take(sample), name, candidates)
    return _computed_from(frame, name, candidates) if candidates else []


def tie_caveats(
    model: Model, names: Iterable[str], also_set: Collection[str] = (), equation: Equation = "mean"
) -> list[Caveat]:
    """A caveat for each of the columns `names` that is set without those computed from it.

    The user has given values to the columns `also_set`, and is taken to have matched them.
    """
    specification, frame, caveats = model.specification, model.frame, []
    curve = specification.nonlinear if equation == "mean" else None
    coding = curve.covariates if curve else specification.codings.get(equation)
    for name in names:
        tied = []
        if coding is None or frame is None:
            advice = "Build the model from a formula, with gee3.gee"
            if name in specification.names["mean"]:
                tied = tied_in_design(model, specification.names["mean"].index(name))
        else:
            advice = "Write products and powers in the formula, as in 'a * b' or 'I(a ** 2)'"
            if name in coding.variables:
                tied = tied_in_data(frame[list(coding.variables)], name, also_set)
        if tied:
            message = f"{show(name)} was set alone, although {show_some(tied)} would move with it"
            caveats.append(Caveat(f"{message}. {advice}."))
    return caveats
