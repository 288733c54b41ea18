"""AR(1) correlations at the usual distance between visits, where inference is done.

The coefficients of AR(1) describe the correlation over one unit of time, rho. If visits are a lag
L apart, the data describe ``rho ** L``, and only that has a nearly normal estimate. So limits and
tests are computed for ``rho ** L``, which does not depend on the unit of time. This rule is
gee3's own.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gee3._engine.algebra.basis import SAME, Basis, distinct_rows
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Contribution, Separation, Sums
from gee3._engine.responses.response import inverse_link, is_log
from gee3._engine.structures.cells import AR1Function
from gee3._types import Equation, FloatArray

# A lag is one of the study's schedule if this fraction of neighbouring visits have it.
_SCHEDULED = 0.1
_DIFFERENCE_STEP = 1e-5
# A sum that is below this fraction of its terms has about five digits left.
_CANCELLED = 1e-11


def signed_power(values: FloatArray, power: float) -> FloatArray:
    """``sign(x) |x| ** power``, which increases with x and so keeps limits in order."""
    return np.sign(values) * np.abs(values) ** power


@dataclass(frozen=True, eq=False)
class ReferenceLag:
    """The change of scale ``h(eta) = g(rho ** lag)``, where ``rho`` has the link g(rho) = eta.

    groups : (q, q), the rows of the design for the q groups of clusters that each have their own
        rho, in the engine's coordinates. It is None if a numeric covariate gives more values of
        rho than coefficients; the model itself then depends on the unit of time.
    """

    lag: float
    groups: FloatArray | None
    link: Any

    @property
    def is_linear(self) -> bool:
        """Under the log link, h multiplies by the lag."""
        return is_log(self.link)

    @np.errstate(all="ignore")
    def _raised(self, eta: FloatArray, power: float) -> tuple[FloatArray, FloatArray]:
        if self.is_linear:
            return eta * power, np.full(np.shape(eta), power)
        rho, derivative = inverse_link(self.link, eta)
        value = self.link(signed_power(rho, power))
        chain = power * np.abs(rho) ** (power - 1) * derivative
        return value, chain / inverse_link(self.link, value)[1]

    def forward(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """h and its derivative: from a lag of 1 to the reference lag."""
        return self._raised(eta, self.lag)

    def back(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The inverse of h, and its derivative."""
        return self._raised(eta, 1 / self.lag)

    def params_back(self, params: FloatArray) -> FloatArray:
        """The coefficients at a lag of 1, from those at the reference lag."""
        assert self.groups is not None
        return np.linalg.solve(self.groups, self.back(self.groups @ params)[0])

    def loses_a_group(self, params: FloatArray, basis: Basis) -> bool:
        """Whether rounding spoils some group's predictor, as a sum of much larger terms.

        The terms are the user's coefficients, or the engine's `params` unless they are in a
        `group_basis`.
        """
        assert self.groups is not None
        of_user = np.abs(self.groups @ basis.inverse) @ np.abs(basis.to_user(params))
        of_engine = np.abs(self.groups) @ np.abs(params)
        # Variances are computed in the engine's coordinates, and lose twice as many digits.
        least = np.maximum(_CANCELLED * of_user, _CANCELLED**0.5 * of_engine)
        return bool((np.abs(self.groups @ params) < least).any())

    def _on_coefficients(self, factors: FloatArray) -> FloatArray:
        """The map of the coefficients that multiplies each group's predictor by a factor."""
        assert self.groups is not None
        return np.linalg.solve(self.groups, factors[:, None] * self.groups)

    def jacobian(self, params: FloatArray) -> FloatArray:
        """J: the derivative of the coefficients at the reference lag in those at a lag of 1."""
        return self._on_coefficients(self.forward(self.groups @ params)[1])

    def curvatures(self, params: FloatArray) -> FloatArray:
        """(q, q, q): ``inv(J) dJ / d params[k]`` for each k, by a central difference."""
        assert self.groups is not None
        eta, derivative = self.forward(self.groups @ params)
        step = _DIFFERENCE_STEP * np.where(eta == 0, 1.0, np.minimum(np.abs(eta), 1.0))
        ratio = self.back(eta - step)[1] / self.back(eta + step)[1]
        rate = derivative * np.log(ratio) / (2 * step)  # h'' / h'
        return np.array([self._on_coefficients(rate * column) for column in self.groups.T])

    def linearised(self, params: FloatArray, refits: FloatArray) -> FloatArray:
        """Values whose differences from `params`, times J, are the refits' at the reference lag."""
        assert self.groups is not None
        eta, derivative = self.forward(self.groups @ params)
        differences = (self.forward(refits @ self.groups.T)[0] - eta) / derivative
        return params + np.linalg.solve(self.groups, differences.T).T


def _lags_and_groups(batch: Batch) -> tuple[list[FloatArray], list[FloatArray]]:
    """The lags between neighbours with their counts, and some distinct rows of the design."""
    pairs = batch.pairs
    assert pairs and pairs.cells.lag is not None
    lags, rows = pairs.on_neighbours(pairs.cells.lag), pairs.cells.design.T
    tally = np.array(np.unique(lags[lags > 0], return_counts=True), dtype=float)
    if rows.shape[1] > 1:
        rows = rows[pairs.weight_sums > 0]
    return [tally], distinct_rows(rows, rows.shape[1] + 1)


def usual_lag(lags: FloatArray, counts: FloatArray) -> float:
    """The median lag, or a shorter scheduled one of which the median is a multiple.

    So missed visits do not change it, however many they are.
    """
    order = lags.argsort()
    lags, counts = lags[order], counts[order]
    starts = np.flatnonzero(np.diff(lags, prepend=0.0) > SAME * lags)
    lags, counts = lags[starts], np.add.reduceat(counts, starts)
    median = lags[counts.cumsum().searchsorted(counts.sum() / 2)]
    steps = median / lags
    divides = np.abs(steps - steps.round()) < SAME * steps
    return float(lags[divides & (counts >= _SCHEDULED * counts.sum())].min(initial=median))


def design_lag(sums: Sums, free: tuple[Equation, ...]) -> ReferenceLag | None:
    """None unless an AR(1) correlation is estimated from visits that are not one unit apart."""
    curve = sums.shape.function
    if "corr" not in free or not isinstance(curve, AR1Function) or not sums.bases["corr"].size:
        return None
    tallies, rows = sums.total(_lags_and_groups)
    lag, q = usual_lag(*np.hstack(tallies)), sums.bases["corr"].size
    groups = np.array(distinct_rows(np.array(rows), q + 1))
    if abs(lag - 1) < SAME:
        return None
    return ReferenceLag(lag, groups if len(groups) == q else None, curve.link)


def reference_lag(sums: Sums, state: State, free: tuple[Equation, ...]) -> ReferenceLag | None:
    """As `design_lag`, but None too if the state's correlations cannot be moved to that lag."""
    found = design_lag(sums, free)
    if found is None or found.groups is None:
        return found
    eta = found.groups @ state["corr"]
    # An even power would lose the sign of a negative correlation.
    loses_sign = (inverse_link(found.link, eta)[0] < 0).any() and found.lag % 2 != 1
    return None if loses_sign or not np.isfinite(found.forward(eta)).all() else found


def _at_lag(batch: Batch, lag: float, contribution: Callable[..., Any], *args: Any) -> Any:
    pairs = copy(batch.pairs)
    assert pairs and pairs.cells.lag is not None
    lags = pairs.cells.lag / lag
    # Only a whole power of a negative correlation exists.
    lags = np.where(np.abs(lags - lags.round()) < SAME * lags, lags.round(), lags)
    pairs.cells = replace(pairs.cells, lag=lags)
    return contribution(replace(batch, pairs=pairs, memo={}), *args)


class RescaledSums(Sums):
    """The sums of an AR(1) model whose times are divided by `lag`."""

    def __init__(self, sums: Sums, lag: float) -> None:
        self.sums, self.lag, self.shape = sums, lag, sums.shape

    def total(self, contribution: Callable[..., Contribution], *args: Any) -> Contribution:
        return self.sums.total(_at_lag, self.lag, contribution, *args)

    def by_single_pairs(self) -> Sums:
        return RescaledSums(self.sums.by_single_pairs(), self.lag)

    def separation(self, state: State) -> Separation | None:
        return self.sums.separation(state)
