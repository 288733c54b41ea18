"""Labelled estimates with limits: the one form from which tables and forest plots are made.

Coefficients, marginal means, contrasts, average predictions and average effects all take it.
"""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from gee3._engine.responses.response import inverse_link, is_identity
from gee3._errors import Caveat, DataError, check_choice, did_you_mean, show
from gee3._fitted.bands import through_link
from gee3._fitted.dependence import describe
from gee3._fitted.fitted import Fitted
from gee3._fitted.pooled import Pooled
from gee3._fitted.wording import capitalised, lag_text, link_name, ratio_name
from gee3._reporting.curves import kinds_of_pair
from gee3._reporting.labels import Label, Labeller, is_baseline
from gee3._types import EQUATION_WORDS, EQUATIONS, Equation, FloatArray, as_list
from gee3.cov_struct import Nested

if TYPE_CHECKING:
    from gee3._reporting.frames import EstimatesFrame

# A frame's compared levels get a column each if they are so few, and else a row each.
_MOST_COLUMNS = 4


class LabelledEstimates(NamedTuple):
    """Estimates of one measure. A label's `place` is its position in the arrays.

    measure : what the numbers are, such as "Odds ratio".
    null : the value of no effect, if there is one. It is 1 for ratios, whose `se` is that of their
        logarithm.
    se, limits, pvalue : None where there are none. `limits` is (2, estimates).
    """

    title: str
    measure: str
    labels: list[Label]
    estimate: FloatArray
    se: FloatArray | None = None
    limits: FloatArray | None = None
    pvalue: FloatArray | None = None
    null: float | None = None
    alpha: float = 0.05

    @property
    def is_ratio(self) -> bool:
        return self.null == 1

    def picked(self, terms: list[Any] | None) -> "LabelledEstimates":
        """With the labels that `terms` names, in its order. None keeps all."""
        if terms is None:
            return self
        ranks = [
            next((k for k, name in enumerate(terms) if name in label.names), None)
            for label in self.labels
        ]
        order = sorted((rank, j) for j, rank in enumerate(ranks) if rank is not None)
        return self._replace(labels=[self.labels[j] for _, j in order])


def check_terms(terms: list[Any] | None, parts: Iterable[LabelledEstimates], owner: str) -> None:
    """Raise a DataError if `terms` has a name that picks nothing."""
    known = dict.fromkeys(name for part in parts for label in part.labels for name in label.names)
    for name in () if terms is None else terms or [None]:
        if name not in known:
            raise DataError(
                f"terms names {show(name)}, which the {owner} does not have."
                + did_you_mean(name, known)
            )


def exponentiated(fitted: Fitted, exponentiate: Any, shown: Iterable[Equation]) -> set[Equation]:
    """Which of the equations shown to exponentiate. It warns where that gives no ratio.

    True stands for the mean, and for each other equation in which the result is a ratio.
    """
    if isinstance(exponentiate, Mapping):
        for equation in exponentiate:
            check_choice("A key of exponentiate", equation, EQUATIONS)
        choices = dict(exponentiate)
    else:
        ratios = [each for each in EQUATIONS if each == "mean" or ratio_name(fitted, each)]
        choices = dict.fromkeys(ratios, exponentiate)
    if not all(
        choice is None or (np.isscalar(choice) and choice in (0, 1)) for choice in choices.values()
    ):
        raise TypeError(
            "exponentiate must be True, False or a dict by equation, such as {'scale': True}, and "
            f"not {show(exponentiate)}."
        )
    chosen = [each for each in shown if choices.get(each) and each in fitted.fit.free]
    for equation in chosen:
        if ratio_name(fitted, equation) is None:
            link = type(fitted.specification.choices.link(equation)).__name__
            message = (
                f"The {EQUATION_WORDS[equation]} has the {link} link, under which "
                "exponentiate=True gives no odds, risk or rate ratios."
            )
            Caveat(message + " Those need the log or the logit link." * (equation == "mean")).warn()
    return set(chosen)


def tidy(fitted: Fitted, exponentiate: Any, alpha: float) -> pd.DataFrame:
    """The coefficients of all equations in one long frame, under patsy's names."""
    tables, chosen = [], exponentiated(fitted, exponentiate, fitted.fit.free)
    for equation in fitted.fit.free:
        estimates = fitted.estimates(equation)
        columns = estimates.each().columns(alpha)
        if estimates.df_rule.is_constant and not fitted.request.df:
            del columns["df"]
        if equation in chosen:
            with np.errstate(over="ignore"):
                columns |= {
                    key: np.exp(columns[key]) for key in ("estimate", "conf_low", "conf_high")
                }
        table = pd.DataFrame({"equation": equation, "term": estimates.names, **columns})
        tables.append(table.assign(exponentiated=equation in chosen))
    return pd.concat(tables, ignore_index=True)


def _are_correlations(fitted: Fitted) -> bool:
    """Whether each coefficient is by itself the correlation of some pairs, on the link's scale."""
    specification = fitted.specification
    if specification.odds_ratios or "exog_corr" in specification.given:
        return False
    coding = specification.plan.coding
    if coding is None:
        return not isinstance(specification.plan.structure, Nested)
    is_one_factor = len(coding.blocks) == 1 and not coding.offsets
    return is_one_factor and all(map(is_baseline, coding.recipes()))


def _working_values(fitted: Fitted, labeller: Labeller) -> LabelledEstimates:
    """A correlation that was fixed or estimated by moments has no standard errors."""
    values = {} if isinstance(fitted, Pooled) else describe(fitted).values
    labels = [Label(labeller.text(name), "", (name,), k) for k, name in enumerate(values)]
    return LabelledEstimates("Correlation", "Working value", labels, np.array([*values.values()]))


def of_equation(
    fitted: Fitted, equation: Equation, labeller: Labeller, exponentiate: bool, alpha: float
) -> LabelledEstimates:
    """The coefficients of one equation. There are no labels if the fit has none."""
    specification, title = fitted.specification, EQUATION_WORDS[equation].capitalize()
    if equation not in fitted.fit.free:
        absent = LabelledEstimates(title, "", [], np.empty(0))
        return _working_values(fitted, labeller) if equation == "corr" else absent
    found, link = fitted.estimates(equation).tested.each(), specification.choices.link(equation)
    labels = list(labeller.coefficients(specification, equation))
    if equation == "corr" and fitted.estimates("corr").lag != 1:
        # This is not the coefficient rho, which is for one unit of time, so its name must differ.
        labels = [each._replace(term=f"{each.term} at {lag_text(fitted)}") for each in labels]
    plain = LabelledEstimates(
        "Association" if equation == "corr" and specification.odds_ratios else title,
        "Estimate" if is_identity(link) else f"Estimate, {link_name(link)} link",
        labels, found.estimate, found.se, found.limits(alpha), found.pvalue, 0.0, alpha,
    )  # fmt: skip
    if exponentiate:
        measure = capitalised(ratio_name(fitted, equation) or "") or "Exp(estimate)"
        with np.errstate(over="ignore"):
            values, limits = np.exp(found.estimate), np.exp(found.limits(alpha))
        return plain._replace(measure=measure, estimate=values, limits=limits, null=1.0)
    if equation != "corr" or not _are_correlations(fitted):
        return plain
    band = through_link(found, link, (-1.0, 1.0))
    # Under the log link a coefficient of 0 is a correlation of 1, which nobody means to test.
    tests_independence = not inverse_link(link, np.zeros(1))[0].any()
    return plain._replace(
        measure="Correlation",
        estimate=band.value,
        se=band.se,
        limits=band.limits(alpha),
        pvalue=found.pvalue if tests_independence else None,
    )


def of_nested_pairs(fitted: Fitted, labeller: Labeller, alpha: float) -> LabelledEstimates:
    """Under nesting, the correlations that a paper reports are sums of coefficients."""
    title, measure = "Pairs of rows", fitted.specification.word("corr").capitalize()
    if _are_correlations(fitted) or not (trace := kinds_of_pair(fitted)):
        return LabelledEstimates(title, measure, [], np.empty(0))
    labels = [Label(labeller.text(name), "", (name,), k) for k, name in enumerate(trace.x)]
    band = trace.band
    return LabelledEstimates(
        title, measure, labels, band.value, band.se, band.limits(alpha), alpha=alpha
    )


class FrameLabels:
    """The labels of an estimates frame, by the levels of its index.

    compared : the level whose values a reader sets side by side, such as the arms or the contrasts.
    others : the remaining levels, such as the visit, and last the response's category.
    category : the level of the response's categories, if it has one.
    time : the level of the model's time or, in a model without one, one that looks like it.
    """

    def __init__(self, frame: "EstimatesFrame", labeller: Labeller) -> None:
        if frame.empty:
            raise ValueError("This frame has no rows, so there is nothing to show.")
        self.frame, self.labeller, self.estimand = frame, labeller, frame._estimand
        names: list[Any] = list(frame.index.names)
        is_averaged = self.estimand.title.startswith("Average")
        self.category = "category" if is_averaged and names[-1] == "category" else None
        times = (
            [self.estimand.time] if self.estimand.time else filter(self.looks_like_visits, names)
        )
        self.time = next((name for name in times if name in names), None)
        candidates = [name for name in names if name not in (self.category, self.time)]
        self.compared = (candidates or names)[-1]
        self.others = [name for name in names if name != self.compared]

    def looks_like_visits(self, name: Any) -> bool:
        """Whether a level holds three or more numbers, dates or ordered categories."""
        if name in (self.category, self.estimand.contrast_level):
            return False
        index = self.frame.index.get_level_values(name)
        values = pd.Index(list(index.unique()))
        return len(values) > 2 and (
            values.dtype.kind in "iufmM" or getattr(index, "ordered", False)
        )

    def values(self, name: Any) -> list[Any]:
        return list(self.frame.index.get_level_values(name))

    def _contrast(self, name: Any) -> str:
        def piece(part: Any) -> str:
            if isinstance(part, str):
                return part
            column, level = part
            if level is None:
                return self.labeller.factor(column)
            text = self.labeller.level(column, level)
            return f"({text})" if text.startswith("-") or " - " in text or " / " in text else text

        parts = self.estimand.contrast_parts.get(name, [str(name)])
        return self.labeller.text(str(name), "".join(map(piece, parts)))

    def term(self, name: Any) -> str:
        """The label of a level of the index. That of contrasts names their columns."""
        if name and name == self.category:
            return self.labeller.text(name, self.labeller.factor(self.estimand.response))
        if name is None or name != self.estimand.contrast_level:
            return self.labeller.factor(name) if name is not None else ""
        parts = [part for parts in self.estimand.contrast_parts.values() for part in parts]
        columns = [part[0] for part in parts if not isinstance(part, str) and part[1] is not None]
        return ", ".join(map(self.labeller.factor, dict.fromkeys(filter(None, columns))))

    def levels(self, name: Any, stands_alone: bool = False) -> list[str]:
        """For each row, the label of its value. Alone, a number says whose it is."""
        values, column = (
            self.values(name),
            self.estimand.response if name == self.category else name,
        )
        if name is not None and name == self.estimand.contrast_level:
            texts = {value: self._contrast(value) for value in dict.fromkeys(values)}
        else:
            texts = self.labeller.levels(column, values, stands_alone)
        return [texts[value] for value in values]

    def settings(self, names: list[Any]) -> list[str]:
        """For each row, its values at several levels, as in "women, visit 4"."""
        columns = [self.levels(name, stands_alone=True) for name in names]
        return [", ".join(texts) for texts in zip(*columns, strict=True)]

    def estimates(self, in_columns: bool) -> LabelledEstimates:
        """With `in_columns`, a few compared values head the columns, if other levels give rows."""
        frame, estimand, rows = self.frame, self.estimand, [*self.others, self.compared]
        headings = [""] * len(frame)
        if in_columns and self.others and len(set(self.values(self.compared))) <= _MOST_COLUMNS:
            rows, headings = self.others, self.levels(self.compared, stands_alone=True)
        *outer, inner = rows
        terms = self.settings(outer) if outer else [self.term(inner)] * len(frame)
        levels = self.levels(inner, stands_alone=bool(outer))
        keys = frame.index.to_frame().itertuples(index=False)
        labels = [
            Label(term or level, term and level, (*key, *map(str, key)), k, heading=heading)
            for k, (term, level, heading, key) in enumerate(
                zip(terms, levels, headings, keys, strict=True)
            )
        ]
        return LabelledEstimates(
            estimand.title,
            self.labeller.measure(estimand.measure, estimand.response),
            labels,
            frame["estimate"].to_numpy(),
            frame["std_error"].to_numpy(),
            frame[["conf_low", "conf_high"]].to_numpy().T,
            frame["pvalue"].to_numpy() if "pvalue" in frame else None,
            estimand.null,
            estimand.alpha,
        )


def listed_terms(terms: Any) -> list[Any] | None:
    return None if terms is None else as_list(terms)
