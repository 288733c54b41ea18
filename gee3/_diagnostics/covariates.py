"""The covariates that a plot can run over, found from what the user names."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gee3._diagnostics.binning import Covariate
from gee3._errors import DataError, did_you_mean, show

if TYPE_CHECKING:
    from gee3._statsmodels.results import GEE3Results

_MOST_LEVELS = 60


def has_column(results: "GEE3Results", name: str) -> bool:
    frame = results.model._frame
    return frame is not None and name in frame.columns


def fitted_mean(results: "GEE3Results") -> Covariate:
    return Covariate("Fitted mean", np.asarray(results.mu, dtype=float))


def time_name(results: "GEE3Results") -> str:
    if results.model._time is None:
        return "position in cluster"
    return results.model._outline.given.get("time") or "time"


def is_dated(results: "GEE3Results") -> bool:
    """Whether the times are dates or durations, which count in days."""
    given = results.model._prepared.clusters.given_time
    return given is not None and pd.Index(given[:1]).dtype.kind in "mM"


def time_or_position(results: "GEE3Results") -> Covariate:
    clusters = results.model._prepared.clusters
    as_given = clusters.time_is_text or is_dated(results)
    column = pd.Series(clusters.given_time if as_given else clusters.times)
    return Covariate.of(time_name(results), column)


def _column(results: "GEE3Results", name: str, argument: str) -> pd.Series:
    frame, names = results.model._frame, results._names("mean")
    if frame is not None and name in frame.columns:
        return frame[name]
    if name in names and results._problem.linear_mean:
        return pd.Series(results.model.exog[:, names.index(name)])
    known = [*names, *([] if frame is None else frame.columns)]
    raise DataError(
        f"{argument}={show(name)} is no column of the data or of the mean's design."
        + did_you_mean(name, known)
    )


def covariate(
    results: "GEE3Results", source: Any, argument: str, as_levels: bool = False
) -> Covariate:
    """From a column's name, or from one value for each row used."""
    n_rows = len(results._problem.design.endog)
    if isinstance(source, str):
        name, column = source, _column(results, source, argument)
    elif np.shape(source) != (n_rows,):
        raise DataError(
            f"{argument} must be a column name, or hold one value for each of the {n_rows} rows "
            f"that the fit used. It has shape {np.shape(source)}."
        )
    else:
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
