"""Finds labels that a person would read as one, and labels that mark a missing value."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from gee3._errors import show

# How files, spreadsheets and ``astype(str)`` write a missing value; SAS and Stata have .a to .z.
# "None" and "unknown" are not among these, because they are so often real levels.
_MISSING_SYMBOL = re.compile(r"\.[a-z_.]?|\?+|-+|\*")
_MISSING_WORDS = frozenset(
    ("nan", "nat", "<na>", "na", "n/a", "n.a.", "#n/a", "#null!", "null", "\\n", "missing")
)
_MISSING_CODES = frozenset(sign * code for code in (99, 999, 9999, 99999) for sign in (1, -1)) | {
    -9
}
_CODES_AS_TEXT = {f"{code}{end}": code for code in _MISSING_CODES for end in ("", ".0")}
_LEADING_NUMBER = re.compile(r"\s*[<>=\u2264\u2265(\[]*\s*(-?\d+)")
# A code lies far from other numbers if it is more than this many times as large.
_FAR = 5
# In labels up to this length, a difference of case is often meant, as in the genotypes AA, Aa and
# aa.
_CODE_LENGTH = 3
_BETWEEN = "\0"
# Controls, soft hyphens, marks of direction, joiners, variation selectors and the like.
_UNSEEN = re.compile(
    "[\x01-\x08\x0e-\x1b\x7f-\x84\x86-\x9f\xad\u034f\u061c\u115f\u1160\u180b-\u180f\u200b-\u200f"
    "\u202a-\u202e\u2060-\u206f\ufe00-\ufe0f\ufeff\U000e0000-\U000e01ef]"
)
_ODD_SPACES = re.compile(r"\s{2,}|[^\S ]")
# Dashes and quotes that word processors put in, and the Cyrillic letters that look Latin.
_SAME_SHAPE = str.maketrans(
    "\u2010\u2012\u2013\u2014\u2212\u2018\u2019"
    "\u0410\u0412\u0415\u041a\u041c\u041d\u041e\u0420\u0421\u0422\u0425"
    "\u0430\u0432\u0435\u043a\u043c\u043d\u043e\u0440\u0441\u0442\u0445",
    "-----''ABEKMHOPCTXabekmhopctx",
)


def _as_seen(labels: Sequence[Any], fold: bool) -> list[str]:
    """Labels as a reader sees them. For speed, they are joined and cleaned as one text."""
    text = _BETWEEN.join(map(str, labels))
    if text.count(_BETWEEN) >= len(labels):
        text = _BETWEEN.join(str(label).replace(_BETWEEN, "") for label in labels)
    if not text.isascii() or "  " in text or not text.replace(_BETWEEN, "").isprintable():
        text = _ODD_SPACES.sub(" ", _UNSEEN.sub("", unicodedata.normalize("NFKC", text)))
    text = text.casefold() if fold else text
    text = text if text.isascii() else text.translate(_SAME_SHAPE)
    return list(map(str.strip, text.split(_BETWEEN)))[: len(labels)]


def id_keys(labels: Sequence[Any]) -> list[str]:
    """Keys that are equal for ids that differ only in case, in spacing or invisibly."""
    return _as_seen(labels, fold=True)


def level_keys(levels: Sequence[Any]) -> list[str]:
    """As `id_keys`, for a factor's levels: a final stop counts too, and short codes keep case."""
    texts = (text.removesuffix(".") for text in _as_seen(levels, fold=False))
    return [text.casefold() if len(text) > _CODE_LENGTH else text for text in texts]


def show_twins(one: Any, other: Any) -> str:
    """Two labels, spelled out if they would print alike."""
    shown = [show(one), show(other)]
    if len({unicodedata.normalize("NFC", text).translate(_SAME_SHAPE) for text in shown}) == 1:
        shown = [ascii(one), ascii(other)]
    return " and ".join(shown)


def _twins(labels: Sequence[Any], keys: list[str]) -> str:
    if len(set(keys)) == len(keys):
        return ""
    second = pd.Index(keys).duplicated().argmax()
    return show_twins(labels[keys.index(keys[second])], labels[second])


def twin_ids(labels: Sequence[Any]) -> str:
    """Two ids that look alike, for a message; or nothing."""
    return _twins(labels, id_keys(labels))


def twin_levels(levels: Sequence[Any]) -> str:
    """Two levels that look alike, for a message; or nothing."""
    return _twins(levels, level_keys(levels))


def _stands_apart(code: int, labels: Sequence[Any]) -> bool:
    """Whether the other labels are words, or start with numbers far from this code.

    So "999" stands apart from "white" and from "18-30", but not from the id "998".
    """
    others = [text for text in map(str, labels) if text.strip() not in _CODES_AS_TEXT]
    numbers = (float(found[1]) for found in map(_LEADING_NUMBER.match, others) if found)
    return bool(others) and all(x >= 0 if code < 0 else code > _FAR * abs(x) for x in numbers)


def missing_mark(labels: Sequence[Any], words: bool = True) -> Any:
    """A text among the labels that probably marks a missing value; or None.

    Without `words` only a symbol or a code such as "999" counts, since "missing" or "n/a" may be a
    category by design.
    """
    for label in labels:
        if not isinstance(label, str):
            continue
        text = label.strip()
        if words and text.lower() in _MISSING_WORDS:
            return label
        if text in _CODES_AS_TEXT and _stands_apart(_CODES_AS_TEXT[text], labels):
            return label
        if text[:1] in ".?-*" and _MISSING_SYMBOL.fullmatch(text):
            # Beside "+" the label "-" is a negative result, and beside "**" a star is a grade.
            is_meant = text[0] in "-*" and {"+", "++", "**"}.intersection(labels)
            if not is_meant:
                return label
    return None


def missing_code(numbers: NDArray[Any]) -> Any:
    """A code such as 999 or -99 that lies far from all the other sorted numbers; or None."""
    if len(numbers) < 3:
        return None
    least, most = numbers[0].item(), numbers[-1].item()
    if least in _MISSING_CODES and least < 0 <= numbers[1]:
        return least
    return most if most in _MISSING_CODES and most > _FAR * abs(numbers[-2]) else None
