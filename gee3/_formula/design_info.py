"""A coding as patsy's ``DesignInfo``, for other packages that rebuild a model's design."""

from collections import OrderedDict
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gee3._data.table import Table, as_frame
from gee3._formula.coding import Coding, Factor
from gee3._formula.expressions import values_of, warn_across_rows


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
