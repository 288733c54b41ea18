"""The members of models and results under counts, against the expanded rows."""

import numpy as np
import pandas as pd
import pytest

import gee3


@pytest.fixture(scope="module")
def counted(simulate_visits):
    data = simulate_visits(clusters=30, keep=0.8, shuffle=True)
    rng = np.random.default_rng(0)
    trials = rng.integers(1, 5, len(data))
    yes = rng.binomial(trials, 1 / (1 + np.exp(-data.y)))
    return data.assign(copies=trials, yes=yes, no=trials - yes, grade=np.digitize(data.y, [0, 1]))


def both_ways(counted, formula, build=gee3.gee, **keywords):
    expanded = counted.loc[counted.index.repeat(counted.copies)].reset_index(drop=True)
    return (
        build(formula, "id", counted, freq_weights="copies", **keywords),
        build(formula, "id", expanded, **keywords),
    )


def test_tests_criteria_and_penalties_are_those_of_the_expanded_rows(counted):
    ours, theirs = both_ways(counted, "y ~ x + z + w + arm", cov_struct="exchangeable")
    fit = theirs.fit(ctol=1e-9)
    pd.testing.assert_frame_equal(ours.fit(ctol=1e-9).hausman_test(), fit.hausman_test())
    arguments = fit.params, 1.5, fit.cov_params()
    assert np.allclose(ours.qic(*arguments), theirs.qic(*arguments))
    one, other = (
        model.update(scale_formula="~ z").fit_regularized([2, 0.6, 0.2], folds=3, rng=0, ctol=1e-9)
        for model in (ours, theirs)
    )
    pd.testing.assert_frame_equal(one.path, other.path)
    pd.testing.assert_frame_equal(one.tidy(), other.tidy())


def test_the_distribution_is_that_of_the_expanded_rows(counted):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    one, other = (
        model.fit().plot_distribution().axes[0].lines[0].get_ydata()
        for model in both_ways(counted, "grade ~ x", gee3.ordinal_gee)
    )
    pyplot.close("all")
    assert np.allclose(one, other, atol=1e-6)


def test_ungrouped_rows_have_the_arrays_of_the_rows_given(counted):
    grouped, ungrouped = (
        gee3.gee("yes + no ~ x", "id", counted, family="binomial", offset="z", ungroup=ungroup)
        for ungroup in (False, True)
    )
    fits = [model.fit(ctol=1e-9) for model in (grouped, ungrouped)]
    assert ungrouped.nobs == counted.copies.sum()
    for name in ("endog", "exog", "groups", "offset", "n_trials", "freq_weights"):
        assert np.allclose(getattr(ungrouped, name), getattr(grouped, name))
    assert np.allclose(ungrouped.predict(fits[1].params), grouped.predict(fits[0].params))
    assert np.allclose(np.concatenate(fits[1].resid_split), np.concatenate(fits[0].resid_split))
    assert np.allclose(ungrouped.cached_means[3], grouped.cached_means[3])
    assert ungrouped.data.frame.equals(grouped.data.frame)
