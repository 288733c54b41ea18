"""How a formula's terms become the columns of a design matrix.

A `Coding` holds no rows, and codes new data as it coded the fitted rows. `design_info` presents it
as patsy's ``DesignInfo``, for other packages that rebuild a model's design.
"""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy.contrasts import code_contrast_matrix

from gee3._data.columns import as_float, factorize, looks_numeric
from gee3._data.table import Table, as_frame
from gee3._engine.responses.predictor import Linear
from gee3._errors import DataError, show, show_some
from gee3._formula.expressions import Expression, Value, take_value, values_of, warn_across_rows
from gee3._formula.formula import Formula, plan_blocks
from gee3._formula.model_frame import ModelFrame, fill_frame, guess_caveats, kept_rows
from gee3._formula.transforms import Marked
from gee3._types import FloatArray, IntArray

_MOST_LEVELS = 5_000


class Term(NamedTuple):
    """A term's name, the code of its factors (none for the intercept), and its columns.

    `columns` is a slice. In a nominal model a term's columns are not adjacent, and it is a list.
    """

    name: str
    factors: tuple[str, ...]
    columns: Any

    @property
    def places(self) -> list[int]:
        """The columns, one by one."""
        columns = self.columns
        return list(range(columns.start, columns.stop)) if isinstance(columns, slice) else columns


def terms_of_columns(names: list[str], intercept: int | None = None) -> list[Term]:
    """The terms of a design that came as an array: one for each column."""
    return [
        Term(name, () if k == intercept else (name,), slice(k, k + 1))
        for k, name in enumerate(names)
    ]


@dataclass(frozen=True)
class Factor:
    """A variable of a formula, in patsy's sense.

    A categorical factor has `levels`, and a numeric one has `width` columns.
    """

    expression: Expression
    levels: tuple[Any, ...] | None = None
    width: int = 1

    @classmethod
    def learn(cls, expression: Expression, value: Value) -> "Factor":
        values = values_of(value)
        if not (isinstance(value, Marked | pd.Categorical) or values.dtype.kind == "b"):
            return cls(expression, width=1 if values.ndim == 1 else values.shape[1])
        if values.ndim > 1:
            raise DataError(f"{show(expression.code)} is categorical, so it must be one column.")
        levels = factorize(values)[1]
        if values.dtype.kind == "b":
            levels = [False, True]
        if isinstance(value, Marked) and value.levels is not None:
            levels = [level for level in value.levels if level in levels]
        if len(levels) > _MOST_LEVELS:
            raise DataError(
                f"{show(expression.code)} is categorical with {len(levels):,} levels, such as "
                f"{show_some(levels, 3)}. If it is meant to be a number, convert it."
            )
        return cls(expression, tuple(levels))

    @property
    def variables(self) -> tuple[str, ...]:
        return self.expression.variables

    def codes(self, value: Value) -> IntArray:
        """Each row's place among the levels."""
        assert self.levels is not None
        codes, labels = factorize(values_of(value))
        known = {level: place for place, level in enumerate(self.levels)}
        unknown = [label for label in labels if label not in known]
        if unknown:
            raise DataError(
                f"{show(self.expression.code)} has the value {show(unknown[0])}, which is not "
                f"among the model's levels: {show_some(self.levels, 8)}."
            )
        # The last place is for missing values, whose rows are set to NaN afterwards.
        return np.array([*(known[label] for label in labels), 0], dtype=np.intp)[codes]

    def numbers(self, value: Value) -> FloatArray:
        """(width, rows)."""
        what = show(self.expression.code)
        columns = np.atleast_2d(as_float(values_of(value), what).T)
        if len(columns) != self.width:
            raise DataError(f"{what} has {len(columns)} columns, but the model has {self.width}.")
        return columns


# Factors whose columns are multiplied, each with its contrast matrix if it is categorical.
Block = tuple[tuple[str, FloatArray | None], ...]

# One factor of a design's column: its code, its contrast matrix, and which of its columns it is.
Pick = tuple[str, FloatArray | None, int]


def _code_factor(factor: Factor, value: Value, full: bool) -> tuple[FloatArray | None, list[str]]:
    """A factor's contrast matrix, and the names of its columns."""
    code = factor.expression.code
    if factor.levels is None:
        return None, [code] if factor.width == 1 else [f"{code}[{k}]" for k in range(factor.width)]
    contrast = getattr(value, "contrast", None)
    if isinstance(value, Marked) and factor.expression.checks_reference:
        check_reference(value, factor.levels, code)
    try:
        coded = code_contrast_matrix(full, list(factor.levels), contrast, default=patsy.Treatment)
        if len(coded.matrix) != len(factor.levels):
            raise ValueError(f"its contrast matrix has {len(coded.matrix)} rows")
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        raise DataError(
            f"{show(code)} could not be coded: {error}. The levels in use are "
            f"{show_some(factor.levels)}."
        ) from None
    return coded.matrix, [code + suffix for suffix in coded.column_suffixes]


def _check_beside_intercept(
    terms: list[Term], names: list[str], factors: dict[str, Factor]
) -> None:
    if names.count("Intercept") > 1:
        raise DataError(
            "The column 'Intercept' has the name of the model's intercept. Write it as "
            "Q('Intercept'), or rename it."
        )
    for term in terms:
        if term.name in factors and term.name in dict(factors[term.name].expression.summaries):
            raise DataError(f"{show(term.name)} does not give one value for each row.")


@dataclass(frozen=True)
class Coding:
    """How a formula's factors become columns.

    blocks : the groups of columns, in order. Each is a product of factors.
    terms, names : the terms with their columns, and the columns' names.
    kept : if a selection by column has removed some, the places of those that stay.
    """

    formula: Formula
    factors: dict[str, Factor]
    offsets: tuple[Expression, ...]
    blocks: tuple[Block, ...]
    terms: list[Term]
    names: list[str]
    kept: tuple[int, ...] | None = None

    @classmethod
    def learn(
        cls, formula: Formula, expressions: Mapping[str, Expression], values: Mapping[str, Value]
    ) -> "Coding":
        """The coding that patsy would choose for these values, without their unused levels."""
        factors = {code: Factor.learn(expressions[code], values[code]) for code in formula.factors}
        categorical = frozenset(code for code in factors if factors[code].levels is not None)
        blocks: list[Block] = []
        terms: list[Term] = []
        names: list[str] = []
        planned = list(plan_blocks(formula.terms, categorical))
        if formula.by_degree:
            places = {term: place for place, term in enumerate(formula.terms)}
            planned.sort(key=lambda plan: (len(plan[0]), places[plan[0]]))
        for term, plans in planned:
            start = len(names)
            for plan in plans:
                coded = {
                    code: _code_factor(factors[code], values[code], full) for code, full in plan
                }
                blocks.append(tuple((code, matrix) for code, (matrix, _) in coded.items()))
                # As in patsy, the leftmost factor varies fastest.
                parts = product(*(labels for _, labels in reversed(coded.values())))
                names += [":".join(reversed(part)) or "Intercept" for part in parts]
            terms.append(Term(":".join(term) or "Intercept", term, slice(start, len(names))))
        if () in formula.terms:
            _check_beside_intercept(terms, names, factors)
        offsets = tuple(expressions[code] for code in formula.offsets)
        return cls(formula, factors, offsets, tuple(blocks), terms, names)

    @property
    def expressions(self) -> list[Expression]:
        return [factor.expression for factor in self.factors.values()] + list(self.offsets)

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns of the data that the coding reads."""
        return tuple(dict.fromkeys(name for part in self.expressions for name in part.variables))

    def keeping(self, names: list[str]) -> "Coding":
        """The coding of only these columns."""
        kept = [k for k, name in enumerate(self.names) if name in names]
        terms = [
            term._replace(
                columns=slice(
                    *np.searchsorted(kept, [term.columns.start, term.columns.stop]).tolist()
                )
            )
            for term in self.terms
        ]
        return replace(
            self,
            terms=[term for term in terms if term.columns.stop > term.columns.start],
            names=[self.names[k] for k in kept],
            kept=tuple(kept if self.kept is None else [self.kept[k] for k in kept]),
        )

    def recipes(self) -> list[tuple[Pick, ...]]:
        """For each column of the design, the factors' columns whose product it is."""

        def picks(code: str, matrix: FloatArray | None) -> list[Pick]:
            width = self.factors[code].width if matrix is None else matrix.shape[1]
            return [(code, matrix, k) for k in range(width)]

        recipes = [
            chosen[::-1]
            for block in self.blocks
            for chosen in product(*(picks(*part) for part in reversed(block)))
        ]
        return recipes if self.kept is None else [recipes[k] for k in self.kept]

    def reference(self, code: str) -> int | None:
        """The place of the level that a factor's treatment coding compares the others with."""
        for own, matrix in (part for block in self.blocks for part in block):
            if own == code and matrix is not None:
                place = int(np.abs(matrix).sum(axis=1).argmin())
                others = np.delete(matrix, place, 0)
                if not matrix[place].any() and np.array_equal(others, np.eye(matrix.shape[1])):
                    return place
        return None

    def fill(self, values: Mapping[str, Value], n_rows: int) -> FloatArray:
        """The design, (columns, rows), from the value of each factor."""
        data: dict[str, Any] = {
            code: factor.numbers(values[code])
            if factor.levels is None
            else factor.codes(values[code])
            for code, factor in self.factors.items()
        }
        recipes = self.recipes()
        design = np.empty((len(recipes), n_rows))
        for column, recipe in zip(design, recipes, strict=True):
            parts = [
                data[code][k] if matrix is None else matrix[:, k][data[code]]
                for code, matrix, k in recipe
            ]
            column[:] = parts[0] if parts else 1.0
            for part in parts[1:]:
                with np.errstate(all="ignore"):  # what is not finite is reported by name later
                    column *= part
        return design

    def offset(self, values: Mapping[str, Value]) -> FloatArray | None:
        """The sum of the ``offset()`` terms."""
        parts = [
            as_float(values_of(values[code]), f"offset({code})") for code in self.formula.offsets
        ]
        return np.sum(parts, axis=0) if parts else None

    def refuse_across_rows(self, purpose: str) -> None:
        """Raise a DataError if a term would change its meaning on rows that were made up."""
        for factor in self.factors.values():
            if factor.expression.across_rows:
                raise DataError(
                    f"{show(factor.expression.code)} looks across rows, so it would change on "
                    f"{purpose}. Add its value to the data as a column."
                )

    def predictor(self, data: Any) -> Linear:
        """The predictor of new data. A row in which a term has no value is NaN."""
        table = Table(as_frame(data))
        for name in self.variables:
            if name not in table:
                raise table.unknown(name, "The model")
        design = np.full((len(self.names), len(table)), np.nan)
        offset = np.full(len(table), np.nan) if self.offsets else None
        if not len(table):
            return Linear(design, offset)
        frame = fill_frame(self.expressions, table, ModelFrame(None))
        warn_across_rows(self.expressions)
        kept = kept_rows(frame, len(table))
        for caveat in guess_caveats(frame.guesses, kept, table.index):
            caveat.warn()
        if kept.all():
            return Linear(self.fill(frame.values, len(table)), self.offset(frame.values))
        if kept.any():
            values = {code: take_value(value, kept) for code, value in frame.values.items()}
            design[:, kept] = self.fill(values, kept.sum())
            if offset is not None:
                offset[kept] = self.offset(values)
        return Linear(design, offset)

    def matrix(self, data: Any) -> FloatArray:
        """The design of new data, (columns, rows). The data need not have the offsets' columns."""
        return (
            replace(self, offsets=(), formula=self.formula._replace(offsets=()))
            .predictor(data)
            .design
        )


def check_reference(value: Marked, levels: tuple[Any, ...], code: str) -> None:
    """Raise a DataError if the reference of a contrast could pick a level that is not meant.

    patsy reads the 2 of ``Treatment(2)`` as a position when no level equals it.
    """
    contrast = value.contrast
    is_known = isinstance(contrast, patsy.Treatment | patsy.Sum)
    given = getattr(contrast, "reference", getattr(contrast, "omit", None)) if is_known else None
    if not isinstance(given, int) or given in levels:
        return
    declared = list(levels)
    if value.levels is not None:
        declared = list(value.levels)
    elif isinstance(value.values, pd.Categorical):
        declared = value.values.categories.tolist()
    start = f"{show(code)} refers to {given}, which is not among the levels in use"
    numbers = [level for level in declared if looks_numeric(level) and not isinstance(level, bool)]
    # Counting from the end is plain enough, unless a level could be negative too.
    if numbers and (given >= 0 or any(str(level).startswith("-") for level in numbers)):
        raise DataError(
            f"{start}: {show_some(levels, 8)}. Where levels are numbers, it is not read as a "
            "position. Name a level that has complete rows."
        )
    if -len(levels) <= given < len(levels) and declared[given] != levels[given]:
        raise DataError(
            f"{start}: {show_some(levels, 8)}. As a position it is unclear, because some levels "
            "have no complete row. Name the level."
        )


class _PatsyFactor:
    """patsy's protocol for a factor that has learned all it needs."""

    origin = None

    def __init__(self, factor: Factor) -> None:
        self.factor, self.code = factor, factor.expression.code

    def name(self) -> str:
        return self.code

    def eval(self, state: Any, data: Any) -> Any:
        table = Table(as_frame(data))
        warn_across_rows([self.factor.expression])
        values = np.asarray(values_of(self.factor.expression.evaluate(table)[1]))
        return (pd.Series if values.ndim == 1 else pd.DataFrame)(
            values, table.index, dtype=values.dtype
        )

    def info(self) -> patsy.FactorInfo:
        if self.factor.levels is None:
            return patsy.FactorInfo(self, "numerical", {}, num_columns=self.factor.width)
        return patsy.FactorInfo(self, "categorical", {}, categories=self.factor.levels)


def design_info(coding: Coding) -> patsy.DesignInfo:
    factors = {code: _PatsyFactor(factor) for code, factor in coding.factors.items()}
    blocks, terms = iter(coding.blocks), OrderedDict[patsy.Term, list[patsy.SubtermInfo]]()
    for term in coding.terms:
        subterms = terms[patsy.Term([factors[code] for code in term.factors])] = []
        while (
            sum(subterm.num_columns for subterm in subterms)
            < term.columns.stop - term.columns.start
        ):
            block = next(blocks)
            widths = [
                coding.factors[code].width if matrix is None else matrix.shape[1]
                for code, matrix in block
            ]
            contrasts = {
                factors[code]: patsy.ContrastMatrix(matrix, [""] * matrix.shape[1])
                for code, matrix in block
                if matrix is not None
            }
            if all(widths):
                subterms.append(
                    patsy.SubtermInfo(
                        [factors[code] for code, _ in block], contrasts, int(np.prod(widths))
                    )
                )
    return patsy.DesignInfo(
        coding.names, {factor: factor.info() for factor in factors.values()}, terms
    )
