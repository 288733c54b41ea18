"""A point in parameter space, and a step from one point to the next."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gee3._types import Equation, FloatArray

# A step is measured in the standard errors that at most this many independent rows would give,
# so that the estimates of a very large sample are not refined far beyond any use.
REFERENCE_ROWS = 1000
# A step is halved at most this often.
HALVINGS = 40


@dataclass(frozen=True)
class State:
    """The coefficients beta, lambda and gamma, in the engine's coordinates.

    scale : None when the scale is the number `constant`, fixed or found by moments.
    corr : None for working independence.
    floor : eigenvalues of R below it are lifted to it. At 0, an indefinite R raises `Indefinite`.
    cov_struct : a statsmodels structure, at its current parameters.
    """

    mean: FloatArray
    scale: FloatArray | None = None
    corr: FloatArray | None = None
    constant: float = 1.0
    floor: float = 0.0
    cov_struct: Any = None

    def __getitem__(self, equation: Equation) -> FloatArray:
        return getattr(self, equation)

    def moved(self, equation: Equation, params: FloatArray) -> "State":
        """This state with other coefficients for one equation."""
        fields: dict[str, Any] = {**vars(self), equation: params}
        return State(**fields)

    def vector(self, equations: tuple[Equation, ...]) -> FloatArray:
        """The coefficients of some equations, end to end."""
        return np.concatenate([self[equation] for equation in equations])

    def with_vector(self, equations: tuple[Equation, ...], vector: FloatArray) -> "State":
        """This state with another `vector`."""
        parts: dict[str, Any] = {name: vector[at] for name, at in self.slices(equations).items()}
        return State(**vars(self) | parts)

    def slices(self, equations: tuple[Equation, ...]) -> dict[Equation, slice]:
        """Where each equation lies in `vector`."""
        slices, start = {}, 0
        for equation in equations:
            slices[equation] = slice(start, start + len(self[equation]))
            start += len(self[equation])
        return slices


class Step(NamedTuple):
    """The outcome of one equation's step.

    state : after the step.
    size : of the full step d, which is sqrt(per_unit d' S d): roughly, d in standard errors.
    slope, score : the equation's S and U before the step.
    per_unit : the factor that frees `size` of the units of the response and the weights.
    indefinite : the number of clusters whose R was indefinite before its repair.
    length : the fraction of the full step that was taken.
    blocked : whether a longer step would have left the valid range.
    aimed_at_edge : the number of responses on the edge of the mean's range that the step aimed
        to fit almost exactly, as every step does under separation.
    """

    state: State
    size: float
    slope: FloatArray
    per_unit: float
    score: FloatArray
    indefinite: int
    length: float = 1.0
    blocked: bool = False
    aimed_at_edge: int = 0

    @property
    def metric(self) -> FloatArray:
        """The factors that turn changes of single coefficients into the units of `size`."""
        return np.sqrt(np.abs(self.slope.diagonal()) * self.per_unit)
