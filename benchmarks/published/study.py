"""What the studies share: seeded replicates, a count of failures, and Markdown tables."""

import argparse
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import gee3


def replicates_option(description: str | None, default: int = 1000) -> int:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, default=default)
    return parser.parse_args().replicates


def replicate(job: Callable[..., Any], count: int, seed: int, *args: Any) -> np.ndarray:
    """Stack ``job(rng, *args)`` over replicates, each with a random stream of its own.

    A replicate whose main fit fails is left out, and counted in print.
    """
    values = []
    for stream in np.random.default_rng(seed).spawn(count):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gee3.IndefiniteWarning)
            warnings.simplefilter("error", ConvergenceWarning)
            try:
                values.append(job(stream, *args))
            except (gee3.FitError, ConvergenceWarning):
                continue
    if len(values) < count:
        print(f"{count - len(values)} of {count} replicates failed, and were left out.\n")
    return np.array(values)


def beside(ours: Iterable[float], published: Iterable[float], digits: int) -> list[str]:
    """Cells of the form "ours (published)"; a figure that was not printed is a dash."""
    return [
        f"{mine:.{digits}f} ({'-' if np.isnan(theirs) else format(theirs, f'.{digits}f')})"
        for mine, theirs in zip(ours, published, strict=True)
    ]


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A label in the first column is not repeated in the rows below it."""
    print(f"{title}\n")
    above = None
    for first, *cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, ["" if first == above else first, *cells])) + " |")
        above = first
    print(flush=True)
