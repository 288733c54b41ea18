"""The record of a model: its outline and, where they are at hand, its rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import pandas as pd

from gee3._design.arguments import Arguments
from gee3._design.clusters import Clusters
from gee3._design.conflicts import refuse_conflicts
from gee3._design.dropout.weights import DropoutDesign
from gee3._design.odds_ratios import odds_traits
from gee3._design.prepare import Preparation, prepare_staying
from gee3._design.specification import Outline, Prepared
from gee3._engine.covariance.estimators import CovarianceType
from gee3._engine.equations.design import Design
from gee3._engine.equations.sums import Sums
from gee3._engine.problem import Problem, require_pairs
from gee3._engine.responses.response import Response
from gee3._errors import NotApplicableError, Note
from gee3._types import BoolArray


@dataclass(frozen=True, eq=False)
class Model:
    """After ``remove_data`` only the outline is left. A Dask model has sums but no `rows`."""

    outline: Outline
    dialect: str = "gee3"
    given: Arguments | None = None
    rows: Prepared | None = None
    held: Sums | None = None

    @classmethod
    def of(cls, prepared: Prepared) -> "Model":
        arguments, problem = prepared.arguments, Problem(prepared.design)
        return cls(prepared.outline, arguments.dialect, arguments, prepared, problem)

    def _present(self, part: Any) -> Any:
        if part is None:
            raise NotApplicableError(f"{DIALECTS[self.dialect].why_no_rows}, and this needs them.")
        return part

    def require_rows(self) -> Prepared:
        return self._present(self.rows)

    def require(self, *options: str) -> None:
        """Raise the refusal of the table of options, if one of these does not go with the model."""
        outline = self.outline
        traits = outline.choices.traits(
            self.dialect, bool(outline.nonlinear), bool(outline.dropout)
        )
        traits |= odds_traits(outline.odds_ratios, bool(outline.categories))
        refuse_conflicts(options, traits | outline.given.keys())

    @property
    def arguments(self) -> Arguments:
        return self._present(self.given)

    @property
    def sums(self) -> Sums:
        """Totals over the clusters, wherever they are."""
        return self._present(self.held)

    @property
    def problem(self) -> Problem:
        """The sums of rows that are in memory, which can also be had by row and by cluster."""
        return self._present(self.rows and self.held)

    @property
    def design(self) -> Design:
        return self.require_rows().design

    @property
    def clusters(self) -> Clusters:
        return self.require_rows().clusters

    @property
    def index(self) -> pd.Index:
        """The labels of the rows that are used."""
        return self.require_rows().rows.index

    @property
    def response(self) -> Response:
        return self.outline.choices.settings.response

    @property
    def observed(self) -> BoolArray | None:
        """Under dropout weights, which rows have a response of their own."""
        design = self.design
        return design.weighting.observed if isinstance(design, DropoutDesign) else None

    @cached_property
    def frame(self) -> pd.DataFrame | None:
        """The rows that are used, with any of the caller's arrays that formulas read."""
        if self.arguments.data is None:
            return None
        table = self.require_rows().rows.table
        frame = table.frame.copy(deep=False) if table.rows is None else table.frame.take(table.rows)
        return frame.assign(
            **{
                name: table.column(name)
                for name, values in table.whole.items()
                if name not in frame and values.ndim == 1
            }
        )


@dataclass(frozen=True)
class Dialect:
    """A way to read arguments. `build` adds its warnings to the list, even if it then raises.

    covariances : types beyond the usual ones.
    functions : those that it gives to formulas, which are saved under these names.
    after_fit : is given each new `Fitted`.
    """

    build: Callable[[Arguments, list[Note]], Model]
    covariances: Mapping[str, CovarianceType] = field(default_factory=dict)
    functions: Mapping[str, Any] = field(default_factory=dict)
    why_no_rows: str = "The rows were removed by remove_data"
    after_fit: Callable[[Any], None] = lambda fitted: None


def in_memory(steps: type[Preparation], arguments: Arguments, notes: list[Note]) -> Model:
    preparation = steps(arguments)
    try:
        return Model.of(preparation.run())
    finally:
        notes += preparation.notes


# The packages of geepack and Dask enter theirs.
DIALECTS = {
    "gee3": Dialect(partial(in_memory, Preparation)),
    "staying": Dialect(lambda arguments, notes: Model.of(prepare_staying(arguments))),
}


def build_model(arguments: Arguments, warn: bool = True) -> Model:
    notes: list[Note] = []
    try:
        model = DIALECTS[arguments.dialect].build(arguments, notes)
        require_pairs(model.sums)
    finally:  # a warning often explains the error that follows it
        for note in dict.fromkeys(notes) if warn else ():
            note.warn()
    return model
