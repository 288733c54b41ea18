"""Turns the trees of earlier formats into today's.

gee3 0.1 also read some input otherwise than it is read now. A fit with rows is built again from
its arguments, so those are changed until they give the model that they gave then.
"""

import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import patsy
from statsmodels.genmod.families import links

from gee3._errors import DataError
from gee3._formula.first_release import AS_RELEASED
from gee3._formula.formula import parse
from gee3._saving import values
from gee3._saving.tree import Tree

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


def _marked(names: dict[str, Any]) -> dict[str, Any]:
    """A saved dict of a formula's names, with the mark that asks for 0.1's reading of terms."""
    if "type" not in names:
        return names | {AS_RELEASED: True}
    return names | {"items": [*names["items"], [AS_RELEASED, True]]}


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
        node["names"] = _marked(node["names"])
    if node.get("type") == "model" and (arguments := node["arguments"]):
        arguments["scope"] = _marked(arguments["scope"])
        _round_long_decimals(arguments, set(_texts(node["outline"])))
        if arguments["family"] is not None:  # 0.1 ignored a binomial's replaced variance
            arguments["family"] = node["outline"]["choices"]["family"]
        formula = arguments["formula"]
        if isinstance(formula, dict):  # a ModelDesc, which was read as its text
            formula = formula["text"]
        if formula is not None:
            arguments["formula"] = _with_response(formula, node["outline"]["endog_name"])
    return node


def _in_format_3(node: dict[str, Any]) -> Any:
    if node.get("type") == "later":  # format 2's wrapper around whatever format 1 lacked
        return node["value"]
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
