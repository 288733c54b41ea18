"""Generalised estimating equations with a regression each for the mean, scale and correlation."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from gee3 import cov_struct, datasets, geepack, links, varfuncs
from gee3._design.clusters import pairs
from gee3._errors import DataError, DataWarning, FitError, IndefiniteWarning, NotApplicableError
from gee3._saving import old_names as _old_names
from gee3._statsmodels.choosing import (
    Selection,
    anova,
    compare,
    cross_validate,
    select,
    select_structure,
    stepwise,
)
from gee3._statsmodels.constructors import (
    NominalGEE,
    OrdinalGEE,
    dropout_gee,
    nominal_gee,
    nonlinear_gee,
    ordinal_gee,
)
from gee3._statsmodels.model import GEE3
from gee3._statsmodels.paper import table
from gee3._statsmodels.pooling import pool
from gee3._statsmodels.power import power
from gee3._statsmodels.results import GEE3Results
from gee3._version import __version__ as __version__

gee = GEE3.from_formula
_old_names.serve()  # last, when every name that is in use is known

__all__ = [
    "GEE3",
    "DataError",
    "DataWarning",
    "FitError",
    "GEE3Results",
    "IndefiniteWarning",
    "NominalGEE",
    "NotApplicableError",
    "OrdinalGEE",
    "Selection",
    "anova",
    "compare",
    "cov_struct",
    "cross_validate",
    "datasets",
    "dropout_gee",
    "gee",
    "geepack",
    "links",
    "nominal_gee",
    "nonlinear_gee",
    "ordinal_gee",
    "pairs",
    "pool",
    "power",
    "select",
    "select_structure",
    "stepwise",
    "table",
    "varfuncs",
]


def __getattr__(name: str) -> _ModuleType:
    if name == "distributed":  # on first use, because it imports Dask
        return _importlib.import_module("gee3.distributed")
    raise AttributeError(f"module 'gee3' has no attribute {name!r}")
