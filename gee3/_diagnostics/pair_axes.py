"""What the empirical correlation runs over. By default that is what the fitted one depends on."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod import cov_struct as sm_struct

from gee3._diagnostics.covariates import covariate, has_column, is_word, time_or_position
from gee3._diagnostics.regressogram import PairValues
from gee3._fitted.fitted import Fitted
from gee3._fitted.pair_variables import (
    PairVariable,
    helper_variable,
    kind_name,
    lag_variable,
    level_pairs,
    named_helper,
    own_variables,
    time_name,
)

_MOST_KINDS = 6
_MOST_VISITS = 5
_MOST_LEVELS = 60
_TIMED = (sm_struct.Autoregressive, sm_struct.Stationary, sm_struct.Unstructured)


class PairAxis(NamedTuple):
    """With `levels`, the values are codes of these.

    inputs : the values of the two rows that decide it, with their cluster and its fit.
    kinds : the kinds of pair that the model tells apart besides.
    column : the column of the data whose two values decide it, if there is one.
    is_timed : whether the model's times decide it.
    """

    name: str
    values: PairValues
    inputs: tuple[Any, ...]
    levels: list[Any] | None = None
    kinds: "PairAxis | None" = None
    column: str | None = None
    is_timed: bool = False


_FITTED = PairAxis("Fitted correlation", lambda pairs: pairs.rho, ())
_ALL = PairAxis("Pairs of rows", lambda pairs: np.zeros(len(pairs.first)), (), ["All in a cluster"])


def _axis(variable: PairVariable) -> PairAxis:
    return PairAxis(
        variable.label,
        lambda pairs: variable.values(pairs.first, pairs.second),
        variable.inputs,
        variable.levels,
    )


def lag_axis(fitted: Fitted) -> PairAxis:
    return _axis(lag_variable(fitted.model))._replace(is_timed=True)


def _kinds_axis(fitted: Fitted, variables: list[PairVariable]) -> PairAxis:
    """Each combination of answers to helpers of yes or no."""
    answers = product((0, 1), repeat=len(variables))
    names = [kind_name(fitted.model, variables, each[::-1]) for each in answers]

    def values(pairs: Any) -> Any:
        return sum(2**k * v.values(pairs.first, pairs.second) for k, v in enumerate(variables))

    inputs = tuple(each for variable in variables for each in variable.inputs)
    return PairAxis("Pairs of rows", values, inputs, names)


def _levels_axis(name: str, codes: Any, levels: list[Any]) -> PairAxis:
    names, key = [f"{a}, {b}" for a in levels for b in levels], level_pairs(codes, len(levels))
    return PairAxis(
        f"{name} of the pair", lambda pairs: key(pairs.first, pairs.second), (codes,), names
    )


def _of_variables(fitted: Fitted, variables: list[PairVariable]) -> PairAxis:
    kinds = [each for each in variables if each.is_yes_or_no]
    others = [each for each in variables if not each.is_yes_or_no]
    if len(kinds) > _MOST_KINDS:
        return _FITTED
    if kinds:
        split = _kinds_axis(fitted, kinds)
        return _axis(others[0])._replace(kinds=split) if others and others[0].helper else split
    first, *rest = others
    if first.helper is None:
        return _FITTED if len(first.levels or ()) > _MOST_LEVELS else _axis(first)
    factors = [each for each in rest if each.helper is None and each.levels]
    compares = first.helper.name in ("lag", "distance", "pair")
    is_column = compares and len(first.reads) == 1 and first.helper.arguments == first.reads
    return _axis(first)._replace(
        kinds=_axis(factors[0]) if factors else None, column=first.reads[0] if is_column else None
    )


def _default(fitted: Fitted) -> PairAxis:
    model, outline = fitted.model, fitted.outline
    structure, foreign = outline.plan.structure, outline.choices.statsmodels_struct
    if structure and structure._indexed_by == "visits":
        times = time_or_position(fitted)
        distinct, codes = np.unique(times.values, return_inverse=True)
        if len(distinct) <= _MOST_VISITS and outline.plan.grid:
            axis = _levels_axis(time_name(model), codes, list(outline.plan.grid.labels))
            return axis._replace(is_timed=True)
    if (structure and structure._indexed_by) or isinstance(foreign, _TIMED):
        return lag_axis(fitted)
    if variables := own_variables(model):
        return _of_variables(fitted, variables)
    if isinstance(foreign, sm_struct.Nested):
        return _FITTED
    if model.clusters.time is not None:
        return lag_axis(fitted)
    return _FITTED if outline.choices.is_foreign or "exog_corr" in outline.given else _ALL


def helper_axis(fitted: Fitted, source: Any) -> PairAxis | None:
    """The default for None, or the axis of a word or a helper; None for anything else."""
    if source is None:
        return _default(fitted)
    if is_word(fitted, source, "fitted"):
        return _FITTED
    if is_word(fitted, source, "lag"):
        return lag_axis(fitted)
    if not isinstance(source, str) or has_column(fitted, source):
        return None
    if source in fitted.outline.plan.pair_columns:
        return next(_axis(each) for each in own_variables(fitted.model) if each.name == source)
    if (helper := named_helper(source)) is None:
        return None
    variable = helper_variable(fitted.model, *helper)
    return _kinds_axis(fitted, [variable]) if variable.is_yes_or_no else _axis(variable)


def pair_axis(fitted: Fitted, source: Any) -> PairAxis:
    if axis := helper_axis(fitted, source):
        return axis
    x = covariate(fitted, source, "pair_x")
    if x.levels is not None:
        return _levels_axis(x.name, x.values, x.levels)
    return PairAxis(
        f"{x.name}, mean of the pair",
        lambda pairs: (x.values[pairs.first] + x.values[pairs.second]) / 2,
        (x.values,),
    )
