"""The record of a fit."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from gee3._design.fit_notes import fit_notes
from gee3._design.options import FIRTH, refuse_conflicts
from gee3._design.outline import Outline
from gee3._engine.problem import Problem
from gee3._engine.solve.fit import Fit
from gee3._errors import Note
from gee3._fitted.covariance import (
    Covariance,
    Request,
    checked_request,
    covariance_of,
    covariance_types,
    df_rule,
)
from gee3._fitted.model import Model
from gee3._inference.estimates import Estimates
from gee3._types import Equation, FloatArray


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model, its solution, and the covariance that was asked for.

    own_notes : those that neither the model nor the solution gives.
    kept : results that outlive the rows, by name.
    known : the covariance, if it need not be computed.
    """

    model: Model
    fit: Fit
    request: Request = field(default_factory=Request)
    own_notes: tuple[Note, ...] = ()
    kept: dict[str, Any] = field(default_factory=dict)
    known: Covariance | None = None

    @property
    def outline(self) -> Outline:
        return self.model.outline

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def notes(self) -> tuple[Note, ...]:
        """Every warning that the fit deserves."""
        return (*self.outline.notes, *self.own_notes, *fit_notes(self.fit, self.outline))

    @cached_property
    def covariance(self) -> Covariance:
        """A search's candidates never need theirs."""
        return self.known or covariance_of(self.model, self.fit, self.request)

    @property
    def cov_description(self) -> str:
        """The covariance's type, in words."""
        return covariance_types(self.model)[self.request.cov_type].description

    def require(self, *options: str) -> None:
        """Raise the refusal of the table of options, if one of these does not go with a penalty."""
        refuse_conflicts(options, [FIRTH] if self.fit.options.penalty else [])

    def under(self, **changes: Any) -> "Fitted":
        """The same fit, with some fields of its `request` replaced."""
        request = checked_request(self.model, replace(self.request, **changes))
        is_same = not changes.keys() & {"cov_type", "keywords", "scaling_factor"}
        return replace(self, request=request, known=self.covariance if is_same else None)

    def under_type(self, cov_type: str | None) -> "Fitted":
        """Under another covariance type, with its default keywords; None keeps the fit's own."""
        if cov_type in (None, self.request.cov_type):
            return self
        return self.under(cov_type=cov_type, keywords={})

    def plain_cov(self, cov_type: str) -> FloatArray:
        """The joint covariance that a criterion uses: of any type, and with no scaling factor."""
        return self.under_type(cov_type).covariance.matrix / self.request.scaling_factor

    def estimates(self, equation: Equation | None = None) -> Estimates:
        """One equation under its own names, or with None all of them under joint names."""
        fit, covariance, names = self.fit, self.covariance, self.outline.names
        if equation:
            labels, basis, at = names[equation], fit.bases[equation], fit.slices[equation]
        else:
            labels = [f"{part}.{name}" for part in fit.free for name in names[part]]
            basis, at = fit.basis, slice(0, len(fit.slope))
        return Estimates(
            labels,
            basis.to_user(fit.state.vector((equation,) if equation else fit.free)),
            basis.matrix,
            covariance.matrix[at, at],
            df_rule(fit, self.request, covariance),
            covariance.limit_rule,
            at,
        )

    @property
    def scale(self) -> float:
        """The scale if it is constant, and else its average over the rows."""
        return self.fit.state.constant if self.fit.state.scale is None else self.fit.average_scale

    @property
    def staying(self) -> "Fitted":
        """Under dropout weights, the fit of the model of staying."""
        dropout, rows = self.outline.dropout, self.model.rows
        assert dropout
        model = Model.of(rows.staying) if rows and rows.staying else Model(dropout.staying_outline)
        request = Request("robust" if "weights" in self.outline.given else "naive")
        return Fitted(model, dropout.staying_fit, request, dropout.staying_notes)
