"""Opens the results that gee3 0.1 and 0.2 pickled under the names of private classes.

Such a pickle asks for a class by its module and name, makes an empty instance, and hands that its
attributes through ``__setstate__``. A named tuple is made from its fields in one step. `serve`
puts a stand-in under each name that is no longer in use. The stand-ins turn the old attributes into
the fields of a saved record, so nothing here knows today's classes.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from gee3._errors import DataError, FitError, NotApplicableError
from gee3._saving import TREE

Attributes = dict[str, Any]


def _build(record: str, **fields: Any) -> Any:
    return TREE.by_name[record].build(**fields)


def _contrasts(old: tuple[Any, ...]) -> Any:
    keys = ("estimate", "se", "df", "bias_correction", "skewness_correction", "null")
    return _build("contrasts", **dict(zip(keys, old, strict=False)))


def _estimates(old: Attributes) -> Any:
    df, limits = vars(old["df_rule"]), vars(old["limit_rule"])
    df_rule, limit_rule = _build("constant df", df=df["df"]), _build("Wald limits")
    if "sample" in limits:
        kept = vars(limits["sample"])
        leverages = tuple(_build("leverages", **vars(block)) for block in kept["leverages"])
        sample = _build("small sample", **kept | {"leverages": leverages})
        limit_rule = _build("small-sample limits", sample=sample)
        df_rule = _build("small-sample df", sample=sample) if "sample" in df else df_rule
    kept = {key: old[key] for key in ("names", "params", "matrix", "inner", "at")}
    return _build("estimates", **kept, df_rule=df_rule, limit_rule=limit_rule)


def _frame(old: Attributes) -> Any:
    frame = pd.DataFrame.__new__(pd.DataFrame)
    frame.__setstate__({key: old[key] for key in ("_mgr", "_typ", "attrs", "_flags")})
    fields = {"frame": frame, "note": old["note"]}
    if "_source" in old:
        cells, linear, design, kept, link, ratio, alpha, references, label = old["_source"][:9]
        estimates = _estimates(vars(kept))
    elif "_estimates" in old:  # 0.1 kept a covariance and gradients, but no coefficients
        cells, linear, design, covariance, link, ratio, df, alpha = old["_estimates"]
        size, references, label = len(covariance), {}, "Mean"
        estimates = _build(
            "estimates", names=list(map(str, range(size))), params=np.zeros(size),
            matrix=np.eye(size), inner=covariance, df_rule=_build("constant df", df=df),
        )  # fmt: skip
    else:
        return _build("estimates frame", **fields)
    fits = (_build("means of a fit", linear=linear, design=design, estimates=estimates),)
    means = _build(
        "linked means", cells=cells, fits=fits, link=link, ratio=ratio, references=references
    )
    estimand = _build("estimand", title="Marginal means", measure=label, alpha=alpha)
    return _build("marginal means", **fields, estimand=estimand, means=means)


def _prediction(old: Attributes) -> Any:
    if "_mean" in old:
        return _build("endpoint prediction", mean=old["_mean"])
    if "linpred" in old:
        linear = TREE.by_name["prediction"].fields(old["linpred"])
        return _build("mean prediction", **linear, link=old["link"], bounds=(-np.inf, np.inf))
    value, se = old["predicted"], np.sqrt(old["var_pred"])
    found = old.get("_found") or (value, se, np.full(len(value), old["df"]))
    return _build("prediction", contrasts=_contrasts(found), row_labels=old["row_labels"])


def _tests(old: Attributes) -> Any:
    return _build("tests", contrasts=_contrasts(old["_found"]), use_t=old["distribution"] == "t")


def _margins(old: Attributes) -> Any:
    model, estimates = old["results"].model, _estimates(vars(old["results"].estimates))
    return _build(
        "marginal effects",
        model=vars(model).get("public", model),
        asked=vars(model).get("asked"),
        estimates=estimates,
        found={key: value for key, value in old.items() if key.startswith("margeff")},
    )


def _table(old: Attributes) -> Any:
    rows, header = old["texts"][old["has_header"] :], old["texts"][0] if old["has_header"] else None
    return _build("table", rows=rows, header=header, title=old["title"], labels=old["labels"])


def _summary(old: Attributes) -> Any:
    return _build("summary", tables=old["tables"], text=old["extra_txt"])


def _second_summary(old: Attributes) -> Any:
    kept = {key: old[key] for key in ("tables", "settings", "title")}
    return _build("second summary", **kept, text=old["extra_txt"])


def _influence(old: Attributes) -> Any:
    fields = {key.removeprefix("_"): value for key, value in old.items()}
    if name := fields.pop("equation", None):  # 0.1
        fields |= {"name": name, "word": "correlation" if name == "corr" else name}
    return _build("influence", **fields)


def _selection(old: Attributes) -> Any:
    """0.1 did not keep which equations were searched, and listed the terms of all."""
    listed = tuple(name for name, terms in old["terms"].items() if terms or name == "mean")
    return _build("selection", **{"equations": listed} | old)


def _result(convert: Callable[[Attributes], Any]) -> type:
    def setstate(self: Any, old: Attributes) -> None:
        """Pickle has already handed `self` on, so it must itself become today's object."""
        new = convert(old)
        object.__setattr__(self, "__class__", type(new))
        vars(self).update(vars(new))
        if isinstance(self, list):  # statsmodels' tables are lists of rows
            self[:] = new
        if isinstance(self, pd.DataFrame):  # its flags refer back to it
            self._flags = pd.Flags(self, allows_duplicate_labels=True)

    return type("OldResult", (list,) if convert is _table else (), {"__setstate__": setstate})


def _tuple(record: str, *keys: str) -> type:
    def new(cls: type, *fields: Any) -> Any:
        return _build(record, **dict(zip(keys, fields, strict=True)))

    return type("OldTuple", (), {"__new__": new})


class _OldPart:
    """Holds the old attributes of a part of a result, until that result reads them."""


class _OldTuplePart:
    def __new__(cls, *fields: Any) -> Any:
        return fields


STAND_INS: dict[str, type] = {
    "gee3.Selection": _result(_selection),
    "gee3._design.rows.NoRowsError": DataError,
    "gee3._diagnostics.influence.Influence": _result(_influence),
    "gee3._engine.solve.fitting.Breakdown": FitError,
    "gee3._engine.solve.small_sample.Leverages": _OldPart,
    "gee3._engine.solve.small_sample.SmallSample": _OldPart,
    "gee3._errors.NotApplicableError": NotApplicableError,
    "gee3._fitted.dependence.Dependence": _tuple("dependence", "name", "values"),
    "gee3._inference.estimates.Contrasts": _OldTuplePart,
    "gee3._inference.estimates.DfRule": _OldPart,
    "gee3._inference.estimates.Estimates": _OldPart,
    "gee3._inference.estimates.LimitRule": _OldPart,
    "gee3._inference.small_sample.SmallSampleDf": _OldPart,
    "gee3._inference.small_sample.SmallSampleLimits": _OldPart,
    "gee3._reporting.means.AnnotatedFrame": _result(_frame),
    "gee3._reporting.means.MarginalMeans": _result(_frame),
    "gee3._reporting.means._Estimates": _OldTuplePart,
    "gee3._reporting.means._Source": _OldTuplePart,
    "gee3._reporting.tables.Report": _result(_summary),
    "gee3._reporting.tables.TextTable": _result(_table),
    "gee3._selection.information.QIC": _tuple("qic", "qic", "qicu"),
    "gee3._statsmodels.dependence.Dependence": _tuple("dependence", "name", "values"),
    "gee3._statsmodels.inference._Tests": _result(_tests),
    "gee3._statsmodels.margins._Averaging": _OldPart,
    "gee3._statsmodels.margins._Margins": _result(_margins),
    "gee3._statsmodels.prediction._Endpoints": _result(_prediction),
    "gee3._statsmodels.prediction._LinearPrediction": _result(_prediction),
    "gee3._statsmodels.prediction._MeanPrediction": _result(_prediction),
    "gee3._statsmodels.prediction._Prediction": _result(_prediction),
    "gee3._statsmodels.results_attributes._SecondSummary": _result(_second_summary),
    "gee3._statsmodels.second_summary._SecondSummary": _result(_second_summary),
    "gee3._statsmodels.tables.Report": _result(_summary),
    "gee3._statsmodels.tables.Table": _result(_table),
    "gee3.geepack._comparing.CoefficientChange": _tuple("coefficient change", "delta", "variance"),
}


def _module(name: str) -> ModuleType:
    """Today's module of that name, or else an empty one that pickle will find."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        _module(name.rpartition(".")[0])
        return sys.modules.setdefault(name, ModuleType(name))


def serve() -> None:
    """Make every old name answer. It runs once, when all the package's modules are loaded.

    A class of today may stand under an old name. Today's results pickle as trees, so only old
    pickles call its ``__setstate__``, and a part is only ever read for its old attributes.
    """
    for address, stand_in in STAND_INS.items():
        module, _, name = address.rpartition(".")
        found = vars(_module(module)).setdefault(name, stand_in)
        if "__setstate__" in vars(stand_in):
            found.__setstate__ = vars(stand_in)["__setstate__"]
