"""Every criterion by name, for one fit and for several. A new one is an entry of `CRITERIA`.

There are n clusters, m times, p coefficients of the mean and q of the correlation.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gee3._design.conflicts import RESIDUAL_CRITERIA
from gee3._engine.solve.fit import Fit
from gee3._errors import Caveat, DataError, NotApplicableError, check_choice, show
from gee3._fitted.fitted import Fitted
from gee3._selection import covariance_fit
from gee3._selection.covariance_fit import Visits, toeplitz_misfit
from gee3._selection.information import Parts, lic, qic_parts, wald_criterion
from gee3._selection.nesting import require_same_rows
from gee3._types import FloatArray


@dataclass
class Evidence:
    """The quantities from which one fit's criteria are made. Each is computed once, if needed.

    get_parts, get_lic : QIC's parts and LIC, which a search computes in its own way.
    full : the fit against which the Wald criterion is measured.
    """

    fitted: Fitted
    get_parts: Callable[[], Parts]
    get_lic: Callable[[], float]
    full: Fitted | None = None

    @classmethod
    def of(
        cls,
        fitted: Fitted,
        scale: Any = None,
        saturated_term: bool = True,
        full: Fitted | None = None,
    ) -> "Evidence":
        return cls(
            fitted,
            lambda: qic_parts(fitted, scale=scale, saturated_term=saturated_term),
            lambda: lic(fitted, full, "bic"),
            full,
        )

    @property
    def fit(self) -> Fit:
        return self.fitted.fit

    @cached_property
    def parts(self) -> Parts:
        return self.get_parts()

    @cached_property
    def visits(self) -> Visits:
        self.fitted.model.require(RESIDUAL_CRITERIA)
        return Visits.of(self.fitted.model)

    @cached_property
    def ratio(self) -> FloatArray:
        return covariance_fit.covariance_ratio(self.fitted.problem, self.fit, self.visits)

    @cached_property
    def gaussian_deviance(self) -> float:
        self.fitted.model.require(RESIDUAL_CRITERIA)
        return covariance_fit.gaussian_deviance(self.fitted.problem, self.fit)

    @cached_property
    def empirical_deviance(self) -> float:
        return toeplitz_misfit(self.fitted.problem, self.fit, self.visits)

    @property
    def n_corr(self) -> int:
        return covariance_fit.correlation_count(self.fitted.problem, self.fit)

    @property
    def n_params(self) -> int:
        """p + q, and the scale's coefficients beyond the first."""
        bases = self.fit.bases
        extra = bases["scale"].size - 1 if "scale" in self.fit.free else 0
        return bases["mean"].size + self.n_corr + extra

    @property
    def log_n(self) -> float:
        return float(np.log(self.fit.n_clusters))


def _qicm2(evidence: Evidence) -> float:
    """``QICm2 = -2 Q + 2 (2 p + q / (m (m - 1))) CIC`` (Nyabwanga et al. 2024)."""
    m, parts = len(evidence.visits.times), evidence.parts
    if m < 2:
        raise NotApplicableError("QICm2 does not apply: it needs at least two times.")
    return parts.penalised(2 * (2 * parts.size + evidence.n_corr / (m * (m - 1))))


def _ghyc(evidence: Evidence) -> float:
    """``GHYC = trace((M - I)^2)`` (Gosho et al. 2011), with M from `covariance_ratio`."""
    excess = evidence.ratio - np.eye(len(evidence.ratio))
    return float(np.trace(excess @ excess))


def _pac(evidence: Evidence) -> float:
    """``PAC = |det(M) - 1|`` (Pardo and Alonso 2019), with M from `covariance_ratio`."""
    return abs(float(np.linalg.det(evidence.ratio)) - 1)


CRITERIA: dict[str, Callable[[Evidence], float]] = {
    "QIC": lambda e: e.parts.qic(2.0).qic,
    "QICu": lambda e: e.parts.qic(2.0).qicu,
    "CIC": lambda e: e.parts.trace,
    "LIC": lambda e: e.get_lic(),
    "Wald": lambda e: wald_criterion(e.fitted, e.full),
    "QICm2": _qicm2,
    "GHYC": _ghyc,
    "PAC": _pac,
    "RJC": lambda e: covariance_fit.rotnitzky_jewell(e.fit),
    # The Gaussian pseudo-likelihood with Akaike's and Schwarz's penalties (Carey and Wang 2011).
    "AGPC": lambda e: e.gaussian_deviance + 2 * e.n_params,
    "SGPC": lambda e: e.gaussian_deviance + e.log_n * e.n_params,
    # The empirical likelihood with the same two penalties (Chen and Lazar 2012).
    "EAIC": lambda e: e.empirical_deviance + 2 * e.n_params,
    "EBIC": lambda e: e.empirical_deviance + e.log_n * e.n_params,
}


def criterion_name(given: Any, choices: Iterable[str] = CRITERIA) -> str:
    """The name as it is displayed, from a name in any case."""
    known = {name.lower(): name for name in choices}
    folded = given.lower() if isinstance(given, str) else given
    check_choice("criterion", folded, known)
    return known[folded]


def criterion_names(names: str | Iterable[str] | None) -> list[str]:
    """The displayed names of some criteria; by default, of the usual ones."""
    if names is None:
        return [name for name in CRITERIA if name not in ("Wald", "EAIC", "EBIC")]
    return [criterion_name(name) for name in ([names] if isinstance(names, str) else names)]


def criteria(evidence: Evidence, names: str | Iterable[str] | None) -> pd.Series:
    """The named criteria, or the usual ones that apply, with the reasons for the others."""
    values, reasons = {}, {}
    for name in criterion_names(names):
        try:
            values[name] = CRITERIA[name](evidence)
        except NotApplicableError as error:
            if names is not None:
                raise
            reasons[name] = str(error)
    series = pd.Series(values, dtype=float)
    series.attrs["not_applicable"] = reasons
    return series


def _check_comparable(labelled: Mapping[Any, Fitted]) -> None:
    first_label, first = next(iter(labelled.items()))
    for label, fitted in labelled.items():
        try:
            require_same_rows(first.model, fitted.model)
        except DataError as error:
            raise DataError(f"Fits {show(first_label)} and {show(label)}: {error}") from None
        if not fitted.fit.converged:
            message = f"Fit {show(label)} did not converge, so its criteria are not reliable."
            Caveat(message, ConvergenceWarning).warn()


def compare(
    labelled: Mapping[Any, Fitted], names: str | Iterable[str] | None, saturated_term: bool
) -> pd.DataFrame:
    """A row of criteria for each fit. The largest lends its scale, and is the full model."""
    _check_comparable(labelled)
    largest = max(
        labelled.values(),
        key=lambda fitted: (fitted.fit.bases["mean"].size, Evidence.of(fitted).n_params),
    )
    evidence = [Evidence.of(fit, largest, saturated_term, largest) for fit in labelled.values()]
    columns, reasons = {}, {}
    for name in criterion_names(names):
        try:
            columns[name] = [CRITERIA[name](each) for each in evidence]
        except (NotApplicableError, DataError) as error:
            if names is not None:
                raise
            reasons[name] = str(error)
    table = pd.DataFrame(columns, pd.Index(list(labelled), name="model", tupleize_cols=False))
    table.attrs["not_applicable"] = reasons
    return table
