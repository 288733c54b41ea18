"""statsmodels' tests of whole terms, from the model's own coding."""

import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults, t_test_multi

from gee3._errors import DataError, NotApplicableError, did_you_mean, show
from gee3._fitted.wording import caveats_of
from gee3._formula.coding import Term
from gee3._selection.hypotheses import _KINDS
from gee3._statsmodels.inference import Inference

# The contrasts of all pairs are returned as one matrix, and this many numbers take 800 MB.
_MOST_NUMBERS = 100_000_000


class TermTests(WaldTestResults):
    """statsmodels' tests of terms, printed with a note that says which kind they are."""

    def __init__(self, table: pd.DataFrame, note: str) -> None:
        super().__init__(None, "F" if "df_denom" in table else "chi2", None, table=table)
        self.note = note

    def __str__(self) -> str:
        notes = [textwrap.fill(line, 80) for line in self.note.splitlines()]
        return "\n".join([super().__str__(), *notes])

    __repr__ = __str__


def wald_test_terms(
    results: Inference,
    model_terms: list[Term],
    skip_single: bool,
    extra_constraints: Any,
    combine_terms: list[str] | None,
    scalar: bool | None,
) -> WaldTestResults:
    """Marginal tests: each sets one term's coefficients to 0, as the formula codes them."""
    identity, use_t = np.eye(len(results._estimates.names)), results._estimates.df_rule.uses_t
    terms = {term.name: identity[term.columns] for term in model_terms}
    hypotheses = [(name, rows) for name, rows in terms.items() if len(rows) > skip_single]
    # A term that a constraint fixes has nothing to test.
    hypotheses = [item for item in hypotheses if results._estimates.each(item[1]).se.any()]
    for part in combine_terms or []:
        matching = [rows for name, rows in terms.items() if part in name]
        if not matching:
            raise DataError(f"No term's name contains {show(part)}." + did_you_mean(part, terms))
        hypotheses.append((part, np.vstack(matching)))
    hypotheses += extra_constraints or []
    tests = [results.wald_test(rows, scalar=scalar) for _, rows in hypotheses]
    columns = {
        "statistic": [test.statistic for test in tests],
        "pvalue": [float(test.pvalue) for test in tests],
        "df_constraint": [int(test.df_num if use_t else test.df_denom) for test in tests],
    }
    if use_t:
        columns["df_denom"] = [test.df_denom for test in tests]
    table = pd.DataFrame(columns, [name for name, _ in hypotheses])
    name = "pooled Wald (D1) tests" if len(results._fitted.fits) > 1 else "Wald tests"
    caveats = [f"Warning: {caveat}" for caveat in caveats_of(results._fitted)]
    return TermTests(table, "\n".join([_KINDS["marginal"].format(name), *caveats]))


def t_test_pairwise(
    results: Inference, term_name: str, method: Any, alpha: float, factor_labels: Any
) -> MultiCompResult:
    """All differences between a factor's levels, from the rows of its contrast matrix."""
    coding = results._fitted.specification.codings.get("mean")
    blocks = (
        {}
        if coding is None or coding.kept
        else {block[0][0]: block[0][1] for block in coding.blocks if len(block) == 1}
    )
    factors = {code: matrix for code, matrix in blocks.items() if matrix is not None}
    term = next(
        (term for term in results._fitted.specification.terms["mean"] if term.name == term_name),
        None,
    )
    if coding is None or term is None or term_name not in factors:
        raise DataError(
            f"{show(term_name)} is not a categorical main effect of the formula."
            + did_you_mean(term_name, factors)
        )
    matrix = factors[term_name]
    if len(term.places) != matrix.shape[1]:
        raise NotApplicableError(
            f"{show(term_name)} has coefficients for each category or threshold, so two levels "
            "have no single difference. Use t_test on those coefficients, or average_effects."
        )
    levels = (
        list(coding.factors[term_name].levels or ()) if factor_labels is None else factor_labels
    )
    if len(levels) != len(matrix):
        raise ValueError(f"factor_labels needs {len(matrix)} names, not {len(levels)}.")
    count, most = math.comb(len(matrix), 2), _MOST_NUMBERS // len(results._estimates.names)
    if count > most:
        raise DataError(
            f"{show(term_name)} has {count:,} pairs of levels, and the limit for this fit is "
            f"{most:,}. Give t_test the contrasts that matter."
        )
    first, second = np.triu_indices(len(matrix), 1)
    contrasts = np.zeros((len(first), len(results._estimates.names)))
    contrasts[:, term.columns] = matrix[second] - matrix[first]
    labels = [f"{levels[k]}-{levels[j]}" for j, k in zip(first, second, strict=True)]
    frame = t_test_multi(results, contrasts, method, alpha, contrast_names=labels)
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term_name,
        contrast_labels=labels,
        term_encoding_matrix=matrix,
    )
