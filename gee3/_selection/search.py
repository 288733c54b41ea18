"""`select`: the best subset of terms, over all equations at once or one at a time."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from gee3._errors import check_choice
from gee3._fitted.fitted import Fitted
from gee3._progress import progress
from gee3._selection.candidates import FAILURES, Outcome, Parent, Subspace, ranked
from gee3._selection.criteria import criterion_name
from gee3._selection.information import (
    Parts,
    Penalty,
    penalty_weight,
    wald_parts,
    warn_if_unbalanced,
)
from gee3._selection.screening import Approximation, screen
from gee3._selection.space import Choice, Keep, Space, Unit
from gee3._selection.wald import best_choices
from gee3._types import Equation

# search="auto" refits every candidate up to this many.
_EXHAUSTIVE_BY_DEFAULT = 512
_MOST_EXHAUSTIVE = 1 << 18
# With more candidates than "auto" refits, the Wald search lists only this many of the best.
_LISTED = 10


@dataclass
class _Search:
    """The search over some optional units, with a table row for each candidate that it judged.

    alone : the one equation that a marginal search refits; None for a joint search.
    n_ranked : how many candidates a screened search ranked without fitting them.
    """

    parent: Parent
    space: Space
    criterion: str
    weight: float
    alone: Equation | None
    rows: dict[Choice, dict[str, Any]] = field(default_factory=dict)
    n_ranked: int = 0

    @property
    def units(self) -> list[Unit]:
        return [unit for unit in self.space.optional if self.alone in (None, unit.equation)]

    def _parts(self, subspace: Subspace, solved: tuple[Equation, ...]) -> tuple[Parts, str]:
        parent = self.parent
        if self.criterion == "Wald":
            return wald_parts(parent.full, subspace, solved), ""
        candidate = parent.candidate(subspace, self.alone)
        if self.criterion == "LIC":
            return parent.lic_parts(candidate), candidate.caveat
        return parent.qic_parts(candidate, self.alone or "mean"), candidate.caveat

    def judge(self, choice: Choice) -> float:
        parent, space, alone = self.parent, self.space, self.alone
        subspace, solved = space.subspace(choice), (alone,) if alone else parent.fit.free
        try:
            parts, caveat = self._parts(subspace, solved)
            misfit, trace, value = parts.misfit, parts.trace, parts.penalised(self.weight)
        except FAILURES as error:
            misfit = trace = value = np.nan
            caveat = str(error)
        row: dict[str, Any] = (
            {"equation": alone, "terms": space.label(alone, choice)}
            if alone
            else {equation: space.label(equation, choice) for equation in space.equations}
        )
        size = sum(space.directions(equation, choice).shape[1] for equation in solved)
        figures = {"n_params": size, "misfit": misfit, "trace": trace, "value": value}
        self.rows[choice] = row | figures | {"note": caveat}
        return value

    def run(self, search: str) -> tuple[Choice, pd.DataFrame]:
        """The best choice, and the table."""
        limit = {"auto": _EXHAUSTIVE_BY_DEFAULT, "exhaustive": _MOST_EXHAUSTIVE, "screened": 0}
        choices = list(islice(self.space.choices(self.units), limit[search] + 1))
        if self.criterion == "Wald":
            wanted = len(choices) if len(choices) <= limit[search] else _LISTED
            for choice in best_choices(
                self.parent.full, self.space, self.units, self.weight, wanted
            ):
                self.judge(choice)
        elif len(choices) <= limit[search]:
            for choice in progress(choices, "Fitting candidates"):
                self.judge(choice)
        elif search == "exhaustive":
            raise ValueError(
                f"{len(self.units)} optional terms give more than {_MOST_EXHAUSTIVE:,} candidates, "
                "too many to refit. Use search='screened' or criterion='wald', or keep more."
            )
        else:
            qic_of = (self.alone or "mean") if self.criterion == "QIC" else None
            solved = (self.alone,) if self.alone else self.parent.fit.free
            approximation = Approximation.of(self.parent, self.space, solved, qic_of, self.weight)
            self.n_ranked = screen(self.space, self.units, approximation, self.judge)
        table = ranked(list(self.rows.values()))
        return list(self.rows)[table.index[0]], table


def _method(searches: list[_Search], strategy: str, cov_type: str) -> str:
    first, fitted = searches[0], sum(len(search.rows) for search in searches)
    covariance = "" if cov_type == "yf" else ", Luo and Pan's covariance"
    name = "Wald criterion" if first.criterion == "Wald" else first.criterion
    start = (
        f"{strategy.capitalize()} {name} (penalty {first.weight:.3g}{covariance}) over "
        f"{len(first.space.optional)} optional {first.space.by}s."
    )
    n_ranked = sum(search.n_ranked for search in searches)
    if first.criterion == "Wald":
        return f"{start} Exact search from the full fit; only the winner was refitted."
    if not n_ranked:
        return f"{start} Exhaustive search: all {fitted:,} candidates were fitted."
    return (
        f"{start} Screened search: {n_ranked:,} candidates were ranked by an approximation from "
        f"the full fit, and {fitted:,} were fitted exactly."
    )


def select(
    full: Fitted,
    criterion: str,
    strategy: str,
    search: str,
    penalty: Penalty,
    equations: str | Iterable[str] | None,
    keep: Keep,
    by: str,
    cov_type: str,
) -> Outcome[Fitted]:
    criterion = criterion_name(criterion, ("LIC", "QIC", "Wald"))
    check_choice("strategy", strategy, ("joint", "marginal"))
    check_choice("search", search, ("auto", "exhaustive", "screened"))
    check_choice("cov_type", cov_type, ("yf", "lp"))
    weight = penalty_weight(penalty, full.fit.n_clusters)
    full.require("search")
    space, parent = Space(full, equations, keep, by), Parent(full, cov_type)
    joint = strategy == "joint"
    if joint and criterion == "QIC" and any(unit.equation != "mean" for unit in space.optional):
        raise ValueError(
            "QIC judges one equation at a time, so it cannot choose scale or correlation terms "
            "jointly. Use criterion='wald' or equations=['mean']"
            + ("." if full.specification.odds_ratios else ", or strategy='marginal'.")
        )
    if criterion == "Wald":
        if cov_type != "yf":
            raise ValueError(
                "criterion='wald' uses the full fit's own covariance. Leave cov_type out."
            )
        search = "auto"
    if joint and criterion == "LIC":
        warn_if_unbalanced(full.fit, {unit.equation for unit in space.optional})
    parts: tuple[Equation | None, ...] = (None,) if joint else space.equations
    searches = [_Search(parent, space, criterion, weight, alone) for alone in parts]
    winners, tables = zip(*(part.run(search) for part in searches), strict=True)
    choice = space.everything.intersection(*winners)
    return Outcome(
        space.fitted(choice),
        space.names(choice),
        pd.concat(tables, ignore_index=True),
        criterion,
        "screened" if any(part.n_ranked for part in searches) else "exhaustive",
        _method(searches, strategy, cov_type),
        space.equations,
    )
