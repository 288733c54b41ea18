"""The clusters' leverages, and the coefficients on which one cluster has a leverage of 1.

Such a coefficient is fitted to that cluster alone. The cluster's score for it is then 0, so no
sandwich sees its variation. If every cluster has such coefficients, they are fixed effects of the
clusters, and the corrections of the other coefficients still exist (Pustejovsky and Tipton 2018).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gee3._engine.algebra.leverage import FULL_LEVERAGE, SlopeColumns, leverage_roots, pieces
from gee3._engine.algebra.linalg import Singular, symmetric
from gee3._engine.algebra.segments import Segments
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.slope import stacked_equations
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums
from gee3._engine.problem import Problem
from gee3._engine.solve.fit import Fit
from gee3._errors import FitError, show
from gee3._types import Equation, FloatArray, IntArray

# The designs are searched only if the meat is below this fraction of S in some direction.
_COLLAPSED = 1e-4


@dataclass(frozen=True, eq=False)
class Leverages:
    """Each cluster's symmetric leverage H_i on the block of coefficients that begins at `start`.

    With T_i the symmetric part of that diagonal block of S_i, and ``sum T_i = K K'``, it is
    ``H_i = inv(K) T_i inv(K)'``. So the H_i add up to the identity.

    whitener : inv(K).
    roots : (directions, width). A cluster has `ranks` rows B, and H_i is B'B.
    values : the rows' squared lengths, which are the eigenvalues of H_i.
    absorbed : beside fixed effects of the clusters, the directions of leverage 1, as orthonormal
        rows. They are left out of the H_i.
    """

    start: int
    whitener: FloatArray
    roots: FloatArray
    values: FloatArray
    ranks: IntArray
    absorbed: FloatArray | None = None

    @property
    def at(self) -> slice:
        return slice(self.start, self.start + len(self.whitener))

    def absorbing(self) -> "Leverages":
        """The same, with the directions of leverage 1 moved to `absorbed`."""
        kept = self.values < 1 - FULL_LEVERAGE
        roots, values = self.roots * kept[:, None], self.values * kept
        return replace(self, roots=roots, values=values, absorbed=self.roots[~kept])


def whitener_of(slope: FloatArray) -> FloatArray:
    """inv(K), for the symmetric part K K' of a block of the slope matrix."""
    root, failed = lapack.dpotrf(symmetric(slope), lower=1)
    if failed:
        raise Singular
    return lapack.dtrtri(root, lower=1)[0]


class LeverageCollector:
    """Gathers `Leverages` batch by batch, so that a pass over the rows can do other work too."""

    def __init__(self, slope: FloatArray) -> None:
        self.slope = slope
        self.whiteners: dict[int, FloatArray] = {}
        self.found: dict[int, list[tuple[FloatArray, FloatArray]]] = {}

    def add(self, columns: list[SlopeColumns], clusters: Segments) -> None:
        for _, factors in pieces(columns, clusters):
            for part in (part for part in factors if part.left.size):
                if (start := part.at.start) not in self.whiteners:
                    self.whiteners[start] = whitener_of(self.slope[part.at, part.at])
                found = leverage_roots(part, self.whiteners[start])
                self.found.setdefault(start, []).append(found)

    def leverages(self, absorbs: bool) -> tuple[Leverages, ...]:
        """One for each block. With `absorbs`, the mean has fixed effects of the clusters."""
        mean, *others = (
            Leverages(
                start,
                self.whiteners[start],
                np.concatenate([roots.reshape(values.size, -1) for roots, values in parts]),
                np.concatenate([values.ravel() for _, values in parts]),
                np.concatenate([np.full(*values.shape) for _, values in parts]),
            )
            for start, parts in self.found.items()
        )
        return (mean.absorbing() if absorbs else mean, *others)


def leverages_of(problem: Problem, fit: Fit, absorbs: bool) -> tuple[Leverages, ...]:
    collector = LeverageCollector(fit.slope)

    def add(batch: Batch) -> int:
        equations = stacked_equations(batch, fit.state, fit.free)
        collector.add(equations.columns(), equations.clusters)
        return 0

    try:
        problem.total(add)
    except Singular:
        raise FitError(
            "There are no degrees of freedom from the design: the weights of a cluster's rows are "
            "too uneven for its correlation. Give df a number."
        ) from None
    return collector.leverages(absorbs)


def diagonal_blocks(batch: Batch, state: State, free: tuple[Equation, ...]) -> FloatArray:
    """(clusters, size, size): the T_i of `Leverages` for all blocks, as whole matrices."""
    equations = stacked_equations(batch, state, free)
    blocks = np.zeros((equations.clusters.n, equations.size, equations.size))
    for clusters, factors in pieces(equations.columns(), equations.clusters):
        for part in factors:
            left = part.diagonal_left.mT
            blocks[clusters, part.at, part.at] = left if part.right is None else left @ part.right
    return (blocks + blocks.mT) / 2


def corrected_influence(
    problem: Problem, fit: Fit, influence: Callable[[int], FloatArray]
) -> tuple[FloatArray, bool]:
    """Influence values that are corrected for leverage, and whether clusters have fixed effects.

    `influence` takes the `n_regular` of `undo_leverage`. S is block triangular, so the mean's
    correction does not need those of the other equations, and only its block must be regular.
    """
    values = influence(1)
    lacking = np.isnan(values).any(axis=1)
    absorbs = bool(lacking.all()) and fit.bases["mean"].size > fit.n_clusters
    if absorbs:
        values = influence(0)
        lacking = np.isnan(values).any(axis=1)
    if lacking.any():
        raise FitError(
            f"Cluster {show(problem.design.labels[lacking.argmax()])} has full leverage: some "
            "coefficient of the mean rests on it alone, so this small-sample correction does not "
            "exist. Merge rare levels or drop a term."
        )
    return values, absorbs


class UnitLeverage(NamedTuple):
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
    """A batch's contribution to X'X, whose null space is what an equation's data leave open."""
    design = _design(batch, state, equation)
    design = design.reshape(len(design), -1)
    if equation == "corr" and batch.pairs:
        return (design * batch.pairs.weight_sums) @ design.T
    return design @ design.T


def _own_directions(
    batch: Batch, state: State, equation: Equation, whiten: FloatArray
) -> tuple[FloatArray, list[int]]:
    """The projection on the directions of leverage 1 in the design, and the clusters with any."""
    design = np.tensordot(whiten, _design(batch, state, equation), 1)
    lengths, clusters, pairs = np.einsum("kcj,kcj->j", design, design), batch.clusters, batch.pairs
    if equation == "corr" and pairs:
        heavy = np.flatnonzero(pairs.cluster_sums(lengths[None])[0] > 1 - FULL_LEVERAGE)
        rows = [pairs.cluster_sums(row * design[:, 0])[:, heavy] for row in design[:, 0]]
        spectra = [np.linalg.eigh(matrix) for matrix in np.array(rows).T]
    else:
        heavy = np.flatnonzero(clusters.sum(lengths) > 1 - FULL_LEVERAGE)
        spectra = []
        for start, size in zip(clusters.starts[heavy], clusters.sizes[heavy], strict=True):
            own = design[..., start : start + size].reshape(len(design), -1)
            vectors, roots, _ = np.linalg.svd(own, full_matrices=False)
            spectra.append((roots**2, vectors))  # type: ignore[arg-type]
    owned = [vectors[:, values > 1 - FULL_LEVERAGE] for values, vectors in spectra]
    owners = [int(batch.ids[k]) for k, part in zip(heavy, owned, strict=True) if part.size]
    directions = np.hstack([np.empty((len(design), 0)), *owned])
    return directions @ directions.T, owners


def _may_have_collapsed(fit: Fit, at: slice) -> bool:
    """A quick screen: along a direction of leverage 1, the meat is 0 but for rounding."""
    if fit.options.penalty or not fit.converged:  # the scores need not add up to 0
        return True
    meat, slope = fit.meat[at, at], fit.slope[at, at]
    typical = max(float(np.vdot(fit.bread[at, at], meat)) / len(meat), 1.0)
    least = max(_COLLAPSED, 100 * fit.options.ctol) * typical
    return bool(lapack.dpotrf(meat - least * slope)[1])


def _unit_directions(
    sums: Sums, fit: Fit, equation: Equation
) -> tuple[FloatArray, FloatArray, list[int]] | None:
    """The whitener of an equation's design, and the totals of `_own_directions`, if any."""
    if not _may_have_collapsed(fit, fit.slices[equation]):
        return None
    root, failed = lapack.dpotrf(sums.total(design_squares, fit.state, equation), lower=1)
    if failed or not np.isfinite(root).all():
        return None
    whitener = lapack.dtrtri(root, lower=1)[0]
    projection, clusters = sums.total(_own_directions, fit.state, equation, whitener)
    return (whitener, projection, clusters) if clusters else None


def count_fixed_effects(sums: Sums, fit: Fit) -> int:
    """How many of the mean's coefficients are fixed effects of the clusters, beside others."""
    if fit.bases["mean"].size <= fit.n_clusters:
        return 0
    found = _unit_directions(sums, fit, "mean")
    if not found or len(found[2]) < fit.n_clusters:
        return 0
    count = round(np.trace(found[1]))
    return count if count < fit.bases["mean"].size else 0


def unit_leverages(sums: Sums, fit: Fit) -> list[UnitLeverage]:
    """One for each equation that has any.

    An equation with no more clusters than coefficients has a caveat of its own, and is left out
    unless the excess consists of fixed effects of the clusters.
    """
    found = []
    for equation, at in fit.slices.items():
        is_crowded = fit.n_clusters <= at.stop - at.start
        if is_crowded and not (equation == "mean" and count_fixed_effects(sums, fit)):
            continue
        if directions := _unit_directions(sums, fit, equation):
            whitener, projection, clusters = directions
            rows = fit.bases[equation].matrix @ whitener.T
            inside = np.einsum("jk,jk->j", rows @ projection, rows)
            columns = np.flatnonzero(inside > FULL_LEVERAGE * np.einsum("jk,jk->j", rows, rows))
            found.append(UnitLeverage(equation, columns.tolist(), sorted(clusters)))
    return found
