"""Correlation formulas against a design that is built pair by pair."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import gee3

HELPERS = {
    "lag(t)": lambda a, b: abs(a.t - b.t),
    "lag(np.log(z))": lambda a, b: abs(np.log(a.z / b.z)),
    "np.exp(-lag(t) / 2)": lambda a, b: np.exp(-abs(a.t - b.t) / 2),
    "same(site)": lambda a, b: a.site == b.site,
    "same(t // 2)": lambda a, b: a.t // 2 == b.t // 2,
    "both(site == 'north')": lambda a, b: a.site == b.site == "north",
    "either(x > 0)": lambda a, b: a.x > 0 or b.x > 0,
    "pair_mean(z)": lambda a, b: (a.z + b.z) / 2,
    "pair_min(z)": lambda a, b: min(a.z, b.z),
    "pair_max(z)": lambda a, b: max(a.z, b.z),
    "distance(x, z)": lambda a, b: np.hypot(a.x - b.x, a.z - b.z),
    "lag(t):I(1.0 * (arm == 'b'))": lambda a, b: abs(a.t - b.t) * (a.arm == "b"),
    "I(1.0 * (arm == 'b'))": lambda a, b: a.arm == "b",
}


@pytest.fixture
def ragged(data):
    """Shuffled rows, in clusters of one to four."""
    return data.sample(frac=0.8, random_state=3)


def all_pairs(frame):
    rows = sorted(frame.itertuples(), key=lambda row: (row.id, row.t))
    return [(a, b) for a, b in combinations(rows, 2) if a.id == b.id]


def fit(frame, **options):
    return gee3.gee("y ~ x", "id", frame, time="t", corr_link="fisherz", **options)


def test_pairs(ragged):
    expected = [[a.id, a.Index, b.Index] for a, b in all_pairs(ragged)]
    assert gee3.pairs(ragged.id, ragged.t).to_numpy().tolist() == expected


@pytest.mark.parametrize("term", HELPERS)
def test_helpers(ragged, assert_same, term):
    design = np.array([[1.0, HELPERS[term](a, b)] for a, b in all_pairs(ragged)])
    model = fit(ragged, corr_formula=f"~ {term}")
    assert_same(model, fit(ragged, exog_corr=design))

    corr, new = model.fit().corr_results, ragged[:30].assign(id=ragged.arm, t=range(30))
    expected = [np.tanh(corr.params @ [0.5, HELPERS[term](a, b) / 2]) for a, b in all_pairs(new)]
    np.testing.assert_allclose(corr.predict(new), expected)


def test_pair_of_levels(ragged, assert_same):
    labels = [", ".join(sorted([a.site, b.site])) for a, b in all_pairs(ragged)]
    design = pd.get_dummies(labels, dtype=float)
    model = fit(ragged, corr_formula="~ 0 + pair(site)")
    assert list(model.fit().corr_results.params.index) == [f"pair(site)[{c}]" for c in design]
    assert_same(model, fit(ragged, exog_corr=design))


def test_a_transform_learns_from_every_pair(ragged, assert_same):
    lags = np.array([abs(a.t - b.t) for a, b in all_pairs(ragged)])
    design = np.column_stack([np.ones(len(lags)), (lags - lags.mean()) / lags.std()])
    assert_same(fit(ragged, corr_formula="~ standardize(lag(t))"), fit(ragged, exog_corr=design))


@pytest.mark.parametrize("label", [int, "row {}".format, lambda k: (k // 4, k % 4)])
def test_pair_data_in_any_order_and_with_dropped_rows(ragged, assert_same, label):
    listed = pd.DataFrame(
        [
            (label(a.Index), label(b.Index), abs(a.z - b.z))
            for pair in all_pairs(ragged)
            for a, b in [pair if pair[0].k % 2 else pair[::-1]]
        ],
        columns=["first", "second", "gap"],
    ).sample(frac=1, random_state=0)
    ragged = ragged.assign(y=ragged.y.mask(ragged.k < 10)).set_axis(ragged.index.map(label))
    found = fit(ragged, corr_formula="~ gap", pair_data=listed)
    assert_same(found, fit(ragged, corr_formula="~ lag(z)"))


def test_exog_corr_may_still_have_the_pairs_of_dropped_rows(ragged, assert_same):
    design = [[1, abs(a.z - b.z)] for a, b in all_pairs(ragged)]
    ragged = ragged.assign(y=ragged.y.mask(ragged.k < 10))
    assert_same(fit(ragged, exog_corr=design), fit(ragged, corr_formula="~ lag(z)"))
    with pytest.raises(gee3.DataError, match="one for each pair"):
        fit(ragged, exog_corr=design[1:])


@pytest.mark.parametrize(
    ("formula", "pattern"),
    [
        ("~ z", r"'z' of corr_formula varies inside cluster 0.*lag\(z\)"),
        ("~ both(z)", "must be a condition"),
        ("~ lag(site)", "must be numeric"),
        ("~ lag(t, z)", "takes one column"),
    ],
)
def test_refusals(data, formula, pattern):
    with pytest.raises(gee3.DataError, match=pattern):
        fit(data, corr_formula=formula)
