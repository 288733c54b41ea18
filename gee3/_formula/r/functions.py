"""R's functions of numbers and text, and the table of all the functions that R formulas know.

The summaries and bases come first. They learn from a whole column, and remember it for new rows.
The other functions work row by row.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gee3._formula.r import factors
from gee3._formula.r.factors import Remembering, flag, listed
from gee3._formula.r.vectors import (
    Combined,
    Vector,
    chain,
    floats,
    numeric_result,
    prefix,
    result,
    truth,
    vector,
    vectors,
)
from gee3._formula.transforms import Marked, Standardize, as_days, basis, place_knots
from gee3._types import FloatArray


def _known(x: Any, na_rm: Any) -> FloatArray:
    values = vector(x)
    if values.na.any() and not flag("na.rm", na_rm):
        raise ValueError("a summary of a column with missing values is NA. Give it na.rm = TRUE")
    return values.numbers[~values.na]


def _mean(x: Any, *, na_rm: Any = False) -> float:
    # R sums in extended precision, which decides on which side of the mean a tie falls.
    return float(_known(x, na_rm).astype(np.longdouble).mean())


def _median(x: Any, na_rm: Any = False) -> float:
    return float(np.median(_known(x, na_rm)))


def _var(x: Any, *, na_rm: Any = False) -> float:
    return float(_known(x, na_rm).var(ddof=1))


def _sd(x: Any, na_rm: Any = False) -> float:
    return float(np.sqrt(_var(x, na_rm=na_rm)))


def _quantile(x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: Any = False) -> Any:
    """R's default quantiles, of type 7.

    A quantile that is a data value must equal it exactly, or ``cut`` would move that row.
    """
    values, fractions = np.sort(_known(x, na_rm)), np.atleast_1d(vector(probs).numbers)
    if not ((fractions >= 0) & (fractions <= 1)).all():
        raise ValueError("probs must lie between 0 and 1")
    places = 1 + (len(values) - 1) * fractions
    low, high = (values[end(places).astype(int) - 1] for end in (np.floor, np.ceil))
    part = places - np.floor(places)
    found = np.where(low == high, low, (1 - part) * low + part * high).tolist()
    return found[0] if len(found) == 1 else Combined(found)


def _iqr(x: Any, na_rm: Any = False) -> float:
    return float(np.diff(_quantile(x, [0.25, 0.75], na_rm))[0])


def _of_all(reduce: Callable[[Any], Any]) -> Callable[..., Any]:
    """For ``min``, ``max`` and the like, which here skip missing values even without ``na.rm``.

    In R they would be NA, and leave no row to fit.
    """

    def summary(*parts: Any, na_rm: Any = False) -> Any:
        found: list[Vector] = [vector(part) for part in parts]
        if any(part.kind in "FO" for part in found):
            raise TypeError("text or a factor stands where a number is needed")
        return reduce(np.concatenate([part.values[~part.na] for part in found]))

    return summary


SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": _mean,
    "median": _median,
    "var": _var,
    "sd": _sd,
    "quantile": _quantile,
    "IQR": _iqr,
    "min": _of_all(np.min),
    "max": _of_all(np.max),
    "sum": _of_all(np.sum),
    "range": _of_all(lambda values: Combined([values.min().item(), values.max().item()])),
    "length": lambda x: vector(x).values.size,
}


class RSummary(Remembering):
    """``RSummary("mean", x)`` is the mean of the column that was fitted."""

    def memorize_chunk(self, name: str, /, *args: Any, **keywords: Any) -> None:
        value = SUMMARIES[name](*args, **keywords)
        self.value = list(value) if isinstance(value, list) else value

    def transform(self, /, *args: Any, **keywords: Any) -> Any:
        return Combined(self.value) if isinstance(self.value, list) else self.value


class NaturalSpline(Remembering):
    def memorize_chunk(
        self,
        x: Any,
        df: Any = None,
        knots: Any = None,
        intercept: bool = False,
        Boundary_knots: Any = None,
    ) -> None:
        self.intercept = flag("intercept", intercept)
        x, knots, ends = map(as_days, (x, knots, Boundary_knots))
        self.knots = place_knots(_known(x, True), df, knots, intercept, ends)

    def transform(self, x: Any, *args: Any, **keywords: Any) -> FloatArray:
        return basis(vector(as_days(x)).numbers, self.knots, self.intercept)


class Scale(Standardize):
    """R's ``scale`` divides by the sample standard deviation; patsy's by the population's."""

    def transform(self, x: Any, center: Any = True, scale: Any = True) -> FloatArray:  # type: ignore[override]
        if np.ndim(center) or np.ndim(scale):
            raise TypeError("center and scale must each be TRUE, FALSE or one number")
        if isinstance(center, bool):
            center = center * self.mean
        if isinstance(scale, bool):
            squares = (self.variance + (self.mean - center) ** 2) * self.count / (self.count - 1)
            scale = np.sqrt(squares) if scale else 1
        return (np.asarray(x, dtype=float) - center) / scale


Scale.__patsy_stateful_transform__ = Scale  # type: ignore[attr-defined]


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
    return chain(_log(x), "/", _log(base))


def _round(x: Any, digits: Any = 0) -> Any:
    """R's ``round``: the nearer of the two candidates as doubles store them, or the even one."""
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
        return chain(start, ":", to)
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
    "factor": factors.MakeFactor,
    "ordered": factors.Ordered,
    "as.factor": factors.AsFactor,
    "relevel": factors.Relevel,
    "interaction": factors.Interaction,
    "cut": factors.Cut,
    "ns": NaturalSpline,
    "scale": Scale,
}
SYNONYMS = {
    "as_numeric": "as.numeric",
    "as.double": "as.numeric",
    "as.ordered": "ordered",
    "droplevels": "factor",
}
# What a translation calls for operators, summaries and NA.
MACHINERY: dict[str, Any] = {
    "chain": chain,
    "prefix": prefix,
    "summary": RSummary,
    "floats": floats,
    "NA": lambda: pd.NA,
}


def python_name(name: str) -> str:
    return "_r_" + name.replace(".", "_")


BY_PYTHON_NAME = {python_name(name): value for name, value in (FUNCTIONS | MACHINERY).items()}
