"""Interaction contrasts, reference levels, and the figures of means and of coefficients."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import gee3


@pytest.fixture(scope="module")
def data(simulate_visits):
    return simulate_visits(clusters=300)


@pytest.fixture(scope="module")
def results(data):
    formula = "binary ~ C(f, Treatment('b')) * C(arm) + x + C(half)"
    return gee3.gee(formula, "id", data, family="binomial", cov_struct="exchangeable").fit()


def test_contrasts_with_the_reference_are_the_formulas_coefficients(results):
    means, columns = results.marginal_means(["f", "arm"]), ["estimate", "std_error", "pvalue"]
    coefficients = results.tidy(exponentiate=True).set_index("term")[columns]
    main = means.contrasts("reference", by="arm", exponentiate=True, adjust="none").loc[0]
    assert list(main.index) == ["a / b", "c / b"]
    assert_allclose(main[columns], coefficients.filter(regex=r"^C\(f[^:]*$", axis=0))
    both = means.contrasts("reference", interaction=True, exponentiate=True, adjust="none")
    assert list(both.index) == ["(a / b) : (1 / 0)", "(c / b) : (1 / 0)"]
    assert_allclose(both[columns], coefficients.filter(like=":", axis=0))
    assert all(name.endswith("- b 0") for name in means.contrasts("reference").index)


def test_an_interaction_of_risks_is_a_difference_of_differences(results):
    means = results.marginal_means(["half", "f", "arm"], at={"f": ["c", "a"]})
    found = means.contrasts(interaction=True, by="half", which="mean")
    written = means.contrasts({"own": [1, -1, -1, 1]}, by="half", which="mean")
    assert_allclose(found, written)
    assert found.index[0] == (0, "(c - a) : (0 - 1)")
    with pytest.raises(ValueError, match="two factors"):
        means.contrasts(interaction=True, by=["half", "f"])
    with pytest.raises(ValueError, match="pairs of means"):
        means.contrasts(interaction=True, adjust="tukey")


def test_means_are_drawn_with_their_intervals(results):
    means = results.marginal_means(["f", "arm"], alpha=0.2)
    for figure in (means.plot(), means.plot(ax=pyplot.subplots()[1])):
        (axes,), own = figure.axes, means.xs(1, level="arm")
        assert_allclose(axes.lines[1].get_ydata(), own["estimate"])
        bars = np.array(axes.collections[1].get_segments())[:, :, 1]
        assert_allclose(bars, own[["conf_low", "conf_high"]])
    figure = means.plot(labels={"half": "Half", "x": "Dose"})
    assert figure.axes[0].get_ylabel().endswith("(80% CI)")
    assert figure.get_supxlabel().startswith("Averaged over Half; at Dose = ")


def test_means_keep_pandas_plots(results):
    means = results.marginal_means("f")
    assert_allclose(means.plot(y="linear").lines[0].get_ydata(), means["linear"])
    assert_allclose(
        [bar.get_height() for bar in means.plot.bar(y="linear").patches], means["linear"]
    )


def test_terms_pick_and_order_the_coefficients(results):
    mean, corr = results.plot_coefficients(terms=["x", "half", "rho"]).axes
    assert [label.get_text() for label in mean.get_yticklabels()] == ["x", "half: 1 vs 0"]
    assert_allclose(mean.lines[1].get_xdata(), results.params[["x", "C(half)[T.1]"]])
    assert corr.get_title("left") == "Correlation"
    with pytest.raises(gee3.DataError, match="Did you mean 'half'"):
        results.plot_coefficients(terms="halv")


def test_a_term_of_many_levels_is_ranked(data):
    sites = data.assign(site=pd.Series(np.arange(len(data)) % 150).map("s{}".format))
    results = gee3.gee("y ~ x + site", "id", sites).fit()
    figure = results.plot_coefficients()
    ranked, effects = figure.axes[1], results.params.filter(like="site").sort_values()
    assert figure.get_figheight() < 8
    assert_allclose(ranked.lines[1].get_ydata(), effects)
    assert f"site[T.{ranked.texts[-1].get_text()}]" == effects.index[-1]
