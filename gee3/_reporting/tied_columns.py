"""Finds columns that were computed from another one, and so cannot stay when that one is set.

A formula moves ``treated:after`` with ``treated``. It cannot move a column of the data in which
the user stored that product, so effects and means beside such a column get a caveat.
"""

import re
from collections.abc import Collection, Iterable, Iterator

import numpy as np
import pandas as pd

from gee3._errors import Note, show, show_some
from gee3._fitted.model import Model
from gee3._types import BoolArray, FloatArray

# Relations are sought in a sample of the rows, and then confirmed in all of them.
_SAMPLED_ROWS = 400
# A column with no more values than this may have entered a product through their indicators.
_MOST_LEVELS = 12
# The fraction of a column's variance that its rounding may leave unexplained.
_ROUNDING = 1e-9


def tied_in_design(model: Model, place: int) -> list[str]:
    """The design's columns that are products of the one at `place`, or belong to its patsy term."""
    names = model.outline.names["mean"]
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
    return pd.api.types.is_any_real_numeric_dtype(column) or pd.api.types.is_bool_dtype(column)


def _forms(column: pd.Series) -> list[FloatArray]:
    """The ways in which a column may enter a product: as a number, or by a level's indicator."""
    forms = [column.to_numpy(float)] if _is_number(column) else []
    codes, levels = pd.factorize(column)
    if len(levels) <= _MOST_LEVELS:
        forms += [1.0 * (codes == code) for code in range(len(levels))]
    return forms


def _explained(predictors: list[FloatArray], targets: FloatArray) -> BoolArray:
    """For each row of `targets`, whether a linear regression on the predictors fits it exactly."""
    design = np.array(predictors).T
    design -= design.mean(axis=0)
    design /= np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    centred = targets.T - targets.mean(axis=1)
    residuals = centred - design @ np.linalg.lstsq(design, centred, rcond=1e-10)[0]
    return (residuals**2).sum(axis=0) < _ROUNDING * (centred**2).sum(axis=0)


def _powers(column: pd.Series) -> Iterator[list[FloatArray]]:
    """Sets of functions of a column. Each is too small to fit every function of its values."""
    if not _is_number(column) or (count := column.nunique()) < 3:
        return
    x = column.to_numpy(float)
    yield [x**2]
    yield [(x - x.mean()) ** power for power in range(1, min(count - 2, 4) + 1)]
    if x.min() > 0:
        yield from ([np.log(x)], [1 / x])
    if x.min() >= 0:
        yield from ([np.sqrt(x)], [np.log1p(x)])


def _computed_from(frame: pd.DataFrame, name: str, candidates: list[str]) -> list[str]:
    """The candidates that are powers of the column `name`, or its products with another."""
    targets, found = frame[candidates].to_numpy(float).T, np.zeros(len(candidates), dtype=bool)
    for powers in _powers(frame[name]):
        found |= _explained(powers, targets)
    own = _forms(frame[name])
    for other in frame.columns.drop(name):
        for y in _forms(frame[other]) if candidates != [other] else ():
            for x in own:
                # The product may be one of centred columns. But three balanced indicators, as in a
                # crossover trial, are always such products, so indicators are taken as they are.
                are_indicators = len(np.unique(x)) <= 2 and len(np.unique(y)) <= 2
                is_product = _explained([x * y] if are_indicators else [x, y, x * y], targets)
                if is_product.any():
                    found |= is_product & ~_explained([x, y], targets)
    return [candidate for candidate, is_tied in zip(candidates, found, strict=True) if is_tied]


def tied_in_data(frame: pd.DataFrame, name: str, left_out: Collection[str] = ()) -> list[str]:
    """Among the frame's columns, the powers of the column `name` and its products with others."""
    candidates = [k for k in frame if k != name and k not in left_out and _is_number(frame[k])]
    if not candidates:
        return []
    frame = frame.dropna().reset_index(drop=True)
    frame = frame[np.isfinite(frame.select_dtypes("number").to_numpy(float)).all(axis=1)]
    with np.errstate(all="ignore"):
        if len(frame) > _SAMPLED_ROWS:
            candidates = _computed_from(
                frame.sample(_SAMPLED_ROWS, random_state=0), name, candidates
            )
        return _computed_from(frame, name, candidates) if candidates and len(frame) else []


def tie_caveats(model: Model, names: Iterable[str], also_set: Collection[str] = ()) -> list[Note]:
    """A caveat for each of the columns `names` that is set without those computed from it.

    The user has given values to the columns `also_set`, and is taken to have matched them.
    """
    outline, frame, caveats = model.outline, model.frame, []
    coding = outline.nonlinear.covariates if outline.nonlinear else outline.codings.get("mean")
    for name in names:
        tied = []
        if coding is None or frame is None:
            advice = "Build the model from a formula, with gee3.gee"
            if name in outline.names["mean"]:
                tied = tied_in_design(model, outline.names["mean"].index(name))
        else:
            advice = "Write products and powers in the formula, as in 'a * b' or 'I(a ** 2)'"
            if name in coding.variables:
                tied = tied_in_data(frame[list(coding.variables)], name, also_set)
        if tied:
            message = f"{show(name)} was set alone, although {show_some(tied)} would move with it"
            caveats.append(Note(f"{message}. {advice}."))
    return caveats
