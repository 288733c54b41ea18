"""statsmodels' marginal effects."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_estimating_equations import GEEMargins

from gee3._inference.estimates import DfRule, Estimates
from gee3._reporting.tables import Report, coefficient_table, facts_table
from gee3._types import FloatArray


class _Margins(GEEMargins):
    """statsmodels' marginal effects, under the fit's degrees of freedom."""

    def _estimates(self) -> Estimates:
        if self.margeff_options["at"] == "all":
            raise ValueError("With at='all' there are no standard errors, only `margeff`.")
        model = self.results.model
        names = [
            name
            for name, varies in zip(model.exog_names, model.exog.var(0) != 0, strict=True)
            if varies
        ]
        return Estimates(
            names, self.margeff, np.eye(len(names)), self.margeff_cov, DfRule(self.results.df)
        )

    @property
    def pvalues(self) -> FloatArray:
        return self._estimates().each().pvalue

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        return self._estimates().each().limits(alpha).T

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        frame = super().summary_frame(alpha)
        return (
            frame
            if np.isinf(self.results.df)
            else frame.rename(columns={"z": "t", "Pr(>|z|)": "Pr(>|t|)"})
        )

    def summary(self, alpha: float = 0.05) -> Report:
        options = self.margeff_options
        left = [("Dep. Variable", self.results.model.endog_names), ("Method", options["method"])]
        facts = facts_table(left, [("At", options["at"])], "GEE3 Marginal Effects")
        first = f"{options['method'][:2]}/{options['method'][2:]}"
        return Report([facts, coefficient_table(self._estimates(), alpha, first=first)])


def marginal_effects(model: Any, estimates: Estimates, options: tuple[Any, ...]) -> GEEMargins:
    plain = SimpleNamespace(
        model=model,
        params=estimates.params,
        cov_params=lambda: estimates.cov,
        df=estimates.df_rule.df,
    )
    return _Margins(plain, options)
