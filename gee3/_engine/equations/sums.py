"""All that the solver knows of the data: their shape, and totals over batches wherever they are."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from gee3._engine.algebra.basis import Basis
from gee3._engine.equations.design import Settings
from gee3._engine.equations.state import State
from gee3._engine.structures.cells import CorrelationFunction
from gee3._engine.structures.correlation import Components
from gee3._types import Equation, FloatArray

Contribution = TypeVar("Contribution")


def add_contributions(contributions: Iterable[Contribution]) -> Contribution:
    """Add numbers or arrays, or tuples of them field by field."""
    iterator = iter(contributions)
    total: Any = next(iterator)
    for contribution in iterator:
        if isinstance(contribution, tuple):
            sums = [a + b for a, b in zip(total, contribution, strict=True)]
            total = total._make(sums) if hasattr(total, "_make") else tuple(sums)
        else:
            total = total + contribution
    return total


@dataclass(frozen=True)
class Shape:
    """What the solver needs to know of a design, apart from its rows.

    estimator : the `Estimator`, whose type is left open because it is written in terms of this.
    corr_adds_up : the model is nested, so a depth's correlation is the sum of the coefficients up
        to its own.
    n_rows : counts the copies of a row that has a frequency.
    """

    settings: Settings
    estimator: Any
    bases: dict[Equation, Basis]
    function: CorrelationFunction | None
    corr_names: list[str]
    corr_adds_up: bool
    n_rows: int
    n_clusters: int
    linear_mean: bool
    constant_scale: bool
    mean_start: FloatArray | None
    single_threaded: bool
    components: Components | None


class Separation(NamedTuple):
    """The mean's columns that separate the responses, and whether they separate all of them."""

    columns: list[int]
    complete: bool


class Sums(ABC):
    """The data of a model, as sums over batches, which are in this process or on Dask's workers."""

    shape: Shape

    @property
    def settings(self) -> Settings:
        return self.shape.settings

    @property
    def bases(self) -> dict[Equation, Basis]:
        return self.shape.bases

    @property
    def n_clusters(self) -> int:
        return self.shape.n_clusters

    @abstractmethod
    def total(self, contribution: Callable[..., Contribution], *args: Any) -> Contribution:
        """The sum of ``contribution(batch, *args)`` over all batches."""

    @abstractmethod
    def by_single_pairs(self) -> "Sums":
        """The same sums with each pair in a cell of its own, as the correlation's QIC needs."""

    @abstractmethod
    def separation(self, state: State) -> Separation | None:
        """What separates the responses, if anything. `state` is an independence fit that does not
        converge.
        """

    def adjusted_meat(self, state: State, free: tuple[Equation, ...]) -> FloatArray | None:
        """The meat, where estimated weights make it other than the sum of the scores' squares."""
        return None
