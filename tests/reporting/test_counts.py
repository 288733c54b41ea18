"""Under frequencies, all that averages over the fitted rows is that of the expanded rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee3
from gee3._reporting.curves import Curves

TERMS = "arm * site + x + k + offset(z)"
OPTIONS = {"family": "binomial", "cov_struct": "exchangeable"}


@pytest.fixture(scope="module", params=["freq_weights", "ungroup"])
def fits(request):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(30).repeat(3), "x": rng.normal(size=90)})
    data["arm"], data["site"] = data.id % 2, rng.choice(list("abc"), 90)
    data["k"], data["z"] = rng.integers(4, size=90), rng.normal(size=90) / 5
    data["n"] = rng.integers(1, 5, 90) + 4 * (data.x > 0) + 3 * (data.site == "a")
    data["s"] = rng.binomial(data.n, 0.3 + 0.2 * data.arm + 0.2 * rng.random(30)[data.id])
    counts = pd.concat([data.assign(y=1, m=data.s), data.assign(y=0, m=data.n - data.s)])
    counts = counts.reset_index(drop=True)
    rows = counts.loc[counts.index.repeat(counts.m)].reset_index(drop=True)
    if request.param == "ungroup":
        model = gee3.gee(f"s + I(n - s) ~ {TERMS}", "id", data, ungroup=True, **OPTIONS)
    else:
        model = gee3.gee(f"y ~ {TERMS}", "id", counts, freq_weights="m", **OPTIONS)
    return model.fit(ctol=1e-11), gee3.gee(f"y ~ {TERMS}", "id", rows, **OPTIONS).fit(ctol=1e-11)


def curves(fit):
    (panel,) = Curves(fit._fitted, "k", "x", None).panels(None)
    return [trace.band.limits(0.05) for trace in panel.traces]


@pytest.mark.parametrize(
    "report",
    [
        lambda fit: fit.marginal_means("arm"),
        lambda fit: fit.marginal_means("arm", weights="proportional").contrasts(which="mean"),
        lambda fit: fit.average_predictions("site", by="arm"),
        lambda fit: fit.average_effects("arm", kind="ratio", unconditional=True),
        lambda fit: fit.average_effects("x", kind="slope", unconditional=True),
        lambda fit: fit.get_prediction(average=True).conf_int(),
        lambda fit: fit.anova("score", "type3"),
        curves,
    ],
)
def test_reports(fits, report):
    assert_allclose(*map(report, fits), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:These are not the model's marginal effects")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dummy": True, "count": True},
        {"at": "mean", "method": "dyex"},
        {"at": "median", "atexog": {1: 1}},
    ],
)
def test_margins(fits, options):
    models = (f.model.update(formula=f.model.formula.removesuffix(" + offset(z)")) for f in fits)
    found, expected = (model.fit(ctol=1e-11).get_margeff(**options) for model in models)
    assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=1e-5)


def test_predictions_have_an_entry_for_each_row_of_the_input(fits):
    fit = fits[0]
    found = fit.get_prediction().summary_frame()
    assert found.index.equals(fit.fittedvalues.index)
    assert_allclose(found["mean"], fit.fittedvalues)


@pytest.mark.parametrize("sampled", [False, True])
def test_curves_over_pairs_count_the_pairs_inside_a_row(fits, sampled, monkeypatch):
    formula = "~ same(site) + lag(x) + pair_mean(k)"
    counted, expanded = (
        f.model.update(cov_struct=None, corr_formula=formula).fit(ctol=1e-11)._fitted for f in fits
    )
    (expected,) = Curves(expanded, "lag(x)", None, None).panels("corr")
    if sampled:
        monkeypatch.setattr("gee3._reporting.grid._SAMPLED_PAIRS", 80)
    (found,) = Curves(counted, "lag(x)", None, None).panels("corr")
    assert found.traces[0].x[0] == expected.traces[0].x[0] == 0
    assert found.held["same(site)"] == expected.held["same(site)"]
    # The mean of 80 sampled pairs has a standard error of about 0.1.
    held = (panel.held["pair_mean(k)"] for panel in (found, expected))
    assert_allclose(*held, atol=0.35 if sampled else 0)
