"""Responses drawn from a fit."""

from typing import Any

import numpy as np
import pandas as pd

from gee3._errors import check_count
from gee3._fitted.fitted import Fitted
from gee3._planning.simulation import Simulator, generator_of


def simulator_of(fitted: Fitted) -> Simulator:
    """Raises a NotApplicableError with the reason, for a fit that cannot be simulated."""
    model = fitted.model
    model.require("simulate")
    endog, observed = model.design.endog, model.observed
    seen = endog if observed is None else np.where(observed, endog, 0.0)
    return Simulator(fitted.problem, fitted.fit.state, seen)


def simulate(fitted: Fitted, size: int | None, rng: Any) -> pd.Series | pd.DataFrame:
    if size is not None:
        check_count("size", size)
    generator, simulator = generator_of(rng), simulator_of(fitted)
    for note in simulator.notes():
        note.warn()
    index, values = fitted.model.index, np.vstack([*simulator.draws(size or 1, generator, "Draws")])
    if size is None:
        return pd.Series(values[0], index, name=fitted.outline.endog_name)
    return pd.DataFrame(values.T, index, copy=False)
