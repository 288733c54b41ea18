"""The weights of rows and pairs in each equation."""

from dataclasses import dataclass, fields

import numpy as np

from gee3._types import FloatArray, Index


def take_rows(values: FloatArray | None, rows: Index) -> FloatArray | None:
    return None if values is None else values[rows]


@dataclass(frozen=True)
class Weights:
    """One value per row in each field; None stands for ones.

    precision : divides the variance function, everywhere.
    mean_precision : divides it in the mean equation's working covariance only.
    mean, scale : multiply the residuals of the first and of the second equation.
    earlier, later : a pair's weight is `earlier` of its first row times `later` of its second.
    """

    precision: FloatArray | None = None
    mean_precision: FloatArray | None = None
    mean: FloatArray | None = None
    scale: FloatArray | None = None
    first: FloatArray | None = None
    second: FloatArray | None = None

    @classmethod
    def of_cases(cls, case: FloatArray | None, precision: FloatArray | None = None) -> "Weights":
        """Case weights, under which a cluster of weight 2 gives the estimates of two copies."""
        root = None if case is None else np.sqrt(case)
        return cls(precision, None, case, case, root, root)

    @property
    def pairs_are_symmetric(self) -> bool:
        return self.first is self.second

    def take(self, rows: Index) -> "Weights":
        # Fields that are one array stay one array, which saves memory and marks symmetry.
        values = [getattr(self, field.name) for field in fields(self)]
        taken = {id(value): take_rows(value, rows) for value in values}
        return Weights(*(taken[id(value)] for value in values))


def weighted(values: FloatArray, weights: FloatArray | None) -> FloatArray:
    return values if weights is None else values * weights
