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
from gee3._errors import Caveat, show_some
from gee3._fitted.model import Model
from gee3._fitted.new_rows import predicted
from gee3._formula.coding import Term
from gee3._inference.estimates import DfRule, Estimates
from gee3._progress import progress
from gee3._reporting.grid import quantiles
from gee3._reporting.standardising import row_weights
from gee3._reporting.tables import Report, coefficient_table, facts_table
from gee3._reporting.tied_columns import tied_in_design
from gee3._types import FloatArray

# The step of a numerical gradient, in standard errors.
_STEP = 1e-4


def _times(matrix: FloatArray, vector: Any) -> Any:
    """A product that makes no complex copy of the matrix."""
    real = matrix @ vector.real
    return real + 1j * (matrix @ vector.imag) if np.iscomplexobj(vector) else real


def _input_frequencies(model: Model) -> FloatArray | None:
    """How many rows each row of the public ``exog`` stands for, unless that is one."""
    if model.frequencies is None:
        return None
    return np.bincount(model.from_input_rows(np.arange(len(model.input_index))), model.frequencies)


def _centre(exog: FloatArray, counts: FloatArray, at: str, atexog: Any) -> FloatArray:
    """One row: the mean or median of the repeated rows, with the columns of `atexog` set."""
    exog = exog.copy()
    for column, values in (atexog or {}).items():
        exog[:, column] = values
    if at == "mean":
        return np.average(exog, 0, counts, keepdims=True)
    middle = 0.5 + np.array([-0.25, 0.25]) / counts.sum()  # the middle row, or the middle two
    return np.array([[column[quantiles(column, counts, middle)].mean() for column in exog.T]])


class _Averaging:
    """Stands in for the model, and averages effects over the rows before they are differentiated.

    statsmodels would hold a square matrix over the coefficients for each row, and would not count
    a row by its frequency.
    """

    frequencies: FloatArray | None = None

    def __init__(self, public: Any, frequencies: FloatArray | None = None) -> None:
        self.public, self.frequencies = public, frequencies
        self.asked: tuple[Any, ...] = ()

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "public"), name)

    def _derivative_predict(self, params: Any, exog: Any, method: str) -> Any:
        gradients = self.public._derivative_predict(params, exog, method)
        return np.average(gradients, 0, self.frequencies, keepdims=True)

    def _derivative_exog(self, params: Any, exog: Any, method: str, *discrete: Any) -> Any:
        if discrete:  # the call for the effects themselves
            self.asked = (exog, method, *discrete)
        if any(columns is not None for columns in discrete):
            each_row = self.public._derivative_exog(params, exog, method, *discrete)
            effects = np.average(each_row, 0, self.frequencies)
        else:
            response, eta = self.public._model.response, _times(exog, params)
            derivatives = response.link.inverse_deriv(eta)
            if "ey" in method:
                derivatives = derivatives / predicted(response, eta, "mean")
            counts = np.ones(len(exog)) if self.frequencies is None else self.frequencies
            parts = derivatives * (counts / counts.sum())
            effects = params * (_times(exog.T, parts) if "ex" in method else parts.sum())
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

        differences = [
            effects(whole.params + step) - effects(whole.params - step)
            for step in progress(np.diag(steps), "Effects")
        ]
        return np.column_stack(differences)[model.exog.var(0) != 0] / (2 * steps)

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
    coding = model.specification.codings.get("mean")
    if coding is None:
        names = model.specification.names["mean"]
        tied = dict.fromkeys(name for k in range(len(names)) for name in tied_in_design(model, k))
        return [name for name in tied if levels_are_tied or not re.fullmatch(r"[^:]*\[T\..*", name)]
    reads = {
        term.name: {name for code in term.factors for name in coding.factors[code].variables}
        for term in coding.terms
    }
    uses = Counter(name for names in reads.values() for name in names)
    uses.update(name for offset in coding.offsets for name in offset.variables)
    uses.update(filter(None, map(model.specification.given.get, ("offset", "exposure"))))

    def is_tied(term: Term) -> bool:
        if len(term.factors) > 1 or any(uses[name] > 1 for name in reads[term.name]):
            return True
        has_levels = any(coding.factors[code].levels for code in term.factors)
        is_wide = len(coding.names[term.columns]) > 1
        return is_wide and (not has_levels or levels_are_tied)

    def has_stored_product(term: Term) -> bool:
        """Whether another column of the data is its square, or its product with a third."""
        is_plain = len(term.factors) == len(term.places) == 1
        return is_plain and bool(tied_in_design(model, term.places[0]))

    tied_terms = [term.name for term in coding.terms if is_tied(term)]
    return tied_terms or [term.name for term in coding.terms if has_stored_product(term)]


def _faults(model: Model, at: str, method: str, dummy: bool) -> list[str]:
    """Why statsmodels' recipe misses this model's marginal effects."""
    link, design, faults = model.response.link, model.design, []
    # Whether an effect is the same at every value of the linear predictor.
    is_flat = is_identity(link) if method.startswith("dy") else is_log(link)
    if tied := _tied_terms(model, dummy and not is_flat):
        faults.append(f"moves each column alone, although those of {show_some(tied)} move together")
    offset, weights = getattr(design.mean, "offset", None), row_weights(model)
    if not is_flat and offset is not None and offset.any():
        faults.append("leaves out the offset and exposure")
    is_constant = is_flat and method.endswith("dx")
    if model.frequencies is not None:
        weights = weights / model.frequencies
    if not is_constant and at not in ("all", "zero") and np.ptp(weights) > 1e-12 * weights.max():
        faults.append("averages the rows without their weights")
    return faults


def marginal_effects(public: Any, estimates: Estimates, options: tuple[Any, ...]) -> GEEMargins:
    """`options` are the arguments of ``get_margeff``."""
    at, method, atexog, dummy, count = options
    where, counts = at.lower(), _input_frequencies(public._model)
    if counts is not None and where in ("mean", "median") and not isinstance(atexog, np.ndarray):
        atexog = _centre(public.exog, counts, where, atexog)
    if where != "overall" or isinstance(atexog, np.ndarray):
        counts = None  # the effects are not averaged over the fitted rows
    plain = SimpleNamespace(
        model=public if where == "all" else _Averaging(public, counts),
        params=estimates.params,
        cov_params=partial(np.asarray, estimates.cov),  # a lambda would not pickle
        estimates=estimates,
    )
    margins = _Margins(plain, (at, method, atexog, dummy, count))
    if faults := _faults(public._model, where, method.lower(), dummy):
        Caveat(
            f"These are not the model's marginal effects: get_margeff {' and '.join(faults)}. Use "
            "average_effects(variable), with kind='slope' for a numeric column. Write any products "
            "and powers in a formula."
        ).warn()
    return margins
