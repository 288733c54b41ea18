"""Records of families, links, variance functions, contrasts and structures, by their keywords."""

from functools import partial
from typing import Any

import numpy as np
import patsy
from statsmodels.genmod import cov_struct as sm_struct
from statsmodels.genmod import families
from statsmodels.genmod.families import links, varfuncs
from statsmodels.tools import sm_exceptions

from gee3 import cov_struct as named
from gee3._errors import DataWarning, IndefiniteWarning
from gee3._saving.tree import Record, attributes, by_keywords
from gee3.links import FisherZ
from gee3.varfuncs import normal_product

_CONSTANTS = {
    **{name: getattr(varfuncs, name) for name in ("constant", "mu", "mu_squared", "mu_cubed")},
    "normal_product": normal_product,
    "DataWarning": DataWarning,
    "IndefiniteWarning": IndefiniteWarning,
    "ConvergenceWarning": sm_exceptions.ConvergenceWarning,
    "PerfectSeparationWarning": sm_exceptions.PerfectSeparationWarning,
}
_NAMES = {id(value): name for name, value in _CONSTANTS.items()}
_DEFAULT_DISTANCE = sm_struct.Autoregressive(grid=True).dist_func


def _constructed(prefix: str, module: Any, **keywords: str) -> list[Record]:
    """The records of some classes of a module, each given as ``Class="its keywords"``."""
    return [
        by_keywords(f"{prefix}.{name}", getattr(module, name), keys)
        for name, keys in keywords.items()
    ]


def _is_unaltered(kind: type, keywords: list[str], value: Any) -> bool:
    """Whether the keywords alone rebuild a value. A user may have replaced other attributes."""
    if type(value) is not kind:
        return False
    fresh = vars(kind(**{name: getattr(value, name) for name in keywords}))
    return vars(value).keys() == fresh.keys() and all(
        item is fresh[name]
        or np.array_equal(item, fresh[name])
        # Copies of one distribution are not equal.
        or (name == "dbn" and type(item) is type(fresh[name]))
        for name, item in vars(value).items()
    )


def _functions(prefix: str, module: Any, **keywords: str) -> list[Record]:
    """As `_constructed`, for links and variances. One that was altered is pickled instead."""
    return [
        record._replace(matches=partial(_is_unaltered, getattr(module, name), names.split()))
        for record, (name, names) in zip(
            _constructed(prefix, module, **keywords), keywords.items(), strict=True
        )
    ]


def _family(name: str, *keywords: str) -> Record:
    def build(variance: Any, **given: Any) -> Any:
        family = getattr(families, name)(**given, check_link=False)
        family.variance = variance  # users replace it
        return family

    fields = attributes("link", "variance", *keywords)
    return Record(f"family.{name}", getattr(families, name), fields, build)


def _statsmodels_struct(name: str, *keywords: str) -> Record:
    def build(dep_params: Any, cov_nearest_method: str, **given: Any) -> Any:
        if name == "Equivalence" and given["labels"] is None:
            given["pairs"] = given["pairs"] or {}  # remove_data leaves neither
        elif name == "Equivalence":
            given["pairs"] = None
        struct = getattr(sm_struct, name)(**given)
        struct.dep_params, struct.cov_nearest_method = dep_params, cov_nearest_method
        return struct

    def fields(struct: Any) -> dict[str, Any]:
        names = ("dep_params", "cov_nearest_method", *keywords)
        return {key: getattr(struct, key, None) for key in names}

    return Record(f"statsmodels.{name}", getattr(sm_struct, name), fields, build)


def struct_attributes(struct: Any) -> dict[str, Any]:
    """A statsmodels structure's attributes, without the model that it was used in."""
    return {name: value for name, value in vars(struct).items() if name != "model"}


def _own_struct(cov_struct: type, state: dict[str, Any]) -> Any:
    struct: Any = object.__new__(cov_struct)
    vars(struct).update(state)
    return struct


RECORDS = [
    Record(
        "constant",
        lambda value: id(value) in _NAMES,
        lambda value: {"name": _NAMES[id(value)]},
        lambda name: _CONSTANTS[name],
    ),
    *(_family(name) for name in ("Gaussian", "Binomial", "Poisson", "Gamma", "InverseGaussian")),
    _family("NegativeBinomial", "alpha"),
    _family("Tweedie", "var_power", "eql"),
    *_functions(
        "link",
        links,
        **dict.fromkeys(("Identity", "Log", "LogC", "Sqrt", "InversePower", "InverseSquared"), ""),
        **dict.fromkeys(("Logit", "Probit", "Cauchy", "CLogLog", "LogLog"), ""),
        Power="power",
        NegativeBinomial="alpha",
    ),
    Record("link.FisherZ", FisherZ, attributes(), FisherZ),
    *_functions("variance", varfuncs, Power="power", Binomial="n", NegativeBinomial="alpha"),
    *_constructed(
        "contrast",
        patsy,
        Treatment="reference",
        Sum="omit",
        Poly="scores",
        Helmert="",
        Diff="",
        ContrastMatrix="matrix column_suffixes",
    ),
    *_constructed(
        "structure",
        named,
        Independence="",
        Exchangeable="rho",
        Autoregressive="order rho",
        Stationary="max_lag",
        NonStationary="max_lag",
        Unstructured="",
        Fixed="matrix",
    ),
    Record(
        "structure.Nested",
        named.Nested,
        attributes("columns"),
        lambda columns: named.Nested(*columns),
    ),
    *map(_statsmodels_struct, ("Independence", "Exchangeable", "Nested", "Unstructured")),
    _statsmodels_struct("Autoregressive", "dist_func", "grid"),
    _statsmodels_struct("Stationary", "max_lag", "grid"),
    _statsmodels_struct("Equivalence", "pairs", "labels", "return_cov"),
    Record(
        "statsmodels.subclass",
        lambda value: isinstance(value, sm_struct.CovStruct),
        lambda struct: {"cov_struct": type(struct), "state": struct_attributes(struct)},
        _own_struct,
    ),
    Record(
        "statsmodels.distance",  # a local function of Autoregressive, which pickle refuses
        lambda value: getattr(value, "__code__", None) is _DEFAULT_DISTANCE.__code__,
        attributes(),
        lambda: _DEFAULT_DISTANCE,
    ),
]
