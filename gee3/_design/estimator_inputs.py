"""What the Gaussian estimators and statsmodels' structures need from the data."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import cov_struct as sm_struct

from gee3._data.columns import are_periods, as_categorical
from gee3._design.clusters import Clusters
from gee3._design.regressions import learn_coding
from gee3._design.rows import Rows
from gee3._errors import Caveat, DataError, show
from gee3._formula.expressions import column_code, values_of
from gee3._formula.formula import Formula, parse
from gee3._types import FloatArray


def require_cluster_weights(
    weights: FloatArray | None, clusters: Clusters, estimator: str = "gaussian"
) -> None:
    """The normal likelihood is a product over clusters, so only a whole cluster has a weight."""
    if weights is not None and (label := clusters.first_varying(weights)):
        raise DataError(
            f"With estimator={estimator!r}, weights must be constant inside a cluster, and they "
            f"vary in cluster {label}. If they are precisions, pass them as var_weights. If they "
            "count identical rows, pass them as freq_weights. Otherwise use estimator='equations'."
        )


def dep_formula(dep_data: Any) -> Formula | None:
    """`dep_data` as a formula, if it names columns.

    It has no intercept, which statsmodels' ``Nested`` would read as one more level.
    """
    if isinstance(dep_data, list | tuple) and all(isinstance(name, str) for name in dep_data):
        return Formula((), tuple((column_code(name),) for name in dep_data), ())
    if not isinstance(dep_data, str):
        return None
    formula = parse(dep_data, "dep_data")
    return formula._replace(terms=tuple(term for term in formula.terms if term))


def read_dep_data(dep_data: Any, rows: Rows) -> Any:
    """The array or frame that the structure will find as ``model.dep_data``."""
    formula = dep_formula(dep_data)
    if formula is None:
        values = rows.arguments.get("dep_data")
        if isinstance(values, pd.Categorical):
            return values.codes
        return (
            pd.DataFrame(values, columns=dep_data.columns)
            if hasattr(dep_data, "columns")
            else values
        )
    if all(len(term) == 1 for term in formula.terms):
        columns = {code: values_of(rows.values[code]) for code in formula.factors}
        if all(values.ndim == 1 for values in columns.values()):
            return pd.DataFrame(
                {
                    code: values if values.dtype.kind in "iuf" else as_categorical(values).codes
                    for code, values in columns.items()
                }
            )
    coding = learn_coding(formula, rows, None)
    return pd.DataFrame(coding.fill(rows.values, len(rows)).T, columns=coding.names)


def goes_by_position(cov_struct: Any, has_time: bool) -> bool:
    """Whether a built-in structure builds its matrix from the positions of rows."""
    timed = (sm_struct.Stationary, sm_struct.Unstructured)
    return type(cov_struct) is sm_struct.Autoregressive or (
        type(cov_struct) in timed and (not has_time or getattr(cov_struct, "grid", False))
    )


def require_every_lag(cov_struct: Any, clusters: Clusters, updates: bool) -> None:
    """On a grid, statsmodels' Stationary divides by each cluster's count of pairs at each lag."""
    if type(cov_struct) is not sm_struct.Stationary or not cov_struct.grid:
        return
    sizes, lag = clusters.layout.clusters.sizes, cov_struct.max_lag
    if sizes.min() < lag or (updates and sizes.min() == lag < sizes.max()):
        raise DataError(
            f"statsmodels' Stationary(max_lag={lag}, grid=True) needs more than {lag} rows in "
            f"every cluster, and cluster {show(clusters.labels[sizes.argmin()])} has "
            f"{sizes.min()}. Use gee3.cov_struct.Stationary(max_lag={lag}), which takes any size."
        )


def time_caveats(cov_struct: Any, clusters: Clusters) -> list[Caveat]:
    """Warn where statsmodels would quietly ignore `time`; refuse times that it cannot read."""
    name = type(cov_struct).__name__
    if clusters.time is None:
        return []
    kind = "periods" if are_periods(clusters.given_time) else clusters.time_is_text and "text"
    if kind and type(cov_struct) in (sm_struct.Autoregressive, sm_struct.Stationary):
        raise DataError(f"statsmodels' {name} needs numbers as `time`, but it holds {kind}.")
    if not goes_by_position(cov_struct, True):
        whole = (clusters.time == clusters.time.round()).all() and clusters.time.min() >= 0
        if type(cov_struct) is sm_struct.Unstructured and not whole:
            raise DataError(
                "statsmodels' Unstructured needs the times 0, 1, 2, ... For other times, use "
                "cov_struct='unstructured'."
            )
        return []
    steps = clusters.lags()
    if not len(steps) or (steps[0] != 0 and np.allclose(steps, steps[0])):
        return []
    return [
        Caveat(
            f"statsmodels' {name} builds its matrix from the positions of rows, but `time` has "
            "gaps or is out of order in some cluster. The structures in gee3.cov_struct use times."
        )
    ]
