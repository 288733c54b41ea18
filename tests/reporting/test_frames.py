"""Estimates frames: what they print, and what they say of themselves."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import gee3
from gee3._reporting.frames import EstimatesFrame


@cache
def fit():
    data = gee3.datasets.load_epilepsy()
    model = gee3.gee("seizures ~ treatment * C(visit) + age", "patient", data, family="poisson")
    return model.fit(cov_type="small_sample")


def cells():
    return fit().marginal_means(["treatment", "visit"])


FRAMES = {
    "Mean of seizures": cells,
    "Difference, log scale": lambda: cells().contrasts(),
    "Ratio of rate ratios": lambda: cells().contrasts(interaction=True, exponentiate=True),
    "Rate ratio": lambda: fit().average_effects("treatment", by="visit", kind="ratio"),
    "Slope": lambda: fit().average_effects("age", kind="slope"),
}


@pytest.mark.parametrize("measure", FRAMES)
def test_the_estimate_and_both_limits_are_printed_side_by_side_in_80_columns(measure):
    frame = FRAMES[measure]()
    lines = repr(frame).splitlines()
    assert max(map(len, lines)) <= 80
    assert {"estimate", "conf_low", "conf_high"} <= set(lines[0].split())
    assert any(f"{frame.conf_high.iloc[-1]:.6f}" in line for line in lines)
    assert frame._estimand.measure == measure


@pytest.mark.parametrize("measure", list(FRAMES)[1:])
def test_the_pieces_of_a_contrast_spell_its_name(measure):
    frame = FRAMES[measure]()
    estimand = frame._estimand
    for name in frame.index.get_level_values(estimand.contrast_level):
        pieces = [
            part if isinstance(part, str) else str(part[0] if part[1] is None else part[1])
            for part in estimand.contrast_parts[name]
        ]
        assert "".join(pieces) == name


def test_selected_rows_keep_their_meaning_and_changed_values_lose_it():
    means = cells()
    selections = [
        means.loc["placebo"],
        means.query("visit > 2"),
        means.iloc[1:3],
        means[means.estimate > 8],
        means.loc[[("placebo", 1)]],
        means.sort_values("estimate").head(2),
    ]
    for rows in selections:
        assert type(rows) is EstimatesFrame
        assert rows.note == means.note
    for changed in (np.log(means), means * 100, means[["estimate"]], means.reset_index(), means.T):
        assert type(changed) is pd.DataFrame
