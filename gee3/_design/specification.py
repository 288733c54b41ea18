"""The records of a prepared model: its specification, which holds no rows, and its rows."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gee3._design.arguments import Arguments
from gee3._design.clusters import Clusters
from gee3._design.pairs.plan import CorrelationPlan
from gee3._design.rows import Rows
from gee3._design.settings import Choices
from gee3._engine.equations.design import Design
from gee3._engine.responses.categories import Categories
from gee3._engine.solve.fit import Fit
from gee3._engine.structures.correlation import MAX_PAIRS
from gee3._errors import Caveat
from gee3._formula.coding import Coding, Term
from gee3._formula.nonlinear.expression import NonlinearExpression
from gee3._types import EQUATION_WORDS, Equation, FloatArray


class Counts(NamedTuple):
    """Rows used and dropped; clusters, and their smallest and largest size; constraints.

    Under frequency weights, every copy of a row counts.
    """

    rows: int
    dropped: int
    clusters: int
    smallest: int
    largest: int
    constraints: int = 0


class NonlinearMean(NamedTuple):
    """A nonlinear mean's expression, and the coding that gives its covariates on new data."""

    expression: NonlinearExpression
    covariates: Coding


class WeightRange(NamedTuple):
    """The dropout weights of observed rows or of clusters, after a cap that cut `capped`."""

    least: float
    median: float
    most: float
    capped: int


class Dropout(NamedTuple):
    """A model's dropout weights, and the fitted dropout model.

    pattern : the numbers of clusters that were seen at 1, 2, ... visits.
    """

    level: str
    pattern: tuple[int, ...]
    weight_range: WeightRange
    specification: "Specification"
    fit: Fit
    caveats: tuple[Caveat, ...]


@dataclass(frozen=True)
class Specification:
    """A model without its rows: all that summaries and predictions need.

    names, terms, codings, formulas : by equation, for those that have coefficients or a formula.
    event : the level of a two-level response that counts as 1.
    given : for each argument with a value per row or pair, its column's name, or None for an array.
    labelled : whether results carry pandas labels.
    max_pairs : set when the rows are removed, since the arguments that held it go with them.
    """

    choices: Choices
    endog_name: str
    names: dict[Equation, list[str]]
    terms: dict[Equation, list[Term]]
    codings: dict[Equation, Coding]
    plan: CorrelationPlan
    counts: Counts
    formulas: dict[Equation, str] = field(default_factory=dict)
    given: dict[str, str | None] = field(default_factory=dict)
    event: Any = None
    labelled: bool = True
    constant_scale: bool = True
    caveats: tuple[Caveat, ...] = ()
    nonlinear: NonlinearMean | None = None
    dropout: Dropout | None = None
    max_pairs: float = MAX_PAIRS
    ungroup: bool = False

    @property
    def has_frequencies(self) -> bool:
        """Whether a fitted row may stand for several: under `freq_weights` or `ungroup`."""
        return self.ungroup or "freq_weights" in self.given

    @property
    def categories(self) -> Categories | None:
        """The categories of an ordinal or nominal response; else None."""
        return self.choices.settings.categories

    def word(self, equation: Equation) -> str:
        """What messages call an equation."""
        return "odds ratio" if equation == "corr" and self.odds_ratios else EQUATION_WORDS[equation]

    @property
    def odds_ratios(self) -> bool:
        """Whether the third equation is for log odds ratios, not for correlations."""
        return self.choices.settings.odds_ratios


@dataclass(frozen=True)
class Prepared:
    """A model with its rows. `arguments` holds snapshots, and only the names that are used.

    trials : for a response of successes and failures, their sum in each fitted row.
    dropout_model : under dropout weights, the dropout model.
    """

    arguments: Arguments
    specification: Specification
    design: Design
    rows: Rows
    clusters: Clusters
    trials: FloatArray | None
    dropout_model: "Prepared | None" = None
