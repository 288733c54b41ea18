"""The results of a SCAD or lasso fit."""

import inspect
from typing import Any

import pandas as pd

from gee3._engine.solve.scad import Scad
from gee3._errors import NotApplicableError
from gee3._statsmodels.refusals import AFTER_SELECTION_REASON, refusing
from gee3._statsmodels.results import GEE3Results

# Listing what does hold after a selection means that any new member refuses until it is checked.
_AVAILABLE = """
    params bse tvalues pvalues df conf_int cov_params cov_params_default cov_robust use_t
    scale scale_results corr_results joint_results cov_struct working_correlation
    predict get_prediction fittedvalues mu summary summary2 tidy plot_coefficients
    converged fit_history score_norm ctol maxiter params_niter first_dep_update
    family nobs k_constant df_model df_resid deviance pearson_chi2 save load remove_data
"""


def _other_members() -> str:
    """The members of a plain fit that a regularised one refuses, as `refusing` takes them."""
    return " ".join(
        name + "()" * inspect.isroutine(getattr(GEE3Results, name))
        for name in dir(GEE3Results)
        if not name.startswith("_") and name not in _AVAILABLE.split()
        if "resid" not in name.split("_") or name == "df_resid_inference"
    )


@refusing({AFTER_SELECTION_REASON: _other_members()})
class RegularizedResults(GEE3Results):
    """What ``GEE3.fit_regularized`` returns. It refuses inference beyond its coefficients."""

    @property
    def pen_wt(self) -> float:
        """The penalty's weight: the one given, or the one that cross-validation chose."""
        penalty = self._fitted.fit.options.penalty
        assert isinstance(penalty, Scad)
        return penalty.pen_wt

    @property
    def path(self) -> pd.DataFrame:
        """For each weight, ``n_nonzero`` coefficients and the held-out ``deviance`` per row."""
        if "path" not in self._fitted.kept:
            raise NotApplicableError(
                "A fit at one pen_wt has no path. Pass a list of weights, or None for 30 of them."
            )
        return self._fitted.kept["path"].copy()

    @property
    def df_model(self) -> int:
        """The mean's non-zero coefficients, less one."""
        return self._fitted.fit.bases["mean"].size - 1

    @property
    def df_resid(self) -> int:
        """The rows less the mean's non-zero coefficients."""
        return self.nobs - self.df_model - 1

    def conf_int(self, alpha: float = 0.05, cov_type: str | None = None) -> Any:
        """Intervals from the sandwich, which ignore the selection. They are NaN for a zero."""
        if cov_type not in (None, self.cov_type):
            raise NotApplicableError(f"cov_type is not available. {AFTER_SELECTION_REASON}")
        return super().conf_int(alpha)
