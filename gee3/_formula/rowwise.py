"""Whether a term works row by row, so that a row's value does not depend on the other rows.

`trace` can prove it without data. It runs the term's code on stand-ins for the columns, which allow
only operations that are known to work row by row. For any other term `looks_across_rows` probes the
data: it evaluates the term again on a few rows alone, and compares.
"""

import ast
from collections.abc import Callable, Collection, Iterator, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from numpy.lib.mixins import NDArrayOperatorsMixin

from gee3._data.columns import Column, take
from gee3._formula.evaluation import Evaluation, transform_of
from gee3._formula.missing import differing, kind_of, missing_in, unmasked
from gee3._formula.syntax import QUOTE, Part, Syntax
from gee3._formula.transforms import Marked
from gee3._stack import ignoring_warnings
from gee3._types import BoolArray, IntArray

_PROBED_ROWS = 200
# The methods and functions that work row by row.
_METHODS = {
    *("abs", "round", "clip", "between", "where", "mask", "astype", "to_numpy", "copy"),
    *("isna", "isnull", "notna", "notnull", "fillna", "combine_first"),
    *("eq", "ne", "lt", "le", "gt", "ge", "add", "sub", "mul", "div", "floordiv", "mod", "pow"),
}
# These look each row's value up in their arguments, which therefore must hold no column.
_LOOKUPS = {"isin", "map", "replace"}
_ACCESSORS_ACROSS_ROWS = {"cat", "get_dummies", "split", "rsplit", "freq"}
_FUNCTIONS = {np.clip, np.round, np.around, np.nan_to_num, np.where, np.isclose}
_FUNCTIONS_OF_LISTS = {np.select, np.column_stack}
_NUMPY_LOOKUPS = {np.isin, np.digitize, np.interp}


class AcrossRowsError(Exception):
    """Its message names an operation that may look at several rows."""


def _refuse(operation: str) -> NoReturn:
    raise AcrossRowsError(operation)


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
    if not (callable(value) or value is pd):
        return value
    if value is pd:
        return SimpleNamespace(**vars(pd) | _PANDAS)
    return next((_PANDAS[name] for name in _PANDAS if value is getattr(pd, name)), value)


class TransformCall(NamedTuple):
    """A call of a stateful transform, such as ``center(x)``. Its data is a stand-in."""

    kind: type
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


def _has_lambda_of_columns(part: Part, scope: Mapping[str, Any]) -> bool:
    """A stand-in never calls the function in ``x.map(lambda v: (z < v).mean())``."""
    lambdas = (node for node in ast.walk(part.node) if isinstance(node, ast.Lambda))
    names = (getattr(inner, "id", "") for node in lambdas for inner in ast.walk(node.body))
    return any(isinstance(scope.get(name), _Column) for name in names)


def trace(
    syntax: Syntax,
    names: Mapping[str, Any],
    variables: Collection[str],
    summaries: Mapping[str, Any],
    calls: list[TransformCall],
) -> None:
    """Raise an AcrossRowsError unless a term works row by row, once its transforms have learned.

    `names` and `summaries` give the values that are the same for all rows. The calls of stateful
    transforms are added to `calls`. Whatever else the code raises passes through.
    """

    def stateful(kind: type) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> _Column:
            calls.append(TransformCall(kind, args, dict(kwargs)))
            _rowwise(args[0] if args else kwargs.pop("x", None))
            return _lookup(*args[1:], **kwargs)

        return call

    scope = {
        name: stateful(kind) if (kind := transform_of(value)) else _stand_in(value)
        for name, value in names.items()
    }
    scope |= {name: _Column() for name in variables}
    scope[QUOTE] = lambda name: scope.get(name, _Column())
    value = None
    for slot, part in syntax.parts.items():
        if _has_lambda_of_columns(part, scope):
            _refuse("a function that reads a whole column")
        value = summaries[part.text] if part.text in summaries else eval(part.compiled, scope)
        scope[slot] = value
    value = value.values if isinstance(value, Marked) else value
    if not (isinstance(value, _Column) or part.text in summaries):
        _refuse("a value that comes from no column")


def has_own_code(names: Mapping[str, Any]) -> bool:
    """Whether a term may run the user's code, which could treat a stand-in unlike a column."""
    data = np.ndarray | list | tuple | set | dict | np.ufunc
    return not all(
        value is np or value is pd or pd.api.types.is_scalar(value) or isinstance(value, data)
        for value in names.values()
    )


def _extremes(values: Column, rows: IntArray) -> list[int]:
    """The rows of the least and the greatest value; for labels, of the first and the rarest."""
    if values.ndim > 1:
        return []
    if kind_of(values) in "biuf":
        numbers = np.asarray(unmasked(values), dtype=float)[rows]
        if np.isnan(numbers).all():
            return []
        return [rows[np.nanargmin(numbers)], rows[np.nanargmax(numbers)]]
    codes = pd.factorize(pd.Series(values).iloc[rows])[0] + 1
    return [rows[0], rows[np.bincount(codes)[codes].argmin()]]


def _probes(value: Column, evaluation: Evaluation, rows: IntArray) -> Iterator[IntArray]:
    """The rows of each probe: a random sample in random order, then extreme rows one by one."""
    filled = rows[evaluation.missing_inputs()[rows]]
    columns = [evaluation.scope[name] for name in evaluation.variables]
    numeric = [column for column in columns if kind_of(column) in "iuf"]
    extreme = [*_extremes(value, rows), *filled[:1], *filled[-1:]]
    limits = [row for column in numeric for row in _extremes(column, rows)]
    random = np.random.default_rng(0)
    scattered = [
        random.choice(part, min(len(part) // 3, _PROBED_ROWS), False) for part in (rows, filled)
    ]
    yield pd.unique(np.concatenate([*scattered, limits, extreme]).astype(np.intp))
    yield from np.unique(np.array([*extreme, *limits[:2], rows[-1]], dtype=np.intp))[:, None]


def looks_across_rows(
    alone: Callable[[IntArray], Column],
    value: Column,
    evaluation: Evaluation,
    used: BoolArray | None,
) -> bool:
    """Whether ``alone(rows)``, the learned term on a few rows only, ever differs from `value`."""
    present = ~missing_in(value)
    rows = np.flatnonzero(present if used is None else present & used)
    if not len(rows):
        return False
    with ignoring_warnings(), np.errstate(all="ignore"):
        for probe in _probes(value, evaluation, rows):
            try:
                found, expected = alone(probe), take(value, probe)
                if found.shape != expected.shape or differing(expected, found).any():
                    return True
            except Exception:  # it needs the other rows, as pd.qcut does
                return True
    return False
