"""Criteria, tests and searches that choose the mean, scale and correlation models."""

from gee3._selection.comparison import compare, select_structure
from gee3._selection.hypotheses import anova
from gee3._selection.result import Selection
from gee3._selection.search import select
from gee3._selection.steps import stepwise
from gee3._selection.validation import cross_validate

__all__ = [
    "Selection",
    "anova",
    "compare",
    "cross_validate",
    "select",
    "select_structure",
    "stepwise",
]
