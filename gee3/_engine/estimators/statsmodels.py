"""Runs a statsmodels ``CovStruct``, which works one cluster at a time, inside the engine."""

import contextlib
import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from statsmodels.genmod import cov_struct as sm_struct
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.tools.sm_exceptions import DomainWarning, SingularMatrixWarning

from gee3._engine.algebra.segments import Segments
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.design import Design
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums
from gee3._engine.estimators.moments import ByMoments
from gee3._engine.responses.predictor import Linear
from gee3._engine.responses.response import root_variance
from gee3._engine.structures.base import IDENTITY, Inverse, Repairs
from gee3._errors import FitError
from gee3._stack import ignoring_warnings
from gee3._types import FloatArray, IntArray


def detached(cov_struct: Any) -> Any:
    """A deep copy of a structure, without the model that it may have been used in."""
    return copy.deepcopy(cov_struct, {id(getattr(cov_struct, "model", None)): None})


class StatsmodelsInverse(Inverse):
    """inv(R) from the structure's own ``covariance_matrix_solve``."""

    def __init__(
        self, cov_struct: Any, ids: IntArray, clusters: Segments, mu: FloatArray, sd: FloatArray
    ) -> None:
        self.cov_struct, self.mu, self.sd = cov_struct, mu, sd
        self.parts = [
            (index, slice(start, start + size))
            for index, start, size in zip(
                ids.tolist(), clusters.starts.tolist(), clusters.sizes.tolist(), strict=True
            )
        ]

    def _solve_cluster(self, index: int, rows: slice, values: FloatArray) -> FloatArray:
        sd = self.sd[rows]
        solved = self.cov_struct.covariance_matrix_solve(
            self.mu[rows], index, sd, ((values * sd).T,)
        )
        if solved is None:
            raise FitError(f"{type(self.cov_struct).__name__} could not solve for a cluster.")
        return solved[0].T * sd

    def solve(self, values: FloatArray) -> FloatArray:
        solved = np.empty(values.shape)
        self.cov_struct.cov_adjust = []
        # Repairs are counted, and reported once for the fit.
        with ignoring_warnings(SingularMatrixWarning):
            for index, rows in self.parts:
                solved[:, rows] = self._solve_cluster(index, rows, values[:, rows])
        adjusted = int(np.count_nonzero(self.cov_struct.cov_adjust))
        self.repairs = Repairs(adjusted, adjusted)
        return solved

    def matrices(self) -> list[FloatArray]:
        """Each cluster's inv(R)."""
        with ignoring_warnings(SingularMatrixWarning):
            return [self._solve_cluster(i, at, np.eye(at.stop - at.start)) for i, at in self.parts]

    def diagonal(self) -> FloatArray:
        return np.concatenate([matrix.diagonal() for matrix in self.matrices()])

    def log_det(self) -> float:
        return -sum(float(np.linalg.slogdet(matrix)[1]) for matrix in self.matrices())


def _group_labels(design: Design) -> Any:
    """The groups to give statsmodels, which sorts them, in the order of the design's clusters.

    These are the clusters' own labels if possible, since a structure may look values up by them.
    Otherwise, as in a resample with repeats, they are new ones that match no cluster's.
    """
    labels = np.asarray(design.labels)
    with contextlib.suppress(TypeError):  # labels of several types
        if labels.ndim == 1 and (labels[:-1] < labels[1:]).all():
            return labels
    return np.strings.add("cluster ", np.strings.zfill(np.arange(len(labels)).astype(str), 12))


def _initialised(model: Callable[[], GEE], name: str) -> GEE:
    try:
        with ignoring_warnings(DomainWarning):
            return model()
    except (ValueError, LookupError) as error:
        raise FitError(
            f"statsmodels could not set up {name}: {error!r}. If it holds values by row or by "
            "cluster, they must be those of the rows that are used."
        ) from error


def attach(design: Design, params: FloatArray, ddof: float, scale: float | None) -> Any:
    """A copy of the design's structure, initialised on a statsmodels model of the same data."""
    structure, layout, response = (
        design.statsmodels_structure,
        design.layout,
        design.settings.response,
    )
    assert structure
    rows, family = layout.rows(), copy.copy(response.family)
    time = layout.clusters.positions() if structure.time is None else structure.time[rows]
    groups, name = (
        _group_labels(design)[layout.clusters.owners()],
        type(structure.cov_struct).__name__,
    )
    if not structure.resampled:  # a structure may hold values by row, so it sees the caller's order
        rows, time, groups = np.arange(len(rows)), layout.unsort(time), layout.unsort(groups)
    elif isinstance(structure.cov_struct, sm_struct.Equivalence):
        raise FitError(
            f"statsmodels' {name} holds its own rows, so it cannot be refitted to other clusters. "
            "Use cov_type='jackknife', or a corr_formula such as '~ 0 + pair(label)'."
        )
    if (time == np.round(time)).all():
        time = time.astype(int)
    offset = design.mean.offset if isinstance(design.mean, Linear) else None
    cov_struct = detached(structure.cov_struct)
    make = partial(
        GEE,
        design.endog[rows],
        design.mean.jacobian(params)[:, rows].T,
        groups,
        time=time,
        family=family,
        cov_struct=cov_struct,
        offset=None if offset is None else offset[rows],
        dep_data=None if structure.dep_data is None else np.asarray(structure.dep_data)[rows],
        weights=None if design.weights.mean is None else design.weights.mean[rows],
        hasconst=False,
    )
    model = _initialised(make, name)
    family.variance = response.variance
    model.ddof_scale, model.scaletype = ddof, None if scale is None else float(scale)
    if hasattr(structure.dep_data, "columns"):
        model._dep_data_names = list(structure.dep_data.columns)
    set_means(model, design, params)
    return cov_struct


def set_means(model: Any, design: Design, params: FloatArray) -> None:
    """Give the statsmodels model the current means, at the user's coefficients."""
    layout, precision = design.layout, design.weights.precision
    eta = layout.sort(design.mean.value(params))
    mu = design.settings.response.mean(eta)[0]
    ends = layout.clusters.starts[1:]
    model.cached_means = list(zip(np.split(mu, ends), np.split(eta, ends), strict=True))
    if precision is not None:
        # statsmodels has no precision weights, so they go into the residuals that it will form.
        resid = (layout.sort(design.endog) - mu) * np.sqrt(layout.sort(precision))
        model.endog_li = np.split(mu + resid, ends)


def updated(cov_struct: Any, design: Design, params: FloatArray) -> Any:
    """A copy of an attached structure after its own ``update``."""
    model = cov_struct.model
    set_means(model, design, params)
    model.cov_struct = cov_struct = copy.copy(cov_struct)
    cov_struct.dep_params = copy.deepcopy(cov_struct.dep_params)
    row_weights, update = model.weights, type(cov_struct).update
    if row_weights is not None and update in (
        sm_struct.Exchangeable.update,
        sm_struct.Unstructured.update,
    ):
        # These two index the rows' weights by a cluster's number, so they get one for each cluster.
        clusters = design.layout.clusters
        model.weights = clusters.sum(np.concatenate(model.weights_li)) / clusters.sizes
    if design.constraint and update is sm_struct.Nested.update:
        params = params[len(design.constraint[0]) :]  # it only counts the free coefficients
    try:
        with np.errstate(all="ignore"):
            cov_struct.update(params)
    except (ValueError, IndexError, np.linalg.LinAlgError) as error:
        raise FitError(
            f"statsmodels' {type(cov_struct).__name__} could not update its parameters: {error}. "
            "The structures in gee3.cov_struct allow missed visits and unequal clusters."
        ) from error
    finally:
        model.weights = row_weights
    return cov_struct


class StatsmodelsEstimator(ByMoments):
    """The scale is found by moments. The structure in the state updates and inverts R itself."""

    retries_plainly = False

    def __init__(self, design: Design) -> None:
        self.design = design

    def inverse(self, batch: Batch, state: State) -> Inverse:
        if state.cov_struct is None:  # the independence fit
            return IDENTITY
        response = batch.settings.response
        mu = response.mean(batch.mean.value(state.mean))[0]
        sd = np.broadcast_to(root_variance(response.variance, mu), mu.shape)
        return StatsmodelsInverse(state.cov_struct, batch.ids, batch.clusters, mu, sd)

    def start(self, sums: Sums, state: State, ddof: float, scale: float | None) -> State:
        params = sums.bases["mean"].to_user(state.mean)
        return replace(state, cov_struct=attach(self.design, params, ddof, scale))

    def update(
        self, sums: Sums, state: State, ddof: float, scale: float | None, update_corr: bool = True
    ) -> State:
        state, design = super().update(sums, state, ddof, scale, update_corr), self.design
        assert design.statsmodels_structure
        if not (
            update_corr
            and design.statsmodels_structure.update
            and design.layout.clusters.largest > 1
        ):
            return state
        params = sums.bases["mean"].to_user(state.mean)
        return replace(state, cov_struct=updated(state.cov_struct, design, params))
