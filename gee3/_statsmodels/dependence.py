"""The fitted working correlation: its description, its parameters and its matrices."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform
from statsmodels.genmod import cov_struct as sm_struct

from gee3._data.columns import take
from gee3._design.pairs.new_pairs import correlate_pairs
from gee3._design.pairs.visits import first_rows_of_times
from gee3._engine.equations.correlation import check_pair_count
from gee3._engine.equations.foreign import detached
from gee3._errors import DataError, did_you_mean, show
from gee3._types import FloatArray
from gee3.cov_struct import Autoregressive, Fixed, Nested

if TYPE_CHECKING:
    from gee3._statsmodels.results import GEE3Results

_MOST_TIMES = 2000
_BY_TIME = (sm_struct.Autoregressive, sm_struct.Stationary, sm_struct.Unstructured)


class Dependence(NamedTuple):
    """A fit's working correlation.

    Attributes
    ----------
    name : str
    values : dict
        Its parameters by name, on the scale of ``corr_link``.
    """

    name: str
    values: dict[str, float]

    @property
    def dep_params(self) -> Any:
        """As in statsmodels: None, a number, or an array of the parameters."""
        values = np.array(list(self.values.values()))
        return values if len(values) > 1 else float(values[0]) if len(values) else None

    def summary(self) -> str:
        """The structure and its parameters, in one line."""
        listed = ", ".join(f"{name} = {value:.4f}" for name, value in self.values.items())
        return f"{self.name}: {listed}" if listed else self.name


def corr_params(results: "GEE3Results") -> FloatArray:
    fit = results._fit
    return np.empty(0) if fit.state.corr is None else fit.params("corr")


def describe(results: "GEE3Results") -> Dependence:
    outline, foreign = results.model._outline, results._fit.state.cov_struct
    structure = outline.plan.structure
    if foreign is not None:
        try:
            numbers = np.atleast_1d(np.asarray(foreign.dep_params, dtype=float))
        except (TypeError, ValueError):  # a user's structure may keep anything there
            numbers = np.empty(0)
        places = (
            place for place in np.ndindex(numbers.shape) if len(place) == 1 or place[0] < place[1]
        )
        values = {
            f"dep_params{list(at)}": float(numbers[at]) for at in places if np.isfinite(numbers[at])
        }
        return Dependence(type(foreign).__name__, values)
    name = "Regression" if structure is None else type(structure).__name__
    if isinstance(structure, Autoregressive):
        name = f"AR({structure.order})"
    elif isinstance(structure, Nested) or getattr(structure, "max_lag", None):
        name = repr(structure)
    values = dict(zip(outline.names["corr"], corr_params(results).tolist(), strict=True))
    held = getattr(structure, "rho", None)
    if held is not None:
        name += ", fixed"
        by_lag = {f"lag[{k + 1}]": rho for k, rho in enumerate(np.atleast_1d(held).tolist())}
        values = by_lag if len(by_lag) > 1 else {"rho": held}
    return Dependence(name, values)


def fitted_structure(results: "GEE3Results") -> Any:
    """A copy of the user's statsmodels structure at its estimates, or else a `Dependence`."""
    given = results.model._outline.choices.statsmodels_struct
    if given is None:
        return describe(results)
    if results._fit.state.cov_struct is not None:
        return results._fit.state.cov_struct
    fitted = detached(given)
    fitted.model, fitted.dep_params = results.model, describe(results).dep_params
    return fitted


def _square(rho: FloatArray, labels: Any) -> pd.DataFrame:
    return pd.DataFrame(squareform(rho) + np.eye(len(labels)), labels, labels)


def _cluster_matrix(results: "GEE3Results", place: int) -> pd.DataFrame:
    model, foreign = results.model, results._fit.state.cov_struct
    part, clusters = model._design.take(np.array([place])), model._prepared.clusters
    check_pair_count(part.layout.clusters, part.max_pairs)
    rows = part.layout.rows()
    labels = model._index[rows] if clusters.time is None else clusters.time_labels(rows)
    if foreign is not None:
        matrix, _ = foreign.covariance_matrix(results.mu[rows], place)
        sd = np.sqrt(np.diag(matrix))
        return pd.DataFrame(matrix / sd / sd[:, None], labels, labels)
    if part.correlation is None:
        return pd.DataFrame(np.eye(len(rows)), labels, labels)
    return _square(part.correlation.of_pairs(part.layout, corr_params(results)), labels)


def _times_matrix(results: "GEE3Results") -> pd.DataFrame:
    if "working correlation" in results._kept:  # put there before the rows were removed
        return results._kept["working correlation"].copy()
    model = results.model
    outline, clusters = model._outline, model._prepared.clusters
    plan, name = outline.plan, outline.given.get("time")
    rows = first_rows_of_times(clusters)
    if outline.choices.is_foreign:
        sizes = clusters.layout.clusters.sizes
        is_timed = type(outline.choices.statsmodels_struct) in _BY_TIME
        decided = is_timed and sizes.max() == len(rows)
    else:
        has_covariates = plan.pair_columns or "exog_corr" in outline.given
        decided = plan.variables <= {name} and not (
            has_covariates or isinstance(plan.structure, Nested)
        )
        decided = decided and not plan.cluster_columns
    if not decided or (len(rows) > _MOST_TIMES and not isinstance(plan.structure, Fixed)):
        cause = (
            f"There are {len(rows):,} distinct times"
            if decided
            else "Time alone does not decide the correlation"
        )
        raise DataError(
            f"{cause}. Name a cluster, as in working_correlation({show(clusters.labels[0])})."
        )
    if outline.choices.is_foreign:
        return _cluster_matrix(results, int(sizes.argmax())).sort_index().sort_index(axis=1)
    time = None if clusters.given_time is None else take(clusters.given_time, rows)
    frame = pd.DataFrame({name: time} if name else {}, index=pd.RangeIndex(len(rows)))
    rho = correlate_pairs(plan, corr_params(results), frame, np.zeros(len(rows)), time)
    return _square(rho.to_numpy(), clusters.time_labels(rows))


def working_correlation(results: "GEE3Results", group: Any) -> pd.DataFrame:
    if group is None:
        return _times_matrix(results)
    labels = results.model._prepared.clusters.labels
    if group not in labels:
        raise DataError(f"There is no cluster {show(group)}." + did_you_mean(group, labels[:1000]))
    return _cluster_matrix(results, labels.get_loc(group))
