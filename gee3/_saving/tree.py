"""Turns objects into a tree of builtins and arrays, and back, by a table of records."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gee3._errors import DataError

_PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes})
# Fixed, so that a file from a newer Python opens in an older one.
PROTOCOL = 5


class Record(NamedTuple):
    """How one kind of object is saved: as ``{"type": name, **fields(value)}``.

    matches : a class (without its subclasses), or a test of a value.
    build : takes the saved fields as keywords, and gives the object.
    """

    name: str
    matches: type | Callable[[Any], bool]
    fields: Callable[[Any], Mapping[str, Any]]
    build: Callable[..., Any]


def attributes(*keys: str, **renamed: str) -> Callable[[Any], dict[str, Any]]:
    """The `fields` of a record, read from attributes. A keyword is ``saved_key="attribute"``."""
    sources = {key: key for key in keys} | renamed
    return lambda value: {key: getattr(value, source) for key, source in sources.items()}


def by_keywords(name: str, kind: type, keys: str = "", /, **renamed: str) -> Record:
    """The record of a class whose constructor takes its attributes as keywords.

    `keys` lists the attributes that are saved under their own names, separated by spaces. A saved
    key never changes, so an attribute with another name is given as ``saved_key="attribute"``.
    An attribute that older files lack needs a default in the constructor.
    """

    def build(**saved: Any) -> Any:
        return kind(**{renamed.get(key, key): value for key, value in saved.items()})

    return Record(name, kind, attributes(*keys.split(), **renamed), build)


class IfPlain(NamedTuple):
    """Wraps a value that is saved as None unless the records alone can hold it."""

    value: Any


class _NoRecord(Exception):
    pass


def users_objects(node: Any) -> Iterator[dict[str, Any]]:
    """The nodes of a tree that hold an object of the user's, such as a function."""
    if isinstance(node, dict) and node.get("type") == "pickle":
        yield node
    elif isinstance(node, dict | list):
        for item in node.values() if isinstance(node, dict) else node:
            yield from users_objects(item)


def not_found(name: str, error: Exception) -> DataError:
    return DataError(
        f"The saved model uses your own {name!r}, which was saved by name and is not found: "
        f"{error}. Define or import it as it was, and load again."
    )


def _users_object(node: dict[str, Any]) -> Any:
    if "object" in node:
        return node["object"]
    try:  # formats 1 and 2 hold a pickle inside the pickle
        return pickle.loads(node["bytes"])
    except (AttributeError, ImportError) as error:
        raise not_found(node["name"], error) from error


class Tree:
    """A table of records. Numbers, text, arrays, lists and dicts with text keys need none."""

    def __init__(self, records: Iterable[Record]) -> None:
        self.by_name: dict[str, Record] = {}
        self.by_class: dict[type, Record] = {}
        self.tested: list[Record] = []
        for record in records:
            self.add(record)

    def add(self, record: Record) -> None:
        self.by_name[record.name] = record
        if isinstance(record.matches, type):
            self.by_class[record.matches] = record
        else:
            self.tested.append(record)

    def encode(self, value: Any, place: str = "", records_only: bool = False) -> Any:
        """The tree of a value. `place` is the key that it stands under, which an error may name."""
        kind = type(value)
        if kind in (np.ndarray, np.longdouble) and value.dtype == np.longdouble:
            return value.astype(float)  # its layout depends on the machine
        if kind in _PLAIN:
            return value
        if kind is np.ndarray and not value.dtype.hasobject:
            # A recent NumPy pickles permuted axes in a way that NumPy 2.0 cannot read.
            return value if value.flags.forc else np.ascontiguousarray(value)
        if isinstance(value, np.generic) and value.dtype.kind in "biufUS":
            return value.item()
        if kind is list:
            return [self.encode(item, place, records_only) for item in value]
        if kind is dict and all(type(key) is str and key != "type" for key in value):
            return {key: self.encode(item, key, records_only) for key, item in value.items()}
        if kind is IfPlain:
            try:
                return self.encode(value.value, place, records_only=True)
            except (_NoRecord, ValueError, OverflowError):  # or a duration too long for pandas
                return None
        record = self.by_class.get(kind) or next((r for r in self.tested if r.matches(value)), None)
        if record:
            return {"type": record.name} | self.encode(dict(record.fields(value)), "", records_only)
        if records_only:
            raise _NoRecord
        # The object itself is left to the pickler that is at work: pickle saves a function by its
        # name, and cloudpickle sends it to another process whole.
        name = getattr(value, "__qualname__", kind.__qualname__)
        return {"type": "pickle", "name": name, "place": place, "object": value}

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        if node.get("type") == "pickle":
            return _users_object(node)
        fields = {key: self.decode(item) for key, item in node.items() if key != "type"}
        return self.by_name[node["type"]].build(**fields) if "type" in node else fields
