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
from scipy.special import gammaln

from gee3._errors import Caveat, show, show_some
from gee3._fitted.model import Model
from gee3._inference.freedom import chunks
from gee3._types import BoolArray, Equation, FloatArray, IntArray

# Relations are sought in a sample of the rows, and then confirmed in all of them.
_SAMPLED_ROWS = 400
# A column with no more values than this may have entered a product through their indicators.
_MOST_LEVELS = 12
# The fraction of a column's variance that its rounding may leave unexplained.
_ROUNDING = 1e-9
# A pattern counts only if unrelated columns would show it with less than this probability.
_CHANCE = 1e-3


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


def _cells(first: IntArray, second: IntArray) -> IntArray:
    """Codes for the combinations of two codes."""
    return pd.factorize(first * (second.max() + 1) + second)[0]


def _one_row_of(codes: IntArray) -> IntArray:
    """For each of the codes 0, 1, ..., a row that has it."""
    rows = np.zeros(codes.max() + 1, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return rows


def _is_function(target: FloatArray, codes: IntArray) -> bool:
    return bool((target == target[_one_row_of(codes)][codes]).all())


def _repeats_beyond_chance(target: FloatArray, cells: IntArray, clusters: IntArray) -> bool:
    """Whether enough clusters have the same cells, for a target that is a function of the cell.

    An unrelated value would agree with the first in its cell as often as that value occurs. A
    cluster counts once in a cell, since its own rows agree on any cluster-level covariate.
    """
    rows = _one_row_of(_cells(cells, clusters))
    values = pd.factorize(target[rows])[0]
    log_frequency = np.log(np.bincount(values) / len(rows))[values]
    log_chance = log_frequency.sum() - log_frequency[_one_row_of(cells[rows])].sum()
    return bool(log_chance < np.log(_CHANCE))


def _is_monotone(target: FloatArray, column: pd.Series, clusters: IntArray) -> bool:
    """Whether the target only rises or only falls with a number, as a step or a hinge does.

    Of the n! orders of n values, 2 prod(n_v!) are monotone, if the value v occurs n_v times.
    """
    if not _is_number(column):
        return False
    codes = pd.factorize(column, sort=True)[0]
    steps = np.diff(target[_one_row_of(codes)])
    if not ((steps >= 0).all() or (steps <= 0).all()) or not _is_function(target, codes):
        return False
    counts = np.bincount(pd.factorize(target[_one_row_of(_cells(codes, clusters))])[0])
    return bool(gammaln(counts + 1).sum() - gammaln(counts.sum() + 1) < np.log(_CHANCE / 2))


def _are_functions(
    frame: pd.DataFrame, name: str, targets: list[FloatArray], clusters: IntArray
) -> BoolArray:
    """Whether each target is monotone in the column x, or is like f(x) g(w) for another column w.

    Whatever f and g are, such a product is a function of x and w, and is not 0 exactly where both
    x and w are among certain values. That is not so for the treatment of a crossover trial or of a
    stepped wedge, although it too is a function of two columns, the sequence and the period.
    """
    found = np.array([_is_monotone(target, frame[name], clusters) for target in targets])
    # If a product was centred afterwards, its commonest value stands for 0.
    nonzero = [z != (0 if (z == 0).any() else pd.Series(z).mode()[0]) for z in targets]
    x = pd.factorize(frame[name])[0]
    in_x = [np.bincount(x, rows)[x] > 0 for rows in nonzero]
    for other in frame.columns.drop(name):
        w = pd.factorize(frame[other])[0]
        cells = _cells(x, w)
        for k in np.flatnonzero(~found):
            z, in_w = targets[k], np.bincount(w, nonzero[k])[w] > 0
            if (nonzero[k] != (in_x[k] & in_w)).any() or not _is_function(z, cells):
                continue
            if not (_is_function(z, w) or _is_function(z, x)):
                found[k] = _repeats_beyond_chance(z, cells, clusters)
            # A continuous column has no repeated values, but can switch the product on by its size.
            for rows, column in ((in_x[k], other), (in_w, name)):
                if not found[k] and rows.any() and not rows.all():
                    found[k] = _is_monotone(
                        z[rows], frame[column][rows], clusters[rows]
                    ) and not _is_monotone(z, frame[column], clusters)
    return found


def _computed_from(
    frame: pd.DataFrame, name: str, candidates: list[str], clusters: IntArray
) -> list[str]:
    """The candidates that are functions of the column `name`, or its products with another."""
    is_complete = frame.notna().all(axis=1).to_numpy()
    frame, clusters = frame[is_complete], clusters[is_complete]
    if frame.empty:
        return []
    values = [frame[k].to_numpy(float) for k in candidates]
    targets = _standardised(np.array(values))
    found = _are_functions(frame, name, values, clusters) | _are_powers(frame[name], targets)
    if found.all():
        return candidates
    others = [form for other in frame if other != name for form in _forms(frame[other])]
    for x, some in product(_forms(frame[name]), chunks(len(others), len(frame))):
        found |= _are_products(x, np.array(others[some]), targets)
    return [candidate for candidate, is_tied in zip(candidates, found, strict=True) if is_tied]


@np.errstate(all="ignore")  # a logarithm that is not finite explains nothing
def tied_in_data(
    frame: pd.DataFrame, name: str, clusters: IntArray, left_out: Collection[str] = ()
) -> list[str]:
    """Among the frame's columns, the functions of the column `name` and its products."""
    candidates = [k for k in frame if k != name and k not in left_out and _is_number(frame[k])]
    if candidates and len(frame) > _SAMPLED_ROWS:
        sample = np.random.default_rng(0).choice(len(frame), _SAMPLED_ROWS, replace=False)
        candidates = _computed_from(frame.take(sample), name, candidates, clusters[sample])
    return _computed_from(frame, name, candidates, clusters) if candidates else []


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
                tied = tied_in_data(
                    frame[list(coding.variables)], name, model.clusters.owners, also_set
                )
        if tied:
            message = f"{show(name)} was set alone, although {show_some(tied)} would move with it"
            caveats.append(Caveat(f"{message}. {advice}."))
    return caveats
