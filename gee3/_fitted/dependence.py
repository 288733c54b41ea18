"""The fitted working correlation: its description, its parameters and its matrices."""

import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import squareform
from statsmodels.genmod import cov_struct as sm_struct

from gee3._data.columns import take
from gee3._design.pairs.new_pairs import pairs_of_rows
from gee3._design.pairs.times import first_rows_of_times
from gee3._engine.estimators.statsmodels import detached
from gee3._engine.structures.correlation import check_pair_count
from gee3._errors import DataError, did_you_mean, show
from gee3._fitted.binary_pairs import implied_correlations
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._fitted.values import means
from gee3._types import FloatArray
from gee3.cov_struct import Autoregressive, Fixed, Nested

_MOST_TIMES = 2000
# statsmodels' structures whose correlations depend on the times of the rows.
TIMED_STRUCTURES = (sm_struct.Autoregressive, sm_struct.Stationary, sm_struct.Unstructured)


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


def corr_params(fitted: Fitted) -> FloatArray:
    """The correlation's coefficients; empty under independence."""
    fit = fitted.fit
    return np.empty(0) if fit.state.corr is None else fit.params("corr")


def describe(fitted: Fitted) -> Dependence:
    """The name of a fit's working correlation, and its parameters."""
    specification, statsmodels_struct = fitted.specification, fitted.fit.state.cov_struct
    structure = specification.plan.structure
    if statsmodels_struct is not None:
        try:
            numbers = np.atleast_1d(np.asarray(statsmodels_struct.dep_params, dtype=float))
        except (TypeError, ValueError):  # a user's structure may keep anything there
            numbers = np.empty(0)
        places = (
            place for place in np.ndindex(numbers.shape) if len(place) == 1 or place[0] < place[1]
        )
        values = {
            f"dep_params{list(at)}": float(numbers[at]) for at in places if np.isfinite(numbers[at])
        }
        return Dependence(type(statsmodels_struct).__name__, values)
    name = "Regression" if structure is None else type(structure).__name__
    if isinstance(structure, Autoregressive):
        name = f"AR({structure.order})"
    elif isinstance(structure, Nested) or getattr(structure, "max_lag", None):
        name = repr(structure)
    values = dict(zip(specification.names["corr"], corr_params(fitted).tolist(), strict=True))
    held = getattr(structure, "rho", None)
    if held is not None:
        name += ", fixed"
        by_lag = {f"lag[{k + 1}]": rho for k, rho in enumerate(np.atleast_1d(held).tolist())}
        values = by_lag if len(by_lag) > 1 else {"rho": held}
    return Dependence(name, values)


def fitted_structure(fitted: Fitted, model: Any = None) -> Any:
    """A copy of the user's statsmodels structure at its estimates, or else a `Dependence`.

    `model` is the ``GEE3``, which a statsmodels structure reads to build its matrices.
    """
    given = fitted.specification.choices.statsmodels_struct
    if given is None:
        return describe(fitted)
    if fitted.fit.state.cov_struct is not None:
        # The fit goes on using its own structure, so the user gets a copy to change at will.
        structure = copy.copy(fitted.fit.state.cov_struct)
        structure.dep_params = copy.deepcopy(structure.dep_params)
        return structure
    structure = detached(given)
    structure.dep_params, structure.model = describe(fitted).dep_params, model
    return structure


def model_structure(record: Model, latest: Fitted | None, model: Any) -> Any:
    """A copy of a model's structure, which shows the estimates of the `latest` fit."""
    choices = record.specification.choices
    if choices.statsmodels_struct is not None:
        return fitted_structure(latest, model) if latest else detached(choices.statsmodels_struct)
    if latest is None or choices.structure is None:
        return choices.structure
    # The copy stays equal to the original, so it can be passed to another model as it is.
    structure, estimated = copy.copy(choices.structure), describe(latest)
    vars(structure).update(
        dep_params=estimated.dep_params, summary=partial(str, estimated.summary())
    )
    return structure


def _square(rho: FloatArray, labels: Any) -> pd.DataFrame:
    """The matrix whose entries above the diagonal, row by row, are `rho`."""
    return pd.DataFrame(squareform(rho) + np.eye(len(labels)), labels, labels)


def _cluster_matrix(fitted: Fitted, place: int) -> pd.DataFrame:
    """The fitted correlation matrix of the cluster at this place in the sorted labels."""
    model, statsmodels_struct = fitted.model, fitted.fit.state.cov_struct
    part, clusters = model.design.take(np.array([place])), model.clusters
    check_pair_count(part.layout.clusters, part.max_pairs)
    rows = part.layout.rows()
    labels = model.index[rows] if clusters.time is None else clusters.time_labels(rows)
    if statsmodels_struct is not None:
        matrix, _ = statsmodels_struct.covariance_matrix(means(fitted)[rows], place)
        sd = np.sqrt(np.diag(matrix))
        return pd.DataFrame(matrix / sd / sd[:, None], labels, labels)
    if part.correlation is None:
        return pd.DataFrame(np.eye(len(rows)), labels, labels)
    values = part.correlation.of_pairs(part.layout, corr_params(fitted))
    if model.specification.odds_ratios:
        values = implied_correlations(means(fitted), part.layout, values)
    return _square(values, labels)


def _times_matrix(fitted: Fitted) -> pd.DataFrame:
    """The fitted correlation matrix over all distinct times, if time alone decides it."""
    if "working correlation" in fitted.kept:  # put there before the rows were removed
        return fitted.kept["working correlation"].copy()
    model = fitted.model
    specification, clusters = model.specification, model.clusters
    plan, name = specification.plan, specification.given.get("time")
    rows = first_rows_of_times(clusters)
    if specification.choices.runs_own_code:
        sizes = clusters.layout.clusters.sizes
        is_timed = type(specification.choices.statsmodels_struct) in TIMED_STRUCTURES
        decided = is_timed and sizes.max() == len(rows)
    else:
        has_covariates = plan.pair_columns or "exog_corr" in specification.given
        decided = plan.variables <= {name} and not (
            has_covariates or isinstance(plan.structure, Nested)
        )
        follows_means = specification.odds_ratios and specification.names["corr"]
        decided = decided and not (plan.cluster_columns or follows_means)
    if not decided or (len(rows) > _MOST_TIMES and not isinstance(plan.structure, Fixed)):
        cause = (
            f"There are {len(rows):,} distinct times"
            if decided
            else "Time alone does not decide the correlation"
        )
        remedy = f"Name a cluster, as in working_correlation({show(clusters.labels[0])})"
        if specification.has_frequencies:
            remedy = "Use cov_struct.summary(), or corr_results.predict for new rows"
        raise DataError(f"{cause}. {remedy}.")
    if specification.choices.runs_own_code:
        return _cluster_matrix(fitted, int(sizes.argmax())).sort_index().sort_index(axis=1)
    time = None if clusters.given_time is None else take(clusters.given_time, rows)
    frame = pd.DataFrame({name: time} if name else {}, index=pd.RangeIndex(len(rows)))
    groups, limit = np.zeros(len(rows)), model.arguments.max_pairs
    params = corr_params(fitted)
    rho = pairs_of_rows(plan, len(params), frame, groups, time, limit).value(params)
    return _square(rho, clusters.time_labels(rows))


def working_correlation(fitted: Fitted, group: Any) -> pd.DataFrame:
    fitted.model.require("working_correlation")
    if group is None:
        return _times_matrix(fitted)
    fitted.model.require("fitted_pairs")
    labels = fitted.model.clusters.labels
    if group not in labels:
        raise DataError(f"There is no cluster {show(group)}." + did_you_mean(group, labels[:1000]))
    return _cluster_matrix(fitted, labels.get_loc(group))
