"""The terms of a formula on a Dask frame.

A stateful transform, such as center(x), learns from a summary of each partition. Everything else in
a term must be proved to work row by row, since a trial on real rows could pass by chance.
"""

import inspect
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from patsy import mgcv_cubic_splines, splines, state
from scipy.linalg import pascal

from gee3._data.table import Table
from gee3._errors import DataError, show
from gee3._formula.expressions import Expression
from gee3._formula.rowwise import AcrossRowsError, TransformCall
from gee3._formula.transforms import NS, Learned, Poly, Standardize
from gee3._types import FloatArray

_SPLINES = (NS, splines.BS, mgcv_cubic_splines.CR, mgcv_cubic_splines.CC)


def read_call(kind: Any, args: Any, kwargs: Any, code: str) -> tuple[Any, dict[str, Any]]:
    """A transform's data and options. Raises a DataError if summaries cannot stand for the data."""
    start = f"{show(code)} cannot be evaluated on a Dask frame"
    if kind not in (state.Center, Standardize, Poly, *_SPLINES):
        raise DataError(
            f"{start}: the stateful transform {kind.__name__.lower()}() learns from all rows at "
            "once. Add its result to the frame as columns."
        )
    options = dict(inspect.signature(kind().transform).bind(*args, **kwargs).arguments)
    if kind in _SPLINES and options.get("knots") is None:
        raise DataError(
            f"{start}: it puts its knots at quantiles of all rows. Give them as knots=[...], for "
            "example from frame[column].quantile([0.25, 0.5, 0.75]).compute()."
        )
    if isinstance(options.get("constraints"), str):
        raise DataError(
            f"{start}: constraints='center' needs all rows. Drop the intercept instead."
        )
    return options.pop("x"), options


def _triangle(columns: FloatArray) -> FloatArray:
    """R of the QR decomposition. Powers are too ill-conditioned for a Cholesky factor."""
    return np.asarray(np.linalg.qr(columns, mode="r"))


class TransformSummary(NamedTuple):
    """What one call of a transform needs to know of one partition.

    powers : the triangular factor of the columns ``(x - mean) ** k``, up to poly's degree.
    distinct : as many distinct values as poly's degree needs.
    """

    kind: Any
    options: dict[str, Any]
    n_rows: int
    mean: FloatArray
    variance: FloatArray
    ends: FloatArray
    powers: FloatArray
    distinct: FloatArray

    @classmethod
    def of(cls, kind: type, x: FloatArray, options: dict[str, Any]) -> "TransformSummary":
        mean, powers, distinct = x.mean(axis=0), x[:0].copy(), x[:0].copy()
        if kind is Poly:
            size = max(int(options.get("degree", 1)), 1) + 1
            powers = _triangle(np.vander(x - mean, size, increasing=True))
            distinct = np.unique(x)[:size]
        ends = np.array([x.min(axis=0), x.max(axis=0)])
        return cls(kind, options, len(x), mean, x.var(axis=0), ends, powers, distinct)


class _SummarisedError(DataError):
    """Ends an evaluation at the first transform that has yet to learn."""


def summarise(expression: Expression, table: Table) -> TransformSummary | None:
    """The summary for the first of the expression's transforms that is not learned yet.

    None if its input is missing throughout the table.
    """
    found = []

    def look(kind: type, args: Any, kwargs: Any) -> Learned:
        x, options = read_call(kind, args, kwargs, expression.code)
        if len(x):
            found.append(TransformSummary.of(kind, np.asarray(x, dtype=float), options))
        raise _SummarisedError

    with suppress(_SummarisedError):
        expression.run(table, None, look)
    return found[0] if found else None


def _recurrence(parts: list[TransformSummary], origin: float, poly: Poly) -> None:
    """Set the three-term recurrence of poly() from R, the triangular factor of the powers of x.

    The orthonormal polynomials satisfy b[k+1] p[k+1] = (x - a[k]) p[k] - b[k] p[k-1], with

        a[k] = R[k, k+1] / R[k, k] - R[k-1, k] / R[k-1, k-1],    b[k] = |R[k, k] / R[k-1, k-1]|.

    Each partition's powers are about its own mean, so the binomial theorem moves them to `origin`.
    """
    size = parts[0].powers.shape[1]
    exponents = (np.arange(size) - np.arange(size)[:, None]).clip(0)
    moved = [
        part.powers @ (pascal(size, "upper") * (part.mean - origin) ** exponents) for part in parts
    ]
    factor = _triangle(np.vstack(moved))
    diagonal = np.abs(factor.diagonal())
    poly.origin = origin
    poly.centres = list(np.diff(factor.diagonal(1) / factor.diagonal()[:-1], prepend=0.0))
    poly.norms = [diagonal[0], *(diagonal[1:] / diagonal[:-1])]


def _learned(parts: list[TransformSummary]) -> Learned:
    kind, options = parts[0].kind, parts[0].options
    counts, means = [part.n_rows for part in parts], np.array([part.mean for part in parts])
    mean = np.average(means, axis=0, weights=counts)
    # A few values with the same mean, ends or number of distinct values stand for the data.
    few = np.array([mean])
    if kind in _SPLINES:
        few = np.concatenate([part.ends for part in parts])
    elif kind is Poly:
        few = np.concatenate([part.distinct for part in parts])
    transform = kind()
    transform.memorize_chunk(few, **options)
    transform.memorize_finish()
    if kind is Standardize:
        spreads = np.array([part.variance for part in parts]) + (means - mean) ** 2
        transform.count, transform.variance = sum(counts), np.average(spreads, 0, counts)
    elif kind is Poly and not options.get("raw"):
        _recurrence(parts, float(mean), transform)
    return Learned.of(transform)


def learn(parts: list[TransformSummary], code: str) -> Learned:
    """The state that a transform would have learned from all the rows."""
    try:
        with np.errstate(all="ignore"):  # what is not finite is reported by name later
            return _learned(parts)
    except ValueError as error:
        raise DataError(f"{show(code)} could not be evaluated: ValueError: {error}") from error


def count_transforms(expression: Expression) -> int:
    """How many stateful transforms it calls. Raises a DataError unless partitions can agree."""
    calls: list[TransformCall] = []
    try:
        try:
            expression.unlearned().trace(calls)
        finally:  # a transform that cannot learn from summaries is the better reason to give
            for call in calls:
                read_call(*call, expression.code)
    except AcrossRowsError as operation:
        raise DataError(
            f"{show(expression.code)} cannot be evaluated on a Dask frame: it uses {operation}, "
            "which may give each partition an answer of its own. Add the result to the frame as a "
            "column, or use center(), standardize() or poly(), which learn from all partitions."
        ) from None
    except DataError:
        raise
    except Exception as error:
        raise expression.failure(error) from error
    return len(calls)
