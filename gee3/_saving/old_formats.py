"""Opens the fits of earlier formats as the fits that they were.

Their trees are turned into today's. gee3 0.1 also read some input otherwise than it is read now. A
fit with rows is built again from its arguments, so those are changed until they give the model that
they gave then, and its terms get a class that follows the old rules.
"""

import ast
import pickle
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np
import pandas as pd
import patsy
from statsmodels.genmod.families import links

from gee3._data.columns import are_periods, as_float
from gee3._data.table import Table
from gee3._errors import DataError
from gee3._formula.evaluation import Evaluation
from gee3._formula.expressions import SAVED_READING, Expression
from gee3._formula.formula import parse
from gee3._formula.syntax import Part
from gee3._saving import values
from gee3._saving.tree import Tree

# With this key among the names of a scope or a term, formats 1 and 2 ask for 0.1's reading.
_MARK = "read as by gee3 0.1"
_LINKS = {"link", "scale_link", "corr_link"}
# Formats 1 and 2 have a record for each of these two kinds of model, which holds the fields of the
# part that only that kind has. For each: the name of the part, and its fields.
_PARTS = {
    "nonlinear.outline": ("nonlinear", "expression covariates"),
    "dropout.outline": (
        "dropout",
        "level pattern weight_range staying_outline staying_fit staying_notes",
    ),
}


_ACCEPT_MISSING = {
    "isna",
    "isnull",
    "notna",
    "notnull",
    "fillna",
    "isnan",
    "isfinite",
    "nan_to_num",
}
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile"}
_LOOPS = (ast.Lambda, ast.comprehension, ast.IfExp, ast.BoolOp)


class FirstReleaseSummary:
    """Keeps a number such as ``x.mean()``, in its place among the transforms."""

    def memorize_chunk(self, value: Any) -> None:
        self.value = value if np.ndim(value) == 0 else None

    def memorize_finish(self) -> None:
        pass

    def transform(self, value: Any) -> Any:
        return value if self.value is None else self.value


def _nodes(parts: dict[str, Part]) -> list[ast.AST]:
    return [node for part in parts.values() for node in ast.walk(part.node)]


class _Evaluation(Evaluation):
    """Python's own operations, with no care for missing values or overflow."""

    def transformed(self, kind: type, *args: Any, **kwargs: Any) -> Any:
        if self.calls == len(self.transforms):
            self.transforms.append(self.learn(kind, args, kwargs))
        self.calls += 1
        return self.transforms[self.calls - 1].restore().transform(*args, **kwargs)

    def _value(self, part: Part) -> Any:
        value = eval(part.compiled, self.scope)
        method = getattr(getattr(part.node, "func", None), "attr", "")
        is_summary = method.removeprefix("nan") in _SUMMARIES
        if is_summary and not any(isinstance(node, _LOOPS) for node in _nodes(self.parts)):
            return self.transformed(FirstReleaseSummary, value)
        return value


class FirstReleaseExpression(Expression):
    """A term as gee3 0.1 read it.

    It went by the names of functions to tell which terms accept missing values, and which of their
    parts are summaries.
    """

    evaluation_class = _Evaluation
    needs_complete_rows = True
    checks_reference = False

    def required_columns(self) -> tuple[str, ...]:
        methods = [getattr(node, "attr", None) for node in _nodes(self.syntax.parts)]
        return self.variables if _ACCEPT_MISSING.isdisjoint([*methods, *self.syntax.called]) else ()

    def read_column(self, table: Table, name: str) -> Any:
        """A column without its time zone. Whole numbers are floats if the term multiplies."""
        values, syntax = table.column(name), self.syntax
        if table.is_text(name) or are_periods(values):
            return pd.Series(np.asarray(values), table.index, dtype=object, name=name)
        if values.ndim == 2:
            return pd.DataFrame(values, table.index)
        multiplies = any(isinstance(node, ast.Mult | ast.Pow) for node in _nodes(syntax.parts))
        floats = multiplies and "C" not in syntax.called and values.dtype.kind in "iu"
        if floats or not isinstance(values, np.ndarray | pd.Categorical):
            values = as_float(values, name)
        return pd.Series(values, table.index, name=name)

    def with_meanings(self, columns: Mapping[str, Any]) -> Self:
        return self

    def callers_names(self) -> dict[str, Any]:
        return super().callers_names() | {SAVED_READING: FirstReleaseExpression}


def _with_response(formula: str, response: str) -> str:
    """0.1 fitted `y` for ``y - z ~ x``, which is now refused. This writes in what it fitted."""
    for place in (k for k, letter in enumerate(formula) if letter == "~"):
        left = f"{formula[:place].replace('^', '**')} ~ 1"
        with suppress(Exception):  # this tilde lies inside the left side
            patsy.ModelDesc.from_formula(left)
            try:
                parse(left, "formula", response=True)
            except DataError:
                return f"{response} {formula[place:]}"
            break
    return formula


def _with_item(names: dict[str, Any], key: str, value: Any) -> dict[str, Any]:
    """A saved dict with one more item. One with the key "type" was saved as a list of items."""
    if "type" not in names:
        return names | {key: value}
    return names | {"items": [*names["items"], [key, value]]}


def _unmark(names: dict[str, Any]) -> bool:
    """Takes the mark out of a saved dict, and says whether it was there."""
    if "type" not in names:
        return bool(names.pop(_MARK, False))
    items = names.get("items", [])
    names["items"] = [item for item in items if not (isinstance(item[0], str) and item[0] == _MARK)]
    return len(names["items"]) < len(items)


def _texts(node: Any) -> Iterator[str]:
    if isinstance(node, str):
        yield node
    elif isinstance(node, dict | list):
        for item in node.values() if isinstance(node, dict) else node:
            yield from _texts(item)


def _round_long_decimals(arguments: dict[str, Any], used: set[str]) -> None:
    """0.1 read every decimal as a float, so that long ids were rounded, and might merge."""
    nodes = [arguments["groups"]]
    if data := arguments["data"]:
        names = Tree(values.RECORDS).decode(data["names"])
        nodes += [node for name, node in zip(names, data["columns"], strict=True) if name in used]
    for node in nodes:
        if isinstance(node, dict):
            node = node["values"] if node.get("type") == "series" else node
        items = node.get("distinct", []) if isinstance(node, dict) else node
        if not isinstance(items, list):
            continue
        texts = [i["text"] for i in items if isinstance(i, dict) and i.get("type") == "decimal"]
        if len(texts) == len(items) and any(abs(float(text)) >= 2**53 for text in texts):
            items[:] = map(float, texts)


def _link_as_run(node: Any) -> Any:
    """0.1 ran any power link of 1 as the identity, and any link named "log" as the log."""
    if not (isinstance(node, dict) and node.get("type") == "pickle"):
        return node
    with suppress(Exception):  # decoding will say what is wrong with it
        link = pickle.loads(node["bytes"])
        if isinstance(link, links.Power) and link.power == 1:
            return {"type": "link.Identity"}
        if type(link).__name__ == "log":
            return {"type": "link.Log"}
    return node


def _as_read_by_first_release(node: dict[str, Any]) -> Any:
    node |= {key: _link_as_run(node[key]) for key in node.keys() & _LINKS}
    if node.get("type") == "expression":
        node["names"] = _with_item(node["names"], _MARK, True)
    if node.get("type") == "model" and (arguments := node["arguments"]):
        arguments["scope"] = _with_item(arguments["scope"], _MARK, True)
        _round_long_decimals(arguments, set(_texts(node["outline"])))
        if arguments["family"] is not None:  # 0.1 ignored a binomial's replaced variance
            arguments["family"] = node["outline"]["choices"]["family"]
        formula = arguments["formula"]
        if isinstance(formula, dict):  # a ModelDesc, which was read as its text
            formula = formula["text"]
        if formula is not None:
            arguments["formula"] = _with_response(formula, node["outline"]["endog_name"])
    return node


def estimand_of_note(frame: pd.DataFrame, note: str) -> dict[str, Any]:
    """What contrasts, averages or effects estimate. Releases to 0.2 kept this only in the note."""
    level = re.search(r"([\d.]+)% CI", note)
    found: dict[str, Any] = {"alpha": round(1 - float(level[1]) / 100, 12)} if level else {}
    if "pvalue" not in frame:
        return found | {"title": "Average predictions", "measure": "Mean"}
    return found | {
        "title": "Average effects" if "of averages" in note else "Contrasts",
        "measure": re.split(r" of averages| on the | \(|;", note)[0],
        "null": float("of its logarithm" in note),
        "contrast_level": next((n for n in frame.index.names[::-1] if "contrast" in str(n)), None),
    }


def _in_format_3(node: dict[str, Any]) -> Any:
    if node.get("type") == "later":  # format 2's wrapper around whatever format 1 lacked
        return node["value"]
    if node.get("type") == "expression" and _unmark(node["names"]):
        return node | {"type": "expression of 0.1"}
    if isinstance(scope := node.get("scope"), dict) and "within" in node and _unmark(scope):
        node["scope"] = _with_item(scope, SAVED_READING, {"type": "reading of 0.1"})
    if node.get("type") == "annotated frame":
        return node | {"type": "estimates frame"}
    if node.get("type") in _PARTS:
        key, fields = _PARTS[node["type"]]
        part = {"type": key} | {name: node.pop(name) for name in fields.split()}
        return node | {"type": "outline", key: part}
    return node


def _rewritten(node: Any, rule: Callable[[dict[str, Any]], Any]) -> Any:
    """A copy of a tree with a rule applied to each dict, from the leaves up."""
    if isinstance(node, list):
        return [_rewritten(item, rule) for item in node]
    if isinstance(node, dict) and node.get("type") != "pickle":
        return rule({key: _rewritten(item, rule) for key, item in node.items()})
    return node


def upgraded(state: dict[str, Any]) -> Any:
    """The tree of a saved state, in the newest format."""
    tree = state["content"]
    if state["gee3"].startswith("0.1."):
        tree = _rewritten(tree, _as_read_by_first_release)
    if state["format"] < 3:
        tree = _rewritten(tree, _in_format_3)
    return tree
