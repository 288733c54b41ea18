"""Finds the combinations of coefficients that one cluster decides alone.

That cluster's score is then 0, like every other's, so a sandwich sees none of its variation.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gee3._engine.equations.batch import Batch
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums
from gee3._engine.solve.fit import Fit
from gee3._types import Equation, FloatArray

# A cluster that has all but this share of the design's squares in some direction has them all.
_REST = 1e-9
# The designs are searched only if the meat falls this far below the slope in some direction.
_COLLAPSED = 1e-4


class Reliance(NamedTuple):
    """The user's coefficients that cannot be estimated without one of some clusters."""

    equation: Equation
    columns: list[int]
    clusters: list[int]


def _design(batch: Batch, state: State, equation: Equation) -> FloatArray:
    """(coefficients, predictors of a row, rows or cells); 0 on rows without weight."""
    if equation == "corr":
        assert batch.function and batch.pairs
        return batch.function.evaluate(batch.pairs.cells, state["corr"])[1][:, None]
    design = getattr(batch, equation).jacobian(state[equation])
    weights = getattr(batch.weights, equation)
    design = design if weights is None else design * (weights > 0)
    return design.reshape(len(design), -1, batch.clusters.total)


def design_squares(batch: Batch, state: State, equation: Equation) -> FloatArray:
    """A batch's share of a matrix whose null space is what an equation's data leave open."""
    design = _design(batch, state, equation)
    design = design.reshape(len(design), -1)
    if equation == "corr" and batch.pairs:
        return (design * batch.pairs.weight_sums) @ design.T
    return design @ design.T


def _own_directions(
    batch: Batch, state: State, equation: Equation, whiten: FloatArray
) -> tuple[FloatArray, list[int]]:
    """The projection on the whitened directions that belong to one cluster, and those clusters."""
    design = np.tensordot(whiten, _design(batch, state, equation), 1)
    lengths, clusters, pairs = np.einsum("kcj,kcj->j", design, design), batch.clusters, batch.pairs
    if equation == "corr" and pairs:
        heavy = np.flatnonzero(pairs.cluster_sums(lengths[None])[0] > 1 - _REST)
        rows = [pairs.cluster_sums(row * design[:, 0])[:, heavy] for row in design[:, 0]]
        spectra = [np.linalg.eigh(share) for share in np.array(rows).T]
    else:
        heavy = np.flatnonzero(clusters.sum(lengths) > 1 - _REST)
        spectra = []
        for start, size in zip(clusters.starts[heavy], clusters.sizes[heavy], strict=True):
            own = design[..., start : start + size].reshape(len(design), -1)
            vectors, roots, _ = np.linalg.svd(own, full_matrices=False)
            spectra.append((roots**2, vectors))  # type: ignore[arg-type]
    owned = [vectors[:, values > 1 - _REST] for values, vectors in spectra]
    owners = [int(batch.ids[k]) for k, part in zip(heavy, owned, strict=True) if part.size]
    directions = np.hstack([np.empty((len(design), 0)), *owned])
    return directions @ directions.T, owners


def _may_have_collapsed(fit: Fit, at: slice) -> bool:
    if fit.options.penalty or not fit.converged:  # the scores need not add up to 0
        return True
    meat, slope = fit.meat[at, at], fit.slope[at, at]
    typical = max(float(np.vdot(fit.bread[at, at], meat)) / len(meat), 1.0)
    least = max(_COLLAPSED, 100 * fit.options.ctol) * typical
    return bool(lapack.dpotrf(meat - least * slope)[1])


def reliances(sums: Sums, fit: Fit) -> list[Reliance]:
    """One for each equation that has any, and more clusters than coefficients."""
    found = []
    for equation, at in fit.slices.items():
        if fit.n_clusters <= at.stop - at.start or not _may_have_collapsed(fit, at):
            continue
        root, failed = lapack.dpotrf(sums.total(design_squares, fit.state, equation), lower=1)
        if failed or not np.isfinite(root).all():
            continue
        whiten = lapack.dtrtri(root, lower=1)[0]
        projection, clusters = sums.total(_own_directions, fit.state, equation, whiten)
        if clusters:
            rows = fit.bases[equation].matrix @ whiten.T
            shares = np.einsum("jk,jk->j", rows @ projection, rows)
            columns = np.flatnonzero(shares > _REST * np.einsum("jk,jk->j", rows, rows))
            found.append(Reliance(equation, columns.tolist(), sorted(clusters)))
    return found
