"""Records of families, links, variance functions, contrasts and structures, by their keywords."""

from typing import Any

import patsy
from statsmodels.genmod import cov_struct as sm_struct
from statsmodels.genmod import families
from statsmodels.genmod.families import links, varfuncs
from statsmodels.tools import sm_exceptions

from gee3 import cov_struct as named
from gee3._errors import DataWarning, IndefiniteWarning
from gee3._saving.tree import Record, attributes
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
    """For each class of a module, the keywords of its constructor, which are also attributes."""
    return [
        Record(f"{prefix}.{name}", kind, attributes(*keywords[name].split()), kind)
        for name, kind in ((name, getattr(module, name)) for name in keywords)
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
    *_constructed(
        "link",
        links,
        **dict.fromkeys(("Identity", "Log", "LogC", "Sqrt", "InversePower", "InverseSquared"), ""),
        **dict.fromkeys(("Logit", "Probit", "Cauchy", "CLogLog", "LogLog"), ""),
        Power="power",
        NegativeBinomial="alpha",
    ),
    Record("link.FisherZ", FisherZ, attributes(), FisherZ),
    *_constructed("variance", varfuncs, Power="power", Binomial="n", NegativeBinomial="alpha"),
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
