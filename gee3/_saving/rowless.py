"""Takes out of a model's outline and of a fit whatever grows with the rows."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gee3._design.outline import Outline
from gee3._design.pairs.plan import CorrelationPlan
from gee3._engine.solve.fit import Fit
from gee3._formula.coding import Coding, Factor
from gee3._formula.expressions import Expression

# What statsmodels' own structures estimate.
LEARNED = ("dep_params", "vcomp_coeff", "scale")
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
    """A formula may read the caller's whole frame, as in ``np.log(data.x)``."""
    if isinstance(value, Expression):
        names = {
            name: item
            for name, item in value.names.items()
            if not (isinstance(item, pd.DataFrame | np.ndarray) and item.shape[:1] >= (n_rows,))
        }
        return replace(value, names=names)
    if isinstance(value, Outline | CorrelationPlan | Coding | Factor):
        return replace(value, **_without_frames(vars(value), n_rows))
    if type(value) is dict:
        return {key: _without_frames(item, n_rows) for key, item in value.items()}
    if type(value) is tuple:
        return tuple(_without_frames(item, n_rows) for item in value)
    return value


def bare_outline(outline: Outline) -> Outline:
    struct = _bare_struct(outline.choices.statsmodels_struct)
    outline = replace(outline, choices=outline.choices._replace(statsmodels_struct=struct))
    return _without_frames(outline, outline.counts.rows)


def bare_fit(fit: Fit) -> Fit:
    return replace(fit, state=replace(fit.state, cov_struct=_bare_struct(fit.state.cov_struct)))
