"""Which candidates there are, and what each one spans."""

import pytest

import gee3


def test_interactions_need_their_margins(fit):
    large = fit("y ~ x * arm")
    assert set(gee3.select(large).table["mean"]) == {"1", "x", "arm", "x + arm", "x + arm + x:arm"}
    assert gee3.select(large, keep="arm:x").table["mean"].tolist() == ["x + arm + x:arm"]


@pytest.mark.parametrize(
    ("template", "argument"),
    [
        ("y ~ 0 + arm + site + x", "formula"),
        ("y ~ x:arm + x:site", "formula"),
        ("~ 0 + arm + site", "scale_formula"),
        ("~ 0 + site + C(lag(t))", "corr_formula"),
    ],
)
def test_factors_are_recoded_when_a_term_leaves(fit, template, argument):
    equation = {"formula": "mean"}.get(argument, argument.removesuffix("_formula"))
    large = fit(**{"formula": "y ~ x", argument: template})
    table = gee3.select(large, equations=equation).table
    start = template[: template.index("~") + 2] + ("0 + " if "0 +" in template else "")
    for terms, value in zip(table[equation], table["value"], strict=True):
        changes = {} if terms == "0" else {argument: start + terms}
        assert value == pytest.approx(fit(**{"formula": "y ~ x"} | changes).lic(large))


def test_by_column_splits_factors(fit):
    selection = gee3.select(fit("y ~ x + arm", cov_struct="ar1"), by="column", keep="x")
    assert len(selection.table) == 4
    assert selection.terms["mean"] == ["x", "arm[T.b]"]
    expected = fit("y ~ I(arm == 'b') + x", cov_struct="ar1").params
    assert selection.best.params.tolist() == pytest.approx(expected.tolist())


def test_by_column_an_interaction_needs_its_own_level(fit):
    table = gee3.select(fit("y ~ x * arm"), by="column").table
    # Without x, each level is in or out. With it, each level may also have its interaction.
    assert len(table) == 2**2 + 3**2


@pytest.mark.parametrize("by", ["term", "column"])
def test_a_correlation_without_intercept_can_go_altogether(fit, by):
    best = gee3.select(fit("noise ~ x", corr_formula="~ 0 + C(lag(t))"), keep="x", by=by).best
    assert best.corr_results is None
    assert best.params.tolist() == pytest.approx(fit("noise ~ x").params.tolist())
