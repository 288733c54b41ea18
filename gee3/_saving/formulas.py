"""Records of formulas and what they learned from the data: all that prediction needs."""

from typing import Any

import patsy
from patsy.mgcv_cubic_splines import CC, CR, TE
from patsy.splines import BS
from patsy.state import Center

from gee3._design.pairs.plan import CorrelationPlan
from gee3._formula.coding import Coding, Factor, Term
from gee3._formula.expressions import Expression
from gee3._formula.formula import Formula, described
from gee3._formula.transforms import NS, Learned, Poly, Standardize
from gee3._saving.old_formats import FirstReleaseExpression, FirstReleaseSummary
from gee3._saving.tree import Record, by_keywords
from gee3.cov_struct._base import Grid

EXPRESSION_KEYS = (
    "code variables names pairwise transforms summaries across_rows meanings time_units"
)
_SPLINE = {"knots": "_all_knots", "constraints": "_constraints"}
# For each transform, its class, and the attribute behind each saved name.
_TRANSFORMS: dict[str, tuple[type, dict[str, str]]] = {
    "bs": (BS, {"knots": "_all_knots", "degree": "_degree"}),
    "cr": (CR, _SPLINE),
    "cc": (CC, _SPLINE),
    "te": (TE, {"constraints": "_constraints"}),
    "ns": (NS, {"knots": "knots"}),
    "center": (Center, {"sum": "_sum", "count": "_count"}),
    "standardize": (Standardize, {"count": "count", "mean": "mean", "variance": "variance"}),
    "summary": (FirstReleaseSummary, {"value": "value"}),
    "poly": (Poly, {"origin": "origin", "centres": "centres", "norms": "norms"}),
}


def _transform_fields(learned: Learned) -> dict[str, Any]:
    for name, (kind, sources) in _TRANSFORMS.items():
        if learned.kind is kind:
            state = {key: learned.state[source] for key, source in sources.items()}
            return {"transform": name, "state": state}
    return {"transform": learned.kind, "state": learned.state}


def _transform(transform: str | type, state: dict[str, Any]) -> Learned:
    if not isinstance(transform, str):
        return Learned(transform, state)
    kind, sources = _TRANSFORMS[transform]
    return Learned(kind, vars(kind()) | {sources[key]: value for key, value in state.items()})


RECORDS = [
    Record("transform", Learned, _transform_fields, _transform),
    by_keywords("expression", Expression, EXPRESSION_KEYS),
    by_keywords("expression of 0.1", FirstReleaseExpression, EXPRESSION_KEYS),
    Record(
        "reading of 0.1",
        lambda value: value is FirstReleaseExpression,
        lambda value: {},
        lambda: FirstReleaseExpression,
    ),
    by_keywords("formula", Formula, "responses terms offsets by_degree"),
    Record(
        "description", patsy.ModelDesc, lambda given: {"text": described(given)}, lambda text: text
    ),
    by_keywords("factor", Factor, "expression levels width"),
    by_keywords("term", Term, "name factors columns"),
    by_keywords("coding", Coding, "formula factors offsets blocks terms names kept"),
    by_keywords("grid", Grid, "times labels lags absent"),
    by_keywords(
        "correlation",
        CorrelationPlan,
        "structure link by_moments formula outer inputs pair_columns kept_columns coding levels "
        "grid odds_ratios",
    ),
]
