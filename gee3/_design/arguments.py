"""A model's arguments, as the user gave them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from gee3._design.rows import RowChoice
from gee3._engine.equations.correlation import MAX_PAIRS
from gee3._errors import check_keywords
from gee3._types import Equation

_INTERNAL = {"scope", "within", "columns"}


@dataclass(frozen=True)
class Arguments:
    """The keywords of ``gee3.gee`` and ``GEE3``, and three that only the package sets.

    scope : the caller's names that formulas may use.
    within : keeps the model to the rows of another.
    columns : for some equations, the columns of the design that stay.
    """

    groups: Any = None
    formula: Any = None
    data: Any = None
    endog: Any = None
    exog: Any = None
    subset: Any = None
    time: Any = None
    offset: Any = None
    exposure: Any = None
    family: Any = None
    varfunc: Any = None
    scale_formula: Any = None
    scale_link: Any = "log"
    scale_offset: Any = None
    exog_scale: Any = None
    corr_formula: Any = None
    corr_link: Any = "identity"
    pair_data: Any = None
    exog_corr: Any = None
    scale_varfunc: Any = None
    corr_varfunc: Any = None
    scale_working_corr: Any = None
    corr_working_corr: Any = None
    cov_struct: Any = None
    estimator: Any = "equations"
    weights: Any = None
    var_weights: Any = None
    missing: str = "drop"
    dep_data: Any = None
    update_dep: bool = True
    constraint: Any = None
    drop_cols: Any = None
    hasconst: bool | None = None
    max_pairs: float = MAX_PAIRS
    scope: Mapping[str, Any] = field(default_factory=dict)
    within: RowChoice | None = None
    columns: dict[Equation, list[str]] = field(default_factory=dict)

    @classmethod
    def check(cls, keywords: Mapping[str, Any]) -> None:
        """Raise a TypeError for a keyword that a model does not take."""
        check_keywords(keywords, [item.name for item in fields(cls) if item.name not in _INTERNAL])

    @classmethod
    def of(cls, keywords: Mapping[str, Any], scope: Mapping[str, Any]) -> Self:
        cls.check(keywords)
        return cls(**keywords, scope=scope)
