"""The residual of a whole cluster."""

from gee3._engine.equations.batch import Batch
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import correlation_inverse, standard_resid
from gee3._types import FloatArray


def mahalanobis_resid(batch: Batch, state: State) -> FloatArray:
    """r' inv(R) r / size, for each cluster."""
    resid = standard_resid(batch, state)
    solved = correlation_inverse(batch, state).solve(resid[None])[0]
    return batch.clusters.sum(resid * solved) / batch.clusters.sizes
