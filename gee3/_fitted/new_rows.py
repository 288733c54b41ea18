"""The predictor of the rows to predict for: the fitted ones, a new frame, or rows of a design."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.alignment import by_name, position_caveats
from gee3._data.columns import as_float, plain
from gee3._data.table import Table, as_frame
from gee3._design.regressions import add_offsets
from gee3._design.specification import Specification
from gee3._engine.responses.predictor import Linear, Predictor
from gee3._engine.responses.response import Response, inverse_link, is_log
from gee3._errors import Caveat, DataError, check_choice, show
from gee3._fitted.model import Model
from gee3._formula.coding import Coding
from gee3._formula.expressions import column_code
from gee3._formula.nonlinear.tape import Nonlinear
from gee3._types import EQUATION_WORDS, Equation, FloatArray


@dataclass(frozen=True)
class NewRows:
    """Rows to predict for.

    index : their labels, or None.
    offset : is added to the predictor's own.
    fitted_by : the model, if these are its fitted rows.
    """

    predictor: Predictor
    n_rows: int
    index: pd.Index | None
    offset: FloatArray | None = None
    fitted_by: Model | None = None

    def value(self, params: FloatArray) -> FloatArray:
        """(rows,), or for an ordinal or nominal mean (K - 1, rows)."""
        eta = self.predictor.value(params)
        eta = np.broadcast_to(eta, (*eta.shape[:-1], self.n_rows))
        return eta + (0.0 if self.offset is None else self.offset)

    def label(self, values: FloatArray) -> Any:
        """Values of these rows as the user gets them: one for each row of the input."""
        index = self.index
        if model := self.fitted_by:
            values, index = model.to_input_rows(values), model.input_index
        return values if self.index is None else pd.Series(values, index)


def frame_predictor(
    specification: Specification, equation: Equation, frame: pd.DataFrame
) -> Predictor:
    """An equation's predictor on the rows of a frame."""
    if equation == "mean" and (mean := specification.nonlinear):
        return Nonlinear(mean.expression.tape, mean.covariates.matrix(frame))
    return _with_categories(
        specification, equation, specification.codings[equation].predictor(frame)
    )


def _with_categories(specification: Specification, equation: Equation, linear: Linear) -> Predictor:
    categories = specification.categories if equation == "mean" else None
    return categories.predictor(linear) if categories else linear


def _new_frame(specification: Specification, equation: Equation, exog: Any) -> pd.DataFrame:
    """A Series is a column if it has the name of one, and else a row."""
    if isinstance(exog, pd.Series):
        curve = specification.nonlinear if equation == "mean" else None
        variables = (curve.covariates if curve else specification.codings[equation]).variables
        if exog.name in variables and not all(name in exog.index for name in variables):
            exog = exog.to_frame()
    if equation == "mean" and specification.categories:
        exog = _with_names(specification.codings["mean"], exog)
    return as_frame(exog, "exog")


def _with_names(coding: Coding, exog: Any) -> Any:
    """Name an array's columns, if the formula only lists columns, as OrdinalGEE's does."""
    if isinstance(exog, pd.DataFrame):
        return exog if set(coding.variables) <= set(exog.columns) else exog.rename(columns=str)
    by_code = {column_code(name): name for name in coding.variables}
    names = [by_code.get(name) for name in coding.names if name != "Intercept" or name in by_code]
    if not isinstance(exog, np.ndarray) or exog.dtype.names or None in names:
        return exog
    values = exog[:, None] if exog.ndim == 1 and len(names) == 1 else np.atleast_2d(exog)
    if values.shape[1:] != (len(names),):
        raise DataError(f"exog has the shape {exog.shape}, but the model reads {names}.")
    return pd.DataFrame(values, columns=names)


def predicted(response: Response, eta: FloatArray, which: str) -> FloatArray:
    check_choice("which", which, ("mean", "linear", "var_unscaled"))
    if which == "linear":
        return eta
    mu = response.link.inverse(eta) if np.iscomplexobj(eta) else inverse_link(response.link, eta)[0]
    return mu if which == "mean" else np.broadcast_to(response.variance(mu), mu.shape).copy()


def _design_rows(model: Model, equation: Equation, exog: Any) -> NewRows:
    names, word = model.specification.names[equation], EQUATION_WORDS[equation]
    if equation == "mean" and model.specification.categories:
        names = model.specification.codings["mean"].names
    index = exog.index if isinstance(exog, pd.DataFrame) else None
    is_constant = equation == "scale" and model.specification.constant_scale
    if index is not None and is_constant and names[0] not in exog:
        exog = np.ones((len(exog), 1))
    exog = by_name(exog, names, "exog")
    design = as_float(plain(np.atleast_1d(exog) if np.isscalar(exog) else exog), "exog")
    if design.ndim == 1:
        design = design[:, None] if len(names) == 1 else design[None, :]
    if design.shape[1] != len(names):
        raise DataError(
            f"exog has {design.shape[1]} columns, but the {word} model has {len(names)}: {names}."
        )
    return NewRows(
        _with_categories(model.specification, equation, Linear(design.T)), len(design), index
    )


def _per_row(name: str, value: Any, exog: Any, rows: NewRows) -> FloatArray | None:
    if value is None:
        return None
    model = None if isinstance(value, str) else rows.fitted_by
    index = model.input_index if model else rows.index
    for caveat in [] if rows.index is None else position_caveats(name, value, index):
        caveat.warn()
    if isinstance(value, str):
        value = Table(as_frame(exog, "exog")).column(value, name)
    values = as_float(plain(np.atleast_1d(value) if np.isscalar(value) else value), name).ravel()
    n_rows = len(model.input_index) if model else rows.n_rows
    if len(values) not in (1, n_rows):
        raise DataError(f"{name} has {len(values)} values for {n_rows} rows.")
    return model.from_input_rows(values) if model and len(values) > 1 else values


def _fitted_rows(model: Model, equation: Equation, replaced: list[str]) -> NewRows:
    """The fitted rows, less the offsets that the caller replaces."""
    rows, predictor = model.require_rows().rows, getattr(model.design, equation)
    own = [rows.numbers(name) for name in replaced if name in rows.arguments]
    if "exposure" in replaced and "exposure" in rows.arguments:
        own[-1] = np.log(own[-1])  # type: ignore[arg-type]
    total = add_offsets(*own)
    index = rows.index if model.specification.labelled else None
    return NewRows(predictor, len(rows), index, None if total is None else -total, model)


def new_rows(
    model: Model,
    equation: Equation,
    exog: Any,
    transform: bool = True,
    offset: Any = None,
    exposure: Any = None,
) -> NewRows:
    """As in statsmodels, new rows have only the offset and exposure that come with the call."""
    specification = model.specification
    has_frames = "mean" in specification.formulas
    if exog is None:
        given = {"offset" if equation == "mean" else "scale_offset": offset, "exposure": exposure}
        rows = _fitted_rows(model, equation, [name for name in given if given[name] is not None])
        exog = model.frame if isinstance(offset, str) or isinstance(exposure, str) else None
    elif (transform or (equation == "mean" and specification.nonlinear)) and (
        equation in specification.formulas
        or (has_frames and f"exog_{equation}" not in specification.given)
    ):
        exog = _new_frame(specification, equation, exog)
        rows = NewRows(frame_predictor(specification, equation, exog), len(exog), exog.index)
    else:
        rows = _design_rows(model, equation, exog)
    sizes = _per_row("exposure", exposure, exog, rows)
    if sizes is not None:
        if not is_log(specification.choices.settings.response.link):
            raise DataError("exposure cannot be used without the log link. Use offset.")
        if (sizes <= 0).any():
            raise DataError(
                f"exposure must be positive, but has the value {sizes[sizes <= 0][0]:g}."
            )
        sizes = np.log(sizes)
    return replace(
        rows, offset=add_offsets(rows.offset, _per_row("offset", offset, exog, rows), sizes)
    )


def offset_for(model: Model, exog: Any, transform: bool, offset: Any) -> Any:
    """The offset of a prediction: the caller's or, as in R, the one that a geepack fit named."""
    given = model.specification.given
    is_frame = exog is not None and transform
    if offset is not None or model.front_end != "geepack" or "offset" not in given or not is_frame:
        return offset
    name = given["offset"]
    if name is not None and name in as_frame(exog, "exog"):
        return name
    cause = "was given as an array" if name is None else f"{show(name)} is not in the new data"
    Caveat(
        f"The model's offset {cause}, so these predictions have none. Pass offset= to predict, "
        "or offset=0 if that is meant."
    ).warn()
    return None
