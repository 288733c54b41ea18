"""What a search finds."""

from typing import Any, NamedTuple

import pandas as pd

from gee3._errors import FitError
from gee3._fitted.fitted import Fitted


class Outcome(NamedTuple):
    """The fields are those of ``gee3.Selection``."""

    best: Fitted
    terms: dict[str, list[str]]
    table: pd.DataFrame
    criterion: str
    search: str
    method: str
    equations: tuple[str, ...] = ()


def ranked(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Candidates by `value`, failures last; the index holds their places in `rows`."""
    table = pd.DataFrame(rows).sort_values("value", kind="stable")
    if table["value"].isna().all():
        raise FitError(f"None of the {len(rows)} candidates could be judged. {rows[0]['note']}")
    return table
