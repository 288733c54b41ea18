"""Orthonormal coordinates for a design, which make the normal equations safe in any units.

Here orthonormal means that the columns are orthogonal, and that each has a mean square of 1.
"""

import re
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from gee3._engine.algebra.linalg import block_diagonal
from gee3._errors import DataError, show, show_some
from gee3._types import FloatArray

# A column is aliased when less than this fraction of its length lies outside the earlier ones.
_ALIASED = 1e-11
# Below this fraction the cross-product has lost too many digits, and a QR takes its place.
_CLEARLY_INDEPENDENT = 1e-3
_CHUNK = 1 << 14
# Lags, or rows of a design, that agree to this relative error are the same.
SAME = 1e-7
# A value below this fraction of its neighbours is rounding error.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Basis:
    """The map ``user's coefficients = shift + matrix @ engine's coefficients``, and its inverse.

    The `shift` is 0 unless the coefficients are under a constraint.
    """

    matrix: FloatArray
    inverse: FloatArray
    shift: FloatArray

    @classmethod
    def identity(cls, size: int) -> "Basis":
        return cls(np.eye(size), np.eye(size), np.zeros(size))

    @classmethod
    def joint(cls, parts: list["Basis"]) -> "Basis":
        return cls(
            block_diagonal([part.matrix for part in parts]),
            block_diagonal([part.inverse for part in parts]),
            np.concatenate([part.shift for part in parts]),
        )

    @property
    def size(self) -> int:
        """The number of free coefficients."""
        return self.matrix.shape[1]

    def to_user(self, params: FloatArray) -> FloatArray:
        return self.shift + self.matrix @ params

    def to_engine(self, params: FloatArray) -> FloatArray:
        return self.inverse @ (params - self.shift)

    def user_covariance(self, covariance: FloatArray) -> FloatArray:
        return self.matrix @ covariance @ self.matrix.T

    def restrict(self, directions: FloatArray) -> "Basis":
        """The basis of a subspace, given by orthonormal columns in the engine's coordinates."""
        return Basis(self.matrix @ directions, directions.T @ self.inverse, self.shift)


def triangular_factor(design: FloatArray) -> FloatArray:
    """An upper triangular R with ``R.T @ R == design @ design.T``, accurate near aliasing.

    To get the factor of a design that is held in parts, put the parts' transposed factors side by
    side and take the factor of that.
    """
    squares = design @ design.T
    factor, failed = lapack.dpotrf(squares)
    if not failed and (factor.diagonal() ** 2 > _CLEARLY_INDEPENDENT**2 * squares.diagonal()).all():
        return factor
    factor = np.zeros_like(squares)
    for start in range(0, design.shape[1], _CHUNK):
        factor = np.linalg.qr(np.vstack([factor, design[:, start : start + _CHUNK].T]), mode="r")
    return factor


def _refuse_aliased(factor: FloatArray, names: list[str], equation: str) -> None:
    lengths = np.sqrt((factor * factor).sum(axis=0))
    aliased = (np.abs(factor.diagonal()) <= _ALIASED * lengths).nonzero()[0]
    if not aliased.size:
        return
    k = aliased[0]
    cause = "is zero throughout"
    if lengths[k]:
        loadings = np.linalg.solve(factor[:k, :k], factor[:k, k]) * lengths[:k] / lengths[k]
        sources = [names[j] for j in (np.abs(loadings) > 1e-7).nonzero()[0]]
        cause = f"is a linear combination of {show_some(sources, 8)}"
    remedy = "Remove a term, or merge levels that have no data."
    if re.search(r"\b(cr|cc|te)\((?!.*constraints).*\[\d+\]", names[k]):
        remedy = (
            "The columns of cr(), cc() and te() add up to a constant: give the term "
            "constraints='center', or use ns() for a natural spline."
        )
    raise DataError(
        f"Column {show(names[k])} of the {equation} model is aliased: it {cause}, so its "
        f"coefficient cannot be estimated. {remedy}"
    )


def orthonormal_basis(factor: FloatArray, count: int, names: list[str], equation: str) -> Basis:
    """The basis that gives each of a design's columns a mean square of 1 over `count` rows.

    Raises a DataError that names the first aliased column.
    """
    _refuse_aliased(factor, names, equation)
    inverse = factor / np.sqrt(count)
    return Basis(lapack.dtrtri(inverse)[0], inverse, np.zeros(len(factor)))


def cleaned(values: FloatArray, axis: int) -> FloatArray:
    """The values, with exact zeros for those that are rounding error beside others on the axis."""
    sizes = np.abs(values)
    return np.where(sizes <= ROUNDING * sizes.max(axis, keepdims=True, initial=0.0), 0.0, values)


def distinct_rows(rows: FloatArray, most: int) -> list[FloatArray]:
    """The first `most` rows that differ from each other."""
    found: list[FloatArray] = []
    while len(rows) and len(found) < most:
        found.append(rows[0])
        rows = rows[np.abs(rows - rows[0]).max(axis=1) > SAME * np.abs(rows[0]).max()]
    return found


def group_basis(basis: Basis, rows: FloatArray) -> Basis:
    """An orthonormal `basis`, turned so that each coordinate belongs to one group of equal rows.

    Then a group's predictor keeps its digits however small it is beside the others. Unless the
    design has as many distinct rows as columns, there is no such basis, and `basis` is returned.
    """
    groups = np.array(distinct_rows(rows, basis.size + 1))
    if len(groups) != basis.size or not groups.any(axis=1).all():
        return basis
    turned = groups @ basis.matrix
    lengths = np.linalg.norm(turned, axis=1, keepdims=True)
    turned /= lengths
    # The rows may be those of one part of the data, which need not have all the distinct ones.
    if np.abs(turned @ turned.T - np.eye(len(groups))).max() > SAME:
        return basis
    return Basis(cleaned(np.linalg.inv(groups), 1) * lengths.T, groups / lengths, basis.shift)


def group_directions(directions: FloatArray) -> FloatArray:
    """Orthonormal columns with the same span that have no coordinate in common, if any exist.

    They keep apart the groups of a nested model that merges some of those of a `group_basis`.
    """
    rows = cleaned(directions, 0)
    rows, size = rows[rows.any(axis=1)], directions.shape[1]
    axes = np.array(distinct_rows(rows / np.linalg.norm(rows, axis=1, keepdims=True), size + 1))
    if not size or len(axes) != size or np.abs(axes @ axes.T - np.eye(size)).max() > SAME:
        return directions
    return cleaned(directions @ axes.T, 0)


def constrained_basis(factor: FloatArray, count: int, left: FloatArray, right: FloatArray) -> Basis:
    """As `orthonormal_basis`, for the coefficients that satisfy ``left @ params == right``."""
    lengths = np.sqrt((factor * factor).sum(axis=0))
    lengths[lengths == 0] = 1.0
    scaled = left / lengths
    norms = np.linalg.norm(scaled, axis=1)
    if not norms.all() or np.linalg.matrix_rank(scaled / norms[:, None]) < len(left):
        raise DataError("The rows of constraint are linearly dependent. Remove the redundant ones.")
    u, singular, vt = np.linalg.svd(scaled / norms[:, None])
    shift = vt[: len(left)].T @ (u.T @ (right / norms) / singular) / lengths
    free = vt[len(left) :]
    # Rounding must not give a fixed coefficient a standard error.
    free[:, np.linalg.norm(free, axis=0) < 1e-12] = 0.0
    names = [f"free direction {k + 1}" for k in range(len(free))]
    reduced = triangular_factor(free @ (factor / lengths).T)
    inner = orthonormal_basis(reduced, count, names, "constrained mean")
    return Basis((free / lengths).T @ inner.matrix, inner.inverse @ (free * lengths), shift)
