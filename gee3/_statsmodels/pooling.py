"""`pool`, and its results."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base._prediction_inference import PredictionResultsBase
from statsmodels.stats.contrast import WaldTestResults

from gee3._errors import NotApplicableError
from gee3._fitted import pooled
from gee3._fitted.pooled import Pooled
from gee3._fitted.wording import equation_notes, family_name
from gee3._inference.pooling import PooledDf
from gee3._reporting.labelled import tidy
from gee3._reporting.summary import covariance_notes, equation_title
from gee3._reporting.tables import Report, TextTable, coefficient_table, facts_table
from gee3._saving.rowless import without_rows
from gee3._statsmodels import term_tests
from gee3._statsmodels.inference import Inference
from gee3._statsmodels.model import GEE3
from gee3._statsmodels.prediction import pair_prediction, predict_scale, scale_prediction
from gee3._statsmodels.reports import Reports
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

    def _fmi(self, equation: Equation | None) -> FloatArray:
        estimates = self._fitted.estimates(equation).tested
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
        specification, terms, start = self._fitted.specification, [], 0
        for equation in (self._equation,) if self._equation else self._fitted.fit.free:
            prefix, size = (
                "" if self._equation else f"{equation}.",
                len(specification.names[equation]),
            )
            places = start + np.arange(size)
            terms += [
                term._replace(name=prefix + term.name, columns=places[term.places])
                for term in specification.terms[equation]
            ]
            start += size
        return term_tests.wald_test_terms(
            self, terms, skip_single, extra_constraints, combine_terms, scalar
        )

    def tidy(
        self, exponentiate: bool | Mapping[Equation, bool] = False, alpha: float = 0.05
    ) -> pd.DataFrame:
        """As ``GEE3Results.tidy``, with the columns ``df`` and ``fmi`` besides."""
        table = tidy(self._fitted, exponentiate, alpha).assign(fmi=self._fmi(None))
        return table[table["equation"].isin(self._equations())].reset_index(drop=True)

    def _table(self, equation: Equation, alpha: float) -> TextTable:
        title = equation_title(self._fitted, equation)
        header, *rows = coefficient_table(self._fitted.estimates(equation), alpha).texts
        rows = [[*row, f"{fmi:.2f}"] for row, fmi in zip(rows, self._fmi(equation), strict=True)]
        return TextTable(rows, [*header, "fmi"], title)

    def summary(self, alpha: float = 0.05) -> Report:
        """The coefficients, with intervals of level ``1 - alpha``."""
        fitted, specification = self._fitted, self._fitted.specification
        left = [
            ("Dep. Variable", specification.endog_name),
            ("Family", family_name(specification)),
            ("Covariance type", self.cov_type),
            (
                "Df of complete data",
                f"{self._fitted.df_complete:g}" if self._fitted.df_complete else "the fits' own",
            ),
        ]
        right = [
            ("Imputations", str(len(fitted.sources))),
            ("No. Observations", str(specification.counts.rows)),
            ("No. clusters", str(specification.counts.clusters)),
        ]
        tables = [self._table(equation, alpha) for equation in self._equations()]
        notes = [
            "Pooled by Rubin's rules, with Barnard and Rubin's degrees of freedom. fmi is the "
            "fraction of missing information.",
            *equation_notes(specification, specification.endog_name),
            *covariance_notes(fitted),
        ]
        return Report([facts_table(left, right, "GEE3 Pooled Results"), *tables], notes)

    def __reduce__(self) -> tuple[Any, ...]:
        whole = PooledResults(self._fitted, "mean")
        return getattr, (whole, f"{self._equation or 'joint'}_results")

    def __repr__(self) -> str:
        names = ", ".join(self._estimates.names)
        return f"<{type(self).__name__} of {self.n_imputations} imputations: {names}>"


class PooledScale(PooledEquation):
    """The pooled regression for the scale. Predictions are pooled on the scale of its link."""

    def predict(
        self, exog: Any = None, transform: bool = True, offset: Any = None, which: str = "mean"
    ) -> Any:
        """The scale of new rows. See ``ScaleResults.predict``."""
        return predict_scale(self._fitted, exog, transform, offset, which)

    def get_prediction(
        self, new: Any = None, transform: bool = True, offset: Any = None, which: str = "mean"
    ) -> PredictionResultsBase:
        """Predicted scales with their intervals. See ``ScaleResults.get_prediction``."""
        return scale_prediction(self._fitted, new, transform, offset, which)


class PooledCorrelation(PooledEquation):
    """The pooled regression for the correlation. Predictions come from its pooled coefficients."""

    def predict(
        self, exog: Any = None, groups: Any = None, time: Any = None, pair_data: Any = None
    ) -> Any:
        """The correlation of new pairs. See ``CorrelationResults.predict``."""
        found = pair_prediction(self._fitted, exog, groups, time, pair_data)
        if found.row_labels is None:
            return found.predicted
        return pd.Series(
            found.predicted, found.row_labels, name=self._fitted.specification.plan.measure
        )

    def get_prediction(
        self, new: Any = None, groups: Any = None, time: Any = None, pair_data: Any = None
    ) -> PredictionResultsBase:
        """Predicted correlations with intervals. See ``CorrelationResults.get_prediction``."""
        return pair_prediction(self._fitted, new, groups, time, pair_data)


class PooledResults(PooledEquation, Reports):
    """One model's fits to imputed data sets, pooled, as ``gee3.pool`` returns them.

    `params`, `bse`, `df`, `fmi` and the tests describe the mean. `tidy` and `summary` show all
    the equations.

    Notes
    -----
    Each prediction, mean, contrast or effect is computed in every fit, and pooled by Rubin's rules
    on the scale on which it is tested. That is the link's scale for predictions and marginal
    means, the log odds for a category's predicted probability, and the logarithm for a ratio.
    """

    _fitted: Pooled

    def _equations(self) -> tuple[Equation, ...]:
        return self._fitted.fit.free

    def __getattr__(self, name: str) -> Any:
        """Says why the other members of a single fit are absent."""
        is_of_a_fit = hasattr(GEE3Results, name) or name in ("model", "cov_kwds")
        if name.startswith("_") or not is_of_a_fit or hasattr(type(self), name):
            return object.__getattribute__(self, name)
        if name in ("save", "load", "remove_data"):
            raise NotApplicableError(
                f"A pooled result has no {name}. Use pickle, which saves it without its rows."
            )
        raise NotApplicableError(
            f"{name} belongs to a single fit, and is not pooled. Take it from each of the fits."
        )

    def anova(
        self, test: str = "wald", kind: str = "type3", equation: Equation = "mean"
    ) -> pd.DataFrame:
        """A D1 test of each term: of `kind` "type3" or "marginal", as in ``GEE3Results.anova``."""
        return super().anova(test, kind, equation)

    @property
    def scale_results(self) -> PooledScale | None:
        """The scale equation; None if the scale is fixed or estimated by moments."""
        return PooledScale(self._fitted, "scale") if "scale" in self._equations() else None

    @property
    def corr_results(self) -> PooledCorrelation | None:
        """The correlation equation; None if the correlation is fixed or estimated by moments."""
        return PooledCorrelation(self._fitted, "corr") if "corr" in self._equations() else None

    @property
    def joint_results(self) -> PooledEquation:
        """All the equations, with their joint covariance."""
        return PooledEquation(self._fitted, None)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles as the fits without their rows, which every later release can read."""
        bare = [without_rows(fitted) for fitted in self._fitted.sources]
        fits = [GEE3._of(fitted.model)._results_of(fitted) for fitted in bare]
        return pool, (fits, self._fitted.df_complete)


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
        Coefficients are pooled on the scale of their link. It also predicts, and gives marginal
        means, average predictions and effects, and plots.

    Notes
    -----
    By Rubin's rules, the pooled estimate is the mean of the m fits' estimates. Its variance is
    ``W + (1 + 1 / m) B``, where W is the mean of their variances and B the variance of their
    estimates. Fits that are identical, or that differ in their clusters or options, draw a warning.

    References
    ----------
    Barnard, J. and Rubin, D. B. (1999). Small sample degrees of freedom with multiple imputation.
    Biometrika 86, 948-955.

    Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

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
