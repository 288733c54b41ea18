"""Finds out whether a term looks across rows, by giving it a few of them alone."""

import ast
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from gee3._data.columns import Column, take
from gee3._formula.evaluation import Evaluation
from gee3._formula.gaps import differing, gaps_of, kind_of, unmasked
from gee3._formula.operations import called_function
from gee3._formula.transforms import FUNCTIONS
from gee3._stack import ignoring_warnings
from gee3._types import BoolArray, IntArray

_SAMPLE = 200
_ROWWISE = [FUNCTIONS["C"], FUNCTIONS["I"], abs, np.where]
_OPERATORS = (ast.BinOp, ast.UnaryOp, ast.Compare)


def is_plainly_rowwise(evaluation: Evaluation) -> bool:
    """Whether it only applied operators, ufuncs and transforms to whole columns."""
    scope, columns = evaluation.scope, evaluation.columns
    for slot, part in evaluation.parts.items():
        if part.text in evaluation.summaries:
            continue
        if evaluation.sources.isdisjoint(part.reads):
            if getattr(scope.get(slot), "shape", ())[:1] == (len(evaluation.index),):  # as data.x
                return False
            continue
        function = called_function(part, scope)
        is_known = (
            isinstance(part.node, _OPERATORS)
            or (isinstance(function, np.ufunc) and not function.signature)
            or any(function is known for known in _ROWWISE)
            or (getattr(function, "func", None) == evaluation.transformed and _is_ours(function))
        )
        is_whole = slot in columns or function is FUNCTIONS["C"]
        if not (is_known and is_whole) or isinstance(getattr(part.node, "op", 0), ast.MatMult):
            return False
        if any(isinstance(node, ast.comprehension) for node in ast.walk(part.node)):
            return False
    return bool(evaluation.variables)


def _is_ours(function: Callable[..., object]) -> bool:
    return bool(function.args[0].__module__.startswith(("patsy.", "gee3.")))  # type: ignore[attr-defined]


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


def _trials(value: Column, evaluation: Evaluation, rows: IntArray) -> Iterator[IntArray]:
    """Some scattered rows in another order, and then telling rows one at a time."""
    filled = rows[evaluation.input_gaps()[rows]]
    columns = [evaluation.scope[name] for name in evaluation.variables]
    numeric = [column for column in columns if kind_of(column) in "iuf"]
    telling = [*_extremes(value, rows), *filled[:1], *filled[-1:]]
    limits = [row for column in numeric for row in _extremes(column, rows)]
    random = np.random.default_rng(0)
    scattered = [
        random.choice(part, min(len(part) // 3, _SAMPLE), False) for part in (rows, filled)
    ]
    yield pd.unique(np.concatenate([*scattered, limits, telling]).astype(np.intp))
    yield from np.unique(np.array([*telling, *limits[:2], rows[-1]], dtype=np.intp))[:, None]


def looks_across_rows(
    alone: Callable[[IntArray], Column],
    value: Column,
    evaluation: Evaluation,
    used: BoolArray | None,
) -> bool:
    """Whether ``alone(rows)``, the term with its state on only some rows, departs from `value`."""
    present = ~gaps_of(value)
    rows = np.flatnonzero(present if used is None else present & used)
    if not len(rows):
        return False
    with ignoring_warnings(), np.errstate(all="ignore"):
        for trial in _trials(value, evaluation, rows):
            try:
                found, expected = alone(trial), take(value, trial)
                if found.shape != expected.shape or differing(expected, found).any():
                    return True
            except Exception:  # it needs the other rows, as pd.qcut does
                return True
    return False
