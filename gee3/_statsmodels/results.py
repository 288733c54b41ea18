"""The results of a fit."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_estimating_equations import GEEResults

from gee3._engine.equations.problem import Problem, Sums
from gee3._engine.solve.covariance import ESTIMATORS, CovarianceType, Source, residual_clusters
from gee3._engine.solve.fit import Fit
from gee3._errors import Note, check_choice, check_keywords
from gee3._statsmodels import dependence
from gee3._statsmodels.checking import CheckingMethods
from gee3._statsmodels.choosing import ChoosingMethods
from gee3._statsmodels.equation_results import CorrelationResults, JointResults, ScaleResults
from gee3._statsmodels.fitting import fit_notes
from gee3._statsmodels.inference import Estimates
from gee3._statsmodels.prediction import PredictionMethods
from gee3._statsmodels.refusals import ResultsRefusals
from gee3._statsmodels.reporting import ReportingMethods
from gee3._statsmodels.residuals import ResidualMethods
from gee3._statsmodels.results_attributes import ResultsAttributes
from gee3._statsmodels.saving import SavingMethods
from gee3._statsmodels.summary import summarise
from gee3._statsmodels.tables import Report, Table
from gee3._statsmodels.term_tests import TermTestMethods
from gee3._types import Equation, FloatArray

if TYPE_CHECKING:
    from gee3._statsmodels.model import GEE3


class GEE3Results(
    ChoosingMethods,
    CheckingMethods,
    ReportingMethods,
    SavingMethods,
    PredictionMethods,
    ResidualMethods,
    TermTestMethods,
    ResultsAttributes,
    ResultsRefusals,
    GEEResults,
):
    """A fitted model, as ``GEE3.fit`` returns it.

    `params`, `bse`, `predict`, `t_test` and the other members that statsmodels has describe the
    mean. `scale_results`, `corr_results` and `joint_results` describe the other equations.

    Attributes
    ----------
    model : GEE3
    cov_type : str
    cov_kwds : dict
        The keywords of the covariance, and its ``"description"``.
    """

    _estimators: ClassVar[Mapping[str, CovarianceType]] = ESTIMATORS

    def __init__(
        self,
        model: "GEE3",
        fit: Fit,
        cov_type: str = "robust",
        use_t: bool = False,
        cov_kwds: Mapping[str, Any] | None = None,
        scaling_factor: float = 1.0,
        notes: Sequence[Note] = (),
        engine_cov: FloatArray | None = None,
    ) -> None:
        """`notes` go beyond the model's and the fit's own. `engine_cov` saves computing it."""
        self.model, self._fit, self._scaling_factor = model, fit, scaling_factor
        self._labelled, self._own_notes = model._outline.labelled, tuple(notes)
        self._cache: dict[str, Any] = {}
        self._kept: dict[str, Any] = {}
        self._cov_keywords = self._checked_keywords(cov_type, cov_kwds)
        self.cov_type = cov_type
        self.cov_kwds = self._cov_keywords | {"description": self._estimators[cov_type].description}
        self._df = self._t_df("use_t") if use_t else np.inf
        self._engine_cov = (
            self._covariance(cov_type, **self._cov_keywords) if engine_cov is None else engine_cov
        )

    @classmethod
    def _checked_keywords(cls, cov_type: str, cov_kwds: Mapping[str, Any] | None) -> dict[str, Any]:
        check_choice("cov_type", cov_type, cls._estimators)
        keywords = {key: value for key, value in (cov_kwds or {}).items() if key != "description"}
        check_keywords(keywords, cls._estimators[cov_type].keywords)
        return keywords

    @property
    def _problem(self) -> Problem:
        return self.model._problem

    @property
    def _sums(self) -> Sums:
        return self.model._sums

    @property
    def _notes(self) -> tuple[Note, ...]:
        return (*self.model._outline.notes, *self._own_notes, *fit_notes(self._fit))

    @property
    def _results(self) -> Self:
        """statsmodels' functions look for the unwrapped results here."""
        return self

    def _names(self, equation: Equation) -> list[str]:
        return self.model._outline.names[equation]

    def _t_df(self, purpose: str) -> float:
        return residual_clusters(self._fit, purpose)

    def _covariance(self, cov_type: str, **keywords: Any) -> FloatArray:
        check_choice("cov_type", cov_type, self._estimators)
        source = Source(self._fit, lambda: self._problem)
        return self._estimators[cov_type].estimate(source, **keywords) * self._scaling_factor

    def _estimates_of(self, equation: Equation | None, cov_type: str | None = None) -> Estimates:
        """One equation under its own names, or with None all of them under joint names."""
        fit = self._fit
        cov = (
            self._engine_cov
            if cov_type in (None, self.cov_type)
            else self._covariance(cov_type or "")
        )
        if equation:
            at = fit.slices[equation]
            return Estimates(
                self._names(equation),
                fit.params(equation),
                fit.bases[equation].matrix,
                cov[at, at],
                self._df,
            )
        names = [f"{part}.{name}" for part in fit.free for name in self._names(part)]
        return Estimates(
            names, fit.basis.to_user(fit.state.vector(fit.free)), fit.basis.matrix, cov, self._df
        )

    @cached_property
    def _estimates(self) -> Estimates:  # type: ignore[override]
        return self._estimates_of("mean")

    def _refit(self, model: "GEE3") -> "GEE3Results":
        """Fit another model with this fit's options and covariance."""
        return model._solve(
            self._fit.options,
            {},
            self.cov_type,
            self.use_t,
            self._cov_keywords,
            self._scaling_factor,
        )

    def _summary_additions(self, alpha: float) -> tuple[list[Table], list[str]]:
        """Further tables and notes, for a subclass to add to the summary."""
        return [], []

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use t and F, with n - p degrees of freedom for n clusters."""
        return bool(np.isfinite(self._df))

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._df = self._t_df("use_t") if value else np.inf
        self.__dict__.pop("_estimates", None)

    @property
    def scale_results(self) -> ScaleResults | None:
        """The scale equation; None if the scale is fixed or estimated by moments."""
        return ScaleResults(self) if "scale" in self._fit.free else None

    @property
    def corr_results(self) -> CorrelationResults | None:
        """The correlation equation; None if the correlation is fixed or estimated by moments."""
        return CorrelationResults(self) if "corr" in self._fit.free else None

    @property
    def joint_results(self) -> JointResults:
        """All the equations that were solved, with their joint covariance."""
        return JointResults(self)

    @property
    def scale(self) -> float:
        """The scale if it is constant, and else its average over the rows."""
        state = self._fit.state
        return state.constant if state.scale is None else self._fit.average_scale

    def _joint_cov(self, cov_type: str) -> pd.DataFrame:
        estimates = self._estimates_of(None, cov_type)
        return pd.DataFrame(estimates.cov, estimates.names, estimates.names)

    @property
    def cov_yf(self) -> pd.DataFrame:
        """Yan and Fine's joint covariance, whatever `cov_type` is."""
        return self._joint_cov("yf")

    @property
    def cov_lp(self) -> pd.DataFrame:
        """Luo and Pan's joint covariance, whatever `cov_type` is."""
        return self._joint_cov("lp")

    def conf_int(self, alpha: float = 0.05, cov_type: str | None = None) -> Any:
        """The mean's confidence intervals of level ``1 - alpha``, under any `cov_type`."""
        return self._intervals(self._estimates_of("mean", cov_type), alpha)

    def get_robustcov_results(
        self, cov_type: str = "robust", use_t: bool | None = None, **cov_kwds: Any
    ) -> Self:
        """The same fit under another covariance, without refitting.

        Parameters
        ----------
        cov_type : str
            As in ``GEE3.fit``.
        use_t : bool, optional
            By default, as in this fit.
        **cov_kwds
            ``n_boot`` and ``rng``, for the bootstrap.

        Returns
        -------
        GEE3Results
            New results. These do not change.
        """
        use_t = self.use_t if use_t is None else use_t
        other = type(self)(
            self.model, self._fit, cov_type, use_t, cov_kwds, self._scaling_factor, self._own_notes
        )
        other._kept = self._kept
        return other

    def working_correlation(self, group: Any = None) -> pd.DataFrame:
        """The fitted correlation matrix, before any repair.

        Parameters
        ----------
        group : label, optional
            A cluster. By default the matrix is over all times, which needs a model in which time
            alone decides the correlation.

        Returns
        -------
        DataFrame
            Labelled by time. Without times, by position, or for a cluster by its rows' index.
        """
        return dependence.working_correlation(self, group)

    @cached_property
    def cov_struct(self) -> Any:
        """The fitted working correlation, with ``dep_params`` and ``summary()``.

        If the model has a statsmodels structure, this is a copy of it at the estimates.
        """
        return dependence.fitted_structure(self)

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Report:
        """The coefficients of each equation, the criteria, the counts and any warnings.

        Parameters
        ----------
        yname, xname, title : optional
            Replace the name of the response, the names of the mean's coefficients, and the title.
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return summarise(self, yname, xname, title, alpha)

    def __repr__(self) -> str:
        outline = self.model._outline
        described = outline.formulas.get("mean", outline.endog_name)
        return f"<{type(self).__name__}: {described}, {outline.counts.clusters} clusters>"
