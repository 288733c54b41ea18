"""The long table of coefficients, and its forest plot."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import gee3
from gee3.datasets import load_epilepsy, load_pigs, load_wheeze

plt.switch_backend("Agg")


@pytest.fixture
def results():
    yield gee3.gee(
        "seizures ~ treatment + log_base", "patient", load_epilepsy(), time="visit",
        family=sm.families.Poisson(), scale_formula="~ treatment", corr_formula="~ lag(visit)",
    ).fit(cov_type="bias_reduced", use_t=True)  # fmt: skip
    plt.close("all")


def test_the_table_follows_the_covariance_and_the_degrees_of_freedom(results):
    table, joint = results.tidy(alpha=0.1), results.joint_results
    assert (table["equation"] + "." + table["term"]).tolist() == joint.params.index.tolist()
    assert_allclose(table[["estimate", "std_error"]].T, [joint.params, joint.bse])
    assert_allclose(table["pvalue"], 2 * stats.t.sf(abs(joint.params / joint.bse), 59 - 3))
    limits = stats.t.interval(0.9, 59 - 3, joint.params, joint.bse)
    assert_allclose(table[["conf_low", "conf_high"]].T, limits)


def test_odds_ratios_match_statsmodels():
    arguments = "wheeze ~ age + mother_smokes", "child", load_wheeze()
    peer = sm.GEE.from_formula(*arguments, family=sm.families.Binomial()).fit()
    table = gee3.gee(*arguments, family=sm.families.Binomial()).fit(scale=1).tidy(exponentiate=True)
    assert_allclose(table["estimate"], np.exp(peer.params), rtol=1e-6)
    assert_allclose(table[["conf_low", "conf_high"]], np.exp(peer.conf_int()), rtol=1e-6)
    assert_allclose(table["std_error"], peer.bse, rtol=1e-6)


def test_only_ratios_are_exponentiated(results):
    plain, ratios = results.tidy(), results.tidy(exponentiate=True)
    assert ratios["exponentiated"].tolist() == [True] * 5 + [False] * 2
    assert_allclose(ratios["conf_low"][:5], np.exp(plain["conf_low"][:5]))
    assert ratios[5:].equals(plain[5:])
    linear_scale = results.model.update(scale_link="identity").fit().tidy(exponentiate=True)
    assert linear_scale["exponentiated"].tolist() == [True] * 3 + [False] * 4


def test_a_link_without_ratios_gives_a_warning():
    probit = sm.families.Binomial(sm.families.links.Probit())
    with pytest.warns(gee3.DataWarning, match="Probit link"):
        gee3.gee("wheeze ~ age", "child", load_wheeze(), family=probit).fit().tidy(True)
    logged = gee3.gee("np.log(weight) ~ week", "pig", load_pigs()).fit()
    assert logged.tidy(True)["estimate"][1] == pytest.approx(np.exp(logged.params["week"]))


def test_the_forest_plot_draws_the_table(results):
    table = results.tidy(exponentiate=True).drop([0, 3])
    panels = results.plot_coefficients(exponentiate=True, intercepts=False).axes
    assert [axes.get_xlabel() for axes in panels] == [
        "Rate ratio (95% CI)",
        "Scale ratio (95% CI)",
        "Estimate (95% CI)",
    ]
    assert [axes.get_xscale() for axes in panels] == ["log", "log", "linear"]
    terms = [label.get_text() for axes in panels for label in axes.get_yticklabels()]
    assert terms == [name.replace("[T.progabide]", ": progabide vs placebo") for name in table.term]
    bars = [ends[:, 0] for axes in panels for ends in axes.collections[0].get_segments()]
    assert_allclose(bars, table[["conf_low", "conf_high"]])


def test_an_intercept_is_not_called_a_ratio(results):
    figure = results.plot_coefficients(exponentiate=True)
    assert figure.get_supxlabel() == "Baseline levels, not ratios: Intercept."


def test_the_table_and_the_plot_need_no_rows(results):
    before = results.tidy(exponentiate=True)
    results.remove_data()
    assert results.tidy(exponentiate=True).equals(before)
    assert results.plot_coefficients().axes[0].get_xlabel() == "Estimate, log link (95% CI)"
