"""Criteria and searches on kinds and on counts, against listed pairs and expanded rows."""

import numpy as np
import pandas as pd
import pytest

import gee3
from gee3._selection.nesting import _cells_by_pair, _kind_cells

pytestmark = pytest.mark.filterwarnings("ignore:Joint LIC gives")
FORMULAS = {"scale_formula": "~ arm", "corr_formula": "~ same(period) + lag(period)"}


@pytest.fixture(scope="module")
def trial():
    """Events out of `n` in 24 clusters and 4 periods."""
    rng = np.random.default_rng(3)
    data = pd.MultiIndex.from_product([range(24), range(4)], names=["id", "period"]).to_frame(False)
    data = data.assign(arm=data["id"] % 2, n=rng.integers(4, 12, 96), w=1 + data["id"] % 3)
    eta = 0.5 * data["arm"] + 0.5 * rng.normal(size=24)[data["id"]] + 0.4 * rng.normal(size=96)
    return data.assign(events=rng.binomial(data["n"], 1 / (1 + np.exp(-eta))))


@pytest.fixture(scope="module", params=["freq_weights", "ungroup"])
def fitters(request, trial):
    """Two functions that fit the same model: to the counts, and to the expanded rows."""
    both = [trial.assign(y=1, m=trial.events), trial.assign(y=0, m=trial.n - trial.events)]
    counts = pd.concat(both, ignore_index=True).query("m > 0")
    rows = counts.loc[counts.index.repeat(counts["m"])].reset_index(drop=True)

    def fitter(response, data, **given):
        return lambda terms, **keywords: gee3.gee(
            f"{response} ~ {terms}", "id", data.sort_values("id"), family="binomial",
            **given | keywords,
        ).fit(ctol=1e-10, maxiter=200)  # fmt: skip

    if request.param == "ungroup":
        return fitter("events + I(n - events)", trial, ungroup=True), fitter("y", rows)
    return fitter("y", counts, freq_weights="m"), fitter("y", rows)


def test_criteria_of_counts_are_those_of_the_expanded_rows(fitters):
    def figures(fit):
        full, small = fit("arm + period", **FORMULAS), fit("arm", cov_struct="exchangeable")
        weighted = fit("arm", weights="w", **FORMULAS)
        names = ["QIC", "QICu", "CIC", "LIC", "Wald", "QICm2", "RJC", "AGPC", "SGPC"]
        return [
            *gee3.compare([small, full], names).to_numpy().ravel(),
            *weighted.qic(),
            *weighted.scale_results.qic(),
            *weighted.corr_results.qic(),
            *small.qic(full.scale_results.fittedvalues),
            *gee3.cross_validate(weighted, 3, rng=0).to_numpy().ravel(),
        ]

    np.testing.assert_allclose(*map(figures, fitters), rtol=1e-6)
    assert "copies" in fitters[0]("arm").criteria().attrs["not_applicable"]["GHYC"]


def test_searches_of_counts_are_those_of_the_expanded_rows(fitters):
    def values(fit):
        full = fit("arm + period", **FORMULAS)
        searches = [
            gee3.select(full, "wald"),
            gee3.select(full, "lic", equations="corr"),
            gee3.select(full, "qic", "marginal"),
            gee3.stepwise(full, "backward", "sgpc", equations="corr"),
            gee3.select_structure(full, ["independence", "exchangeable", "~ lag(period)"]),
        ]
        return np.concatenate([[*each.table["value"], *each.best.params] for each in searches])

    np.testing.assert_allclose(*map(values, fitters), rtol=1e-6)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("~ same(period)", "~ lag(period)"),
        ("~ same(period)", "~ same(period) + same(person)"),
        ("~ arm + same(house)", "~ same(house) + same(person) * lag(period)"),
        ("~ same(person)", "~ arm * same(period)"),
    ],
)
def test_the_common_cells_of_kinds_are_those_of_their_pairs(one, other):
    levels, names = [range(6), range(3), range(40)], ["id", "period", "person"]
    data = pd.MultiIndex.from_product(levels, names=names).to_frame(False)
    data = data.sample(frac=0.7, random_state=0).eval("house = person // 3").eval("arm = id % 2")
    designs = [
        gee3.gee("person ~ 1", "id", data, corr_formula=formula)._model.design
        for formula in (one, other)
    ]
    expected = zip(*(_cells_by_pair(design)[1] for design in designs), strict=True)
    assert set(zip(*_kind_cells(*designs), strict=True)) == set(expected)
