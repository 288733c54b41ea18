"""statsmodels' marginal effects."""

import re
from collections import Counter
from dataclasses import replace
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_estimating_equations import GEEMargins

from gee3._engine.responses.response import is_identity, is_log
from gee3._errors import Note, show_some
from gee3._fitted.model import Model
from gee3._fitted.new_rows import predicted
from gee3._formula.coding import Term
from gee3._inference.estimates import DfRule, Estimates
from gee3._progress import progress
from gee3._reporting.standardising import row_weights, tied_columns
from gee3._reporting.tables import Report, coefficient_table, facts_table
from gee3._types import FloatArray

# Of the differences that give a gradient, in standard errors.
_STEP = 1e-4


def _times(matrix: FloatArray, vector: Any) -> Any:
    """A product that makes no complex copy of the matrix."""
    real = matrix @ vector.real
    return real + 1j * (matrix @ vector.imag) if np.iscomplexobj(vector) else real


class _Averaging:
    """The model, with effects that are averaged over the rows before they are differentiated.

    statsmodels would hold a square of the coefficients for each row.
    """

    def __init__(self, public: Any) -> None:
        self.public = public
        self.asked: tuple[Any, ...] = ()

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "public"), name)

    def _derivative_exog(self, params: Any, exog: Any, method: str, *discrete: Any) -> Any:
        if discrete:  # the call for the effects themselves
            self.asked = (exog, method, *discrete)
        if any(columns is not None for columns in discrete):
            effects = self.public._derivative_exog(params, exog, method, *discrete).mean(axis=0)
        else:
            response, eta = self.public._model.response, _times(exog, params)
            slopes = response.link.inverse_deriv(eta)
            if "ey" in method:
                slopes = slopes / predicted(response, eta, "mean")
            effects = (
                params * (_times(exog.T, slopes) if "ex" in method else slopes.sum()) / len(exog)
            )
        # statsmodels squeezes out a lone row, and then averages over the wrong axis.
        return np.tile(effects, (min(len(exog), 2), 1))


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
        whole = self.results.estimates
        if type(whole.df_rule) is DfRule:
            return Estimates(
                names, self.margeff, np.eye(len(names)), self.margeff_cov, whole.df_rule
            )
        # The gradient in the coefficients carries the fit's own rules over to the effects.
        return replace(
            whole, names=names, params=self.margeff, matrix=self._gradient @ whole.matrix
        )

    @cached_property
    def _gradient(self) -> FloatArray:
        whole, model = self.results.estimates, self.results.model
        steps = _STEP * np.where(whole.bse > 0, whole.bse, 1.0)

        def effects(params: FloatArray) -> FloatArray:
            return model._derivative_exog(params, *model.asked)[0]

        rises = [
            effects(whole.params + step) - effects(whole.params - step)
            for step in progress(np.diag(steps), "Effects")
        ]
        return np.column_stack(rises)[model.exog.var(0) != 0] / (2 * steps)

    @property
    def pvalues(self) -> FloatArray:
        return self._estimates().each().pvalue

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        return self._estimates().each().limits(alpha).T

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        frame = super().summary_frame(alpha)
        return (
            frame
            if not self.results.estimates.df_rule.uses_t
            else frame.rename(columns={"z": "t", "Pr(>|z|)": "Pr(>|t|)"})
        )

    def summary(self, alpha: float = 0.05) -> Report:
        options = self.margeff_options
        left = [("Dep. Variable", self.results.model.endog_names), ("Method", options["method"])]
        facts = facts_table(left, [("At", options["at"])], "GEE3 Marginal Effects")
        first = f"{options['method'][:2]}/{options['method'][2:]}"
        return Report([facts, coefficient_table(self._estimates(), alpha, first=first)])


def _tied_terms(model: Model, levels_are_tied: bool) -> list[str]:
    """The terms with a column that cannot move while the other columns stay."""
    coding = model.outline.codings.get("mean")
    if coding is None:
        names = model.outline.names["mean"]
        tied = dict.fromkeys(name for k in range(len(names)) for name in tied_columns(model, k))
        return [name for name in tied if levels_are_tied or not re.fullmatch(r"[^:]*\[T\..*", name)]
    reads = {
        term.name: {name for code in term.factors for name in coding.factors[code].variables}
        for term in coding.terms
    }
    uses = Counter(name for names in reads.values() for name in names)
    uses.update(name for offset in coding.offsets for name in offset.variables)
    uses.update(filter(None, map(model.outline.given.get, ("offset", "exposure"))))

    def is_tied(term: Term) -> bool:
        if len(term.factors) > 1 or any(uses[name] > 1 for name in reads[term.name]):
            return True
        has_levels = any(coding.factors[code].levels for code in term.factors)
        is_wide = len(coding.names[term.columns]) > 1
        return is_wide and (not has_levels or levels_are_tied)

    return [term.name for term in coding.terms if is_tied(term)]


def _doubts(model: Model, at: str, method: str, dummy: bool) -> list[str]:
    """Why statsmodels' recipe misses this model's marginal effects."""
    link, design, doubts = model.response.link, model.design, []
    # Whether an effect is the same at every value of the linear predictor.
    is_flat = is_identity(link) if method.startswith("dy") else is_log(link)
    if tied := _tied_terms(model, dummy and not is_flat):
        doubts.append(f"moves each column alone, although those of {show_some(tied)} move together")
    offset, weights = getattr(design.mean, "offset", None), row_weights(model)
    if not is_flat and offset is not None and offset.any():
        doubts.append("leaves out the offset and exposure")
    is_constant = is_flat and method.endswith("dx")
    if not is_constant and at not in ("all", "zero") and np.ptp(weights):
        doubts.append("averages the rows without their weights")
    return doubts


def marginal_effects(public: Any, estimates: Estimates, options: tuple[Any, ...]) -> GEEMargins:
    """`options` are the arguments of ``get_margeff``."""
    plain = SimpleNamespace(
        model=public if options[0].lower() == "all" else _Averaging(public),
        params=estimates.params,
        cov_params=partial(np.asarray, estimates.cov),  # a lambda would not pickle
        estimates=estimates,
    )
    margins, (at, method, _, dummy, _) = _Margins(plain, options), options
    if doubts := _doubts(public._model, at.lower(), method.lower(), dummy):
        Note(
            f"These are not the model's marginal effects: get_margeff {' and '.join(doubts)}. Use "
            "average_effects(variable)."
        ).warn()
    return margins
