"""What a state implies for each pair of a batch under odds ratios."""

import numpy as np

from gee3._engine.algebra.signals import OutOfRange
from gee3._engine.categorical.margins import Margins, OrdinalMargins
from gee3._engine.categorical.mean import margins_of, observed
from gee3._engine.categorical.pairs import SinglePairs
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import mean_rows
from gee3._types import FloatArray

# A log odds ratio whose pairs all agree would climb for ever, and is held here.
LOG_ODDS_LIMIT = 20.0


def pairs_of(batch: Batch) -> SinglePairs:
    assert isinstance(batch.pairs, SinglePairs)
    return batch.pairs


def _margins(batch: Batch, params: FloatArray) -> Margins:
    if batch.settings.categories:
        return margins_of(batch, params)

    def evaluate() -> Margins:
        rows = mean_rows(batch, params)
        # The residual is the root of the odds against what was seen, so neither tail is lost.
        odds = np.where(batch.endog > 0, 1 / rows.resid, -rows.resid)
        return OrdinalMargins((rows.sd * odds)[None], (rows.sd / odds)[None], rows.gain * rows.sd)

    return batch.remembered("margins", params.tobytes(), evaluate)


def cell_log_odds(batch: Batch, state: State) -> FloatArray:
    """Each cell's log odds ratio, which may lie beyond the limit."""
    values = state["corr"] @ pairs_of(batch).cells.design
    if not np.isfinite(values.sum()):
        raise OutOfRange
    return values


def _pair_log_odds(batch: Batch, state: State) -> FloatArray:
    values = cell_log_odds(batch, state).clip(-LOG_ODDS_LIMIT, LOG_ODDS_LIMIT)
    return pairs_of(batch).on_pairs(values)


def pair_terms(batch: Batch, state: State) -> tuple[FloatArray, FloatArray]:
    """Each pair's score and information for its log odds ratio, without its weight."""

    def evaluate() -> tuple[FloatArray, FloatArray]:
        (first, second), codes = pairs_of(batch).rows, observed(batch)
        tables = _margins(batch, state.mean).tables(first, second, _pair_log_odds(batch, state))
        return tables.terms(codes.take(first), codes.take(second))

    return batch.association.remembered(batch, state, "pair_terms", evaluate)


def pair_correlations(batch: Batch, state: State, shift: float = 0.0) -> FloatArray:
    """(K - 1, K - 1, pairs): those of the standardised responses; `shift` moves the log odds."""
    log_odds = _pair_log_odds(batch, state) + shift
    return _margins(batch, state.mean).correlations(*pairs_of(batch).rows, log_odds)
