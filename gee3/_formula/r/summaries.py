"""R's functions that learn numbers from a whole column, and remember them for new rows."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gee3._formula.natural_spline import basis, place_knots
from gee3._formula.r.factors import Remembering, flag
from gee3._formula.r.operators import Combined
from gee3._formula.r.vectors import Vector, vector
from gee3._formula.transforms import Standardize, as_days
from gee3._types import FloatArray


def _known(x: Any, na_rm: Any) -> FloatArray:
    values = vector(x)
    if values.na.any() and not flag("na.rm", na_rm):
        raise ValueError("a summary of a column with missing values is NA. Give it na.rm = TRUE")
    return values.numbers[~values.na]


def _mean(x: Any, *, na_rm: Any = False) -> float:
    # R sums in extended precision, which decides on which side of the mean a tie falls.
    return float(_known(x, na_rm).astype(np.longdouble).mean())


def _median(x: Any, na_rm: Any = False) -> float:
    return float(np.median(_known(x, na_rm)))


def _var(x: Any, *, na_rm: Any = False) -> float:
    return float(_known(x, na_rm).var(ddof=1))


def _sd(x: Any, na_rm: Any = False) -> float:
    return float(np.sqrt(_var(x, na_rm=na_rm)))


def _quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: Any = False) -> Any:
    """Type 7. A quantile that is a data value must equal it exactly, or ``cut`` moves that row."""
    values, shares = np.sort(_known(x, na_rm)), np.atleast_1d(vector(probs).numbers)
    if not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError("probs must lie between 0 and 1")
    places = 1 + (len(values) - 1) * shares
    low, high = (values[end(places).astype(int) - 1] for end in (np.floor, np.ceil))
    part = places - np.floor(places)
    found = np.where(low == high, low, (1 - part) * low + part * high).tolist()
    return found[0] if len(found) == 1 else Combined(found)


def _iqr(x: Any, na_rm: Any = False) -> float:
    return float(np.diff(_quantile(x, [0.25, 0.75], na_rm))[0])


def _of_all(reduce: Callable[[Any], Any]) -> Callable[..., Any]:
    """These pass over gaps even without ``na.rm``, where R would leave no row to fit."""

    def summary(*parts: Any, na_rm: Any = False) -> Any:
        found: list[Vector] = [vector(part) for part in parts]
        if any(part.kind in "FO" for part in found):
            raise TypeError("text or a factor stands where a number is needed")
        return reduce(np.concatenate([part.values[~part.na] for part in found]))

    return summary


SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": _mean,
    "median": _median,
    "var": _var,
    "sd": _sd,
    "quantile": _quantile,
    "IQR": _iqr,
    "min": _of_all(np.min),
    "max": _of_all(np.max),
    "sum": _of_all(np.sum),
    "range": _of_all(lambda values: Combined([values.min().item(), values.max().item()])),
    "length": lambda x: vector(x).values.size,
}


class RSummary(Remembering):
    """``RSummary("mean", x)`` is the mean of the column that was fitted."""

    def memorize_chunk(self, name: str, /, *args: Any, **keywords: Any) -> None:
        value = SUMMARIES[name](*args, **keywords)
        self.value = list(value) if isinstance(value, list) else value

    def transform(self, /, *args: Any, **keywords: Any) -> Any:
        return Combined(self.value) if isinstance(self.value, list) else self.value


class NaturalSpline(Remembering):
    def memorize_chunk(
        self,
        x: Any,
        df: Any = None,
        knots: Any = None,
        intercept: bool = False,
        Boundary_knots: Any = None,
    ) -> None:
        self.intercept = flag("intercept", intercept)
        x, knots, ends = map(as_days, (x, knots, Boundary_knots))
        self.knots = place_knots(_known(x, True), df, knots, intercept, ends)

    def transform(self, x: Any, *args: Any, **keywords: Any) -> FloatArray:
        return basis(vector(as_days(x)).numbers, self.knots, self.intercept)


class Scale(Standardize):
    """R's ``scale`` divides by the sample standard deviation; patsy's by the population's."""

    def transform(self, x: Any, center: Any = True, scale: Any = True) -> FloatArray:  # type: ignore[override]
        if np.ndim(center) or np.ndim(scale):
            raise TypeError("center and scale must each be TRUE, FALSE or one number")
        if isinstance(center, bool):
            center = center * self.mean
        if isinstance(scale, bool):
            squares = (self.variance + (self.mean - center) ** 2) * self.count / (self.count - 1)
            scale = np.sqrt(squares) if scale else 1
        return (np.asarray(x, dtype=float) - center) / scale


Scale.__patsy_stateful_transform__ = Scale  # type: ignore[attr-defined]
