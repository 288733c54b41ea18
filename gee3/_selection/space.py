"""The models nested in a full one: which terms may leave, and the subspace that each set spans."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gee3._engine.algebra.basis import group_directions
from gee3._engine.responses.categories import Stacked
from gee3._engine.responses.response import inverse_link
from gee3._engine.structures.cells import CorrelationFunction
from gee3._errors import DataError, NotApplicableError, check_choice, did_you_mean, show, show_some
from gee3._fitted.fitted import Fitted
from gee3._fitted.fitting import refit
from gee3._fitted.variants import CORRELATION_ARGUMENTS, variant, with_columns, with_terms
from gee3._formula.coding import Term
from gee3._selection.information import require_equation
from gee3._selection.nesting import common_cells
from gee3._types import EQUATIONS, Equation, FloatArray, as_list

Keep = str | Iterable[str] | Mapping[str, str | Iterable[str]] | None
_DEPENDENT = 1e-9


class Unit(NamedTuple):
    """What enters and leaves a model as one: a term, or under ``by="column"`` a column."""

    equation: Equation
    name: str


# The units that a candidate keeps.
Choice = frozenset[Unit]


def _spelling(name: str) -> frozenset[str]:
    """A name's factors, whatever their order and spacing."""
    return frozenset("".join(str(name).split()).split(":"))


def terms_in_order(fitted: Fitted, equation: Equation) -> list[Term]:
    """Main effects before interactions, and otherwise as written; patsy puts factors first."""
    if equation not in fitted.fit.free:
        return []
    coding = fitted.specification.codings.get(equation)
    written = (
        {factors: place for place, factors in enumerate(coding.formula.terms)} if coding else {}
    )
    terms = fitted.model.specification.terms[equation]
    return sorted(terms, key=lambda term: (len(term.factors), written.get(term.factors, 0)))


class Space:
    """All the models that a search may choose from a full fit, in which only `equations` vary.

    Intercepts always stay, and so are not units.

    columns : each unit's columns in the full design.
    needs : the units that must stay with each one, as main effects do with their interaction.
    required, optional : the units that must stay, and those that may leave.
    """

    def __init__(
        self,
        full: Fitted,
        equations: str | Iterable[str] | None = None,
        keep: Keep = None,
        by: str = "term",
    ) -> None:
        check_choice("by", by, ("term", "column"))
        full.model.require_rows()
        full.model.require(f"by={by!r}")
        self.full, self.model, self.by = full, full.model, by
        self.columns: dict[Unit, list[int]] = {}
        self.intercepts: dict[Equation, list[int]] = {equation: [] for equation in EQUATIONS}
        self.term: dict[Unit, Term] = {}
        for equation in full.fit.free:
            self._read(equation)
        self.units = list(self.columns)
        self.everything = frozenset(self.units)
        self.needs = {unit: self._margins(unit) for unit in self.units}
        self.equations = self._varied(equations)
        kept = self._kept(keep) | {u for u in self.units if u.equation not in self.equations}
        self.required = frozenset(kept.union(*(self.needs[unit] for unit in kept)))
        self.optional = [unit for unit in self.units if unit not in self.required]
        if any(unit.equation == "mean" for unit in self.optional):
            self._require_plain_mean()
        self._spans: dict[Unit, FloatArray | None] = {}
        self._directions: dict[tuple[Equation, Choice], FloatArray] = {}

    def _read(self, equation: Equation) -> None:
        names = self.full.specification.names[equation]
        for term in terms_in_order(self.full, equation):
            columns = term.places
            if not term.factors:
                self.intercepts[equation] += columns
                continue
            parts = {term.name: columns} if self.by == "term" else {names[k]: [k] for k in columns}
            for name, own in parts.items():
                self.columns[Unit(equation, name)] = own
                self.term[Unit(equation, name)] = term

    def _margins(self, unit: Unit) -> Choice:
        """The units of lower order that an interaction contains."""
        return frozenset(
            other
            for other in self.of(unit.equation, self.everything)
            if set(self.term[other].factors) < set(self.term[unit].factors)
            and (self.by == "term" or _spelling(other.name) < _spelling(unit.name))
        )

    def _varied(self, equations: str | Iterable[str] | None) -> tuple[Equation, ...]:
        if equations is None:
            wanted = [unit.equation for unit in self.units] or ["mean"]
        elif not (wanted := as_list(equations)):
            raise ValueError("equations must name at least one of 'mean', 'scale' and 'corr'.")
        for equation in wanted:
            require_equation(self.full, equation)
        return tuple(equation for equation in EQUATIONS if equation in wanted)

    def _kept(self, keep: Keep) -> set[Unit]:
        requests: Any = keep if isinstance(keep, Mapping) else {None: () if keep is None else keep}
        kept: set[Unit] = set()
        for equation, names in requests.items():
            if equation is not None:
                require_equation(self.full, equation)
            known = [unit for unit in self.units if equation in (None, unit.equation)]
            for name in as_list(names):
                found = {
                    unit
                    for unit in known
                    if _spelling(name) in (_spelling(unit.name), _spelling(self.term[unit].name))
                }
                if not found and name not in ("1", "Intercept", "const"):
                    names_known = list(dict.fromkeys(unit.name for unit in known))
                    raise DataError(
                        f"keep names {show(name)}, which is not a {self.by} of the full model. It "
                        f"has {show_some(names_known, 12) or 'none'}."
                        + did_you_mean(name, names_known)
                    )
                kept |= found
        return kept

    def _require_plain_mean(self) -> None:
        problem = self.full.problem
        if problem.design.constraint or not problem.shape.linear_mean:
            kind = "constrained" if problem.shape.linear_mean else "nonlinear"
            raise NotApplicableError(
                f"Terms cannot be dropped from a {kind} mean model. Name only the scale or the "
                "correlation in `equations`, or fit the models yourself and use "
                "gee3.anova or gee3.compare."
            )

    def of(self, equation: Equation, choice: Choice) -> list[Unit]:
        """A choice's units of one equation, lowest order first."""
        return [unit for unit in self.units if unit.equation == equation and unit in choice]

    def names(self, choice: Choice) -> dict[str, list[str]]:
        return {eq: [unit.name for unit in self.of(eq, choice)] for eq in EQUATIONS}

    def label(self, equation: Equation, choice: Choice) -> str:
        """One equation of a choice, as the right side of a formula."""
        names = " + ".join(unit.name for unit in self.of(equation, choice))
        return names or ("1" if self.intercepts[equation] else "0")

    def is_model(self, equation: Equation, choice: Choice) -> bool:
        """Whether an equation keeps a column. A correlation may lose all, if that means 0."""
        if self.intercepts[equation] or any(unit.equation == equation for unit in choice):
            return True
        function = self.full.problem.shape.function
        if equation != "corr" or type(function) is not CorrelationFunction:
            return False
        with np.errstate(all="ignore"):
            return (
                self.full.specification.odds_ratios
                or not inverse_link(function.link, np.zeros(1))[0].any()
            )

    def can_add(self, unit: Unit, choice: Choice) -> bool:
        return unit not in choice and self.needs[unit] <= choice

    def can_drop(self, unit: Unit, choice: Choice) -> bool:
        return (
            unit in choice
            and not any(unit in self.needs[other] for other in choice)
            and self.is_model(unit.equation, choice - {unit})
        )

    def choices(self, units: list[Unit], choice: Choice | None = None) -> Iterator[Choice]:
        """Every way to drop some of `units`, which are listed lowest order first."""
        choice = self.everything if choice is None else choice
        yield choice
        for place, unit in enumerate(units):
            if self.can_drop(unit, choice):
                yield from self.choices(units[:place], choice - {unit})

    def column_directions(self, equation: Equation, columns: list[int]) -> FloatArray:
        """Orthonormal columns that span some of the full design's, in the engine's coordinates."""
        return np.linalg.qr(self.full.fit.bases[equation].inverse[:, columns])[0]

    def _recoded_span(self, unit: Unit) -> FloatArray | None:
        """What a term spans by itself, or None if that is just its columns in the full design.

        patsy codes a factor with one column more once the term that stood for its reference level
        has left, as when ``0 + a + b`` loses ``a``.
        """
        equation, term = unit.equation, self.term[unit]
        coding = self.model.specification.codings.get(equation)
        present = [set(other.factors) for other in self.model.specification.terms[equation]]
        if (
            self.by == "column"
            or coding is None
            or all(
                coding.factors[code].levels is None or set(term.factors) - {code} in present
                for code in term.factors
            )
        ):
            return None
        designs = with_terms(self.model, {equation: [term.name]}).design, self.model.design
        parts: Any = (
            common_cells(*designs)
            if equation == "corr"
            else [getattr(d, equation) for d in designs]
        )
        own, whole = (part.flat if isinstance(part, Stacked) else part.design for part in parts)
        whole = self.full.fit.bases[equation].matrix.T @ whole
        return np.linalg.qr(np.linalg.lstsq(whole.T, own.T)[0])[0]

    def _span(self, unit: Unit) -> FloatArray | None:
        if unit not in self._spans:
            self._spans[unit] = self._recoded_span(unit)
        return self._spans[unit]

    def entangled(self, units: list[Unit]) -> set[Unit]:
        """Those of `units` whose columns depend on whether another of them stays."""
        found = set()
        for unit in self.units:
            if (span := self._span(unit)) is not None:
                matrix = self.full.fit.bases[unit.equation].matrix
                touched = np.linalg.norm(matrix @ span, axis=1) > 1e-7 * np.linalg.norm(
                    matrix, axis=1
                )
                others = set(self.of(unit.equation, frozenset(units))) - {unit} - self.needs[unit]
                if tied := {other for other in others if touched[self.columns[other]].any()}:
                    found |= tied | {unit}
        return found.intersection(units)

    def directions(self, equation: Equation, choice: Choice) -> FloatArray:
        """Orthonormal columns that span one equation of a choice, in the engine's coordinates."""
        units = self.of(equation, choice)
        key = equation, frozenset(units)
        if key not in self._directions:
            columns = self.intercepts[equation] + [k for unit in units for k in self.columns[unit]]
            spanned = self.column_directions(equation, columns)
            extra = [span for unit in units if (span := self._span(unit)) is not None]
            if extra:
                left, singular, _ = np.linalg.svd(np.hstack([spanned, *extra]), False)
                spanned = left[:, singular > _DEPENDENT]
            self._directions[key] = spanned
        return self._directions[key]

    def reduced(self, choice: Choice) -> list[Equation]:
        """The equations from which a choice drops something."""
        dropped = {unit.equation for unit in self.everything - choice}
        return [equation for equation in EQUATIONS if equation in dropped]

    def subspace(self, choice: Choice) -> dict[Equation, FloatArray]:
        found = {equation: self.directions(equation, choice) for equation in self.reduced(choice)}
        if "corr" in found and self.full.reference_lag:
            found["corr"] = group_directions(found["corr"])
        return found

    def fitted(self, choice: Choice) -> Fitted:
        """A choice as a model in its own right, fitted to the full fit's rows with its options."""
        if choice == self.everything:
            return self.full
        names = self.names(choice)
        changes = {equation: names[equation] for equation in self.reduced(choice)}
        model = self.model
        if changes.get("corr") == [] and not self.intercepts["corr"]:
            del changes["corr"]
            model = variant(model, **dict.fromkeys(CORRELATION_ARGUMENTS))
        if self.by == "term":
            return refit(self.full, with_terms(model, changes))
        for equation, columns in changes.items():
            columns[:0] = [
                self.full.specification.names[equation][k] for k in self.intercepts[equation]
            ]
        return refit(self.full, with_columns(model, changes))
