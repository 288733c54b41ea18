"""A point in parameter space, and a step from one to the next."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gee3._types import Equation, FloatArray, replaced

# A step is measured in the standard errors that at most this many independent rows would give,
# so that a very large sample is not polished far beyond any use.
REFERENCE_ROWS = 1000
HALVINGS = 40


@dataclass(frozen=True)
class State:
    """The coefficients, in the engine's coordinates.

    scale : None when the scale is the number `constant`, fixed or found by moments.
    corr : None for working independence.
    floor : eigenvalues of R below it are lifted; at 0 an indefinite R raises.
    cov_struct : a foreign structure, at its current parameters.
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
        return replaced(self, **{equation: params})

    def vector(self, equations: tuple[Equation, ...]) -> FloatArray:
        """The coefficients of some equations, end to end."""
        return np.concatenate([self[equation] for equation in equations])

    def with_vector(self, equations: tuple[Equation, ...], vector: FloatArray) -> "State":
        parts: dict[str, Any] = {name: vector[at] for name, at in self.slices(equations).items()}
        return replaced(self, **parts)

    def slices(self, equations: tuple[Equation, ...]) -> dict[Equation, slice]:
        """Where each equation lies in `vector`."""
        slices, start = {}, 0
        for equation in equations:
            slices[equation] = slice(start, start + len(self[equation]))
            start += len(self[equation])
        return slices


class Step(NamedTuple):
    """The outcome of a step.

    size : of the full step, free of units; roughly, in standard errors.
    slope, per_unit : its quadratic form is `slope` times `per_unit`.
    share : the part of the step that was taken.
    blocked : a longer step would have left the valid range.
    overreach : rows on the edge of the range that the step aimed at or past.
    singular : a longer step would have made some R singular, where none may be repaired.
    """

    state: State
    size: float
    slope: FloatArray
    per_unit: float
    score: FloatArray
    indefinite: int
    share: float = 1.0
    blocked: bool = False
    overreach: int = 0
    singular: bool = False

    @property
    def metric(self) -> FloatArray:
        """The factors that turn changes of single coefficients into the measure of `size`."""
        return np.sqrt(np.abs(self.slope.diagonal()) * self.per_unit)
