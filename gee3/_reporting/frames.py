"""The data frames in which means, contrasts, effects and tests of terms are returned."""

import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from gee3._engine.responses.response import is_identity
from gee3._errors import Caveat, show
from gee3._fitted.fitted import Fitted
from gee3._fitted.wording import Methods, methods_of, unwrapped
from gee3._markup import html_block
from gee3._reporting.estimates_plot import EstimatesPlot

# A piece of a contrast's name: text, a (column, level), or (column, None) for the column's name.
NamePart = str | tuple[str, Any]

# A power, or the call of a function that does more than quote, code or convert its argument.
_TRANSFORMATION = re.compile(
    r"\*\*|\^|\b(?!(?:I|Q|C|cbind|factor|astype|numeric|integer|round|isin|where|ifelse)\()\w+\("
)
_LOGARITHM = re.compile(r"(?:np\.|numpy\.)?log(2|10|)\(((?:[^(),]|\([^()]*\))*)\)")
# Where a printed frame is too wide, these groups of columns give way in turn.
_LEAST_NEEDED_FIRST = (
    ("linear", "linear_std_error", "linear_low", "linear_high"),
    ("statistic",),
    ("df",),
    ("std_error",),
)


class Estimand(NamedTuple):
    """What the rows of an estimates frame estimate. Tables and figures are labelled from it.

    measure : the name of the quantity, such as "Probability of wheeze" or "Odds ratio".
    null : the value of no effect. It is None for means, 0 for differences and slopes, and 1 for
        ratios, whose standard errors and tests are those of their logarithms.
    contrast_level : the level of the index that holds the names of contrasts.
    contrast_parts : those names in pieces, so that the levels in them can be relabelled.
    time : the model's column of times.
    methods : the fit's methods and caveats. Frames that early releases saved have none.
    """

    title: str = "Estimates"
    measure: str = "Estimate"
    alpha: float = 0.05
    null: float | None = None
    contrast_level: str | None = None
    contrast_parts: Mapping[str, tuple[NamePart, ...]] = {}
    response: str = ""
    time: str | None = None
    methods: Methods | None = None

    @classmethod
    def of(cls, fitted: Fitted, title: str, measure: str, alpha: float) -> Self:
        response, time = (
            str(fitted.specification.endog_name),
            fitted.specification.given.get("time"),
        )
        return cls(title, measure, alpha, response=response, time=time, methods=methods_of(fitted))

    def with_caveats(self, caveats: Sequence[Caveat]) -> Self:
        """Warns of caveats that these estimates have and the fit has not, and keeps them."""
        for caveat in caveats:
            caveat.warn()
        if self.methods is None:
            return self
        messages = (*self.methods.caveats, *(caveat.message for caveat in caveats))
        return self._replace(methods=self.methods._replace(caveats=messages))


def difference_name(mean_name: str) -> str:
    """What a difference between two means of this name is called."""
    return "Risk difference" if mean_name.startswith("Probability of") else "Difference"


def logged_response(fitted: Fitted) -> tuple[str, float] | None:
    """If the mean is that of a logarithm: the logarithm's argument, and the log of its base."""
    logged = _LOGARITHM.fullmatch(unwrapped(str(fitted.specification.endog_name)))
    if not logged or not is_identity(fitted.model.response.link):
        return None
    return unwrapped(logged[2]), np.log(float(logged[1] or np.e))


def ratio_caveats(response: str) -> list[Caveat]:
    """A ratio of means misleads if the formula transforms the response, as ``np.sqrt(y)`` does."""
    code = re.sub(r"'[^']*'|\"[^\"]*\"|`[^`]*`", "", response)  # without quoted names
    if not _TRANSFORMATION.search(code) or re.search("[<>]|[=!]=", code):
        return []
    return [
        Caveat(
            f"These are ratios of means of the transformed response {show(response)}, and not of "
            "the response itself. For those, fit the response as it is, with the log link."
        )
    ]


def _width() -> int:
    return pd.get_option("display.width") or 80


class AnnotatedFrame(pd.DataFrame):
    """A data frame that shows a note below itself. Whatever is derived from it is plain."""

    _metadata: ClassVar[list[str]] = ["note"]
    note = ""

    def _footnotes(self) -> list[str]:
        return self.note.splitlines()

    def _body(self) -> str:
        return super().__repr__()

    def __repr__(self) -> str:
        notes = [textwrap.fill(note, _width()) for note in self._footnotes()]
        return "\n".join([self._body(), *notes])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and html_block([table], self._footnotes())


def _keeping_the_estimand(select: Callable[..., Any]) -> Any:
    """A method of pandas that selects rows, changed so that they stay an estimates frame."""

    @wraps(select)
    def method(frame: "EstimatesFrame", *args: Any, **keywords: Any) -> Any:
        rows = select(frame, *args, **keywords)
        if (
            isinstance(rows, pd.DataFrame)
            and rows.columns.equals(frame.columns)
            and set(rows.index.names) <= set(frame.index.names)
        ):
            return EstimatesFrame._described(rows, frame.note, frame._estimand)
        return rows

    return method


class EstimatesFrame(AnnotatedFrame):
    """A data frame of estimates with their limits, which ``gee3.table`` takes and `plot` draws.

    `note` says what they estimate. A selection of the rows keeps it. Whatever else is derived from
    the frame is a plain one.
    """

    _metadata: ClassVar[list[str]] = ["note", "_estimand"]
    _estimand = Estimand()

    @classmethod
    def _described(cls, frame: pd.DataFrame, note: str, estimand: Estimand) -> Self:
        annotated = cls(frame)
        annotated.note, annotated._estimand = note, estimand
        return annotated

    @property
    def plot(self) -> EstimatesPlot:
        """``plot()`` draws the estimates with their intervals, and returns the figure.

        With any argument but ``ax``, ``labels`` and ``join``, and as ``plot.bar()`` and the like,
        it is pandas' plot.
        """
        return EstimatesPlot(self)

    def _footnotes(self) -> list[str]:
        methods = self._estimand.methods
        caveats = methods.caveats if methods else ()
        return [*super()._footnotes(), *(f"Warning: {caveat}" for caveat in caveats)]

    def _body(self) -> str:
        """pandas would hide the middle columns of a wide frame, and with them a limit."""
        shown = pd.DataFrame(self)
        options = {name: pd.get_option(f"display.{name}") for name in ("max_rows", "min_rows")}
        text, spare = shown.to_string(**options), list(_LEAST_NEEDED_FIRST)
        while (too_wide := max(map(len, text.splitlines())) > _width()) and spare:
            shown = shown.drop(columns=list(spare.pop(0)), errors="ignore")
            text = shown.to_string(**options)
        if too_wide:  # the labels are long, so the last columns go below, and first the p-values
            shown = shown[sorted(shown.columns, key=lambda name: name == "pvalue")]
            text = shown.to_string(**options, line_width=_width())
        lines = [text]
        if hidden := [str(name) for name in self.columns if name not in shown]:
            lines.append(textwrap.fill(f"Also in the frame: {', '.join(hidden)}.", _width()))
        return "\n".join(lines)


# `query`, `loc` and `iloc` select through these. The private ones may go from a later pandas.
for _name in (
    *("take", "xs", "head", "tail", "drop", "sort_index", "sort_values"),
    *("_slice", "_reindex_with_indexers"),
):
    if hasattr(pd.DataFrame, _name):
        setattr(EstimatesFrame, _name, _keeping_the_estimand(getattr(pd.DataFrame, _name)))
