"""Turns objects into builtins and arrays, and back, by a table of records."""

import pickle
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gee3._errors import DataError
from gee3._stack import calling_module

_PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes})
# Fixed, so that a file from a newer Python opens in an older one.
PROTOCOL = 5


class Record(NamedTuple):
    """One kind of object, saved as ``{"type": name, **fields(value)}``.

    matches : a class (without its subclasses), or a test of a value.
    build : takes the fields as keywords, and gives the object.
    later : format 1 has no such record.
    """

    name: str
    matches: type | Callable[[Any], bool]
    fields: Callable[[Any], Mapping[str, Any]]
    build: Callable[..., Any]
    later: bool = False


class IfPlain(NamedTuple):
    """A value that is saved as None if it would need a pickle, or no record can hold it."""

    value: Any


class Later(NamedTuple):
    """A value that format 1 cannot hold. A file that has one is of format 2."""

    value: Any


class _NeedsPickle(Exception):
    pass


def attributes(
    *names: str, added: Mapping[str, Any] | None = None, **renamed: str
) -> Callable[[Any], dict[str, Any]]:
    """The `fields` of a record that has attributes; a keyword maps a saved name to its own.

    `added` has the defaults of attributes that format 1 lacks. They are saved only if they differ.
    """
    sources = {name: name for name in names} | renamed

    def fields(value: Any) -> dict[str, Any]:
        saved = {name: getattr(value, source) for name, source in sources.items()}
        return saved | beyond_defaults(value, added or {})

    return fields


def beyond_defaults(value: Any, defaults: Mapping[str, Any]) -> dict[str, Later]:
    found = {name: getattr(value, name) for name in defaults}
    return {
        name: Later(item)
        for name, item in found.items()
        if type(item) is not type(defaults[name]) or item != defaults[name]
    }


def format_of(node: Any) -> int:
    """The lowest format that holds an encoded tree."""
    if isinstance(node, dict):
        return 2 if node.get("type") == "later" else format_of(list(node.values()))
    return max(map(format_of, node), default=1) if isinstance(node, list) else 1


def _pickled(value: Any, place: str) -> dict[str, Any]:
    name = getattr(value, "__qualname__", type(value).__qualname__)
    if "cloudpickle" in calling_module().split("."):
        # It sends a script's functions to other processes whole, so it must meet them itself.
        return {"type": "pickle", "name": name, "object": value}
    try:
        return {"type": "pickle", "name": name, "bytes": pickle.dumps(value, PROTOCOL)}
    except Exception as error:  # pickle lets through whatever an object raises
        raise pickle.PicklingError(
            f"The model cannot be saved, because {place!r} ({name}) cannot be pickled: {error}. "
            "Define a function or class at the top level of a module, not as a lambda or inside "
            "a function."
        ) from error


def _unpickled(node: dict[str, Any]) -> Any:
    if "object" in node:
        return node["object"]
    try:
        return pickle.loads(node["bytes"])
    except (AttributeError, ImportError) as error:
        raise DataError(
            f"The saved model uses your own {node['name']!r}, which was saved by name and is not "
            f"found: {error}. Define or import it as it was, and load again."
        ) from error


class Tree:
    """Lists, and dicts of text keys, stay as they are. What no record matches is pickled."""

    def __init__(self, records: Iterable[Record]) -> None:
        self.by_name: dict[str, Record] = {}
        self.by_class: dict[type, Record] = {}
        self.tested: list[Record] = []
        for record in (Record("later", Later, attributes("value"), lambda value: value), *records):
            self.add(record)

    def add(self, record: Record) -> None:
        self.by_name[record.name] = record
        if isinstance(record.matches, type):
            self.by_class[record.matches] = record
        else:
            self.tested.append(record)

    def encode(self, value: Any, place: str = "", may_pickle: bool = True) -> Any:
        """`place` is the nearest key, for a message."""
        kind = type(value)
        if kind in (np.ndarray, np.longdouble) and value.dtype == np.longdouble:
            return value.astype(float)  # its layout depends on the machine
        if kind in _PLAIN or (kind is np.ndarray and not value.dtype.hasobject):
            return value
        if isinstance(value, np.generic) and value.dtype.kind in "biufUS":
            return value.item()
        if kind is list:
            return [self.encode(item, place, may_pickle) for item in value]
        if kind is dict and all(type(key) is str and key != "type" for key in value):
            return {key: self.encode(item, key, may_pickle) for key, item in value.items()}
        if kind is IfPlain:
            try:
                return self.encode(value.value, place, may_pickle=False)
            except (_NeedsPickle, ValueError, OverflowError):  # a duration too long for pandas
                return None
        record = self.by_class.get(kind) or next((r for r in self.tested if r.matches(value)), None)
        if record:
            node = {"type": record.name} | self.encode(dict(record.fields(value)), "", may_pickle)
            return {"type": "later", "value": node} if record.later else node
        if not may_pickle:
            raise _NeedsPickle
        return _pickled(value, place)

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        if node.get("type") == "pickle":
            return _unpickled(node)
        fields = {key: self.decode(item) for key, item in node.items() if key != "type"}
        return self.by_name[node["type"]].build(**fields) if "type" in node else fields
