"""Limits and tests for the coefficients of AR(1), computed at the reference lag and mapped back.

Each group of clusters has a linear predictor eta at a lag of 1, and h(eta) at the reference lag.
A contrast of the coefficients is ``weights @ eta``. Its limits are its least and greatest value
over the Wald region of h(eta). For one group these are the limits of h(eta), mapped back.

This method is gee3's own. See docs/methods.md.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize

from gee3._engine.algebra.basis import ROUNDING, Basis, cleaned
from gee3._engine.equations.reference_lag import ReferenceLag
from gee3._errors import Caveat
from gee3._inference.estimates import Contrasts, Estimates, JointTest
from gee3._inference.intervals import variances
from gee3._types import BoolArray, FloatArray

# A value that is this many standard errors away counts as unreachable.
_FARTHEST = 1e4


def _cleaned(values: FloatArray, size: Any) -> FloatArray:
    """Rounding error beside `size` must be set to 0, since a small power would make it large."""
    return np.where(np.abs(values) > ROUNDING * size, values, 0.0)


@dataclass(frozen=True, eq=False)
class _Profile:
    """One contrast ``weights @ eta``, where h(eta) has the estimate `centre`.

    root : the covariance of that estimate is ``root @ root.T``.
    """

    reference: ReferenceLag
    weights: FloatArray
    centre: FloatArray
    root: FloatArray

    def _at(self, point: FloatArray) -> tuple[float, FloatArray]:
        """The contrast and its gradient at ``h(eta) = centre + root @ point``."""
        eta, derivative = self.reference.back(self.centre + self.root @ point)
        return float(self.weights @ eta), (self.weights * derivative) @ self.root

    def value(self, errors: float) -> float:
        """The greatest value within so many standard errors; the least if they are negative."""
        starts = np.vstack([self.weights @ self.root, self.weights[:, None] * self.root])
        lengths, estimate = np.linalg.norm(starts, axis=1), self._at(0 * starts[0])[0]
        if not (errors and lengths.all()):
            return estimate
        starts /= lengths[:, None]
        rises = np.array([self._at(errors * start)[0] for start in starts]) - estimate
        best = int((rises * errors).argmax())
        if len(self.weights) == 1 or not (np.isfinite(rises[best]) and rises[best]):
            return self._at(errors * starts[best])[0]

        def loss(direction: FloatArray) -> tuple[float, FloatArray]:
            length = np.linalg.norm(direction)
            unit = direction / length
            value, gradient = self._at(errors * unit)
            gradient = (gradient - unit * (unit @ gradient)) * errors / length
            return (estimate - value) / rises[best], -gradient / rises[best]

        with np.errstate(all="ignore"):
            least = optimize.minimize(loss, starts[best], jac=True, method="SLSQP", tol=1e-13).fun
        return estimate - float(np.fmin(least, -1.0)) * rises[best]

    def errors(self, value: float) -> float:
        """The inverse of `value`: the signed distance to the nearest point with that value."""
        weights, error = self.weights, float(np.linalg.norm(self.weights @ self.root))
        if not error:
            return np.nan
        if len(weights) == 1:
            return (
                float(weights @ (self.reference.forward(value / weights)[0] - self.centre)) / error
            )
        if len(weights) == 2 and not value and not _cleaned(weights.sum(), abs(weights[0])):
            return -float(weights @ self.centre) / error  # equal at one lag is equal at all
        side = far = np.sign(value - self.value(0.0))
        while side * (value - self.value(far)) > 0:
            if abs(far := 2 * far) > _FARTHEST:
                return side * np.inf
        return float(optimize.brentq(lambda r: self.value(r) - value, 0.0, far)) if side else 0.0


class _ProfiledContrasts(Contrasts):
    """Contrasts of which some, by their places, have `profiles` in the place of Wald's limits."""

    profiles: dict[int, _Profile]

    def errors_to(self, values: Any) -> FloatArray:
        errors = super().errors_to(values)
        for k, profile in self.profiles.items():
            errors[k] = profile.errors(float(np.broadcast_to(values, errors.shape)[k]))
        return errors

    def values_at(self, errors: FloatArray) -> FloatArray:
        values = super().values_at(errors)
        for k, profile in self.profiles.items():
            ends = np.broadcast_to(errors, values.shape)[:, k]
            values[:, k] = [profile.value(end) if np.isfinite(end) else end for end in ends]
        return values


@dataclass(frozen=True, eq=False, kw_only=True)
class _LagEstimates(Estimates):
    """Coefficients of which the last are those of AR(1) at a lag of 1.

    to_groups, from_groups : the maps between those coefficients and the groups' eta.
    eta, eta_rows : the groups' eta, and their rows in the coordinates of `inner`. The coefficients
        cannot give them, since a small eta may be the difference of two large coefficients.
    """

    reference: ReferenceLag
    eta: FloatArray
    eta_rows: FloatArray
    to_groups: FloatArray
    from_groups: FloatArray

    @property
    def lag(self) -> float:
        return self.reference.lag

    @property
    def _first(self) -> int:
        return len(self.params) - len(self.from_groups)

    def _eta(self, estimates: Estimates) -> FloatArray:
        return self.to_groups @ estimates.params[self._first :]

    def _mapped(self, estimates: Estimates, eta: FloatArray, eta_rows: FloatArray) -> Estimates:
        """The estimates with other values of eta."""
        params = np.concatenate([estimates.params[: self._first], self.from_groups @ eta])
        matrix = np.vstack([estimates.matrix[: self._first], self.from_groups @ eta_rows])
        return replace(Estimates(**_fields(estimates)), params=params, matrix=matrix)

    @cached_property
    def tested(self) -> Estimates:
        eta, derivative = self.reference.forward(self.eta)
        return self._mapped(self, eta, derivative[:, None] * self.eta_rows)

    def from_tested(self, tested: Estimates) -> Estimates:
        eta, derivative = self.reference.back(self._eta(tested))
        rows = derivative[:, None] * (self.to_groups @ tested.matrix[self._first :])
        return replace(self, **_fields(self._mapped(tested, eta, rows)), eta=eta, eta_rows=rows)

    def predictor_at_lag(self, left: FloatArray) -> Contrasts:
        weights = cleaned(left[:, self._first :] @ self.from_groups, 1)
        eta, derivative = self.reference.forward(weights @ self.eta)
        return self.each_inner(derivative[:, None] * (weights @ self.eta_rows), eta)

    def _on_groups(self, left: FloatArray) -> tuple[BoolArray, FloatArray]:
        """Which rows involve the correlation alone, and their weights of the groups' eta."""
        own = left[:, self._first :].any(axis=1) & ~left[:, : self._first].any(axis=1)
        return np.asarray(own), cleaned(left[own, self._first :] @ self.from_groups, 1)

    def each(self, left: FloatArray | None = None, null: Any = 0.0, value: Any = None) -> Contrasts:
        found = super().each(left, null, value)
        left = np.eye(len(self.params)) if left is None else left
        own, weights = self._on_groups(left)
        if value is not None or self.reference.is_linear or not own.any():
            return found
        tested = self.tested
        at_lag = tested.each(left[own])
        rules = np.array(np.broadcast_arrays(*found[2:5]))  # the df and the two corrections
        rules[:, own] = np.broadcast_arrays(*at_lag[2:5])
        rows, centre = self.to_groups @ tested.matrix[self._first :], self._eta(tested)
        sizes, axes = np.linalg.eigh(rows @ self.inner @ rows.T)
        root = axes * np.sqrt(sizes.clip(0))
        df, bias, skewness = rules
        estimate, se = found.estimate.copy(), found.se.copy()
        estimate[own] = weights @ self.eta
        se[own] = np.sqrt(variances(weights @ self.eta_rows, self.inner))
        profiled = _ProfiledContrasts(estimate, se, df, bias, skewness, null)
        profiled.profiles = {
            k: _Profile(self.reference, row[row != 0], centre[row != 0], root[row != 0])
            for k, row in zip(np.flatnonzero(own).tolist(), weights, strict=True)
        }
        return profiled

    def _restated(self, weights: FloatArray, null: FloatArray) -> FloatArray | None:
        """The right side of ``weights @ eta == null`` at the reference lag.

        It exists if the hypothesis sets some groups equal, or gives them values. The projection
        on what it leaves open then averages over sets of groups.
        """
        inverse = np.linalg.pinv(weights, rtol=ROUNDING)
        open_, eta = np.eye(len(inverse)) - inverse @ weights, inverse @ null
        eta = _cleaned(eta, np.abs(eta).max())
        is_open = open_.diagonal() > 1e-9
        averages = open_.min() > -1e-9 and np.allclose(open_.sum(axis=1), is_open)
        if not averages or eta[is_open].any():
            return None
        return weights @ np.where(is_open, 0.0, self.reference.forward(eta)[0])

    def joint(self, left: FloatArray, null: Any = 0.0) -> JointTest:
        rows, difference = left @ self.matrix, left @ self.params - null
        return self._joint(left, np.broadcast_to(null, len(left)), rows, difference)

    def joint_inner(self, rows: FloatArray, difference: FloatArray) -> JointTest:
        q = len(self.to_groups)
        own = self.eta_rows[:, -q:]
        left = np.zeros((len(rows), len(self.params)))
        left[:, self._first :] = np.linalg.solve(own.T, rows[:, -q:].T).T @ self.to_groups
        left[rows[:, :-q].any(axis=1)] = 0.0
        null = _cleaned(left @ self.params - difference, np.abs(left) @ np.abs(self.params))
        return self._joint(left, null, rows.copy(), difference.copy())

    def _joint(
        self, left: FloatArray, null: FloatArray, rows: FloatArray, difference: FloatArray
    ) -> JointTest:
        """Wald's test of `rows`, with those about the correlation moved to the reference lag."""
        own, weights = self._on_groups(left)
        if own.any() and (restated := self._restated(weights, null[own])) is not None:
            rows[own] = left[own] @ self.tested.matrix
            difference[own] = left[own] @ self.tested.params - restated
        elif own.all() and len(left) == 1:
            found = self.each(left, null)
            return JointTest(float(found.statistic[0] ** 2), 1, float(found.df[0]))
        elif own.any() and not self.reference.is_linear:
            Caveat(
                "This hypothesis about the AR(1) correlation changes with the unit of time, so it "
                f"is tested at a lag of 1, though visits are usually {self.lag:.4g} apart. The "
                f"test may be far off. Divide `time` by {self.lag:.4g}, or use corr_link='log'."
            ).warn()
        return super().joint_inner(rows, difference)


def _fields(estimates: Estimates) -> dict[str, Any]:
    return {field.name: getattr(estimates, field.name) for field in fields(Estimates)}


def at_reference_lag(
    estimates: Estimates, reference: ReferenceLag | None, basis: Basis, params: FloatArray
) -> Estimates:
    """The same estimates, tested at the reference lag.

    They end with the correlation's, which are `params` in the coordinates of `basis`.
    """
    if reference is None or reference.groups is None:
        return estimates
    eta_rows = np.zeros((len(params), len(estimates.inner)))
    eta_rows[:, -len(params) :] = reference.groups
    return _LagEstimates(
        **_fields(estimates),
        reference=reference,
        eta=reference.groups @ params,
        eta_rows=eta_rows,
        to_groups=reference.groups @ basis.inverse,
        from_groups=basis.matrix @ np.linalg.inv(reference.groups),
    )
