"""The weights of rows and pairs in each equation, and the frequencies of rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gee3._types import FloatArray, Index


def take_rows(values: FloatArray | None, rows: Index) -> FloatArray | None:
    return None if values is None else values[rows]


def weighted(values: FloatArray, weights: FloatArray | None) -> FloatArray:
    return values if weights is None else values * weights


@dataclass(frozen=True)
class Weights:
    """One value per row in each field. None stands for a weight of 1 on every row.

    precision : divides the variance function, everywhere.
    mean_precision : divides it in the mean equation's working covariance only, as geepack does.
    mean, scale : multiply the residuals of the mean's and of the scale's equation.
    first, second : a pair's weight is `first` of its first row times `second` of its second.
    frequency : the number m of identical rows that a stored row stands for.

    With frequencies, `mean` and `scale` include m, so that a weighted sum over the stored rows is
    the sum over all copies. A vector that R acts on has m equal entries for such a row. It is
    stored as one entry times sqrt(m), which leaves every inner product as it is; see `scaled`.
    """

    precision: FloatArray | None = None
    mean_precision: FloatArray | None = None
    mean: FloatArray | None = None
    scale: FloatArray | None = None
    first: FloatArray | None = None
    second: FloatArray | None = None
    frequency: FloatArray | None = None

    @classmethod
    def of_cases(cls, case: FloatArray | None, precision: FloatArray | None = None) -> "Weights":
        """Case weights, under which a cluster of weight 2 gives the estimates of two copies."""
        root = None if case is None else np.sqrt(case)
        return cls(precision, None, case, case, root, root)

    @property
    def pairs_are_symmetric(self) -> bool:
        """Whether a pair's weight is the same whichever of its rows comes first."""
        return self.first is self.second

    def take(self, rows: Index) -> "Weights":
        # Fields that are one array stay one array, which saves memory and marks symmetry.
        values = (self.precision, self.mean_precision, self.mean, self.scale)
        pairs = (self.first, self.second, self.frequency)
        taken = {id(value): take_rows(value, rows) for value in (*values, *pairs)}
        return Weights(*(taken[id(value)] for value in (*values, *pairs)))

    def with_frequencies(self, frequency: FloatArray | None) -> "Weights":
        """The weights of rows that each stand for `frequency` identical rows."""
        if frequency is None:
            return self
        mean, scale = weighted(frequency, self.mean), weighted(frequency, self.scale)
        return replace(self, mean=mean, scale=scale, frequency=frequency)

    @cached_property
    def case(self) -> FloatArray | None:
        """The weight that one copy of a row has in the mean's equation."""
        if self.mean is self.frequency:
            return None
        return self.per_copy(self.mean)

    def per_copy(self, values: FloatArray | None) -> FloatArray:
        """Totals over each row's copies, as the value of one copy."""
        assert values is not None
        return values if self.frequency is None else values / self.frequency

    @cached_property
    def root_frequency(self) -> FloatArray | None:
        return None if self.frequency is None else np.sqrt(self.frequency)

    def scaled(self, values: FloatArray) -> FloatArray:
        """The values of one copy of each row, as a vector that R acts on: times sqrt(m)."""
        return weighted(values, self.root_frequency)
