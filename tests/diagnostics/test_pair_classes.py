"""Sums by classes of rows, against the list of all pairs."""

import numpy as np
import pandas as pd
import pytest

import gee3
from gee3._diagnostics import regressogram
from gee3._diagnostics.regressogram import Regressograms
from gee3.cov_struct import Nested

MODELS = {
    "independence": {},
    "exchangeable": dict(cov_struct="exchangeable", time="period", weights="w"),
    "nested": dict(cov_struct=Nested("period", "room"), weights="w"),
    "cohort": dict(corr_formula="~ same(period) + same(person)", time="period"),
    "people": dict(cov_struct=Nested("house", "person"), weights="w"),
    "by_arm": dict(corr_formula="~ arm", scale_formula="~ x"),
}
PLOTS = [
    lambda fit: fit.plot_correlation(),
    lambda fit: fit.plot_correlation("x", bins=3),
    lambda fit: fit.plot_regressogram(equations="corr", by="sex"),
    lambda fit: fit.plot_regressogram(equations="corr", pair_x="lag(period)", bins=2),
    lambda fit: fit.plot_regressogram(equations="corr", pair_x="sex"),
]


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    cluster = np.arange(9).repeat([1, 2, 150, 170, 170, 200, 130, 190, 160])
    period, x = rng.integers(4, size=len(cluster)), rng.normal(size=len(cluster))
    data = pd.DataFrame({"id": cluster, "period": period, "x": x, "arm": cluster % 2})
    data["room"] = 2 * period + (period == 1) * rng.integers(2, size=len(x))
    data["person"] = data.groupby(["id", "period"]).cumcount()
    data["house"] = data["person"] // 2
    data["sex"] = rng.choice(["f", "m"], len(x))
    data["w"] = rng.uniform(0.5, 2, len(x)) * ((period > 0) | (cluster != 3))
    shared = rng.normal(size=9)[cluster] + rng.normal(size=(9, 8))[cluster, data["room"]]
    return data.assign(y=x + 0.3 * shared + rng.normal(size=len(x))).sample(frac=1, random_state=0)


@pytest.mark.filterwarnings("ignore:weights .* is 0 for some rows")
@pytest.mark.parametrize("name", MODELS)
def test_plots_have_the_numbers_of_listed_pairs(trial, name, monkeypatch):
    plain, tables = Regressograms.of_pairs, {True: [], False: []}

    def recorded(self, *args, **keywords):
        tables[self._classes is None].append(table := plain(self, *args, **keywords))
        return table

    monkeypatch.setattr(Regressograms, "of_pairs", recorded)
    monkeypatch.setattr("gee3._engine.algebra.segments._PAIRS_AT_ONCE", 2000)
    for max_pairs, threshold in (20_000, regressogram._PAIRS_PER_CLASS), (1e8, np.inf):
        monkeypatch.setattr(regressogram, "_PAIRS_PER_CLASS", threshold)
        fit = gee3.gee("y ~ x", "id", trial, max_pairs=max_pairs, **MODELS[name]).fit()
        for plot in PLOTS:
            plot(fit)
    for listed, by_class in zip(*tables.values(), strict=True):
        pd.testing.assert_frame_equal(by_class, listed, rtol=1e-9, atol=1e-12)
