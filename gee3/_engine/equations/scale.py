"""The second estimating equation: that of the scale."""

import numpy as np

from gee3._engine.algebra.linalg import ONE
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.fitted import ScaleRows, mean_rows, scale_rows
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import EquationTerms, standardised
from gee3._engine.responses.predictor import Intercept
from gee3._engine.responses.response import root_variance, variance_power
from gee3._engine.structures.base import IDENTITY
from gee3._types import FloatArray

_ROOT_TWO = 2**0.5


def scale_equation(batch: Batch, state: State) -> EquationTerms:
    """The estimating equation for the scale (Xu et al. 2024, equation 4; Yan and Fine 2004).

        U2 = sum_i D2' inv(V2) (s - phi),       s = (y - mu)^2 / v(mu),     D2 = d phi / d lambda

    V2 is diagonal, with the entries 2 phi^2 that a normal response would give. `scale_varfunc`
    replaces phi^2, and `scale_working_corr` gives V2 a correlation (their equation 6). Case
    weights multiply s - phi.
    """
    scale, working = scale_rows(batch, state), batch.settings.scale_working
    s = np.square(mean_rows(batch, state.mean).resid)
    terms = _standardised(batch, batch.scale.jacobian(state["scale"]), s, scale)
    terms.inverse = working.inverse(batch.clusters) if working else IDENTITY
    terms.weights = batch.weights.scale
    return terms


def _standardised(
    batch: Batch, design: FloatArray, s: FloatArray, scale: ScaleRows
) -> EquationTerms:
    """D2 and s - phi, over the roots of V2's diagonal. It overwrites `s`, to save memory."""
    resid, varfunc = np.subtract(s, scale.phi, out=s), batch.settings.scale_varfunc
    if scale.derivative is scale.phi and variance_power(varfunc) == 2:
        # A shortcut for the defaults: under the log link, phi cancels from D2 / sqrt(2 phi^2).
        sd = _ROOT_TWO * scale.phi
        return EquationTerms(design, ONE / _ROOT_TWO, np.divide(resid, sd, out=resid), sd)
    sd = _ROOT_TWO * root_variance(varfunc, scale.phi)
    return standardised(design, scale.derivative, resid, sd)


def pooled_scale_equation(batch: Batch, state: State) -> EquationTerms:
    """A shortcut for a scoring step, which needs the batch's totals and not each cluster's.

    For a constant scale, one row with the mean of s and the rows' total weight gives the same.
    """
    if not isinstance(batch.scale, Intercept) or batch.settings.scale_working:
        return scale_equation(batch, state)
    resid, weights = mean_rows(batch, state.mean).resid, batch.weights.scale
    total = float(len(resid) if weights is None else weights.sum())
    s = np.array([weighted(resid, weights) @ resid / (total or 1.0)])
    terms = _standardised(batch, ONE[None], s, scale_rows(batch, state))
    terms.weights = np.array([total])
    return terms
