"""The arguments of geepack that steer a fit, as against describing the model."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from gee3._engine.covariance.estimators import ESTIMATORS
from gee3._engine.responses.response import inverse_link
from gee3._engine.solve.fit import free_equations
from gee3._errors import DataError, check_choice, check_keywords, check_positive, show_some
from gee3._fitted.covariance import Request
from gee3._fitted.fitting import fit_model, make_options
from gee3._fitted.model import Model
from gee3._statsmodels.model import GEE3
from gee3._statsmodels.results import GEE3Results
from gee3._types import EQUATION_WORDS, Equation, FloatArray
from gee3.geepack._jackknives import JACKKNIVES

_UNSUPPORTED = {
    "contrasts": "Name the coding in the formula, as in C(x, Sum).",
    "etastart": "Give starting coefficients, or leave the start to gee3.",
    "mustart": "Give starting coefficients, or leave the start to gee3.",
    "method": "There is one solver.",
}


@dataclass(frozen=True)
class Control:
    """geepack's ``geese.control``, with the choice of standard errors and the fixed scale."""

    epsilon: float = 1e-4
    maxit: int = 25
    trace: bool = False
    scale_fix: bool = False
    scale_value: float = 1.0
    std_err: str = "san.se"
    jack: bool = False
    j1s: bool = False
    fij: bool = False

    @classmethod
    def read(cls, control: Mapping[str, Any] | None, keywords: Mapping[str, Any]) -> Self:
        """A keyword that is not at its default replaces the entry of `control`."""
        defaults = {field.name: field.default for field in fields(cls)}
        given = {name.replace(".", "_"): value for name, value in (control or {}).items()}
        for name in _UNSUPPORTED.keys() & keywords.keys():
            raise NotImplementedError(f"geepack's {name} is not supported. {_UNSUPPORTED[name]}")
        check_keywords([*given, *keywords], defaults)
        read = cls(**given | {name: v for name, v in keywords.items() if v != defaults[name]})
        for name in ("epsilon", "maxit", "scale_value"):
            check_positive(name, getattr(read, name))
        return read

    @property
    def cov_type(self) -> str:
        """Of several jackknives, the most exact."""
        if self.std_err not in ("san.se", "san_se"):
            check_choice("std_err", self.std_err, ["san.se", *ESTIMATORS, *JACKKNIVES])
            return self.std_err
        return next((name for name in reversed(JACKKNIVES) if getattr(self, name)), "robust")

    def fit(self, public: GEE3, starts: Mapping[Equation, Any]) -> GEE3Results:
        model = public._model
        start = {
            equation: _starting_values(model, equation, values)
            for equation, values in starts.items()
            if values is not None
        }
        scale = self._fixed_scale(model, start.get("scale"))
        options = make_options(model.outline, self.maxit, self.epsilon, 1, 0, None, scale)
        start = {name: start[name] for name in free_equations(model.sums, options) if name in start}
        results = public._results_of(fit_model(model, options, Request(self.cov_type), start))
        if self.trace:
            history = results.fit_history
            for count, (step, params) in enumerate(
                zip(history["step"], history["params"], strict=True), 1
            ):
                print(f"iteration {count}: step {step:.2e}, mean {params}")
        return results

    def _fixed_scale(self, model: Model, start: FloatArray | None) -> float | None:
        if not self.scale_fix:
            return None
        if not model.outline.constant_scale:
            raise DataError("scale_fix=True holds one scale, so it cannot go with an sformula.")
        if start is None:
            return self.scale_value
        # geepack holds the scale at its starting value, so scripts use gm to choose it.
        scale = float(inverse_link(model.design.settings.scale_link, start)[0][0])
        if self.scale_value != 1 and not np.isclose(self.scale_value, scale):
            raise DataError(
                f"gm fixes the scale at {scale:g}, but scale_value is {self.scale_value:g}."
            )
        return scale


def _starting_values(model: Model, equation: Equation, given: Any) -> FloatArray:
    values, names = np.asarray(given, dtype=float).ravel(), model.outline.names[equation]
    if not names:
        raise DataError("This corstr has no parameters to start. Leave alpha out.")
    if len(values) != len(names) or not np.isfinite(values).all():
        raise DataError(
            f"The {EQUATION_WORDS[equation]} model needs {len(names)} finite starting values, one "
            f"for each of [{show_some(names, 8)}], not [{show_some(values, 8)}]."
        )
    return values
