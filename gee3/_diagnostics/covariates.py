"""The covariates that a plot can run over, found from what the user names."""

from typing import Any

import numpy as np
import pandas as pd

from gee3._data.dates import are_periods
from gee3._data.labelled import position_notes
from gee3._diagnostics.binning import Covariate
from gee3._errors import DataError, did_you_mean, show
from gee3._fitted.fitted import Fitted
from gee3._fitted.pair_variables import has_dated_times, time_name
from gee3._fitted.values import means

_MOST_LEVELS = 60


def has_column(fitted: Fitted, name: str) -> bool:
    frame = fitted.model.frame
    return frame is not None and name in frame.columns


def is_word(fitted: Fitted, source: Any, word: str) -> bool:
    """Whether an argument is this word, and no column has that name."""
    return isinstance(source, str) and source == word and not has_column(fitted, word)


def fitted_mean(fitted: Fitted) -> Covariate:
    return Covariate("Fitted mean", means(fitted))


def time_or_position(fitted: Fitted) -> Covariate:
    clusters = fitted.model.clusters
    as_given = (
        clusters.time_is_text or has_dated_times(fitted.model) or are_periods(clusters.given_time)
    )
    column = pd.Series(clusters.given_time if as_given else clusters.times)
    return Covariate.of(time_name(fitted.model), column)


def _column(fitted: Fitted, name: str, argument: str) -> pd.Series:
    frame, names = fitted.model.frame, fitted.outline.names["mean"]
    if frame is not None and name in frame.columns:
        return frame[name]
    if name in names and fitted.problem.shape.linear_mean:
        return pd.Series(
            fitted.model.design.mean.jacobian(fitted.fit.params("mean"))[names.index(name)]
        )
    known = [*names, *([] if frame is None else frame.columns)]
    raise DataError(
        f"{argument}={show(name)} is no column of the data or of the mean's design."
        + did_you_mean(name, known)
    )


def covariate(fitted: Fitted, source: Any, argument: str, as_levels: bool = False) -> Covariate:
    """From a column's name, or from one value for each row used."""
    n_rows = len(fitted.problem.design.endog)
    if isinstance(source, str):
        name, column = source, _column(fitted, source, argument)
    elif np.shape(source) != (n_rows,):
        raise DataError(
            f"{argument} must be a column name, or hold one value for each of the {n_rows} rows "
            f"that the fit used. It has shape {np.shape(source)}."
        )
    else:
        for note in position_notes(argument, source, fitted.model.index):
            note.warn()
        name, column = getattr(source, "name", None) or argument, pd.Series(source)
    found = Covariate.of(str(name), column, as_levels)
    if not np.isfinite(found.values).all():
        raise DataError(
            f"{show(name)} is missing or infinite in {(~np.isfinite(found.values)).sum()} of the "
            "rows that the fit used, so they have no place in the plot. Fill these values first."
        )
    if len(found.levels or ()) > _MOST_LEVELS:
        raise DataError(
            f"{argument}={show(name)} has more than {_MOST_LEVELS} levels, for which a plot has "
            "no room. Group its values first."
        )
    return found
