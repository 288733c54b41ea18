"""`stepwise`: add or drop one term at a time, by a criterion or by tests."""

from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gee3._errors import FitError, check_choice, show
from gee3._fitted.fitted import Fitted
from gee3._inference.estimates import JointTest
from gee3._progress import progress
from gee3._selection.candidates import FAILURES, Outcome, Parent
from gee3._selection.criteria import CRITERIA, criterion_name
from gee3._selection.hypotheses import TESTS, NestedTests
from gee3._selection.information import Penalty, penalty_weight, wald_parts, warn_if_unbalanced
from gee3._selection.space import Choice, Keep, Space, Unit
from gee3._types import EQUATION_WORDS, EQUATIONS, Equation

# The equations whose terms each criterion can choose.
_JUDGES: dict[str, tuple[Equation, ...]] = {
    **dict.fromkeys(("pvalue", "QIC", "QICu", "LIC", "Wald", "AGPC", "SGPC"), EQUATIONS),
    "QICm2": ("mean",),
    **dict.fromkeys(("CIC", "GHYC", "PAC", "RJC"), ("corr",)),
}

Move = tuple[Unit, dict[str, Any]]


class _Walk:
    """A path through some optional units. A subclass decides on each move."""

    def __init__(self, space: Space, units: list[Unit], forward: bool) -> None:
        self.space, self.units, self.forward = space, units, forward
        self.choice = space.everything - set(units) if forward else space.everything
        for unit in units:
            if not space.is_model(unit.equation, self.choice):  # an equation needs one column
                self.choice |= {unit}
        self.visited = {self.choice}
        self.failures: list[str] = []

    def moves(self, adding: bool) -> list[Unit]:
        """The legal moves. None leads back to an earlier model, so the walk ends."""
        legal = self.space.can_add if adding else self.space.can_drop
        return [
            unit
            for unit in self.units
            if legal(unit, self.choice) and self.choice ^ {unit} not in self.visited
        ]

    def failed(self, unit: Unit, error: Exception) -> None:
        self.failures.append(f"Moving {show(unit.name)} in {unit.equation} failed. {error}")

    def first(self) -> dict[str, Any]:
        return {"value": np.nan}

    def next_move(self) -> Move | None:
        raise NotImplementedError

    def rows(self, equation: str) -> Iterator[dict[str, Any]]:
        """The steps. A step's note lists the moves from its model that could not be judged."""
        row = {"action": "start", "equation": equation, "term": ""} | self.first()
        while True:
            move = self.next_move()
            yield row | {"note": " ".join(self.failures)}
            if move is None:
                return
            unit, figures = move
            action = "drop" if unit in self.choice else "add"
            row = {"action": action, "equation": unit.equation, "term": unit.name} | figures
            self.choice ^= {unit}
            self.visited.add(self.choice)
            self.failures = []


class _ByCriterion(_Walk):
    def __init__(
        self,
        parent: Parent,
        space: Space,
        units: list[Unit],
        forward: bool,
        name: str,
        weight: float,
        equation: Equation,
    ) -> None:
        super().__init__(space, units, forward)
        self.parent, self.name, self.weight, self.equation = parent, name, weight, equation
        self.value = np.inf

    def judge(self, choice: Choice) -> float:
        if self.name == "Wald":
            full = self.parent.full
            return wald_parts(full, self.space.subspace(choice), full.fit.free).penalised(
                self.weight
            )
        alone = None if self.equation == "mean" else self.equation
        candidate = self.parent.candidate(self.space.subspace(choice), alone)
        evidence = self.parent.evidence(candidate, self.equation, self.weight)
        if self.name == "QIC":
            return evidence.parts.qic(self.weight).qic
        if self.name == "QICu":
            return evidence.parts.qic(self.weight).qicu
        return CRITERIA[self.name](evidence)

    def first(self) -> dict[str, Any]:
        try:
            self.value = self.judge(self.choice)
        except FAILURES as error:
            self.failures.append(f"The starting model failed. {error}")
            return super().first()
        return {"value": self.value}

    def next_move(self) -> Move | None:
        if self.forward and self.choice == self.space.everything:
            return None
        best = None
        for unit in progress(self.moves(True) + self.moves(False), "Trying terms"):
            try:
                value = self.judge(self.choice ^ {unit})
            except FAILURES as error:
                self.failed(unit, error)
                continue
            if value < self.value:
                best, self.value = unit, value
        if np.isinf(self.value):
            raise FitError(f"No model could be judged. {' '.join(self.failures[:1])}")
        return None if best is None else (best, {"value": self.value})


def _normal_score(test: JointTest) -> float:
    """Wilson and Hilferty's normal score of chi-squared. It ranks p-values that underflow too."""
    variance = 2 / (9 * test.df)
    return float((np.cbrt(test.chi2 / test.df) - 1 + variance) / np.sqrt(variance))


class _ByTests(_Walk):
    def __init__(
        self, tests: NestedTests, space: Space, forward: bool, levels: tuple[float, float]
    ) -> None:
        super().__init__(space, space.optional, forward)
        self.tests, self.levels = tests, levels

    def _move(self, adding: bool) -> Move | None:
        outcomes = {}
        for unit in progress(self.moves(adding), "Testing terms"):
            pair = map(self.space.subspace, (self.choice - {unit}, self.choice | {unit}))
            try:
                if np.isnan((test := self.tests.between(*pair)).pvalue):
                    raise FitError("The clusters are too few for its joint test.")
                outcomes[unit] = test
            except FAILURES as error:
                self.failed(unit, error)
        if not outcomes:
            return None
        # Tests whose denominators differ in their degrees of freedom must be ranked by p-value.
        mixed = len({test.df_denom for test in outcomes.values()}) > 1
        ranks = {u: (-test.pvalue * mixed, _normal_score(test)) for u, test in outcomes.items()}
        unit = (max if adding else min)(ranks, key=ranks.__getitem__)
        figures = outcomes[unit].row()
        figures["value"] = pvalue = figures.pop("pvalue")
        moves = pvalue < self.levels[0] if adding else pvalue > self.levels[1]
        return (unit, figures) if moves else None

    def next_move(self) -> Move | None:
        return self._move(not self.forward) or self._move(self.forward)


def _check_levels(levels: Any) -> None:
    if np.shape(levels) != (2,) or not all(
        isinstance(level, Real) and 0 <= float(level) <= 1 for level in levels
    ):
        raise ValueError(
            f"levels must be two probabilities, to enter and to leave, not {show(levels)}."
        )


def stepwise(
    full: Fitted,
    direction: str,
    criterion: str,
    test: str,
    levels: tuple[float, float],
    equations: str | Iterable[str] | None,
    keep: Keep,
    penalty: Penalty | None,
) -> Outcome[Fitted]:
    check_choice("direction", direction, ("forward", "backward"))
    check_choice("test", test, TESTS)
    _check_levels(levels)
    name, forward = criterion_name(criterion, _JUDGES), direction == "forward"
    if penalty is not None and name not in ("QIC", "QICu", "LIC", "Wald"):
        raise ValueError(f"penalty belongs to QIC, QICu, LIC and Wald, not to {name}.")
    default = "bic" if name in ("LIC", "Wald") else "aic"
    weight = penalty_weight(default if penalty is None else penalty, full.fit.n_clusters)
    full.require("search")
    space, parent = Space(full, equations, keep), Parent(full)
    for equation in space.equations:
        if equation not in _JUDGES[name]:
            raise ValueError(
                f"{name} cannot choose the terms of the {EQUATION_WORDS[equation]} model. Use "
                "criterion='wald' or 'pvalue', which serve every equation."
            )

    walks: dict[str, _Walk] = {}
    if name == "pvalue":
        walks[""] = _ByTests(NestedTests(parent, test), space, forward, levels)
        name, basis = (
            "p-value",
            f"{test.capitalize()} tests (enter {levels[0]:g}, leave {levels[1]:g})",
        )
    elif name in ("QIC", "QICu"):
        for equation in space.equations:
            units = space.of(equation, frozenset(space.optional))
            walks[equation] = _ByCriterion(parent, space, units, forward, name, weight, equation)
        basis = f"{name} (penalty {weight:.3g})"
    else:
        walks[""] = _ByCriterion(parent, space, space.optional, forward, name, weight, "mean")
        basis = f"{name} (penalty {weight:.3g})" if name in ("LIC", "Wald") else name
        if name == "LIC":
            warn_if_unbalanced(full.fit, {unit.equation for unit in space.optional})
    table = pd.DataFrame([row for equation, walk in walks.items() for row in walk.rows(equation)])
    last = ["value", "note"]
    table = table[[column for column in table if column not in last] + last]
    choice = space.everything.intersection(*(walk.choice for walk in walks.values()))
    method = f"Stepwise search, {direction}, by {basis}."
    return Outcome(
        space.fitted(choice), space.names(choice), table, name, "stepwise", method, space.equations
    )
