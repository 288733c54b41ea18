"""The record of a model: its specification and, where they are at hand, its rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from gee3._design.arguments import Arguments
from gee3._design.clusters import Clusters
from gee3._design.conflicts import refuse_conflicts
from gee3._design.dropout.weights import DropoutDesign
from gee3._design.prepare import Preparation, prepare_dropout_model
from gee3._design.specification import Prepared, Specification
from gee3._engine.algebra.segments import Segments
from gee3._engine.covariance.sandwiches import CovarianceType
from gee3._engine.equations.design import Design
from gee3._engine.equations.sums import Sums
from gee3._engine.problem import Problem, require_pairs
from gee3._engine.responses.response import Response
from gee3._errors import Caveat, DataError, NotApplicableError
from gee3._types import BoolArray, FloatArray


@dataclass(frozen=True, eq=False)
class Model:
    """A model that is ready to be fitted. After ``remove_data`` only the specification is left.

    front_end : the front end that built it.
    given : the user's arguments.
    rows : the prepared rows. A Dask model has none, because they stay on the workers.
    held : the sums over clusters that the solver asks for.
    """

    specification: Specification
    front_end: str = "gee3"
    given: Arguments | None = None
    rows: Prepared | None = None
    held: Sums | None = None

    @classmethod
    def of(cls, prepared: Prepared) -> "Model":
        arguments, problem = prepared.arguments, Problem(prepared.design)
        return cls(prepared.specification, arguments.front_end, arguments, prepared, problem)

    def with_endog(self, endog: FloatArray, **changes: Any) -> "Model":
        """The model of another response on the fitted rows, which is not checked.

        It shares this one's design. `changes` replace other fields of its `Prepared` record.
        """
        problem = self.problem.with_endog(endog)
        rows = replace(self.require_rows(), design=problem.design, **changes)
        return Model(rows.specification, self.front_end, rows.arguments, rows, problem)

    def _present(self, part: Any) -> Any:
        if part is None:
            raise NotApplicableError(
                f"{FRONT_ENDS[self.front_end].why_no_rows}, and this needs them."
            )
        return part

    def require_rows(self) -> Prepared:
        return self._present(self.rows)

    def require(self, *options: str) -> None:
        """Raise the refusal of the table of conflicts, if one of these does not suit the model."""
        refuse_conflicts(options, self._traits)

    @cached_property
    def _traits(self) -> set[str]:
        """The keys of the table of conflicts that describe this model."""
        specification = self.specification
        traits = specification.choices.traits(
            self.front_end,
            bool(specification.nonlinear),
            bool(specification.dropout),
            specification.has_frequencies,
        )
        return traits | specification.given.keys()

    @property
    def arguments(self) -> Arguments:
        return self._present(self.given)

    @property
    def sums(self) -> Sums:
        """Totals over the clusters, wherever they are."""
        return self._present(self.held)

    @property
    def problem(self) -> Problem:
        """The sums of a model in memory, whose terms can also be had by row and by cluster."""
        return self._present(self.rows and self.held)

    @property
    def design(self) -> Design:
        return self.require_rows().design

    @property
    def clusters(self) -> Clusters:
        return self.require_rows().clusters

    @property
    def index(self) -> pd.Index:
        """The labels of the fitted rows. Under `ungroup`, a row's two parts share its label."""
        return self.require_rows().rows.index

    @property
    def frequencies(self) -> FloatArray | None:
        """How many identical rows each fitted row stands for; None if each stands for one."""
        return self.design.freq_weights

    @cached_property
    def _parts(self) -> Segments | None:
        """Under `ungroup`, the fitted rows of each row of the input, which are neighbours."""
        source = self.require_rows().rows.source
        return None if source is None else Segments.of_sorted(source)

    @property
    def input_index(self) -> pd.Index:
        """The labels of the input's rows that are used. Results by row have these."""
        return self.index if self._parts is None else self.index[self._parts.starts]

    def to_input_rows(self, values: Any) -> Any:
        """From an array with the fitted rows on its first axis, an entry for each input row.

        Under `ungroup`, that is the mean over the row's trials, or for labels their common value.
        """
        parts, frequencies = self._parts, self.frequencies
        if parts is None or frequencies is None:
            return values
        values = np.asarray(values)
        first = values[parts.starts]
        if values.dtype.kind not in "fc":
            return first
        # In this form, a value that both parts share comes back exactly.
        last = parts.starts + parts.sizes - 1
        fraction = frequencies[last] / parts.sum(frequencies)
        return first + ((values[last] - first).T * fraction).T

    def from_input_rows(self, values: Any) -> Any:
        """The other way: each fitted row gets the entry of its row of the input."""
        source = self.require_rows().rows.source
        return values if source is None else np.asarray(values)[source]

    @property
    def response(self) -> Response:
        return self.specification.choices.settings.response

    @property
    def observed(self) -> BoolArray | None:
        """Under dropout weights, which rows have a response of their own."""
        design = self.design
        return design.weighting.observed if isinstance(design, DropoutDesign) else None

    @cached_property
    def frame(self) -> pd.DataFrame | None:
        """The data of the fitted rows, with any of the caller's arrays that formulas read."""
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
class FrontEnd:
    """A front end: gee3's own, geepack's or Dask's way from arguments to a model.

    build : makes the model. It adds its warnings to the list, even if it then raises.
    covariances : its covariance types, beyond the usual ones.
    functions : the functions that it gives to formulas, which are saved under these names.
    why_no_rows : the start of the message for a member that needs rows, and has none.
    after_fit : is called with each new `Fitted`.
    read_changes : rewrites the arguments of ``update``.
    """

    build: Callable[[Arguments, list[Caveat]], Model]
    covariances: Mapping[str, CovarianceType] = field(default_factory=dict)
    functions: Mapping[str, Any] = field(default_factory=dict)
    why_no_rows: str = "The rows were removed by remove_data"
    after_fit: Callable[[Any], None] = lambda fitted: None
    read_changes: Callable[[Model, Mapping[str, Any]], Mapping[str, Any]] = lambda _, given: given


def in_memory(steps: type[Preparation], arguments: Arguments, caveats: list[Caveat]) -> Model:
    preparation = steps(arguments)
    try:
        model = Model.of(preparation.run())
        require_pairs(model.sums)
        return model
    except DataError as error:
        if "correlation" in str(error) and (advice := preparation.advice_on_counts()):
            raise DataError(f"{error} {advice}") from None
        raise
    finally:
        caveats += preparation.caveats


# gee3.geepack and gee3.distributed add theirs when they are imported.
FRONT_ENDS = {
    "gee3": FrontEnd(partial(in_memory, Preparation)),
    "staying": FrontEnd(lambda arguments, caveats: Model.of(prepare_dropout_model(arguments))),
}


def build_model(arguments: Arguments, warn: bool = True) -> Model:
    caveats: list[Caveat] = []
    try:
        model = FRONT_ENDS[arguments.front_end].build(arguments, caveats)
    finally:  # a warning often explains the error that follows it
        for caveat in dict.fromkeys(caveats) if warn else ():
            caveat.warn()
    return model
