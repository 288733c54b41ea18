"""Why a frame lacks a column, when the cause is the way that its file was read."""

from contextlib import suppress

import pandas as pd

from gee3._errors import show

_SEPARATORS = {";": "';'", "\t": "'\\t'", ",": "','", "|": "'|'"}
_FIRST_ROWS = 10
# Byte-order marks, as they look under the wrong encoding.
_MARKS = ("\ufeff", "\u00ef\u00bb\u00bf", "\u00ff\u00fe", "\u00fe\u00ff")


def _fields(text: str, separator: str | None) -> list[str]:
    return [field.strip().strip("\"'").casefold() for field in text.split(separator)]


def _separator(name: str, text: str, by_spaces: bool) -> str | None:
    """The ``sep`` that would split `name` from a line of text."""
    spaces = [(None, r"r'\s+'")] if by_spaces else []
    for separator, written in [*_SEPARATORS.items(), *spaces]:
        fields = _fields(text, separator)
        if len(fields) > 1 and name.casefold() in fields:
            return written
    return None


def _recoded(text: str) -> str:
    """What text would be if UTF-8 or UTF-16 was mistaken for a Western code page."""
    for mark in _MARKS:
        text = text.removeprefix(mark)
    with suppress(UnicodeError):
        text = text.encode("cp1252").decode("utf-8")
    return text.replace("\0", "")


def _first_lines(frame: pd.DataFrame) -> list[list[str]]:
    head = frame.iloc[:_FIRST_ROWS]
    # When lines are longer than the header, pandas makes an index of their first fields.
    labels = [label if isinstance(label, tuple) else (label,) for label in head.index]
    return [
        [cell for cell in (*label, *row) if isinstance(cell, str)]
        for label, row in zip(labels, head.itertuples(index=False, name=None), strict=False)
    ]


def misread_hint(name: str, frame: pd.DataFrame) -> str:
    """A sentence on what went wrong in reading the file, or nothing."""
    name, headers = str(name), [header for header in frame.columns if isinstance(header, str)]
    is_narrow = frame.shape[1] <= 2  # in a wide frame, "weight, kg" is just a name
    for header in headers:
        separator = _separator(name, header, frame.shape[1] == 1)
        if separator and (is_narrow or header.count(";") + header.count("\t") > 1):
            return (
                f" The data has the column {show(header[:60])}, so its file was probably read "
                f"with the wrong separator. Pass sep={separator} to read_csv."
            )
        if header != name and _recoded(header) == name:
            return (
                f" The data has the column {show(header)}, so its file was probably read with the "
                "wrong encoding. Pass encoding= to read_csv."
            )
    for place, cells in enumerate(_first_lines(frame)):
        is_split = name in map(str.strip, cells) and len(cells) >= max(frame.shape[1], 2)
        if is_split or (is_narrow and any(_separator(name, cell, False) for cell in cells)):
            return (
                f" It stands in row {place + 1} of the data, so the file's header was probably "
                "read as data. Pass header= or skiprows= to read_csv."
            )
    if frame.shape[1] == 1 and headers and any(mark in headers[0] for mark in _SEPARATORS):
        return f" The only column is {show(headers[0][:60])}. Check the separator of its file."
    return ""
