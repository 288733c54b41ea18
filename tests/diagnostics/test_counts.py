"""Diagnostics of counts against those of the expanded rows, and of kinds against listed pairs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee3
from gee3._diagnostics import regressogram

pytestmark = pytest.mark.filterwarnings("ignore:Some fitted correlations pass the bounds")

MODELS = {
    "exchangeable": dict(cov_struct="exchangeable", scale_formula="~ x"),
    "decay": dict(corr_formula="~ lag(period)"),
    "odds": dict(corr_formula="~ same(period)", association="odds_ratio"),
}
PLOTS = [
    lambda fit: fit.plot_regressogram("x", bins=4),
    lambda fit: fit.plot_regressogram("period", "same(period)", by="treated"),
    lambda fit: fit.plot_correlation("period"),
]


@pytest.fixture(scope="module")
def counts():
    """A simulated stepped wedge, with the events and the non-events of each cluster and period."""
    rng = np.random.default_rng(1)
    cluster, period = np.divmod(np.arange(48), 3)
    data = pd.DataFrame({"id": cluster, "period": period, "x": rng.normal(size=48)})
    data["treated"], size = 1 * (period > cluster % 3), rng.integers(8, 20, 48)
    eta = 0.5 * rng.normal(size=16)[cluster] + 0.3 * rng.normal(size=48) + 0.3 * data.treated
    events = rng.binomial(size, 1 / (1 + np.exp(-eta)))
    return data.assign(events=events, others=size - events)


def expanded(counts):
    rows = pd.concat([counts.assign(y=1, m=counts.events), counts.assign(y=0, m=counts.others)])
    rows = rows.sort_index(kind="stable").reset_index(drop=True)
    return rows.loc[rows.index.repeat(rows.m)].reset_index(drop=True)


def fit(response, data, **options):
    return gee3.gee(f"{response} ~ treated + x", "id", data, family="binomial", **options).fit(
        ctol=1e-10
    )


def drawn(figure):
    """The coordinates of all lines, bars, bands and images."""
    parts = []
    for axes in figure.axes:
        parts += [line.get_xydata() for line in axes.lines]
        parts += [path.vertices for each in axes.collections for path in each.get_paths()]
        parts += [patch.get_bbox().get_points() for patch in axes.patches]
        parts += [image.get_array().filled(np.nan) for image in axes.images]
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.mark.parametrize("name", MODELS)
def test_counts_give_the_diagnostics_of_their_expanded_rows(counts, name, monkeypatch):
    short = fit("events + others", counts, ungroup=True, **MODELS[name])
    figures = [drawn(plot(short)) for plot in PLOTS]
    monkeypatch.setattr(regressogram, "_PAIRS_PER_CLASS", np.inf)  # so that pairs are listed
    long = fit("y", expanded(counts), **MODELS[name])
    for found, plot in zip(figures, PLOTS, strict=True):
        assert_allclose(found, drawn(plot(long)), atol=1e-7)
    for call in (
        lambda fit: fit.get_influence().summary_frame(),
        lambda fit: fit.get_influence(update_dep=True).dfbeta,
        lambda fit: fit.local_influence("clusters"),
        lambda fit: fit.plot_diagnostics(n_sim=0).axes[0].lines[2].get_xydata(),
        lambda fit: fit.plot_diagnostics(n_sim=0).axes[2].lines[1].get_xydata(),
    ):
        assert_allclose(call(short), call(long), atol=1e-6)


def test_a_rows_leverage_is_that_of_each_of_its_copies(counts):
    rows = expanded(counts)
    distinct = rows.drop_duplicates()
    short = fit("y", distinct, freq_weights="m", **MODELS["decay"]).get_hat_matrix_diag()
    assert_allclose(short, fit("y", rows, **MODELS["decay"]).get_hat_matrix_diag()[distinct.index])


def test_ungrouped_counts_are_not_called_proportions(counts):
    short = fit("events + others", counts, ungroup=True)
    assert short.plot_regressogram(equations="mean").axes[0].get_ylabel() == "Probability of events"
    assert "each trial is an observation" in gee3.table(short).notes[0]


def test_counts_have_no_single_rows_to_delete(counts):
    short = fit("events + others", counts, ungroup=True, cov_struct="exchangeable")
    for call in short.get_influence, short.local_influence:
        with pytest.raises(NotImplementedError, match=r"ungroup|freq_weights"):
            call("observations")


@pytest.mark.parametrize("name", ["decay", "odds"])
def test_large_clusters_are_checked_without_listing_pairs(counts, name):
    many = counts.assign(events=20 * counts.events, others=20 * counts.others)
    results = fit("y", expanded(many), max_pairs=20_000, **MODELS[name])
    assert len(results.plot_regressogram().axes) == 3
    assert results.plot_correlation("period").axes[0].images[0].get_array().shape == (3, 3)
    assert results.get_influence().leverage.sum() == pytest.approx(3)
