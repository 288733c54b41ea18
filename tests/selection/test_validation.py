"""Cross-validation against refitting by hand."""

import numpy as np
import pytest
import statsmodels.api as sm

import gee3


def test_leaving_out_each_cluster(fit, visits):
    frame, family = visits[:48].sample(frac=1, random_state=0), sm.families.Poisson()
    keywords = {"family": family, "cov_struct": "exchangeable", "weights": "w"}
    expected = []
    for label, rows in frame.groupby("id"):
        mu = fit("count ~ x", frame=frame[frame["id"] != label], **keywords).predict(rows)
        errors = rows["count"] - mu
        losses = errors**2, errors.abs(), family.resid_dev(rows["count"], mu) ** 2
        expected.append(np.average(losses, axis=1, weights=rows["w"]))
    table = gee3.cross_validate(fit("count ~ x", frame=frame, **keywords), 12)
    actual = table.sort_values("mse")[["mse", "mae", "deviance"]].to_numpy()
    np.testing.assert_allclose(actual, sorted(map(list, expected)), rtol=1e-7)


def test_folds_cover_the_clusters_and_follow_the_seed(full):
    table = gee3.cross_validate(full.model, 3, rng=1)
    assert table["n_clusters"].tolist() == [27, 27, 26] and table["n_rows"].sum() == 320
    assert table.equals(gee3.cross_validate(full.model, 3, rng=1))
    assert not table.equals(gee3.cross_validate(full.model, 3, rng=2))


def test_a_level_that_lives_in_one_cluster(fit):
    with pytest.warns(gee3.DataWarning, match="rests on one cluster"):
        results = fit("y ~ x + I(id == 3)")
    with pytest.raises(gee3.FitError, match=r"without fold \d .*Merge rare levels"):
        gee3.cross_validate(results, 2, rng=0)


@pytest.mark.parametrize("folds", [1, 81, 2.5])
def test_bad_folds(full, folds):
    with pytest.raises(ValueError, match="from 2 to the 80 clusters"):
        gee3.cross_validate(full, folds)
