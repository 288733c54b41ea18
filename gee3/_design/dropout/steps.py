"""From data with missed visits to a weighted design."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any, get_args

import numpy as np

from gee3._design.arguments import Arguments
from gee3._design.clusters import find_clusters
from gee3._design.dropout.attendance import read_attendance
from gee3._design.dropout.staying import fit_staying
from gee3._design.dropout.weights import DropoutDesign, Level, Weighting
from gee3._design.endog import read_endog
from gee3._design.outline import Dropout, Outline, WeightRange
from gee3._design.prepared import Prepared
from gee3._design.reading import Reading
from gee3._design.rows import Rows, gather
from gee3._engine.equations.design import Design
from gee3._errors import DataError, Note, check_choice, show
from gee3._formula.expressions import Expression, names_used
from gee3._types import BoolArray, FloatArray

# A weight this many times the average draws a warning. Those of clusters are always more spread
# out, because to leave at a given visit is rare.
_EXTREME = {"observations": 10, "clusters": 20}


def _check_options(arguments: Arguments) -> None:
    check_choice("level", arguments.level, get_args(Level))
    cap = arguments.max_weight
    if cap is not None and not (isinstance(cap, Real) and float(cap) > 1):
        raise ValueError(f"max_weight must be a number above 1, not {show(cap)}.")


class DropoutSteps:
    """At observation level the missed visits stay, with a stand-in response and no weight."""

    def __init__(self, reading: Reading) -> None:
        _check_options(reading.arguments)
        self.reading = reading

    def _gather(
        self, wanted: BoolArray, arguments: dict[str, Any], parts: list[Expression], remedy: str
    ) -> Rows:
        within, subset = self.attendance.choice(wanted), self.reading.arguments.subset
        rows = gather(
            self.reading.table, arguments, parts, self.reading.notes, subset=subset, within=within
        )
        self.attendance.require(wanted, rows, remedy)
        return rows

    def read_rows(self) -> None:
        arguments, parts = self.reading.arguments, self.reading.expressions()
        codes = self.reading.formulas["mean"].responses
        responses = [next(part for part in parts if part.code == code) for code in codes]
        labelled = gather(
            self.reading.table,
            {"groups": arguments.groups, "time": arguments.time},
            [],
            self.reading.notes,
            subset=arguments.subset,
            drop=arguments.missing == "drop",
        )
        self.attendance = attendance = read_attendance(labelled, responses)
        all_visits = arguments.level == "observations"
        attendance.check(all_visits)

        self.seen = self._gather(attendance.observed, {}, responses, "Fill it in.")
        values = [self.seen.values[code] for code in codes]
        family = self.reading.choices.settings.response.family
        self.reading.endog = read_endog(values, self.reading.endog_name, family, self.seen)

        remedy = "Fill it in, or set the response to missing from that visit on."
        if all_visits:
            remedy = (
                "level='observations' needs the covariates of every planned visit, also after "
                "dropout. Fill them in, or use level='clusters'."
            )
        self.kept = attendance.observed | all_visits
        for response in responses:
            parts.remove(response)
        self.reading.rows = self._gather(self.kept, self.reading.per_row_arguments(), parts, remedy)
        self.reading.clusters = find_clusters(self.reading.rows)
        self.observed = attendance.observed[self.kept]
        if all_visits:
            self._fill_missed_responses()
        self._check_weights()

    def _fill_missed_responses(self) -> None:
        if self.reading.endog.trials is not None:
            raise DataError(
                "level='observations' needs the number of trials at missed visits too. Give the "
                "proportion as the response and the planned trials as var_weights, or use "
                "level='clusters'."
            )
        values = np.full(len(self.reading.rows), self.reading.endog.values.mean())
        values[self.observed] = self.reading.endog.values
        self.reading.endog = self.reading.endog._replace(values=values)

    def _check_weights(self) -> None:
        reading, clusters = self.reading, self.reading.clusters
        precision, case = reading.precision(), reading.weight("weights")
        if precision is not None and not precision.all():
            raise DataError(
                f"Cluster {clusters.label_of(int(precision.argmin()))} has a visit with no trials "
                "or a var_weight of 0. If it was missed, set its response to missing."
            )
        if case is not None and (label := clusters.first_varying(case)):
            raise DataError(
                f"{reading.rows.labels['weights']} varies inside cluster {label}. With dropout, a "
                "case weight belongs to a whole cluster. For precision weights use var_weights."
            )

    def _case_weights_of_input(self) -> FloatArray | None:
        """Each cluster's weight on all its rows, since a missed visit may have none."""
        case, attendance = self.reading.weight("weights"), self.attendance
        if case is None:
            return None
        by_cluster = np.empty(len(self.reading.clusters.labels))
        by_cluster[self.reading.clusters.owners] = case
        return attendance.on_input(by_cluster[attendance.clusters.owners])

    def weigh(self, design: Design, prepare: Callable[[Arguments], Prepared]) -> Design:
        """Fit the model of staying, which `prepare` builds, and weight the design by it."""
        arguments = self.reading.arguments
        self.staying = staying = fit_staying(
            self.attendance,
            arguments.dropout_formula,
            arguments.scope,
            self._case_weights_of_input(),
            prepare,
        )
        self.reading.notes += [
            note._replace(message=f"In the dropout model: {note.message}")
            for note in staying.warnings()
        ]
        weighting = Weighting(
            staying.prepared.design,
            staying.fit.bases["mean"],
            self.reading.clusters.owners,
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
            label = self.reading.clusters.label_of(np.flatnonzero(counted)[weights.argmax()])
            self.reading.notes.append(
                Note(
                    f"Some dropout weights are extreme: cluster {label} has "
                    f"{weights.max():.3g}, against an average of {weights.mean():.3g}. A few "
                    "clusters may decide the fit, and standard errors may be too small. Simplify "
                    "dropout_formula, or cap the weights with max_weight."
                )
            )
        least, median, most = np.quantile(weights, [0, 0.5, 1]).tolist()
        return WeightRange(least, median, most, int((uncapped > weights).sum()))

    def complete(self, outline: Outline) -> Outline:
        """Counts are of the visits that took place."""
        attendance, staying = self.attendance, self.staying
        counts = outline.counts._replace(
            rows=len(self.seen),
            dropped=len(attendance.rows.choice.dropped),
            smallest=int(attendance.attended.min()),
            largest=int(attendance.attended.max()),
        )
        pattern = np.bincount(attendance.attended, minlength=attendance.planned + 1)[1:]
        dropout = Dropout(
            self.reading.arguments.level,
            tuple(pattern.tolist()),
            self.weight_range,
            staying.prepared.outline,
            staying.fit,
            staying.notes,
        )
        return replace(outline, counts=counts, dropout=dropout)

    def used_scope(self) -> dict[str, Any]:
        return names_used(self.seen.expressions.values()) | self.staying.scope
