"""Converts the trees that gee3 0.1 wrote. It read some input otherwise than they are read now.

A fit with rows is built again from its arguments, so these have to give what they gave then.
"""

import pickle
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import patsy
from statsmodels.genmod.families import links

from gee3._errors import DataError
from gee3._formula.first_release import AS_RELEASED
from gee3._formula.formula import parse
from gee3._saving import columns, scalars
from gee3._saving.tree import Tree

_LINKS = {"link", "scale_link", "corr_link"}


def _with_response(formula: str, response: str) -> str:
    """The formula with the response that was fitted, if its left side was cut short."""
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
    """A saved dict of names, with the mark that asks for the old reading."""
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
        names = Tree(scalars.RECORDS + columns.RECORDS).decode(data["names"])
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
    """Any power of 1 was run as the identity, and any link named "log" as the log."""
    if not (isinstance(node, dict) and node.get("type") == "pickle"):
        return node
    with suppress(Exception):  # decoding will say what is wrong with it
        link = pickle.loads(node["bytes"])
        if isinstance(link, links.Power) and link.power == 1:
            return {"type": "link.Identity"}
        if type(link).__name__ == "log":
            return {"type": "link.Log"}
    return node


def converted(node: Any) -> Any:
    if isinstance(node, list):
        return [converted(item) for item in node]
    if not isinstance(node, dict):
        return node
    node = {key: converted(item) for key, item in node.items()}
    node |= {key: _link_as_run(node[key]) for key in node.keys() & _LINKS}
    if node.get("type") == "expression":
        node["names"] = _marked(node["names"])
    if node.get("type") == "model" and (arguments := node["arguments"]):
        arguments["scope"] = _marked(arguments["scope"])
        _round_long_decimals(arguments, set(_texts(node["outline"])))
        if arguments["family"] is not None:  # a binomial's own variance was set aside
            arguments["family"] = node["outline"]["choices"]["family"]
        formula = arguments["formula"]
        if isinstance(formula, dict):  # a ModelDesc, which was read as its text
            formula = formula["text"]
        if formula is not None:
            arguments["formula"] = _with_response(formula, node["outline"]["endog_name"])
    return node
