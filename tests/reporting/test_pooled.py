"""What pooled fits report, against emmeans with mice (see pooled.R) and Rubin's rules by hand."""

import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

import gee3
from gee3._reporting.curves import Curves

REFERENCE = json.loads(Path(__file__).with_name("pooled.json").read_text("utf-8"))


@cache
def seizures():
    def fit(values):
        data = gee3.datasets.load_epilepsy()
        data.loc[REFERENCE["lost"], "seizures"] = np.array(values)
        formula = "seizures ~ treatment * C(visit) + log_base"
        model = gee3.gee(formula, "patient", data, family="poisson", cov_struct="exchangeable")
        return model.fit(ctol=1e-11)

    return gee3.pool(map(fit, REFERENCE["filled"]))


def assert_matches(frame, expected):
    for column, values in expected.items():
        # R documents four digits for qtukey, and delivers about seven.
        assert_allclose(frame[column], values, rtol=1e-6, atol=2e-6, err_msg=column)


def test_means_match_emmeans():
    assert_matches(seizures().marginal_means(["treatment", "visit"]), REFERENCE["means"])


def test_contrasts_match_emmeans():
    cells, visits = (seizures().marginal_means(f) for f in (["treatment", "visit"], "visit"))
    expected = REFERENCE["contrasts"]
    assert_matches(cells.contrasts(by="visit", exponentiate=True), expected["by_visit"])
    assert_matches(visits.contrasts(), expected["tukey"])
    assert_matches(visits.contrasts(adjust="fdr"), expected["fdr"])


def test_a_difference_of_means_matches_mice():
    found = seizures().marginal_means("treatment").contrasts(which="mean")
    assert_matches(found, REFERENCE["difference"])


def imputations(count=3):
    """Simulated copies of one trial, which differ in some covariates and responses."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(60).repeat(3), "t": np.tile([0, 1, 2], 60)})
    data["arm"], data["x"] = np.where(data.id % 2, "drug", "control"), rng.normal(size=180)
    data["y"] = data.id % 2 + data.x + 1.5 * rng.normal(size=60)[data.id] + rng.normal(size=180)
    lost = rng.random(180) < 0.2
    for _ in range(count):
        copy = data.assign(**{k: data[k] + lost * rng.normal(size=180) for k in "xy"})
        yield copy.assign(event=1 * (copy.y > 0.5), grade=np.digitize(copy.y, [-0.5, 1.5]))


NEW = pd.DataFrame({"arm": ["control", "drug"], "x": [-1.0, 0.5], "t": [0, 2]})


def fits_of(formula, build=gee3.gee, cov_type="robust", **keywords):
    return [build(formula, "id", d, **keywords).fit(cov_type=cov_type) for d in imputations()]


def by_hand(estimates, errors):
    """The estimate and 95% limits, with Rubin's degrees of freedom."""
    estimates, m = np.array(estimates), len(estimates)
    within, between = np.mean(np.square(errors), 0), (1 + 1 / m) * estimates.var(0, ddof=1)
    reach = stats.t.ppf(0.975, (m - 1) * (1 + within / between) ** 2) * np.sqrt(within + between)
    return estimates.mean(0) + np.multiply.outer([0, -1, 1], reach)


def limits(frame):
    return frame[["estimate", "conf_low", "conf_high"]].to_numpy().T


@pytest.mark.parametrize("kind", ["difference", "ratio", "odds_ratio", "slope"])
@pytest.mark.parametrize("build", [gee3.gee, gee3.ordinal_gee])
def test_effects_are_pooled_on_the_scale_of_their_tests(kind, build):
    if build is gee3.gee:
        fits = fits_of("event ~ arm * x", family="binomial")
    else:
        fits = fits_of("grade ~ arm * x", build)
    call = {"variable": "x" if kind == "slope" else "arm", "by": "t", "kind": kind}
    each = [fit.average_effects(**call, unconditional=True) for fit in fits]
    scale = np.log if "ratio" in kind else np.asarray
    found = gee3.pool(fits, np.inf).average_effects(**call, unconditional=True)
    expected = by_hand([scale(e.estimate) for e in each], [e.std_error for e in each])
    assert_allclose(scale(limits(found)), expected)
    assert found.index.equals(each[0].index)


def test_means_and_averages_use_each_fits_own_covariates():
    fits = fits_of("y ~ arm + x + I(x**2)")
    pooled = gee3.pool(fits, np.inf)
    for method in ("marginal_means", "average_predictions"):
        each = [getattr(fit, method)("arm") for fit in fits]
        expected = by_hand([e.estimate for e in each], [e.std_error for e in each])
        assert_allclose(limits(getattr(pooled, method)("arm")), expected)


@pytest.mark.filterwarnings("ignore:.*learned other knots")
@pytest.mark.parametrize("new", [NEW, None])
def test_predictions_follow_each_fits_own_knots(new):
    fits = fits_of("event ~ arm + ns(x, 2)", family="binomial")
    each = [fit.get_prediction(new, which="linear") for fit in fits]
    pooled = gee3.pool(fits, np.inf)
    found = pooled.get_prediction(new)
    expected = expit(by_hand([e.predicted for e in each], [e.se for e in each]))
    assert_allclose(np.c_[found.predicted, found.conf_int()].T, expected)
    assert_allclose(pooled.predict(new), expected[0])


@pytest.mark.parametrize("build", [gee3.ordinal_gee, gee3.nominal_gee])
def test_probabilities_are_pooled_as_log_odds(build):
    fits = fits_of("grade ~ arm + x", build)
    each = [fit.get_prediction(NEW) for fit in fits]
    errors = [e.se / (e.predicted * (1 - e.predicted)) for e in each]
    expected = expit(by_hand([logit(e.predicted) for e in each], errors))
    pooled = gee3.pool(fits, np.inf)
    assert_allclose(np.moveaxis(pooled.get_prediction(NEW).conf_int(), -1, 0), expected[1:])
    assert_allclose(pooled.predict(NEW), expected[0])
    panels = Curves(pooled._fitted, "arm", None, {"x": -1.0}).panels(None)
    assert_allclose([p.traces[0].band.limits(0.05)[:, 0] for p in panels], expected[1:, 0].T)


def test_the_scale_and_the_correlation_are_predicted_and_drawn():
    options = {"scale_formula": "~ t", "corr_formula": "~ lag(t)", "corr_link": "fisherz"}
    pooled = gee3.pool(fits_of("y ~ arm + t", cov_type="small_sample", **options))
    scale, corr = pooled.scale_results, pooled.corr_results
    panels = Curves(pooled._fitted, "t", None, None).panels(None)
    for part, new, panel, row in (
        (scale, {"t": [2]}, panels[1], [1, 2]),
        (corr, {"lag(t)": [2]}, panels[2], [1, 2]),
    ):
        test, found = part.t_test(row), part.get_prediction(new)
        link = pooled._fitted.specification.choices.link(part._equation)
        assert_allclose(found.conf_int(), link.inverse(test.conf_int()))
        assert_allclose(part.predict(new), link.inverse(test.effect))
        assert_allclose(panel.traces[0].band.limits(0.05)[:, -1], found.conf_int()[0])
    assert len(pooled.plot_predictions("t", by="arm").axes) == 3
    assert len(pooled.plot_coefficients().axes) == 3


def test_ar1_is_pooled_alike_in_any_unit_of_time():
    def band(unit):
        copies = (data.assign(t=data.t * unit) for data in imputations())
        models = (gee3.gee("y ~ arm", "id", d, time="t", cov_struct="ar1") for d in copies)
        corr = gee3.pool(model.fit(ctol=1e-10) for model in models).corr_results
        return [*corr.get_prediction({"lag(t)": [unit]}).conf_int()[0], *corr.pvalues, *corr.fmi]

    assert_allclose(band(0.1), band(1), rtol=1e-5)


def test_type3_tests_are_those_of_fits_with_sum_coding():
    found = gee3.pool(fits_of("y ~ arm * C(t)")).anova()
    recoded = gee3.pool(fits_of("y ~ C(arm, Sum) * C(t, Sum)")).wald_test_terms().table
    assert_allclose(found.pvalue, recoded.pvalue.iloc[1:])
    assert "Type III pooled" in repr(found)
    with pytest.raises(NotImplementedError, match="kind='type3'"):
        seizures().anova(kind="sequential")


def test_a_saved_pool_predicts_and_says_what_needs_rows():
    pooled = gee3.pool(fits_of("y ~ arm + x"))
    saved = pickle.loads(pickle.dumps(pooled))
    assert_allclose(saved.get_prediction(NEW).conf_int(), pooled.get_prediction(NEW).conf_int())
    for method in (saved.marginal_means, saved.average_effects, saved.plot_predictions):
        with pytest.raises(NotImplementedError, match="saved without them"):
            method("arm")


def test_imputations_cut_from_one_long_frame_predict_their_rows():
    stacked = pd.concat(imputations(), ignore_index=True)
    fits = [gee3.gee("y ~ x", "id", d).fit() for _, d in stacked.groupby(stacked.index // 180)]
    assert_allclose(gee3.pool(fits).predict(), np.mean([fit.predict() for fit in fits], axis=0))


def test_rows_that_differ_between_imputations_are_not_pooled():
    copies = [data.assign(band=k + data.t) for k, data in enumerate(imputations())]
    pooled = gee3.pool(gee3.gee("y ~ arm + band", "id", data).fit() for data in copies)
    with pytest.raises(gee3.DataError, match="different groups of `by`"):
        pooled.average_effects("arm", by="band")
    with pytest.raises(gee3.DataError, match="different values of 'band'"):
        pooled.marginal_means("band")
    assert len(pooled.marginal_means("band", {"band": [2, 3]})) == 2
    with pytest.warns(gee3.DataWarning, match="180 rows"):
        unequal = gee3.pool(gee3.gee("y ~ x", "id", d[k:]).fit() for k, d in enumerate(copies))
    with pytest.raises(gee3.DataError, match="different rows"):
        unequal.predict()


def test_a_caveat_of_one_fit_goes_with_all_that_is_pooled():
    first, second, third = imputations()
    second["id"] = second.id.astype(str).replace("1", "0 ")  # two labels that look alike
    with pytest.warns(gee3.DataWarning) as caught:
        fits = [gee3.gee("y ~ arm", "id", d).fit() for d in (first, second, third)]
    pooled = gee3.pool(fits)
    means, caveat = pooled.marginal_means("arm"), f"In 1 of the 3 fits: {caught[0].message}"
    for shown in (pooled.summary(), means, means.contrasts(), pooled.average_effects("arm")):
        assert "".join(caveat.split()) in "".join(str(shown).split())
