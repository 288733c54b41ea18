"""A model's arguments, as the user gave them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from gee3._design.rows import RowChoice
from gee3._engine.structures.correlation import MAX_PAIRS
from gee3._errors import check_keywords
from gee3._types import Equation

_INTERNAL = {"scope", "within", "columns", "front_end", "nonlinear", "response", "reverse"}
# Keywords that only one front end, or one kind of response, takes.
_OWN = {
    "fixed_zcor": "geepack",
    "shuffle": "dask",
    "link": "ordinal",
    "nonparallel": "ordinal",
    "reference": "nominal",
}


@dataclass(frozen=True)
class Arguments:
    """The keywords of ``gee3.gee`` and ``GEE3``, and those that only the package sets.

    scope : the caller's names that formulas may use.
    within : the rows of another model, to which this one is restricted.
    columns : for some equations, the columns of the design that stay.
    front_end : the front end whose steps prepare the model.
    nonlinear : the mean is nonlinear, even without a `start`.
    response : "ordinal" or "nominal", for one in categories.
    reverse : an ordinal model is for P(y <= c), as under geepack's ``rev``.
    fixed_zcor : geepack's correlation of each pair of rows, on the scale of the link.
    shuffle : false says that no cluster lies in two of Dask's partitions.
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
    freq_weights: Any = None
    ungroup: bool = False
    missing: str = "drop"
    dep_data: Any = None
    update_dep: bool = True
    constraint: Any = None
    drop_cols: Any = None
    hasconst: bool | None = None
    max_pairs: float = MAX_PAIRS
    start: Any = None
    dropout_formula: Any = None
    level: Any = "observations"
    max_weight: float | None = None
    association: str = "correlation"
    link: Any = "logit"
    nonparallel: Any = None
    reference: Any = None
    fixed_zcor: Any = None
    shuffle: bool = True
    front_end: str = "gee3"
    nonlinear: bool = False
    response: str | None = None
    reverse: bool = False
    scope: Mapping[str, Any] = field(default_factory=dict)
    within: RowChoice | None = None
    columns: dict[Equation, list[str]] = field(default_factory=dict)

    def check(self, keywords: Mapping[str, Any]) -> None:
        """Raise a TypeError for a keyword that this kind of model does not take."""
        kinds = (self.front_end, self.response)
        known = [name for name in _DEFAULTS if _OWN.get(name, self.front_end) in kinds]
        check_keywords(keywords, known)

    @classmethod
    def of(cls, keywords: Mapping[str, Any], scope: Mapping[str, Any], **internal: Any) -> Self:
        cls(**internal).check(keywords)
        return cls(**keywords, scope=scope, **internal)

    @property
    def has_frequencies(self) -> bool:
        """Whether a row may stand for several."""
        return self.freq_weights is not None or bool(self.ungroup)

    def given(self) -> set[str]:
        """The keywords that are not at their defaults."""
        values = vars(self)
        return {
            name
            for name, default in _DEFAULTS.items()
            if (value := values[name]) is not default
            and not (isinstance(value, str | float | np.bool_) and value == default)
        }


_DEFAULTS = {item.name: item.default for item in fields(Arguments) if item.name not in _INTERNAL}
