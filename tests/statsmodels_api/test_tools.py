"""statsmodels' own tools, given a gee3 fit where they expect one of theirs."""

import csv
import inspect
import io
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.genmod.generalized_estimating_equations import GEEMargins
from statsmodels.stats.contrast import t_test_pairwise
from statsmodels.stats.mediation import Mediation

import gee3

BINOMIAL, POISSON = sm.families.Binomial(), sm.families.Poisson()


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"id": np.arange(240) // 4, "x": rng.normal(size=240)})
    frame["treated"], frame["k"] = 1.0 * (frame.id % 2), rng.integers(0, 3, 240)
    frame["z"], frame["w"] = frame.treated + rng.normal(size=240), rng.uniform(1, 3, 240)
    frame["y"] = frame.x + frame.z + rng.normal(size=60)[frame.id] + rng.normal(size=240)
    frame["b"] = 1 * (rng.random(240) < expit(frame.y / 2))
    return frame.assign(c=rng.poisson(frame.w))


def test_mediation_finds_the_product_of_the_paths(data):
    outcome = gee3.gee(
        "y ~ treated + center(x) + z", "id", data, scale_formula="~ x", corr_formula="~ 1"
    )
    mediator = smf.ols("z ~ treated", data)
    fits = outcome.fit(), mediator.fit()
    np.random.seed(0)  # noqa: NPY002, for statsmodels 0.14
    seed = {"rng": 0} if "rng" in inspect.signature(Mediation.fit).parameters else {}
    found = Mediation(outcome, mediator, "treated", "z").fit(n_rep=40, **seed).summary()["Estimate"]
    # Six Monte Carlo errors.
    assert found["ADE (average)"] == pytest.approx(
        fits[0].params["treated"], abs=fits[0].bse["treated"]
    )
    assert found["ACME (average)"] == pytest.approx(
        fits[0].params["z"] * fits[1].params["treated"], abs=0.2
    )


def test_mediation_keeps_all_three_equations_and_refuses_a_bootstrap_of_rows(data):
    outcome = gee3.gee("y ~ treated + z", "id", data, scale_formula="~ x", cov_struct="ar1")
    rebuilt = type(outcome)(outcome.endog, outcome.exog, **outcome._get_init_kwds())
    assert rebuilt.fit().joint_results.bse.equals(outcome.fit().joint_results.bse)
    tool = Mediation(outcome, smf.ols("z ~ treated", data), "treated", "z")
    with pytest.raises(NotImplementedError, match="clusters"):
        tool.fit("bootstrap", n_rep=2)


@pytest.mark.parametrize(
    "draw",
    [
        lambda fit: sm.graphics.plot_ccpr(fit, "x"),
        sm.graphics.plot_ccpr_grid,
        sm.graphics.plot_partregress_grid,
        lambda fit: sm.graphics.plot_fit(fit, "x", vlines=False),
    ],
)
def test_plots_draw_what_they_draw_for_statsmodels(data, draw):
    ours, theirs = (draw(gee("y ~ x + z", "id", data).fit()) for gee in (gee3.gee, smf.gee))
    for mine, other in zip(ours.axes, theirs.axes, strict=True):
        assert_allclose(mine.lines[0].get_xydata(), other.lines[0].get_xydata(), atol=1e-6)
    plt.close("all")


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
@pytest.mark.parametrize("term", ["C(k)", "C(k, Sum)"])
def test_pairwise_tests_under_either_engine(data, monkeypatch, engine, term):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    fit = gee3.gee(f"y ~ x + {term}", "id", data).fit()
    means = fit.predict(pd.DataFrame({"x": 0, "k": [0, 1, 2]})).to_numpy()
    found = t_test_pairwise(fit, term).result_frame["coef"]
    assert_allclose(found, means[[1, 2, 2]] - means[[0, 0, 1]])


@pytest.mark.parametrize("average", [False, True])
def test_prediction_of_the_variance(data, average):
    ours, theirs = (
        gee("b ~ x", "id", data, family=BINOMIAL)
        .fit()
        .get_prediction(data[:5], which="var_unscaled", average=average)
        for gee in (gee3.gee, smf.gee)
    )
    assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "keywords", "options", "cause"),
    [
        ("b ~ x * treated", {}, {}, "x:treated"),
        ("b ~ x + I(x**2)", {}, {}, "move together"),
        ("b ~ bs(x, df=3)", {}, {}, "move together"),
        ("b ~ C(k)", {}, {"dummy": True}, "move together"),
        ("b ~ x + offset(z)", {}, {}, "offset"),
        ("b ~ x", {"weights": "w"}, {}, "weights"),
        ("c ~ x", {"exposure": "w", "family": POISSON}, {}, "exposure"),
    ],
)
def test_marginal_effects_warn_where_the_recipe_fails(data, formula, keywords, options, cause):
    fit = gee3.gee(formula, "id", data, **{"family": BINOMIAL} | keywords).fit()
    with pytest.warns(gee3.DataWarning, match=f"{cause}.*average_effects"):
        fit.get_margeff(**options)


def test_marginal_effects_are_silent_where_they_are_right(data):
    linear = gee3.gee("y ~ x + C(k) + offset(z)", "id", data, weights="w").fit()
    assert_allclose(linear.get_margeff(dummy=True).margeff, linear.params[1:])
    rates = gee3.gee("c ~ x", "id", data, family=POISSON, exposure="w").fit()
    assert_allclose(rates.get_margeff(method="eydx").margeff, rates.params[1:])


def test_additions_to_the_second_summary_reach_every_format(data):
    summary = gee3.gee("y ~ x", "id", data).fit().summary2()
    summary.add_text("Own <note>")
    summary.add_dict({"Trial": "A&B"})
    summary.add_df(pd.DataFrame({"extra": [0.123456]}, ["row"]), float_format="%.2f")
    summary.add_title("Own title")
    for text in (summary.as_html(), summary.as_latex(label="tab:x")):
        assert all(part in text for part in ("Own title", "note", "Trial", "extra", "0.12"))
        assert "<note>" not in text and "A&B" not in text and "0.123" not in text
    assert r"\label{tab:x}" in summary.as_latex(label="tab:x")


def test_csv_cells_stay_text_and_numbers_stay_numbers(data):
    names = ["=1+1", "+A1", "-A1", "@SUM(A1)"]
    exog = -data[["x", "z", "w", "k"]].set_axis(names, axis=1)
    fit = gee3.GEE3(data.y, exog, data.id).fit()
    for text in (fit.summary().as_csv(), fit.summary().tables[1].as_csv()):
        rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(text)) if row}
        assert_allclose([float(rows["'" + name][0]) for name in names], fit.params, atol=1e-4)
        assert (fit.params < 0).any() and len(rows["'=1+1"]) == 6


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize(
    "options",
    [
        ("overall", "dydx", None, False, False),
        ("overall", "eyex", {1: 0.5}, False, False),
        ("overall", "eydx", None, True, True),
        ("median", "dyex", None, False, False),
        ("all", "dydx", None, False, False),
    ],
)
def test_marginal_effects_are_those_of_every_rows_derivative(data, link, options):
    model = gee3.gee("b ~ x + treated + k", "id", data, family=f"binomial({link})")
    fit = model.fit(cov_type="small_sample")
    bare = SimpleNamespace(
        model=model, params=fit.params.to_numpy(), cov_params=lambda: fit.cov_params().to_numpy()
    )
    ours, plain = fit.get_margeff(*options), GEEMargins(bare, options)
    assert_allclose(ours.margeff, plain.margeff, rtol=1e-10)
    if options[0] != "all":
        assert_allclose(ours.margeff_cov, plain.margeff_cov, rtol=1e-5)
    if options[0] != "all" and not options[3]:
        assert_allclose(ours._estimates().bse, plain.margeff_se, rtol=1e-5)
