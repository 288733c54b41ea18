"""The public names, by subject, with the classes of the objects that they return."""

import inspect
from collections.abc import Iterator
from typing import Any, NamedTuple

import gee3
import gee3.distributed
from gee3._diagnostics.influence import Influence
from gee3._planning.confirmation import Confirmation
from gee3._reporting.frames import EstimatesFrame
from gee3._reporting.means import MarginalMeans
from gee3._reporting.paper import PaperTable
from gee3._reporting.tables import Report
from gee3._statsmodels.equation_results import CorrelationResults, JointResults, ScaleResults
from gee3._statsmodels.pooling import PooledCorrelation, PooledEquation, PooledResults, PooledScale
from gee3._statsmodels.power import PowerResults
from gee3._statsmodels.prediction import CategoryPrediction
from gee3.geepack._comparing import CoefficientChange

RETURNED = [
    *(ScaleResults, CorrelationResults, JointResults, Report, CategoryPrediction, Influence),
    *(MarginalMeans, PaperTable, PooledResults, PooledEquation, PowerResults, Confirmation),
    *(EstimatesFrame, PooledScale, PooledCorrelation, CoefficientChange),
]


class Name(NamedTuple):
    """A public object. `path` imports it, and `title` is what a reader calls it."""

    path: str
    title: str
    value: Any


def subjects() -> dict[str, list[Name]]:
    top = list(_exported(gee3))
    errors = [n for n in top if inspect.isclass(n.value) and issubclass(n.value, Exception)]
    modules = [n.value for n in top if inspect.ismodule(n.value)] + [gee3.distributed]
    return {
        "Functions": [name for name in top if inspect.isroutine(name.value)],
        "Classes": [name for name in top if inspect.isclass(name.value) and name not in errors],
        "Objects that are returned": [
            Name(f"{cls.__module__}.{cls.__name__}", cls.__name__, cls) for cls in RETURNED
        ],
        **{module.__name__: list(_exported(module)) for module in modules},
        "Errors and warnings": errors,
    }


def members(owner: Name) -> list[Name]:
    """The members of a class that gee3 defines. Those of other libraries have their own manuals."""
    if not inspect.isclass(owner.value):
        return []
    # A special model's page does not repeat what it inherits from GEE3.
    inherited = gee3.GEE3.__mro__ if gee3.GEE3 in owner.value.__mro__[1:] else ()
    found = {
        name: value
        for base in reversed(owner.value.__mro__)
        if base.__module__.startswith("gee3") and base not in inherited
        for name, value in vars(base).items()
        if not name.startswith("_") and (hasattr(value, "__get__") and not _is_field(value))
        if not _is_borrowed(value)
    }
    short = owner.value.__name__
    return [Name(f"{owner.path}.{name}", f"{short}.{name}", found[name]) for name in sorted(found)]


def _is_field(value: Any) -> bool:
    """A slot or a tuple's field, which its class lists under Attributes."""
    return inspect.ismemberdescriptor(value) or type(value).__name__ == "_tuplegetter"


def _is_borrowed(value: Any) -> bool:
    """A wrapper of pandas' method. It has pandas' docstring, which cites pandas' own pages."""
    return inspect.isfunction(value) and value.__module__.startswith("pandas")


def _exported(module: Any) -> Iterator[Name]:
    for name in sorted(module.__all__, key=str.lower):
        path = f"{module.__name__}.{name}"
        yield Name(path, path, getattr(module, name))
