"""The terms of a formula on a Dask frame.

A stateful transform, such as center(x), learns from a summary of each partition. Everything else in
a term must work row by row. To prove that, the term, with any function of the user's that it calls,
is run on stand-ins for its columns that allow only operations known to work row by row. A trial on
real rows could pass by chance.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin
from patsy import mgcv_cubic_splines, splines, state
from scipy.linalg import pascal

from gee3._data.table import Table
from gee3._errors import DataError, show
from gee3._formula.evaluation import transform_of
from gee3._formula.expressions import Expression, values_of
from gee3._formula.syntax import QUOTE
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


_METHODS = {
    *("abs", "round", "clip", "between", "where", "mask", "astype", "to_numpy", "copy"),
    *("isna", "isnull", "notna", "notnull", "fillna", "combine_first"),
    *("eq", "ne", "lt", "le", "gt", "ge", "add", "sub", "mul", "div", "floordiv", "mod", "pow"),
}
# These methods take a list or dict to look values up in, and not a value for each row.
_LOOKUPS = {"isin", "map", "replace"}
_ACCESSORS_ACROSS_ROWS = {"cat", "get_dummies", "split", "rsplit", "freq"}
_FUNCTIONS = {np.clip, np.round, np.around, np.nan_to_num, np.where, np.isclose}
_FUNCTIONS_OF_LISTS = {np.select, np.column_stack}
_NUMPY_LOOKUPS = {np.isin, np.digitize, np.interp}


class _AcrossRowsError(DataError):
    """Its message names an operation that may look at several rows."""


def _refuse(operation: str) -> NoReturn:
    raise _AcrossRowsError(operation)


def _refusal(operation: str) -> Callable[..., Any]:
    return lambda *args, **kwargs: _refuse(operation)


def _refuse_filling(keywords: dict[str, Any]) -> None:
    if keywords.keys() & {"method", "limit"}:
        _refuse("filling from other rows")


def _rowwise(*args: Any, **kwargs: Any) -> "_Column":
    """The result of an operation whose operands must be columns or single values."""
    _refuse_filling(kwargs)
    for operand in (*args, *kwargs.values()):
        is_function = callable(operand) and not isinstance(operand, type)
        if not isinstance(operand, _Column) and (is_function or pd.api.types.is_list_like(operand)):
            _refuse("an operand that is neither a column nor a single value")
    return _Column()


def _lookup(*args: Any, **kwargs: Any) -> "_Column":
    """The result of an operation on one column, whose other arguments hold no column."""
    _refuse_filling(kwargs)
    if any(isinstance(operand, _Column) for operand in (*args, *kwargs.values())):
        _refuse("looking values up in a column")
    return _Column()


class _Column(NDArrayOperatorsMixin):
    """Stands for a column, and for whatever is computed from columns row by row."""

    __array__ = _refusal("a function that takes the column as a whole")
    __len__ = __iter__ = __contains__ = __array__
    __bool__ = _refusal("a condition on the whole column (for one on each row, use np.where)")
    __getitem__ = _refusal("indexing")
    __round__ = _rowwise

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **kwargs: Any) -> Any:
        if method != "__call__" or ufunc.signature:
            _refuse(f"np.{ufunc.__name__}{'' if method == '__call__' else f'.{method}'}()")
        return _rowwise(*args)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function in _FUNCTIONS and (function is not np.where or len(args) == 3):
            return _rowwise(*args, **kwargs)
        if function in _FUNCTIONS_OF_LISTS:
            return _rowwise(*(part for parts in args[:2] for part in parts), *args[2:], **kwargs)
        if function in _NUMPY_LOOKUPS:
            return _lookup(*args[1:], **kwargs)
        _refuse(f"np.{function.__name__}()")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("str", "dt"):
            return _Accessor(getattr(pd.Series, name))
        if name == "values":
            return self
        if name not in _METHODS | _LOOKUPS:
            _refuse(f".{name}")
        return _lookup if name in _LOOKUPS else _rowwise


class _Accessor:
    """Stands for ``.str`` or ``.dt``."""

    def __init__(self, kind: type) -> None:
        self._kind = kind

    def __getattr__(self, name: str) -> Any:
        if name in _ACCESSORS_ACROSS_ROWS:
            _refuse(f".{name}")
        return _lookup if callable(getattr(self._kind, name)) else _Column()

    def __getitem__(self, key: Any) -> _Column:
        return _lookup(key)


def _cut(x: Any, bins: Any, *args: Any, **kwargs: Any) -> _Column:
    if not isinstance(bins, _Column) and np.ndim(bins) == 0:
        _refuse("pd.cut() with a number of bins in the place of their edges")
    return _lookup(bins, *args, **kwargs)


# pandas' functions do not defer to a stand-in as NumPy's do, so they need stand-ins of their own.
_PANDAS = {"cut": _cut, "qcut": _refusal("pd.qcut()")} | dict.fromkeys(
    ("isna", "isnull", "notna", "notnull", "to_numeric"), _rowwise
)


def _stand_in(value: Any) -> Any:
    if value is pd:
        return SimpleNamespace(**vars(pd) | _PANDAS)
    return next((_PANDAS[name] for name in _PANDAS if value is getattr(pd, name)), value)


def count_transforms(expression: Expression) -> int:
    """How many stateful transforms it calls. Raises a DataError unless partitions can agree."""
    kinds = []

    def stateful(kind: type) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> _Column:
            x, options = read_call(kind, args, kwargs, expression.code)
            _rowwise(x)
            kinds.append(kind)
            return _lookup(**options)

        return call

    scope = {
        name: stateful(kind) if (kind := transform_of(value)) else _stand_in(value)
        for name, value in expression.scope().items()
    }
    scope |= {name: _Column() for name in expression.variables}
    scope[QUOTE] = lambda name: scope.get(name, _Column())
    try:
        for slot, part in expression.syntax.parts.items():
            scope[slot] = eval(part.compiled, scope)
        if not isinstance(values_of(scope[slot]), _Column):
            _refuse("a value that comes from no column")
    except _AcrossRowsError as operation:
        raise DataError(
            f"{show(expression.code)} cannot be evaluated on a Dask frame: it uses {operation}, "
            "which may give each partition an answer of its own. Add the result to the frame as a "
            "column, or use center(), standardize() or poly(), which learn from all partitions."
        ) from None
    except DataError:
        raise
    except Exception as error:
        raise expression.failure(error) from error
    return len(kinds)
