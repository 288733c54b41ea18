"""The basis of R's natural cubic spline: B-splines that go on straight beyond two knots."""

from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from gee3._types import FloatArray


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
    """Combinations with no curvature at the ends. Householder's reflections pick those of R."""
    rotation = np.eye(curvatures.shape[1])
    for k, curvature in enumerate(curvatures):
        normal = (curvature @ rotation)[k:]
        normal[0] += np.linalg.norm(normal) * (-1 if normal[0] < 0 else 1)
        rotation[:, k:] -= np.outer(rotation[:, k:] @ normal, 2 * normal / (normal @ normal))
    return rotation[:, 2:]


def basis(x: FloatArray, knots: FloatArray, intercept: bool) -> FloatArray:
    """(rows, columns), for the knots of `place_knots`."""
    ends, padded = knots[[0, -1]], np.pad(knots, 3, "edge")
    chosen = np.eye(len(knots) + 2)[:, 0 if intercept else 1 :]
    curvatures = BSpline(padded, chosen, 3)(ends, nu=2)
    spline = BSpline(padded, chosen @ _straight_at_ends(curvatures), 3)
    nearest = x.clip(*ends)
    slopes = spline(ends, nu=1)[(x > ends[1]).astype(np.intp)]
    return np.asarray(spline(nearest) + (x - nearest)[:, None] * slopes)
