"""Records of containers, dates and the other single values that can be labels."""

import datetime
import decimal
import importlib
from collections import defaultdict
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from gee3._errors import DataError
from gee3._saving.tree import Record, attributes


def zone_name(zone: Any) -> Any:
    """A time zone's name; else its offset in seconds, if that is fixed; else the zone itself."""
    if zone is None:
        return None
    file = str(getattr(zone, "_filename", ""))  # dateutil keeps no other name
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name or "zoneinfo/" in file:
        return name or file.rpartition("zoneinfo/")[2]
    offset = zone.utcoffset(None)
    return zone if offset is None else int(offset.total_seconds())


def zone_of(name: Any) -> Any:
    return datetime.timezone(datetime.timedelta(seconds=name)) if isinstance(name, int) else name


def _timestamp(value: Any) -> dict[str, Any]:
    stamp = pd.Timestamp(value)
    return {"text": stamp.isoformat(), "zone": zone_name(stamp.tz)}


def _module(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise DataError(f"A saved formula uses the module {name!r}. Install it.") from error


def _generator(state: dict[str, Any]) -> np.random.Generator:
    bits = getattr(np.random, state["bit_generator"])()
    bits.state = state
    return np.random.Generator(bits)


def _items(value: Any) -> dict[str, Any]:
    return {"items": list(value)}


def _text(value: Any) -> dict[str, Any]:
    return {"text": str(value)}


RECORDS = [
    Record("tuple", tuple, _items, lambda items: tuple(items)),
    Record("set", set, _items, lambda items: set(items)),
    Record(
        "dict",
        lambda value: type(value) in (dict, defaultdict),
        lambda value: _items(map(list, value.items())),
        lambda items: dict(items),
    ),
    Record(
        "range",
        range,
        attributes("start", "stop", "step"),
        lambda start, stop, step: range(start, stop, step),
    ),
    Record(
        "slice",
        slice,
        attributes("start", "stop", "step"),
        lambda start, stop, step: slice(start, stop, step),
    ),
    Record("missing", type(pd.NA), lambda value: {}, lambda: pd.NA),
    Record("missing_time", type(pd.NaT), lambda value: {}, lambda: pd.NaT),
    Record("decimal", decimal.Decimal, _text, lambda text: decimal.Decimal(text)),
    Record("date", datetime.date, _text, lambda text: datetime.date.fromisoformat(text)),
    Record("clock", datetime.time, _text, lambda text: datetime.time.fromisoformat(text)),
    Record(
        "timestamp",
        lambda value: isinstance(value, datetime.datetime | np.datetime64),
        _timestamp,
        lambda text, zone: pd.Timestamp(text, tz=zone_of(zone)),
    ),
    Record(
        "duration",
        lambda value: isinstance(value, datetime.timedelta | np.timedelta64),
        lambda value: _text(pd.Timedelta(value)),
        lambda text: pd.Timedelta(text),
    ),
    Record(
        "period",
        pd.Period,
        attributes("ordinal", frequency="freqstr"),
        lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    ),
    Record("interval", pd.Interval, attributes("left", "right", "closed"), pd.Interval),
    Record("module", ModuleType, attributes(name="__name__"), _module),
    Record(
        "generator",
        np.random.Generator,
        lambda value: {"state": value.bit_generator.state},
        _generator,
    ),
]
