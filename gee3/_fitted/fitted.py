"""The record of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from gee3._design.conflicts import FIRTH, REGULARIZED, refuse_conflicts
from gee3._design.fit_caveats import fit_caveats
from gee3._design.specification import Specification
from gee3._engine.covariance.leverages import Leverages
from gee3._engine.covariance.sandwiches import Source, leverage_corrected
from gee3._engine.equations.reference_lag import ReferenceLag, reference_lag
from gee3._engine.problem import Problem
from gee3._engine.solve.fit import Fit
from gee3._engine.solve.scad import Scad
from gee3._errors import Caveat
from gee3._fitted.covariance import (
    BELL_MCCAFFREY,
    Covariance,
    Request,
    checked_request,
    covariance_of,
    covariance_types,
    df_rule,
    leverages_for_df,
    limit_rule,
    negligible_covariance,
    request_caveats,
)
from gee3._fitted.model import Model
from gee3._inference.estimates import Contrasts, Estimates
from gee3._inference.reference_lag import at_reference_lag
from gee3._types import Equation, FloatArray

# Within this factor of one unit of time, a lag is near enough to 1 to need no warning.
_NEAR_UNIT = 2.0
# The power of (I - H) by which a covariance type corrects each cluster's score.
_POWERS = {"bias_reduced": 1.0, "jackknife": 1.0, "jack": 1.0, "kauermann_carroll": 0.5}
_NO_SCALE_TEST = Caveat(
    "Some estimate of the scale has a sandwich variance of 0, as when a saturated mean fixes the "
    "scale of a binary response at 1. A standard error of 0 gives no test. The mean's tests hold."
)


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model, its solution, and the covariance that was asked for.

    own_caveats : caveats that needed the rows, or that came with the way it was fitted.
    kept : results that outlive the rows, by name.
    known : the covariance, if it need not be computed.
    known_leverages : those of the same fit under another covariance.
    """

    model: Model
    fit: Fit
    request: Request = field(default_factory=Request)
    own_caveats: tuple[Caveat, ...] = ()
    kept: dict[str, Any] = field(default_factory=dict)
    known: Covariance | None = None
    known_leverages: tuple[Leverages, ...] | None = None

    @property
    def specification(self) -> Specification:
        return self.model.specification

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def fits(self) -> Sequence["Fitted"]:
        """The fits in which a quantity is computed: this one, or one for each imputation."""
        return (self,)

    def pool(self, found: Sequence[Contrasts]) -> Contrasts:
        """One result from those of `fits`. A pooled fit combines them by Rubin's rules."""
        return found[0]

    @property
    def caveats(self) -> tuple[Caveat, ...]:
        """Every caveat: the model's, the solution's and the covariance's.

        Each was a warning once, and every summary and table repeats them. That of a scale without
        a test is only a footnote, since nothing is wrong with the fit.
        """
        # Only a covariance that has been computed has any, and only it has been reported.
        covariance = self._covariance_so_far
        computed = covariance.caveats if covariance else ()
        untested = [_NO_SCALE_TEST] if self.fit.converged and self._negligible is not None else []
        found = (*self.specification.caveats, *self._fit_caveats(), *computed, *untested)
        return tuple(dict.fromkeys(found))

    def _fit_caveats(self) -> list[Caveat]:
        solution = fit_caveats(self.fit, self.specification, self.model.front_end != "dask")
        caveats = [*self.own_caveats, *solution, *self._unit_caveats()]
        if "bounds" in self.kept:
            caveats.append(Caveat(self.kept["bounds"]))
        return caveats + request_caveats(self.model, self.fit, self.request)

    def _unit_caveats(self) -> list[Caveat]:
        reference = self.reference_lag
        if not reference or reference.is_linear or not self.fit.converged:
            return []
        if 1 / _NEAR_UNIT <= reference.lag <= _NEAR_UNIT:
            return []
        if reference.groups is not None:
            if not reference.loses_a_group(self.fit.state["corr"], self.fit.bases["corr"]):
                return []
            return [
                Caveat(
                    "Over one unit of time, one group's AR(1) correlation is so much smaller than "
                    "another's that rounding loses it in the coefficients. Fitted correlations and "
                    f"tests may be wrong. Divide `time` by {reference.lag:.4g}, the usual lag."
                )
            ]
        return [
            Caveat(
                "corr_formula describes the AR(1) correlation over one unit of time, but visits "
                f"are usually {reference.lag:.4g} apart. With this formula, the estimates and "
                f"limits depend on that unit, and may be inaccurate. Divide `time` by "
                f"{reference.lag:.4g}, or use corr_link='log', under which they do not."
            )
        ]

    def warn(self) -> None:
        """Warns of a new fit's caveats. The model and the covariance warn as they are made."""
        for caveat in self._fit_caveats():
            caveat.warn()

    @cached_property
    def reference_lag(self) -> ReferenceLag | None:
        """Under AR(1), the usual lag between visits if it is not 1. It outlives the rows."""
        if "reference lag" in self.kept:
            lag, groups = self.kept["reference lag"]
            return ReferenceLag(lag, groups, self.specification.choices.link("corr"))
        sums = self.model.held
        found = None if sums is None else reference_lag(sums, self.fit.state, self.fit.free)
        if found:
            self.kept["reference lag"] = found.lag, found.groups
        return found

    @property
    def _movable_lag(self) -> ReferenceLag | None:
        """The reference lag, if the same model can be written in terms of it."""
        reference = self.reference_lag
        return reference if reference and reference.groups is not None else None

    @cached_property
    def covariance(self) -> Covariance:
        """It is computed on demand, since most candidates of a search never need theirs."""
        reference = self._movable_lag
        found = self.known or covariance_of(self.model, self.fit, self.request, reference)
        if self.request.df != BELL_MCCAFFREY or found.any_leverages:
            return found
        leverages = self.known_leverages or leverages_for_df(self.model, self.fit)
        return replace(found, leverages=leverages)

    @property
    def _covariance_so_far(self) -> Covariance | None:
        return vars(self).get("covariance", self.known)

    @property
    def cov_description(self) -> str:
        """The covariance's type, in words."""
        return covariance_types(self.model)[self.request.cov_type].description

    def require(self, *options: str) -> None:
        """Raise the refusal of the table of options, if one of these does not go with a penalty."""
        penalty = self.fit.options.penalty
        refuse_conflicts(options, [REGULARIZED if self._selects else FIRTH] if penalty else [])

    def under(self, **changes: Any) -> "Fitted":
        """The same fit, with some fields of its `request` replaced."""
        request = checked_request(self.model, replace(self.request, **changes))
        is_same = not changes.keys() & {"cov_type", "keywords", "scaling_factor"}
        known = self.covariance if is_same else None
        so_far = self._covariance_so_far
        leverages = so_far.any_leverages if so_far else self.known_leverages
        return replace(self, request=request, known=known, known_leverages=leverages)

    def under_type(self, cov_type: str | None) -> "Fitted":
        """Under another covariance type, with its default keywords; None keeps the fit's own."""
        if cov_type in (None, self.request.cov_type):
            return self
        return self.under(cov_type=cov_type, keywords={})

    def reported_under(self, **changes: Any) -> "Fitted":
        """As `under`, for numbers that go to the user: it warns of the covariance's caveats."""
        other = self.under(**changes)
        for caveat in request_caveats(other.model, other.fit, other.request):
            caveat.warn()
        return other

    def reported_under_type(self, cov_type: str | None) -> "Fitted":
        """As `under_type`, with the warnings of `reported_under`."""
        if cov_type in (None, self.request.cov_type):
            return self
        return self.reported_under(cov_type=cov_type, keywords={})

    def plain_cov(self, cov_type: str) -> FloatArray:
        """The joint covariance that a criterion uses: of any type, and with no scaling factor."""
        return self.under_type(cov_type).covariance.matrix / self.request.scaling_factor

    @property
    def _selects(self) -> bool:
        """Whether a penalty has set some coefficients to 0."""
        return isinstance(self.fit.options.penalty, Scad)

    def estimates(self, equation: Equation | None = None) -> Estimates:
        """One equation under its own names, or with None all of them under joint names."""
        fit, covariance, names = self.fit, self.covariance, self.specification.names
        if equation:
            labels, basis, at = names[equation], fit.bases[equation], fit.slices[equation]
        else:
            labels = [f"{part}.{name}" for part in fit.free for name in names[part]]
            basis, at = fit.basis, slice(0, len(fit.slope))
        reference = self._movable_lag if equation in (None, "corr") else None
        has_zeros = self._selects and equation in (None, "mean")
        excluded = np.asarray(~basis.matrix.any(axis=1)) if has_zeros else None
        negligible = self._negligible if equation in (None, "scale") else None
        estimates = Estimates(
            labels,
            np.concatenate([fit.params(part) for part in ((equation,) if equation else fit.free)]),
            basis.matrix,
            covariance.matrix[at, at],
            df_rule(fit, self.request, covariance),
            limit_rule(fit, covariance, reference),
            at,
            excluded,
            None if negligible is None else negligible[at, at],
        )
        if reference is None:
            return estimates
        return at_reference_lag(estimates, reference, fit.bases["corr"], fit.state["corr"])

    @cached_property
    def _negligible(self) -> FloatArray | None:
        return negligible_covariance(self.model, self.fit)

    @property
    def scale(self) -> float:
        """The scale if it is constant, and else its average over the rows."""
        return self.fit.state.constant if self.fit.state.scale is None else self.fit.average_scale

    @property
    def dropout_fit(self) -> "Fitted":
        """Under dropout weights, the fit of the dropout model."""
        dropout, rows = self.specification.dropout, self.model.rows
        assert dropout
        model = (
            Model.of(rows.dropout_model)
            if rows and rows.dropout_model
            else Model(dropout.specification)
        )
        request = Request("robust" if "weights" in self.specification.given else "naive")
        return Fitted(model, dropout.fit, request, dropout.caveats)


def mean_influence(fitted: Fitted) -> FloatArray:
    """(clusters, coefficients): the mean's influence values, in the engine's coordinates.

    They are those of the fit's own covariance if that corrects for leverage, and else the plain
    sandwich's.
    """
    fit, problem, cov_type = fitted.fit, fitted.problem, fitted.request.cov_type
    if fitted.covariance.sample:
        influence = fitted.covariance.sample.influence
    elif cov_type in _POWERS:
        influence = leverage_corrected(Source(fit, lambda: problem), _POWERS[cov_type])
    else:
        influence = problem.cluster_scores(fit.state, fit.free) @ fit.bread.T
    influence = influence[:, fit.slices["mean"]]
    return influence - np.mean(influence, axis=0) if cov_type == "jackknife" else influence
