"""`pool`, and its results."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from gee3._fitted import pooled
from gee3._fitted.pooled import Pooled
from gee3._inference.pooling import PooledDf
from gee3._reporting.categories import equation_notes, family_name
from gee3._reporting.summary import equation_title, error_notes
from gee3._reporting.tables import Report, TextTable, coefficient_table, facts_table
from gee3._reporting.tidy import tidy
from gee3._saving.rowless import without_rows
from gee3._statsmodels import term_tests
from gee3._statsmodels.inference import Inference
from gee3._statsmodels.model import GEE3
from gee3._statsmodels.results import GEE3Results, labelled_fits
from gee3._types import Equation, FloatArray


class PooledEquation(Inference):
    """Coefficients that are pooled over imputations. Their joint tests are D1."""

    _fitted: Pooled

    def __init__(self, fitted: Pooled, equation: Equation | None) -> None:
        self._fitted, self._equation = fitted, equation
        self.cov_type, self.n_imputations = fitted.request.cov_type, len(fitted.sources)

    def _equations(self) -> tuple[Equation, ...]:
        return (self._equation,) if self._equation else self._fitted.fit.free

    @property
    def _df_complete(self) -> float | None:
        df = self._estimates.df_rule.df
        return None if np.isnan(df) else df

    def _fmi(self, equation: Equation | None) -> FloatArray:
        estimates = self._fitted.estimates(equation)
        assert isinstance(estimates.df_rule, PooledDf)
        return estimates.df_rule.missing_information(estimates.matrix)

    @property
    def fmi(self) -> Any:
        """Each coefficient's fraction of missing information."""
        return self._by_name(self._fmi(self._equation))

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: list[str] | None = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """A test of each term, given all the others. See ``GEE3Results.wald_test_terms``."""
        outline, terms, start = self._fitted.outline, [], 0
        for equation in (self._equation,) if self._equation else self._fitted.fit.free:
            prefix, size = "" if self._equation else f"{equation}.", len(outline.names[equation])
            places = start + np.arange(size)
            terms += [
                term._replace(name=prefix + term.name, columns=places[term.places])
                for term in outline.terms[equation]
            ]
            start += size
        return term_tests.wald_test_terms(
            self, terms, skip_single, extra_constraints, combine_terms, scalar
        )

    def tidy(self, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """As ``GEE3Results.tidy``, with the columns ``df`` and ``fmi`` besides."""
        table = tidy(self._fitted, exponentiate, alpha).assign(fmi=self._fmi(None))
        return table[table["equation"].isin(self._equations())].reset_index(drop=True)

    def _table(self, equation: Equation, alpha: float) -> TextTable:
        title = equation_title(self._fitted, equation)
        header, *rows = coefficient_table(self._fitted.estimates(equation), alpha).texts
        rows = [
            [*row, f"{share:.2f}"] for row, share in zip(rows, self._fmi(equation), strict=True)
        ]
        return TextTable(rows, [*header, "fmi"], title)

    def summary(self, alpha: float = 0.05) -> Report:
        """The coefficients, with intervals of level ``1 - alpha``."""
        fitted, outline = self._fitted, self._fitted.outline
        left = [
            ("Dep. Variable", outline.endog_name),
            ("Family", family_name(outline)),
            ("Covariance type", self.cov_type),
            (
                "Df of complete data",
                f"{self._df_complete:g}" if self._df_complete else "the fits' own",
            ),
        ]
        right = [
            ("Imputations", str(len(fitted.sources))),
            ("No. Observations", str(outline.counts.rows)),
            ("No. clusters", str(outline.counts.clusters)),
        ]
        tables = [self._table(equation, alpha) for equation in self._equations()]
        notes = [
            "Pooled by Rubin's rules, with Barnard and Rubin's degrees of freedom. fmi is the "
            "fraction of missing information.",
            *error_notes(fitted),
            *equation_notes(outline, outline.endog_name),
            *(f"Warning: {note.message}" for note in fitted.own_notes),
        ]
        return Report([facts_table(left, right, "GEE3 Pooled Results"), *tables], notes)

    def __reduce__(self) -> tuple[Any, ...]:
        whole = PooledResults(self._fitted, "mean")
        return getattr, (whole, f"{self._equation or 'joint'}_results")

    def __repr__(self) -> str:
        names = ", ".join(self._estimates.names)
        return f"<{type(self).__name__} of {self.n_imputations} imputations: {names}>"


class PooledResults(PooledEquation):
    """One model's fits to imputed data sets, pooled, as ``gee3.pool`` returns them.

    `params`, `bse`, `df`, `fmi` and the tests describe the mean. `tidy` and `summary` show all
    the equations.
    """

    def _equations(self) -> tuple[Equation, ...]:
        return self._fitted.fit.free

    def _part(self, equation: Equation) -> PooledEquation | None:
        return PooledEquation(self._fitted, equation) if equation in self._equations() else None

    @property
    def scale_results(self) -> PooledEquation | None:
        """The scale equation; None if the scale is fixed or estimated by moments."""
        return self._part("scale")

    @property
    def corr_results(self) -> PooledEquation | None:
        """The correlation equation; None if the correlation is fixed or estimated by moments."""
        return self._part("corr")

    @property
    def joint_results(self) -> PooledEquation:
        """All the equations, with their joint covariance."""
        return PooledEquation(self._fitted, None)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles as the fits without their rows, which every later release can read."""
        bare = [without_rows(fitted) for fitted in self._fitted.sources]
        fits = [GEE3._of(fitted.model)._results_of(fitted) for fitted in bare]
        return pool, (fits, self._df_complete)


def pool(
    fits: Iterable[GEE3Results] | Mapping[Any, GEE3Results], df_complete: float | None = None
) -> PooledResults:
    """Combine one model's fits to multiply imputed data, in all three equations.

    Parameters
    ----------
    fits : list or dict of GEE3Results
        At least two converged fits, with the same coefficients and ``cov_type``.
    df_complete : float, optional
        The degrees of freedom that complete data would have. By default the fits' `df`, or
        those of ``"small_sample"``, or else the clusters less the mean's coefficients. ``np.inf``
        gives Rubin's large-sample ones.

    Returns
    -------
    PooledResults
        Coefficients are pooled on the scale of their link, by Rubin's rules.

    Examples
    --------
    >>> import gee3, numpy as np
    >>> pigs, rng = gee3.datasets.load_pigs(), np.random.default_rng(0)
    >>> copies = [pigs.assign(weight=pigs.weight + rng.normal(size=len(pigs))) for _ in range(3)]
    >>> pooled = gee3.pool(gee3.gee("weight ~ week", "pig", data).fit() for data in copies)
    >>> list(pooled.fmi.index)
    ['Intercept', 'week']
    """
    return PooledResults(pooled.pool(labelled_fits(fits), df_complete), "mean")


pool.__module__ = "gee3"  # pickles name it
