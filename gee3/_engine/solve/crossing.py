"""Tells a root of the equations from a halt where nonparallel ordinal curves meet."""

import numpy as np

from gee3._engine.algebra.linalg import Indefinite, OutOfRange, Singular
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.categories import categories_of
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums
from gee3._engine.solve.step import scoring_step
from gee3._errors import FitError, show, show_some
from gee3._types import FloatArray

_CLOSE = 1e-2
_TOUCHING = 1e-7
# At a root a step leaves every gap as it is. Towards a crossing, each takes a share of the rest.
_CLOSING = 0.99


def _closing(batch: Batch, state: State, after: State | None) -> FloatArray:
    """For each middle category, the rows whose curves are close, and that `after` brings closer."""
    categories = categories_of(batch)
    gaps = categories.gaps(batch.mean.value(state.mean))
    closing = gaps < _CLOSE
    if after:
        closing &= categories.gaps(batch.mean.value(after.mean)) < _CLOSING * gaps
    return np.count_nonzero(closing | (gaps < _TOUCHING), axis=1)


def refuse_crossing(sums: Sums, state: State) -> None:
    """Raise a FitError if the solver is driving some category's probability to 0.

    The information grows without limit there, so the steps shrink as if they had converged.
    """
    categories = sums.settings.categories
    if not (categories and categories.nonparallel and sums.total(_closing, state, None).any()):
        return
    try:
        after = scoring_step(sums, state, "mean").state
    except (Indefinite, OutOfRange, Singular):
        after = None
    counts = sums.total(_closing, state, after)
    if counts.any():
        raise FitError(
            f"Under nonparallel {show_some(categories.nonparallel, 8)}, the fitted curves cross: "
            "the equations have no root that gives the category "
            f"{show(categories.levels[counts.argmax() + 1])} a positive probability in every row. "
            "Take terms out of nonparallel, merge that category with a neighbour, or use "
            "gee3.nominal_gee."
        )
