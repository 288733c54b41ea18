"""From data with missed visits to a weighted design."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, get_args

import numpy as np

from gee3._design.arguments import Arguments
from gee3._design.clusters import find_clusters
from gee3._design.endog import read_endog
from gee3._design.outline import Outline
from gee3._design.prepare import Preparation, Prepared
from gee3._design.regressions import Regression
from gee3._design.rows import Rows, gather
from gee3._dropout.attendance import read_attendance
from gee3._dropout.staying import StayingModel, fit_staying
from gee3._dropout.weights import DropoutDesign, Level, Weighting
from gee3._engine.equations.correlation import Correlation
from gee3._engine.equations.design import Design
from gee3._engine.solve.fit import Fit
from gee3._errors import DataError, Note, check_choice, show
from gee3._formula.expressions import Expression, names_used
from gee3._types import BoolArray, FloatArray

# A weight this many times the average draws a warning. Those of clusters are always more spread
# out, because to leave at a given visit is rare.
_EXTREME = {"observations": 10, "clusters": 20}


@dataclass(frozen=True)
class DropoutArguments(Arguments):
    dropout_formula: Any = None
    level: Level = "observations"
    max_weight: float | None = None


class WeightRange(NamedTuple):
    """Of the observed rows or of the clusters, after any cap. `capped` of them were cut."""

    least: float
    median: float
    most: float
    capped: int


@dataclass(frozen=True, kw_only=True)
class DropoutOutline(Outline):
    """`pattern` counts the clusters that were seen at 1, 2, ... visits."""

    level: Level
    pattern: tuple[int, ...]
    weight_range: WeightRange
    staying_outline: Outline
    staying_fit: Fit
    staying_notes: tuple[Note, ...]


@dataclass(frozen=True)
class DropoutPrepared(Prepared):
    staying: StayingModel


def _check_options(arguments: DropoutArguments, is_statsmodels: bool) -> None:
    check_choice("level", arguments.level, get_args(Level))
    if arguments.dropout_formula is None:
        raise DataError("dropout_formula is required, as in dropout_formula='~ previous(y)'.")
    cap = arguments.max_weight
    if cap is not None and not (isinstance(cap, Real) and float(cap) > 1):
        raise ValueError(f"max_weight must be a number above 1, not {show(cap)}.")
    if is_statsmodels:
        raise DataError(
            "A statsmodels CovStruct cannot be weighted for dropout. Use a structure from "
            "gee3.cov_struct, or its name, such as cov_struct='exchangeable'."
        )


class DropoutPreparation(Preparation):
    """At observation level the missed visits stay, with a stand-in response and no weight."""

    arguments: DropoutArguments

    def _gather(
        self, wanted: BoolArray, arguments: dict[str, Any], parts: list[Expression], remedy: str
    ) -> Rows:
        within, subset = self.attendance.choice(wanted), self.arguments.subset
        rows = gather(self.table, arguments, parts, self.notes, subset=subset, within=within)
        self.attendance.require(wanted, rows, remedy)
        return rows

    def read_rows(self) -> None:
        arguments, parts = self.arguments, self.expressions()
        _check_options(arguments, self.choices.statsmodels_struct is not None)
        codes = self.formulas["mean"].responses
        responses = [next(part for part in parts if part.code == code) for code in codes]
        labelled = gather(
            self.table,
            {"groups": arguments.groups, "time": arguments.time},
            [],
            self.notes,
            subset=arguments.subset,
            drop=arguments.missing == "drop",
        )
        self.attendance = attendance = read_attendance(labelled, responses)
        all_visits = arguments.level == "observations"
        attendance.check(all_visits)

        self.seen = self._gather(attendance.observed, {}, responses, "Fill it in.")
        values = [self.seen.values[code] for code in codes]
        family = self.choices.settings.response.family
        self.endog = read_endog(values, self.endog_name, family, self.seen)

        remedy = "Fill it in, or set the response to missing from that visit on."
        if all_visits:
            remedy = (
                "level='observations' needs the covariates of every planned visit, also after "
                "dropout. Fill them in, or use level='clusters'."
            )
        self.kept = attendance.observed | all_visits
        for response in responses:
            parts.remove(response)
        self.rows = self._gather(self.kept, self.per_row_arguments(), parts, remedy)
        self.clusters = find_clusters(self.rows)
        self.observed = attendance.observed[self.kept]
        if all_visits:
            self._fill_missed_responses()
        self._check_weights()

    def _fill_missed_responses(self) -> None:
        if self.endog.trials is not None:
            raise DataError(
                "level='observations' needs the number of trials at missed visits too. Give the "
                "proportion as the response and the planned trials as var_weights, or use "
                "level='clusters'."
            )
        values = np.full(len(self.rows), self.endog.values.mean())
        values[self.observed] = self.endog.values
        self.endog = self.endog._replace(values=values)

    def _check_weights(self) -> None:
        precision, case, clusters = self.precision(), self.weight("weights"), self.clusters
        if precision is not None and not precision.all():
            raise DataError(
                f"Cluster {clusters.label_of(int(precision.argmin()))} has a visit with no trials "
                "or a var_weight of 0. If it was missed, set its response to missing."
            )
        if case is not None:
            first = clusters.layout.rows()[clusters.layout.clusters.starts]
            if (varies := case != case[first][clusters.owners]).any():
                raise DataError(
                    f"{self.rows.labels['weights']} varies inside cluster "
                    f"{clusters.label_of(int(varies.argmax()))}. With dropout, a case weight "
                    "belongs to a whole cluster. For precision weights use var_weights."
                )

    def _case_weights_of_input(self) -> FloatArray | None:
        """Each cluster's weight on all its rows, since a missed visit may have none."""
        case, attendance = self.weight("weights"), self.attendance
        if case is None:
            return None
        by_cluster = np.empty(len(self.clusters.labels))
        by_cluster[self.clusters.owners] = case
        return attendance.on_input(by_cluster[attendance.clusters.owners])

    def design(
        self, mean: Regression, scale: Regression, correlation: Correlation | None
    ) -> Design:
        arguments, design = self.arguments, super().design(mean, scale, correlation)
        self.staying = staying = fit_staying(
            self.attendance,
            arguments.dropout_formula,
            arguments.scope,
            self._case_weights_of_input(),
        )
        self.notes += [
            note._replace(message=f"In the dropout model: {note.message}")
            for note in staying.warnings()
        ]
        weighting = Weighting(
            staying.model._design,
            staying.fit.bases["mean"],
            self.clusters.owners,
            self.attendance.visit[self.kept],
            self.observed,
            design.weights,
            arguments.level,
            arguments.max_weight or np.inf,
        )
        params = staying.fit.params("mean")
        self.weight_range = self._weight_range(weighting, params)
        return DropoutDesign.of(design, weighting, params)

    def _weight_range(self, weighting: Weighting, params: FloatArray) -> WeightRange:
        """Also notes an extreme weight."""
        counted = self.observed if weighting.level == "observations" else weighting.visit == 0
        uncapped = weighting.uncapped(params)[counted]
        weights = np.minimum(uncapped, weighting.max_weight)
        if weights.max() > _EXTREME[weighting.level] * weights.mean():
            row = np.flatnonzero(counted)[weights.argmax()]
            self.notes.append(
                Note(
                    f"Some dropout weights are extreme: cluster {self.clusters.label_of(row)} has "
                    f"{weights.max():.3g}, against an average of {weights.mean():.3g}. A few "
                    "clusters may decide the fit, and standard errors may be too small. Simplify "
                    "dropout_formula, or cap the weights with max_weight."
                )
            )
        least, median, most = np.quantile(weights, [0, 0.5, 1]).tolist()
        return WeightRange(least, median, most, int((uncapped > weights).sum()))

    def outline(self, mean: Regression, scale: Regression, design: Design) -> Outline:
        outline, attended = super().outline(mean, scale, design), self.attendance.attended
        counts = outline.counts._replace(
            rows=len(self.seen),
            dropped=len(self.attendance.rows.choice.dropped),
            smallest=int(attended.min()),
            largest=int(attended.max()),
        )
        return DropoutOutline(
            **vars(replace(outline, counts=counts)),
            level=self.arguments.level,
            pattern=tuple(
                np.bincount(attended, minlength=self.attendance.planned + 1)[1:].tolist()
            ),
            weight_range=self.weight_range,
            staying_outline=self.staying.model._outline,
            staying_fit=self.staying.fit,
            staying_notes=self.staying.notes,
        )

    def used_scope(self) -> dict[str, Any]:
        parts = self.seen.expressions.values()
        names = names_used(parts)
        return super().used_scope() | names | self.staying.scope

    def run(self) -> Prepared:
        return DropoutPrepared(**vars(super().run()), staying=self.staying.model)
