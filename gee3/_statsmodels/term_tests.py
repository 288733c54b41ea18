"""statsmodels' tests of whole terms, from the model's own coding."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults, t_test_multi

from gee3._errors import DataError, did_you_mean, show
from gee3._statsmodels.inference import Inference

if TYPE_CHECKING:
    from gee3._statsmodels.model import GEE3


class TermTestMethods(Inference):
    """A part of ``GEE3Results``."""

    model: "GEE3"

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: list[str] | None = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """A Wald test of each term of the mean, given all the others.

        Parameters
        ----------
        skip_single : bool, default False
            Leaves out terms of one column.
        extra_constraints : list of (str, array_like), optional
            Further hypotheses, with their names.
        combine_terms : list of str, optional
            For each, one test of all the terms whose names contain it.
        scalar : bool, default True
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        identity, use_t = np.eye(len(self._estimates.names)), bool(np.isfinite(self._estimates.df))
        terms = {term.name: identity[term.columns] for term in self.model._terms("mean")}
        hypotheses = [(name, rows) for name, rows in terms.items() if len(rows) > skip_single]
        # A term that a constraint fixes has nothing to test.
        hypotheses = [item for item in hypotheses if self._estimates.variances(item[1]).any()]
        for part in combine_terms or []:
            matching = [rows for name, rows in terms.items() if part in name]
            if not matching:
                raise DataError(
                    f"No term's name contains {show(part)}." + did_you_mean(part, terms)
                )
            hypotheses.append((part, np.vstack(matching)))
        hypotheses += extra_constraints or []
        tests = [self.wald_test(rows, scalar=scalar) for _, rows in hypotheses]
        columns = {
            "statistic": [test.statistic for test in tests],
            "pvalue": [float(test.pvalue) for test in tests],
            "df_constraint": [int(test.df_num if use_t else test.df_denom) for test in tests],
        }
        if use_t:
            columns["df_denom"] = [test.df_denom for test in tests]
        table = pd.DataFrame(columns, [name for name, _ in hypotheses])
        return WaldTestResults(None, "F" if use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Test the differences between all levels of a factor, on the scale of the link.

        With an interaction in the model, they hold at the other factor's reference level;
        ``marginal_means(...).contrasts()`` averages over it.

        Parameters
        ----------
        term_name : str
            A main effect, as the formula writes it.
        method : str or list of str, default "hs"
            The adjustment, as in statsmodels' ``multipletests``.
        alpha : float, default 0.05
        factor_labels : list of str, optional
            Takes the place of the levels' names.

        Returns
        -------
        An object whose ``result_frame`` has one row for each pair of levels.
        """
        coding = self.model._codings.get("mean")
        blocks = (
            {}
            if coding is None or coding.kept
            else {block[0][0]: block[0][1] for block in coding.blocks if len(block) == 1}
        )
        factors = {code: matrix for code, matrix in blocks.items() if matrix is not None}
        term = next((term for term in self.model._terms("mean") if term.name == term_name), None)
        if coding is None or term is None or term_name not in factors:
            raise DataError(
                f"{show(term_name)} is not a categorical main effect of the formula."
                + did_you_mean(term_name, factors)
            )
        matrix = factors[term_name]
        levels = (
            list(coding.factors[term_name].levels or ()) if factor_labels is None else factor_labels
        )
        if len(levels) != len(matrix):
            raise ValueError(f"factor_labels needs {len(matrix)} names, not {len(levels)}.")
        first, second = np.triu_indices(len(matrix), 1)
        contrasts = np.zeros((len(first), len(coding.names)))
        contrasts[:, term.columns] = matrix[second] - matrix[first]
        labels = [
            f"{levels[later]}-{levels[earlier]}"
            for earlier, later in zip(first, second, strict=True)
        ]
        frame = t_test_multi(self, contrasts, method, alpha, contrast_names=labels)
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=matrix,
        )
