"""Structures that ignore time, and cost time and memory linear in a cluster's size."""

from dataclasses import dataclass

from gee3._errors import show_some
from gee3.cov_struct._base import Structure, check_correlation


@dataclass(frozen=True)
class Independence(Structure):
    """No correlation inside a cluster. Its name in ``cov_struct`` is ``"independence"``."""


@dataclass(frozen=True)
class Exchangeable(Structure):
    """One correlation for all pairs of a cluster. Its name is ``"exchangeable"``.

    With a ``corr_formula`` of cluster-level columns, each cluster gets its own correlation.

    Parameters
    ----------
    rho : float, optional
        Holds the correlation at this value. By default it is estimated.
    """

    rho: float | None = None

    def __post_init__(self) -> None:
        if self.rho is not None:
            object.__setattr__(self, "rho", check_correlation(self.rho))


@dataclass(frozen=True, init=False, repr=False)
class Nested(Structure):
    """Groups inside the cluster, each inside the one before.

    ``Nested("ward", "room")`` is the model ``~ same(ward) + same(room)``. The intercept is the
    correlation of rows that share only the cluster, and each level adds to it.

    Parameters
    ----------
    *columns : str
        Columns of the data, outermost first. Inside a cluster, a label of an inner column must
        belong to one group of the column outside it.
    """

    columns: tuple[str, ...]

    def __init__(self, *columns: str) -> None:
        if not columns or not all(isinstance(column, str) for column in columns):
            raise ValueError("Nested takes the names of columns, as in Nested('ward', 'room').")
        object.__setattr__(self, "columns", columns)

    def __repr__(self) -> str:
        return f"Nested({show_some(self.columns, len(self.columns))})"
