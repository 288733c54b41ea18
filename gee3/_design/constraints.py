"""Linear constraints and hypotheses, as the user writes them."""

from typing import Any

import numpy as np
import pandas as pd
import patsy

from gee3._data.labelled import warn_of_misplaced
from gee3._errors import DataError
from gee3._types import FloatArray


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
