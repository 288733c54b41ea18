"""What a weighted fit reports. The stand-ins for missed responses must never show."""

import pickle

import numpy as np
import pandas as pd
import pytest

import gee3
from benchmarks.dropout import MODEL
from gee3._design.dropout.steps import DropoutSteps

RESIDUALS = [name for name in dir(gee3.GEE3Results) if name.startswith("resid")]


def fit(data, **keywords):
    model = gee3.dropout_gee("y ~ x + visit", "subject", data, "~ previous(y)", **MODEL, **keywords)
    return model.fit(ctol=1e-10)


def test_the_summary_shows_the_pattern_the_dropout_model_and_the_weights(trial):
    results = fit(trial)
    text, weights = " ".join(str(results.summary()).split()), results.dropout_weights
    for visits, count in trial.groupby("subject").y.count().value_counts().items():
        assert f"{visits} of 4 {count} {count / 0.8:.1f}" in text
    assert f"previous(y) {results.dropout_results.params['previous(y)']:.4f}" in text
    assert f"from 1 to {weights.max():.3g} (median {weights[weights > 0].median():.3g})" in text
    assert results.nobs == trial.y.count()


def test_a_missed_visit_has_a_fitted_value_and_no_residual(trial):
    results = fit(trial)
    pd.testing.assert_series_equal(results.fittedvalues, results.predict(trial))
    np.testing.assert_allclose(results.resid, trial.y - results.fittedvalues)
    np.testing.assert_array_equal(results.model.endog, trial.y)
    centred = results.resid - results.resid.groupby(trial.subject).transform("mean")
    np.testing.assert_allclose(results.resid_centered, centred, atol=1e-12)
    assert results.pearson_chi2 == pytest.approx((results.resid**2 * results.dropout_weights).sum())


def test_mahalanobis_residuals_cover_the_observed_visits(trial):
    results = fit(trial)
    corr = results.working_correlation().to_numpy()

    def distance(resid):
        r = resid.dropna().to_numpy()
        return r @ np.linalg.solve(corr[: len(r), : len(r)], r) / len(r)

    expected = results.resid_pearson_scaled.groupby(trial.subject).apply(distance)
    np.testing.assert_allclose(results.resid_mahalanobis, expected)


def outputs(results):
    values = {name: getattr(results, name) for name in RESIDUALS}
    return values | {
        "criteria": results.criteria(),
        "deviance": results.deviance,
        "scale": results.scale_results.qic(),
        "correlation": results.corr_results.qic(),
        "bias_reduced": results.standard_errors("bias_reduced"),
        "score tests": results.anova("score"),
        "clusters": results.get_influence().summary_frame(),
        "rows": results.get_influence("observations").summary_frame(),
        "local": results.local_influence("response"),
        "validation": gee3.cross_validate(results, 3, rng=0),
    }


def test_nothing_depends_on_the_stand_in_responses(trial, monkeypatch):
    expected, fill = outputs(fit(trial)), DropoutSteps._fill_missed_responses

    def fill_otherwise(self):
        fill(self)
        self.reading.endog.values[~self.observed] = 7.0

    monkeypatch.setattr(DropoutSteps, "_fill_missed_responses", fill_otherwise)
    for name, values in outputs(fit(trial)).items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("level", ["observations", "clusters"])
def test_selection_keeps_the_weights(trial, level):
    full = fit(trial, level=level)
    selection = gee3.select(full, equations=["mean"])
    assert "x" not in selection.terms["mean"]
    expected = full.model.update(formula=" + ".join(["y ~ 1", *selection.terms["mean"]])).fit()
    np.testing.assert_allclose(selection.best.bse, expected.bse, rtol=1e-5)


def test_the_naive_covariance_is_refused(trial):
    with pytest.raises(NotImplementedError, match=r"'naive'.*dropout weights"):
        fit(trial).get_robustcov_results("naive")


@pytest.mark.parametrize("remove", [False, True])
def test_a_saved_fit_keeps_its_dropout_model(trial, remove):
    results = fit(trial)
    summary, dropout_model = str(results.summary()), results.dropout_results.bse
    if remove:
        results.remove_data()
    loaded = pickle.loads(pickle.dumps(results))
    assert str(loaded.summary()) == summary
    pd.testing.assert_series_equal(loaded.dropout_results.bse, dropout_model)
    np.testing.assert_allclose(loaded.predict(trial), fit(trial).fittedvalues)
    if remove:
        with pytest.raises(NotImplementedError, match="remove_data"):
            _ = results.dropout_results.resid
