"""`nonlinear_gee`, with its model and results."""

from typing import Any

import pandas as pd

from gee3._engine.equations.predictor import Predictor
from gee3._errors import show
from gee3._formula.nonlinear.tape import Nonlinear
from gee3._nonlinear.preparation import NonlinearArguments, NonlinearOutline, NonlinearPreparation
from gee3._statsmodels.model import GEE3
from gee3._statsmodels.refusals import refused_method
from gee3._statsmodels.results import GEE3Results
from gee3._statsmodels.tables import Table
from gee3._types import Equation

_NO_DESIGN = "A nonlinear mean has no design matrix."
_USE_PREDICTIONS = f"{_NO_DESIGN} Use get_prediction() at the covariates of interest."


class NonlinearResults(GEE3Results):
    """A fitted nonlinear model. `params` holds the expression's parameters."""

    model: "NonlinearGEE"

    get_margeff = refused_method("get_margeff", _USE_PREDICTIONS)
    marginal_means = refused_method("marginal_means", _USE_PREDICTIONS)
    plot_partial_residuals = refused_method(
        "plot_partial_residuals", f"{_NO_DESIGN} Use plot_regressogram(column)."
    )

    def _summary_additions(self, alpha: float) -> tuple[list[Table], list[str]]:
        outline = self.model._outline
        notes = [f"The mean is nonlinear: {' '.join(outline.formulas['mean'].split())}"]
        if constants := outline.expression.constants:
            values = ", ".join(f"{name} = {show(value)}" for name, value in constants.items())
            notes.append(f"Held at the values of your variables, and not estimated: {values}.")
        return [], notes


class NonlinearGEE(GEE3):
    """A model whose mean is an expression in columns and parameters; see `nonlinear_gee`."""

    _arguments_class = NonlinearArguments
    _preparation_class = NonlinearPreparation
    _results_class = NonlinearResults
    _frames_only = ("mean",)
    _outline: NonlinearOutline

    exog = property(refused_method("exog", _NO_DESIGN))
    data = property(refused_method("data", _NO_DESIGN))
    k_constant = 0

    def _new_predictor(self, equation: Equation, frame: pd.DataFrame) -> Predictor:
        if equation != "mean":
            return super()._new_predictor(equation, frame)
        outline = self._outline
        return Nonlinear(outline.expression.tape, outline.covariates.matrix(frame))


def nonlinear_gee(
    formula: str, groups: Any, data: Any, start: Any = None, **kwargs: Any
) -> NonlinearGEE:
    """Build a model whose mean, on the scale of the link, is nonlinear in its parameters.

    Parameters
    ----------
    formula : str
        ``response ~ expression``. The right side is arithmetic on columns and parameters, with
        ``exp``, ``log``, ``sqrt``, ``np`` and the caller's functions. Derivatives are found
        automatically, and are exact. It may use R's self-starting curves: ``SSlogis``, ``SSfpl``,
        ``SSasymp``, ``SSasympOff``, ``SSasympOrig``, ``SSbiexp``, ``SSfol``, ``SSgompertz``,
        ``SSmicmen`` and ``SSweibull``.
    groups, data
        As in ``gee3.gee``.
    start : dict or Series, optional
        Each parameter's name and starting value, in the order that the coefficients will have.
        It is not needed if the right side is one self-starting curve.
    **kwargs
        The other keywords of ``gee3.gee``, such as `family`, `time`, `cov_struct`,
        `scale_formula` and `corr_formula`.

    Returns
    -------
    GEE3

    Raises
    ------
    DataError
        For an unknown name, a missing start, a start at which some row has no finite predictor,
        or a parameter that cannot be told from the others.

    Examples
    --------
    >>> import gee3
    >>> pigs = gee3.datasets.load_pigs()
    >>> model = gee3.nonlinear_gee("weight ~ SSlogis(week, Asym, xmid, scal)", "pig", pigs)
    >>> list(model.fit().params.index)
    ['Asym', 'xmid', 'scal']
    """
    return NonlinearGEE.from_formula(formula, groups, data, start=start, **kwargs)
