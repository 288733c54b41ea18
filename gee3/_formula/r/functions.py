"""R's functions that work row by row, and the table of all that formulas know."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gee3._formula.r import factors, operators, summaries
from gee3._formula.r.factors import flag, listed
from gee3._formula.r.operators import Combined, truth
from gee3._formula.r.vectors import Vector, floats, numeric_result, result, vector, vectors
from gee3._formula.transforms import Marked
from gee3._types import FloatArray


def _mathematical(function: Callable[[FloatArray], Any], whole: bool = False) -> Callable[..., Any]:
    def apply(x: Any) -> Any:
        [part], index = vectors(x)
        numbers = np.asarray(function(part.numbers))
        if whole:
            return numeric_result(numbers, [part], index)
        return result(numbers, np.isnan(numbers), index)

    return apply


def _log(x: Any, base: Any = None) -> Any:
    if base is None:
        return _mathematical(np.log)(x)
    if np.ndim(base) == 0 and base in (2, 10):
        return _mathematical(np.log2 if base == 2 else np.log10)(x)
    return operators.chain(_log(x), "/", _log(base))


def _round(x: Any, digits: Any = 0) -> Any:
    """The nearer of the two neighbours as they are stored, and of two as near the even one."""
    if digits != int(digits) or abs(digits) > 15:
        raise ValueError("digits must be a whole number from -15 to 15")

    def rounded(numbers: FloatArray) -> Any:
        scaled = numbers * 10.0**digits
        low, high = (end(scaled) / 10.0**digits for end in (np.floor, np.ceil))
        below, above = numbers - low, high - numbers
        down = (below < above) | ((below == above) & (np.floor(scaled) % 2 == 0))
        return np.where(np.isfinite(scaled), np.where(down, low, high), numbers)

    return _mathematical(rounded, whole=True)(x)


def _as_numeric(x: Any) -> Any:
    if getattr(getattr(x, "dtype", None), "kind", "") in ("m", "M"):
        [part], index = vectors(x)
        spans = part.values - np.datetime64(0, "D") if part.kind == "M" else part.values
        days = spans / np.timedelta64(1, "D")
        if (days[~part.na] % 1).any():
            raise TypeError("R would choose the unit. Write (end - start) / np.timedelta64(1, 'h')")
        return result(days, part.na, index)
    [part], index = vectors(x)
    if isinstance(x, Marked):
        return result(part.values + 1.0, part.na, index)
    if part.kind not in "FO":
        return result(part.numbers, part.na, index)
    numbers = pd.to_numeric(pd.Series(part.text.ravel()), errors="coerce").to_numpy(float)
    if part.kind == "F" or np.isnan(numbers).all() > part.na.all():
        raise TypeError(
            "as.numeric of a factor depends on its levels. Recode a factor in the data, or write "
            "as.numeric(factor(x, levels = ...)) or as.numeric(as.character(x))"
        )
    numbers = numbers.reshape(part.na.shape)
    return result(numbers, np.isnan(numbers), index)


def _as_integer(x: Any) -> Any:
    [part], index = vectors(_as_numeric(x))
    na = ~(np.abs(part.numbers) < 2**31)
    return result(np.where(na, 0, part.numbers).astype(np.int64), na, index)


def _as_logical(x: Any) -> Any:
    [part], index = vectors(x)
    return result(truth(part), part.na, index)


def _as_character(x: Any) -> Any:
    [part], index = vectors(x)
    return result(part.text, part.na, index)


def _as_date(x: Any) -> Any:
    if vector(x).kind not in "OM":
        raise TypeError("as.Date takes dates, or text such as '2020-01-31'")
    dates = pd.to_datetime(x, format="%Y-%m-%d")
    return dates.dt.normalize() if isinstance(dates, pd.Series) else dates.normalize()


def _is_na(x: Any) -> Any:
    [part], index = vectors(x)
    return result(part.na, False, index)


def _is_finite(x: Any) -> Any:
    [part], index = vectors(x)
    return result(np.isfinite(part.numbers), False, index)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    (condition, a, b), index = vectors(test, yes, no)
    if np.ndim(test) == 0 and condition.values.size > 1:
        raise ValueError("its condition is one value, so R gives one value and not a column")
    if any(isinstance(side, Marked) for side in (yes, no)) or "F" in (a.kind, b.kind):
        raise TypeError("ifelse would give the factor's codes. Wrap it in as.character()")
    chosen = truth(condition)
    sides = (a.text, b.text) if "O" in (a.kind, b.kind) else (a.values, b.values)
    return result(np.where(chosen, *sides), condition.na | np.where(chosen, a.na, b.na), index)


def _parallel(keeping: np.ufunc, skipping: np.ufunc) -> Callable[..., Any]:
    def apply(*parts: Any, na_rm: Any = False) -> Any:
        found, index = vectors(*parts)
        if all(part.kind in "mM" for part in found):
            times = reduce(skipping if na_rm else keeping, [part.values for part in found])
            return result(times, np.isnat(times), index)
        choose = skipping if flag("na.rm", na_rm) else keeping
        numbers = reduce(choose, [part.numbers for part in found])
        return numeric_result(np.asarray(numbers), found, index)

    return apply


def _paste(*parts: Any, sep: str = " ") -> Any:
    found, index = vectors(*parts)
    return result(reduce(lambda a, b: a + sep + b, [part.text for part in found]), False, index)


def _paste0(*parts: Any) -> Any:
    return _paste(*parts, sep="")


def _cbind(*columns: Any, **named: Any) -> FloatArray:
    found: list[Vector] = [vector(column) for column in (*columns, *named.values())]
    rows = max(len(np.atleast_1d(part.values)) for part in found)
    return np.column_stack(
        [part.numbers if part.values.ndim else np.full(rows, part.numbers) for part in found]
    )


def _combine(*values: Any) -> Combined:
    return Combined(item for value in values if value is not None for item in listed(value))


def _seq(start: Any, to: Any, by: Any = None, length_out: Any = None) -> Any:
    if by is None and length_out is None:
        return operators.chain(start, ":", to)
    if by is not None and length_out is not None:
        raise TypeError("seq takes by or length.out, and not both")
    count = length_out if by is None else (to - start) / by + 1 + 1e-10
    if not 1 <= count < 10**7 or (by is None and count != int(count)):
        raise ValueError("the sequence is empty or too long")
    if by is None:
        return Combined(np.linspace(start, to, int(count)).tolist())
    values = start + np.arange(int(count)) * by
    return Combined((np.minimum if by > 0 else np.maximum)(values, to).tolist())


_MATHEMATICS: dict[str, Callable[[FloatArray], Any]] = {
    **{name: getattr(np, name) for name in ("exp", "expm1", "sqrt", "log2", "log10", "log1p")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "tanh")},
    "plogis": special.expit,
    "qlogis": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
}
_WHOLE = {"abs": np.abs, "sign": np.sign, "floor": np.floor, "ceiling": np.ceil, "trunc": np.trunc}

# Saved fits name these, so an entry must keep its name and its meaning.
FUNCTIONS: dict[str, Any] = {
    **{name: _mathematical(function) for name, function in _MATHEMATICS.items()},
    **{name: _mathematical(function, whole=True) for name, function in _WHOLE.items()},
    "log": _log,
    "round": _round,
    "as.numeric": _as_numeric,
    "as.integer": _as_integer,
    "as.logical": _as_logical,
    "as.character": _as_character,
    "as.Date": _as_date,
    "is.na": _is_na,
    "is.finite": _is_finite,
    "ifelse": _ifelse,
    "pmax": _parallel(np.maximum, np.fmax),
    "pmin": _parallel(np.minimum, np.fmin),
    "paste": _paste,
    "paste0": _paste0,
    "cbind": _cbind,
    "c": _combine,
    "seq": _seq,
    "factor": factors.Factor,
    "ordered": factors.Ordered,
    "as.factor": factors.AsFactor,
    "relevel": factors.Relevel,
    "interaction": factors.Interaction,
    "cut": factors.Cut,
    "ns": summaries.NaturalSpline,
    "scale": summaries.Scale,
}
SYNONYMS = {
    "as_numeric": "as.numeric",
    "as.double": "as.numeric",
    "as.ordered": "ordered",
    "droplevels": "factor",
}
# What a translation calls besides.
MACHINERY: dict[str, Any] = {
    "chain": operators.chain,
    "prefix": operators.prefix,
    "summary": summaries.RSummary,
    "floats": floats,
    "NA": lambda: pd.NA,
}


def python_name(name: str) -> str:
    return "_r_" + name.replace(".", "_")


BY_PYTHON_NAME = {python_name(name): value for name, value in (FUNCTIONS | MACHINERY).items()}
