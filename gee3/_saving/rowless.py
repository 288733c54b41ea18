"""Takes out of a model and a fit whatever grows with the number of rows."""

import copy
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gee3._design.pairs.plan import CorrelationPlan
from gee3._design.specification import Dropout, NonlinearMean, Specification
from gee3._errors import FitError, NotApplicableError
from gee3._fitted.dependence import working_correlation
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._fitted.wording import models_risks
from gee3._formula.coding import Coding, Factor
from gee3._formula.expressions import Expression
from gee3._selection.information import qic_parts

# What statsmodels' own structures estimate.
LEARNED = ("dep_params", "vcomp_coeff", "scale")
# Beyond these, no matrix over the times is kept, and no QIC of the correlation.
_MOST_TIMES = 200
_MOST_PAIRS = 2_000_000
_UNAVAILABLE = (ValueError, FitError, NotApplicableError)
_CONTAINERS = (np.ndarray, pd.Series, pd.DataFrame, list, dict)


def _bare_struct(struct: Any) -> Any:
    """A statsmodels structure with its estimates and settings, but no model or tables."""
    if struct is None:
        return None
    bare = copy.copy(struct)
    for name, value in vars(struct).items():
        if name == "model" or (name not in LEARNED and isinstance(value, _CONTAINERS)):
            setattr(bare, name, None)
    return bare


def _without_frames(value: Any, n_rows: int) -> Any:
    """Drops the caller's frames and arrays that a formula read, as in ``np.log(data.x)``."""
    if isinstance(value, Expression):
        names = {
            name: item
            for name, item in value.names.items()
            if not (isinstance(item, pd.DataFrame | np.ndarray) and item.shape[:1] >= (n_rows,))
        }
        return replace(value, names=names)
    if isinstance(value, Specification | CorrelationPlan | Coding | Factor):
        return replace(value, **_without_frames(vars(value), n_rows))
    if isinstance(value, NonlinearMean | Dropout):
        return type(value)(*_without_frames(tuple(value), n_rows))
    if type(value) is dict:
        return {key: _without_frames(item, n_rows) for key, item in value.items()}
    if type(value) is tuple:
        return tuple(_without_frames(item, n_rows) for item in value)
    return value


def _bare_specification(specification: Specification, n_rows: int) -> Specification:
    struct = _bare_struct(specification.choices.statsmodels_struct)
    specification = replace(
        specification, choices=specification.choices._replace(statsmodels_struct=struct)
    )
    return _without_frames(specification, n_rows)


def _keep(fitted: Fitted) -> None:
    """Computes what will still be asked for without the rows, and stores it in `fitted.kept`."""
    clusters, equations = fitted.model.clusters, set(fitted.fit.free)
    if (clusters.sizes * (clusters.sizes - 1.0) / 2).sum() > _MOST_PAIRS:
        equations.discard("corr")
    # If most rows had a time of their own, the matrix would give that column of the data away.
    if len(pd.unique(clusters.times)) <= min(_MOST_TIMES, len(clusters.times) // 2):
        with suppress(*_UNAVAILABLE):
            fitted.kept["working correlation"] = working_correlation(fitted, None)
    if models_risks(fitted):
        fitted.kept["risks"] = True
    for equation in equations:
        for saturated_term in (True, False):
            with suppress(*_UNAVAILABLE):
                qic_parts(fitted, equation, saturated_term=saturated_term, keep=True)


def without_rows(fitted: Fitted) -> Fitted:
    """The fit as ``remove_data`` leaves it."""
    n_rows = fitted.specification.counts.rows
    if fitted.model.rows:
        _keep(fitted)
        # Under frequencies, the count includes the copies of each row.
        n_rows = min(n_rows, len(fitted.model.rows.rows.table.frame))
    front_end, state = fitted.model.front_end, fitted.fit.state
    specification, given = _bare_specification(fitted.specification, n_rows), fitted.model.given
    if given and given.max_pairs != specification.max_pairs:
        specification = replace(specification, max_pairs=given.max_pairs)
    model = Model(specification, "gee3" if front_end == "dask" else front_end)
    fit = replace(fitted.fit, state=replace(state, cov_struct=_bare_struct(state.cov_struct)))
    return replace(fitted, model=model, fit=fit, known=fitted.covariance)
