"""The range in which the ordered Mahalanobis residuals lie when the fitted model is true."""

from typing import Any, NamedTuple

import numpy as np

from gee3._engine.equations.batch import Batch
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import correlation_inverse
from gee3._errors import DataError, NotApplicableError, check_count
from gee3._fitted.fitted import Fitted
from gee3._planning.responses import simulator_of
from gee3._planning.simulation import generator_of
from gee3._types import FloatArray

# The most rows for which each default number of draws is quick. 39 is the least that gives 95%.
_DEFAULT_DRAWS = {20_000: 199, 200_000: 39}
_HARMLESS_MISS = 0.02


class Envelope(NamedTuple):
    """For each rank, the simulated median and pointwise limits; None if `caption` says why not."""

    caption: str
    limits: FloatArray | None = None


def _distances(batch: Batch, state: State, resid: FloatArray) -> FloatArray:
    """(clusters, draws), for standardised residuals of shape (draws, rows)."""
    resid = np.ascontiguousarray(resid[:, batch.rows])
    solved = correlation_inverse(batch, state).solve(resid)
    return (batch.clusters.sum(resid * solved) / batch.clusters.sizes).T


def mahalanobis_envelope(fitted: Fitted, n_sim: int | None, rng: Any) -> Envelope:
    """The draws are not refitted. A fit is closer to its own data, so the band errs wide."""
    if n_sim is None:
        rows = fitted.outline.counts.rows
        n_sim = next((draws for most, draws in _DEFAULT_DRAWS.items() if rows <= most), 0)
        if not n_sim:
            return Envelope("no envelope: pass n_sim=39")
    check_count("n_sim", n_sim, 0)
    if not n_sim:
        return Envelope("")
    check_count("n_sim, unless 0,", n_sim, 39)
    if fitted.outline.dropout:
        return Envelope("no envelope under dropout")
    try:
        simulator = simulator_of(fitted)
    except (NotApplicableError, DataError):
        return Envelope("no envelope: cannot simulate")
    if simulator.variance_notes() or simulator.response_notes():
        return Envelope("no envelope: cannot simulate")
    state, sd = fitted.fit.state, np.sqrt(simulator.variance)
    parts = simulator.draws(n_sim, generator_of(rng), "Envelope")
    distances = np.hstack(
        [
            fitted.problem.per_cluster(_distances, state, (part - simulator.mean) / sd)
            for part in parts
        ]
    )
    distances.sort(axis=0)
    # Weibull's plotting positions: another draw falls outside each limit with just that chance.
    limits = np.quantile(distances, [0.025, 0.5, 0.975], axis=1, method="weibull")
    rough = "rough " * (simulator.miss.size > _HARMLESS_MISS)
    return Envelope(f"band: {rough}95% envelope", limits)
