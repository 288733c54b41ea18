"""`stepwise` against separate fits of the models on its path."""

import pytest

import gee3

TRUTH = {"mean": ["x"], "scale": ["x"], "corr": ["lag(t)"]}


@pytest.mark.parametrize("direction", ["forward", "backward"])
@pytest.mark.parametrize(
    "keywords",
    [
        {"criterion": "lic"},
        {"criterion": "sgpc"},
        {"criterion": "qic", "penalty": 8},
        {"criterion": "pvalue", "levels": (0.01, 0.01)},
        {"criterion": "pvalue", "levels": (0.01, 0.01), "test": "score"},
    ],
)
def test_all_three_equations(roomy, direction, keywords):
    assert gee3.stepwise(roomy, direction, equations=None, **keywords).terms == TRUTH


def test_the_table_lists_the_steps_under_a_common_scale(fit):
    large = fit("y ~ noise + arm + x", cov_struct="ar1")
    table = gee3.stepwise(large, penalty="bic").table
    assert table["term"].tolist() == ["", "x", "arm"]
    assert table["action"].tolist() == ["start", "add", "add"]
    path = (fit(f"y ~ {right}", cov_struct="ar1") for right in ("1", "x", "x + arm"))
    expected = [results.qic(large, penalty="bic").qic for results in path]
    assert table["value"].tolist() == pytest.approx(expected)


def test_a_forward_search_drops_a_proxy(fit, visits):
    frame = visits.assign(y=visits["x"] + visits["noise"] + 0.3 * visits["y"].to_numpy()[::-1])
    frame["proxy"] = frame["x"] + frame["noise"] + frame["w"]
    selection = gee3.stepwise(fit("y ~ x + noise + proxy", frame=frame), criterion="pvalue")
    steps = selection.table[["action", "term"]].to_numpy().tolist()
    assert (steps[1], steps[-1]) == (["add", "proxy"], ["drop", "proxy"])
    assert selection.table["value"].iloc[-1] == pytest.approx(
        fit("y ~ x + noise + proxy", frame=frame).pvalues["proxy"]
    )


def test_levels_that_contradict_each_other_still_end(fit):
    selection = gee3.stepwise(fit("y ~ noise + w + site"), criterion="pvalue", levels=(1, 0))
    assert 3 < len(selection.table) <= 8


def test_kept_terms_and_other_equations_stay(roomy):
    terms = gee3.stepwise(roomy, "backward", "sgpc", keep="noise").terms
    assert terms == {"mean": ["x", "noise"], "scale": ["x", "noise"], "corr": ["lag(t)", "site"]}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"criterion": "cic"}, "CIC cannot choose the terms of the mean"),
        ({"levels": 0.05}, "two probabilities"),
        ({"levels": (5, 5)}, "two probabilities"),
        ({"criterion": "agpc", "penalty": 3}, "penalty belongs to"),
        ({"direction": "up"}, "direction must be one of"),
    ],
)
def test_bad_arguments(full, keywords, message):
    with pytest.raises(ValueError, match=message):
        gee3.stepwise(full, **keywords)
