"""The first steps of preparing a model: its rows, response, weights and clusters."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.table import Table, as_frame, snapshot
from gee3._design.arguments import Arguments
from gee3._design.checks import Tally, check_lags, require_several_clusters
from gee3._design.clusters import Clusters, find_clusters, label_caveats, shift_caveats
from gee3._design.endog import Endog, contrast_caveats, read_endog
from gee3._design.estimator_inputs import (
    dep_formula,
    goes_by_position,
    require_cluster_weights,
    require_every_lag,
    time_caveats,
)
from gee3._design.frequencies import Ungrouped, check_total, read_freq_weights, read_trials
from gee3._design.odds_ratios import with_association, with_named_structure
from gee3._design.pairs.plan import CorrelationPlan, resolve_names
from gee3._design.pairs.times import require_ordered_time
from gee3._design.rows import NoRowsError, Rows, gather
from gee3._design.settings import choose
from gee3._design.specification import Counts
from gee3._design.text import text_caveats
from gee3._engine.algebra.weights import Weights, weighted
from gee3._engine.responses.response import is_identity
from gee3._errors import Caveat, DataError, show
from gee3._formula.expressions import Expression, column_code
from gee3._formula.formula import Formula, parse
from gee3._types import Equation, FloatArray, IntArray
from gee3.cov_struct import Independence

_PER_ROW = (
    "endog",
    "exog",
    "groups",
    "time",
    "offset",
    "exposure",
    "weights",
    "var_weights",
    "freq_weights",
    "scale_offset",
    "exog_scale",
)
ARRAY_NAMES: dict[Equation, str] = {"mean": "exog", "scale": "exog_scale"}
FORMULA_NAMES: dict[Equation, str] = {
    "mean": "formula",
    "scale": "scale_formula",
    "corr": "corr_formula",
}


def array_name(endog: Any) -> str:
    """The name of a response that came as an array."""
    names = getattr(endog, "columns", [getattr(endog, "name", None)])
    return " + ".join("y" if name is None else str(name) for name in names)


class Reading:
    """Reads the arguments. `read_rows` then sets `rows`, `clusters` and `endog`.

    copies : under `freq_weights` or `ungroup`, how many rows each row of the input stands for.
    """

    rows: Rows
    clusters: Clusters
    endog: Endog
    copies: IntArray | None = None

    def __init__(self, arguments: Arguments) -> None:
        snapshots = {
            name: snapshot(getattr(arguments, name))
            for name in (*_PER_ROW, "subset", "exog_corr", "dep_data")
        }
        for name in ("data", "pair_data"):
            given = getattr(arguments, name)
            snapshots[name] = None if given is None else as_frame(given, name)
        self.caveats: list[Caveat] = []
        arguments = with_named_structure(replace(arguments, **snapshots), self.caveats)
        self.arguments = arguments
        self.choices = with_association(choose(arguments), arguments)
        self.table = Table(self._frame())
        self.formulas = self.parse_formulas()
        by_moments = self.choices.settings.by_moments
        plan = CorrelationPlan(
            self.choices.structure,
            self.choices.corr_link,
            by_moments,
            self.formulas.get("corr"),
            kept_columns=arguments.columns.get("corr"),
            odds_ratios=self.choices.settings.odds_ratios,
        )
        self.plan = resolve_names(plan, self.table, arguments.scope, arguments.pair_data)

    def _frame(self) -> pd.DataFrame:
        arguments = self.arguments
        if arguments.groups is None:
            raise DataError("groups is required: a column's name, or an array of cluster labels.")
        if arguments.formula is not None and (
            arguments.endog is not None or arguments.exog is not None
        ):
            raise TypeError("A model takes a formula, or endog and exog, but not both.")
        if arguments.data is not None:
            return arguments.data
        if arguments.formula is not None or arguments.endog is None or arguments.exog is None:
            raise DataError("A model needs a formula and data, or else endog and exog.")
        indexed = [
            v for v in (arguments.endog, arguments.exog) if isinstance(v, pd.Series | pd.DataFrame)
        ]
        return pd.DataFrame(
            index=indexed[0].index if indexed else pd.RangeIndex(len(arguments.endog))
        )

    def covariance_formulas(self) -> dict[Equation, Formula]:
        """The formulas of the scale and the correlation."""
        return {
            equation: parse(getattr(self.arguments, name), name)
            for equation, name in FORMULA_NAMES.items()
            if equation != "mean" and getattr(self.arguments, name) is not None
        }

    def parse_formulas(self) -> dict[Equation, Formula]:
        if self.arguments.formula is None:
            return self.covariance_formulas()
        mean = parse(self.arguments.formula, "formula", response=True)
        return {"mean": mean, **self.covariance_formulas()}

    def expressions(self) -> list[Expression]:
        """Everything that is evaluated on rows, as opposed to pairs of rows."""
        formulas = {FORMULA_NAMES[name]: self.formulas.get(name) for name in ARRAY_NAMES}
        formulas["dep_data"] = dep_formula(self.arguments.dep_data)
        return list(self.plan.inputs.values()) + [
            Expression.resolve(code, self.table, self.arguments.scope, where)
            for where, formula in formulas.items()
            if formula
            for code in formula.responses + formula.factors + formula.offsets
        ]

    def per_row_arguments(self) -> dict[str, Any]:
        given = {name: getattr(self.arguments, name) for name in _PER_ROW}
        if dep_formula(self.arguments.dep_data) is None:
            given["dep_data"] = self.arguments.dep_data
        return given

    def count_copies(self) -> IntArray:
        """How many rows each row of the input stands for. One that lacks its count is one row.

        Terms such as center(x) depend on the counts, so these are read before all else.
        """
        arguments = self.arguments
        codes = self.response_codes if arguments.ungroup else ()
        given = {"freq_weights": arguments.freq_weights}
        if arguments.ungroup:
            given["endog"] = arguments.endog
        parts = [part for part in self.expressions() if part.code in codes]
        rows = gather(self.table, given, parts, [], subset=arguments.subset)
        counts = weighted(np.ones(len(rows)), read_freq_weights(rows))
        if arguments.ungroup:
            counts *= sum(self.successes_and_failures(rows))
        check_total(counts)
        copies = np.ones(len(self.table), dtype=np.int64)
        copies[rows.positions] = counts
        return copies

    def gather(self) -> Rows:
        arguments = self.arguments
        if arguments.has_frequencies:
            self.copies = self.count_copies()
            if not self.copies.any():
                raise NoRowsError("There are no rows to fit: every count is 0.")
        return gather(
            self.table,
            self.per_row_arguments(),
            self.expressions(),
            self.caveats,
            subset=arguments.subset,
            drop=arguments.missing == "drop",
            within=arguments.within,
            copies=self.copies,
        )

    @property
    def endog_name(self) -> str:
        if "mean" in self.formulas:
            return " + ".join(self.formulas["mean"].responses)
        return array_name(self.arguments.endog)

    @property
    def response_codes(self) -> tuple[str, ...]:
        """The left side of the mean's formula; nothing for a model of arrays."""
        return self.formulas["mean"].responses if "mean" in self.formulas else ()

    def response_of(self, rows: Rows) -> Endog:
        parts = [rows.values[code] for code in self.response_codes] or [rows.arguments["endog"]]
        return read_endog(parts, self.endog_name, self.choices.settings.response.family, rows)

    def read_endog(self) -> Endog:
        return self.response_of(self.rows)

    def successes_and_failures(self, rows: Rows) -> tuple[FloatArray, FloatArray]:
        return read_trials(self.response_of(rows), f"the response {show(self.endog_name)}", rows)

    def weight(self, name: str) -> FloatArray | None:
        """The argument `weights` or `var_weights`, checked."""
        values = self.rows.numbers(name)
        if values is not None:
            self.rows.refuse(
                values < 0, values, self.rows.labels[name], "weights cannot be negative"
            )
            if not values.any():
                raise DataError(
                    f"{self.rows.labels[name]} is zero in every row, so there are no rows to fit."
                )
        return values

    def precision(self) -> FloatArray | None:
        """What divides each row's variance: `var_weights` times the binomial trials."""
        given = self.weight("var_weights")
        trials = None if self.arguments.ungroup else self.endog.trials
        return trials if given is None else weighted(given, trials)

    def weights(self) -> Weights:
        return Weights.of_cases(self.weight("weights"), self.precision())

    def read_rows(self) -> None:
        """Set `rows`, `endog` and `clusters`."""
        self.rows = self.gather()
        self.endog = self.read_endog()
        precision = self.precision()
        if precision is not None and not precision.all():
            # A row of infinite variance says nothing about any of the three equations.
            if not precision.any():
                raise DataError("No row has any trials, so there are no rows to fit.")
            self.rows = self.rows.without(precision == 0)
            self.endog = self.read_endog()
        self.clusters = find_clusters(self.rows, by_time=not self.choices.runs_own_code)
        cases = self.weight("weights")
        if cases is not None and not cases.all():
            # A cluster with no weight must not count towards degrees of freedom.
            owners = self.clusters.owners
            absent = (np.bincount(owners, cases) == 0)[owners]
            if absent.any():
                self.rows = self.rows.without(absent)
                self.endog = self.read_endog()
                self.clusters = find_clusters(self.rows, by_time=not self.choices.runs_own_code)
        if self.arguments.has_frequencies:
            self.read_frequencies()

    def read_frequencies(self) -> None:
        """Give the clusters their rows' frequencies, after splitting the rows under `ungroup`."""
        frequencies = read_freq_weights(self.rows)
        if self.arguments.ungroup:
            successes, failures = self.successes_and_failures(self.rows)
            source, values, counts = Ungrouped.of(successes, failures)
            self.rows = self.rows.split(source)
            self.endog = Endog(values, trials=(successes + failures)[source])
            self.clusters = find_clusters(self.rows)
            frequencies = weighted(counts, read_freq_weights(self.rows))
        self.clusters = replace(self.clusters, frequencies=frequencies)

    def advice_on_counts(self) -> str:
        """For a correlation that cannot be fitted: the option, if the rows look like counts."""
        arguments = self.arguments
        if (
            not hasattr(self, "clusters")
            or arguments.has_frequencies
            or arguments.front_end != "gee3"
        ):
            return ""
        if self.endog.trials is not None:
            return (
                "Each row's proportion is one observation. For the correlation of single trials, "
                "pass ungroup=True."
            )
        weights = self.rows.numbers("weights")
        if weights is not None and weights.max() > 1 and (weights == weights.round()).all():
            return "If the weights count identical rows, pass them as freq_weights."
        return ""

    def counts(self) -> Counts:
        sizes, dropped = self.clusters.sizes, self.rows.choice.dropped
        n_dropped = len(dropped) if self.copies is None else int(self.copies[dropped].sum())
        return Counts(int(sizes.sum()), n_dropped, len(sizes), int(sizes.min()), int(sizes.max()))

    def check_clusters(self) -> None:
        self.check_whole(Tally.of(self.clusters, self.plan), self.rows.labels["groups"])
        self.check_part()

    def check_whole(self, tally: Tally, groups: str) -> None:
        """The checks that need all clusters. On Dask, the client runs them."""
        require_several_clusters(tally, groups)
        self.plan = check_lags(tally, self.plan, self.caveats)

    def check_part(self) -> None:
        """The checks that any set of clusters must pass. On Dask, each partition runs them."""
        self.check_working_correlations()
        estimator = self.choices.settings.estimator
        if estimator in ("gaussian", "reml"):
            require_cluster_weights(self.weight("weights"), self.clusters, estimator)
        self.warn_of_idle_options()
        self.warn_of_clusters()
        factors = [code for formula in self.formulas.values() for code in formula.factors]
        factors += map(column_code, self.plan.cluster_columns)
        self.caveats += text_caveats(self.rows, factors, self.arguments.time)

    def warn_of_idle_options(self) -> None:
        """Warn of what was asked for and changes nothing."""
        choices, settings = self.choices, self.choices.settings
        is_given = {
            "corr_link": not (is_identity(choices.corr_link) or settings.odds_ratios),
            "corr_varfunc": self.arguments.corr_varfunc is not None,
            "corr_working_corr": settings.corr_working is not None,
        }
        self.caveats += [
            Caveat(
                f"{name} has no effect, because {type(choices.structure).__name__} has no "
                "correlation to estimate here. Give a cov_struct or corr_formula that has."
            )
            for name in is_given
            if is_given[name] and choices.has_known_correlation
        ]
        if len(codes := self.response_codes) == 1 and codes[0] in self.rows.values:
            value = self.rows.values[codes[0]]
            if not self.arguments.response:
                self.caveats += contrast_caveats(value, codes[0], self.endog.event)

    def check_working_correlations(self) -> None:
        settings, size = self.choices.settings, self.clusters.layout.clusters.largest
        for name, working, count in (
            ("scale_working_corr", settings.scale_working, size),
            ("corr_working_corr", settings.corr_working, size * (size - 1) // 2),
        ):
            if working and working.is_ar1:
                require_ordered_time(self.clusters, name)
            # An exchangeable matrix of size n has the eigenvalue 1 + (n - 1) rho.
            if working and not working.is_ar1 and 1 + working.rho * (count - 1) < 1e-8:
                raise DataError(
                    f"{name} is not positive definite: for the largest cluster its rho must be "
                    f"above {-1 / (count - 1):.3g}."
                )

    def warn_of_clusters(self) -> None:
        clusters, choices, what = self.clusters, self.choices, self.rows.labels["groups"]
        self.caveats += label_caveats(clusters.labels, what)
        cases = self.weight("weights")
        is_correlated = choices.runs_own_code or not isinstance(choices.structure, Independence)
        if is_correlated and cases is not None and not cases.all():
            self.caveats.append(
                Caveat(
                    f"{self.rows.labels['weights']} is 0 for some rows of a cluster. That removes "
                    "their residuals, but their covariates still enter through the working "
                    "correlation. To leave rows out, use subset."
                )
            )
        indexed_by = choices.structure and choices.structure._indexed_by
        if choices.runs_own_code:
            require_every_lag(choices.statsmodels_struct, clusters, self.arguments.update_dep)
            self.caveats += time_caveats(choices.statsmodels_struct, clusters)
        if clusters.time is None and (
            indexed_by or goes_by_position(choices.statsmodels_struct, False)
        ):
            remedy = (
                "Pass time=" if indexed_by else "Use a structure of gee3.cov_struct, with time=,"
            )
            remedy += " to keep the rows at their times."
            self.caveats += shift_caveats(self.rows, clusters, indexed_by == "visits", remedy)
