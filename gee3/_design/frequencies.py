"""Counts in the place of rows: the arguments `freq_weights` and `ungroup`.

A row of frequency f stands for f identical rows of its cluster, which are called its copies. Under
`ungroup`, a row of s successes and t failures becomes two fitted rows: a response of 1 with
frequency s, and a response of 0 with frequency t. Either way the fit is that of the expanded rows.
"""

from typing import NamedTuple

import numpy as np

from gee3._design.endog import Endog
from gee3._design.rows import Rows
from gee3._errors import DataError
from gee3._types import FloatArray, IntArray

# The algebra counts a cluster's pairs in 64-bit integers.
_LARGEST_TOTAL = 2**31


def whole_numbers(values: FloatArray, what: str, advice: str, rows: Rows) -> FloatArray:
    """Counts, without the rounding error that a product such as ``n * proportion`` leaves."""
    counts = values.round()
    is_bad = (counts < 0) | (np.abs(values - counts) > 1e-9 * np.maximum(counts, 1))
    rows.refuse(is_bad, values, what, f"a count must be a whole number of at least 0. {advice}")
    return counts


def read_freq_weights(rows: Rows) -> FloatArray | None:
    """The argument `freq_weights`, checked; None if it was not given."""
    values = rows.numbers("freq_weights")
    if values is None:
        return None
    advice = "For other weights, use weights or var_weights"
    return whole_numbers(values, rows.labels["freq_weights"], advice, rows)


def read_trials(endog: Endog, what: str, rows: Rows) -> tuple[FloatArray, FloatArray]:
    """The successes and the failures of a response that is to be ungrouped."""
    if endog.trials is None:
        raise DataError(
            f"ungroup=True needs counts, as in 'successes + failures ~ x', and {what} is one "
            "column. For rows that each stand for several, use freq_weights."
        )
    advice = "Without ungroup, the row's proportion is the observation"
    successes = endog.values * endog.trials
    return (
        whole_numbers(successes, f"The first count of {what}", advice, rows),
        whole_numbers(endog.trials - successes, f"The second count of {what}", advice, rows),
    )


def check_total(frequencies: FloatArray) -> None:
    if (total := frequencies.sum()) > _LARGEST_TOTAL:
        raise DataError(
            f"The counts stand for {total:,.0f} rows, and the limit is {_LARGEST_TOTAL:,}. If they "
            "are sampling weights, pass them as weights."
        )


class Ungrouped(NamedTuple):
    """The fitted rows of successes and failures. `source` gives each one's row of counts."""

    source: IntArray
    endog: FloatArray
    frequencies: FloatArray

    @classmethod
    def of(cls, successes: FloatArray, failures: FloatArray) -> "Ungrouped":
        counts = np.column_stack([successes, failures])
        source, outcome = counts.nonzero()
        return cls(source, 1.0 - outcome, counts[source, outcome])
