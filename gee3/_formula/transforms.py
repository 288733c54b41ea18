"""The functions that every formula knows.

Some are stateful transforms, in patsy's term: they learn numbers such as a mean or knots from the
fitted rows, and use the same numbers for new rows.
"""

import builtins
import datetime
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from scipy.interpolate import BSpline

from gee3._types import FloatArray


class Marked(NamedTuple):
    """What ``C(...)`` returns: values that are to be coded as categories."""

    values: Any
    contrast: Any = None
    levels: Any = None


def categorical(data: Any, contrast: Any = None, levels: Any = None) -> Marked:
    if levels is not None and not np.iterable(levels):
        raise TypeError(f"levels must be a list, not {levels!r}")
    if isinstance(data, Marked):
        contrast = data.contrast if contrast is None else contrast
        return Marked(data.values, contrast, data.levels if levels is None else levels)
    return Marked(data, contrast, levels)


def as_days(value: Any) -> Any:
    """Dates as days since 1970, as R counts them, and durations as days. The rest is unchanged."""
    if isinstance(value, list | tuple):
        return [as_days(item) for item in value] if any(map(_is_time, value)) else value
    if not _is_time(value):
        return value
    times = pd.Series(value)
    if times.dtype == object:  # one of Python's own dates
        times = pd.to_datetime(times)
    if times.dtype.kind == "M":
        times = times - pd.Timestamp("1970-01-01", tz="UTC" if times.dt.tz else None)
    days = times / np.timedelta64(1, "D")
    return days if np.ndim(value) else float(days.iloc[0])


def _is_time(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return kind in ("m", "M") or isinstance(value, datetime.date | datetime.timedelta)


class Learned(NamedTuple):
    """A stateful transform as its class and attributes, because patsy's refuse to be pickled."""

    kind: type
    state: dict[str, Any]

    @classmethod
    def of(cls, transform: Any) -> "Learned":
        return cls(type(transform), dict(vars(transform)))

    def restore(self) -> Any:
        transform: Any = object.__new__(self.kind)
        vars(transform).update(self.state)
        return transform


class _WholeColumn:
    """A stateful transform that learns from all chunks at once."""

    learn: Callable[..., None]

    def __init__(self) -> None:
        self.chunks: list[FloatArray] = []

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        values = np.asarray(x, dtype=float)
        if not np.isfinite(values).all():  # one such value would spoil every row
            raise ValueError("its input is infinite or not a number in some row")
        self.chunks.append(values)
        self.call = args, kwargs

    def memorize_finish(self) -> None:
        x, (args, kwargs) = np.concatenate(self.chunks), self.call
        del self.chunks, self.call
        self.learn(x, *args, **kwargs)


class Standardize(_WholeColumn):
    """patsy's ``standardize``, without its loop over rows."""

    def learn(self, x: FloatArray, *args: Any, **kwargs: Any) -> None:
        self.count, self.mean, self.variance = len(x), x.mean(axis=0), x.var(axis=0)

    def transform(
        self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
    ) -> FloatArray:
        x = np.asarray(x, dtype=float) - self.mean * center
        return x / np.sqrt(self.variance * self.count / (self.count - ddof)) if rescale else x


class Poly(_WholeColumn):
    """R's ``poly``: polynomials p_k that are orthonormal over the fitted rows.

    With x centred at its mean, they follow the three-term recurrence

    ``b_(k+1) p_(k+1) = (x - a_k) p_k - b_k p_(k-1)``,

    where a_k = sum(x p_k^2) is in `centres`, and b_k in `norms` gives p_k a sum of squares of 1.
    """

    def learn(self, x: FloatArray, degree: int = 1, raw: bool = False) -> None:
        if degree != int(degree) or degree < 1:
            raise ValueError(f"the degree must be a whole number of at least 1, not {degree}")
        if not raw and degree >= len(np.unique(x)):
            raise ValueError(f"degree {degree} needs more than {len(np.unique(x))} distinct values")
        self.origin, self.norms = x.mean(), [np.sqrt(len(x))]
        self.centres: list[float] = []
        x = x - self.origin
        before, current = np.zeros(len(x)), np.full(len(x), 1 / self.norms[0])
        for _ in range(0 if raw else int(degree)):
            self.centres.append((x * current) @ current)
            following = (x - self.centres[-1]) * current - self.norms[-1] * before
            self.norms.append(np.linalg.norm(following))
            before, current = current, following / self.norms[-1]

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> FloatArray:
        x = np.asarray(x, dtype=float)
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)
        columns = [np.zeros(len(x)), np.full(len(x), 1 / self.norms[0])]
        for k, centre in enumerate(self.centres):
            following = (x - self.origin - centre) * columns[-1] - self.norms[k] * columns[-2]
            columns.append(following / self.norms[k + 1])
        return np.array(columns[2:]).T


class NS(_WholeColumn):
    """R's ``ns``: a natural cubic spline, which is linear beyond its boundary knots."""

    def learn(
        self,
        x: FloatArray,
        df: Any = None,
        knots: Any = None,
        intercept: bool = False,
        boundary_knots: Any = None,
    ) -> None:
        if x.ndim != 1:
            raise ValueError("ns() takes one column")
        self.knots = place_knots(x, df, knots, intercept, boundary_knots)

    def transform(
        self,
        x: Any,
        df: Any = None,
        knots: Any = None,
        intercept: bool = False,
        boundary_knots: Any = None,
    ) -> FloatArray:
        return basis(np.asarray(x, dtype=float), self.knots, intercept)


class StandIn:
    """Passes its input through, in the place of a transform that cannot learn yet.

    That is enough to show in which rows the term will have no value.
    """

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        return x


def learn_transform(kind: type, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Learned:
    if getattr(args[0] if args else None, "shape", ())[:1] == (0,):  # its input has no value
        return stand_in()
    transform = kind()
    transform.memorize_chunk(*args, **kwargs)
    transform.memorize_finish()
    return Learned.of(transform)


def stand_in(*call: Any) -> Learned:
    return Learned(StandIn, {})


_standardize = patsy.stateful_transform(Standardize)

FUNCTIONS: dict[str, Any] = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
    "C": categorical,
    "standardize": _standardize,
    "scale": _standardize,
    "ns": patsy.stateful_transform(NS),
    "poly": patsy.stateful_transform(Poly),
}


def place_knots(
    x: FloatArray, df: Any, knots: Any, intercept: bool, boundary_knots: Any
) -> FloatArray:
    """The lower boundary knot, the inner ones and the upper one."""
    ends = np.array([x.min(), x.max()] if boundary_knots is None else boundary_knots, dtype=float)
    if ends.shape != (2,) or not np.isfinite(ends).all() or ends[0] == ends[1]:
        raise ValueError("ns() needs two different boundary knots, or two different values")
    low, high = np.sort(ends)
    least = 1 + bool(intercept)
    if knots is not None:
        inner = np.sort(np.asarray(knots, dtype=float).ravel())
    elif df is None:
        inner = np.empty(0)
    elif df != int(df) or df < least:
        raise ValueError(f"df must be a whole number of at least {least}, not {df}")
    else:
        inside = x[(x >= low) & (x <= high)]
        if not len(inside):
            raise ValueError("no value lies between the boundary knots")
        inner = np.quantile(inside, np.linspace(0, 1, int(df) - least + 2)[1:-1])
    if not ((inner > low) & (inner < high)).all():
        cause = "Many values are tied at one end: lower df, or give knots"
        raise ValueError(
            f"the knots {inner.tolist()} must lie strictly between the boundary knots, {low:g} and "
            f"{high:g}" + (f". {cause}" if knots is None else "")
        )
    return np.array([low, *inner, high])


def _straight_at_ends(curvatures: FloatArray) -> FloatArray:
    """The combinations of B-splines whose second derivative is 0 at both boundary knots.

    They span the null space of `curvatures`. Householder's reflections give the same basis of that
    space as R's ``ns`` has.
    """
    rotation = np.eye(curvatures.shape[1])
    for k, curvature in enumerate(curvatures):
        normal = (curvature @ rotation)[k:]
        normal[0] += np.linalg.norm(normal) * (-1 if normal[0] < 0 else 1)
        rotation[:, k:] -= np.outer(rotation[:, k:] @ normal, 2 * normal / (normal @ normal))
    return rotation[:, 2:]


def basis(x: FloatArray, knots: FloatArray, intercept: bool) -> FloatArray:
    """The natural spline's basis, (rows, columns). It is linear beyond the boundary knots."""
    ends, padded = knots[[0, -1]], np.pad(knots, 3, "edge")
    chosen = np.eye(len(knots) + 2)[:, 0 if intercept else 1 :]
    curvatures = BSpline(padded, chosen, 3)(ends, nu=2)
    spline = BSpline(padded, chosen @ _straight_at_ends(curvatures), 3)
    nearest = x.clip(*ends)
    derivatives = spline(ends, nu=1)[(x > ends[1]).astype(np.intp)]
    return np.asarray(spline(nearest) + (x - nearest)[:, None] * derivatives)
