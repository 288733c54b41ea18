"""`compare` and `select_structure` against the criteria of separate fits."""

import pytest
import statsmodels.api as sm

import gee3


def test_compare_takes_the_largest_fits_scale(fit, visits):
    fits = {"small": fit("y ~ x"), "large": fit("y ~ x + arm"), "other": fit("y ~ noise")}
    table = gee3.compare(fits)
    for name, results in fits.items():
        squares = ((visits["y"] - results.fittedvalues) ** 2).sum()
        expected = squares / fits["large"].scale + 2 * len(results.params)
        assert table.loc[name, "QICu"] == pytest.approx(expected)
    assert "LIC" not in table and "not nested" in table.attrs["not_applicable"]["LIC"]
    nested = gee3.compare([fits["small"], fits["large"]], "lic")
    assert nested.loc[0, "LIC"] == fits["small"].lic(fits["large"])


def test_compare_leaves_out_qic_across_variance_functions(fit):
    table = gee3.compare([fit("count ~ x"), fit("count ~ x", family=sm.families.Poisson())])
    assert "AGPC" in table and "another variance function" in table.attrs["not_applicable"]["QIC"]


@pytest.mark.parametrize("criterion", ["CIC", "SGPC"])
def test_select_structure_refits_each(fit, criterion):
    keywords = {"scale_formula": "~ x"}
    selection = gee3.select_structure(
        fit("y ~ x + arm", corr_formula="~ site", **keywords), None, criterion
    )
    assert len(selection.table) == 5
    for structure, value in selection.table[["structure", "value"]].to_numpy():
        expected = fit("y ~ x + arm", cov_struct=structure, **keywords).criteria(criterion)
        assert value == pytest.approx(expected.item())
    assert selection.best.criteria(criterion).item() == selection.table["value"].min()


def test_select_structure_finds_the_truth_and_records_what_does_not_apply(visits):
    model = gee3.gee("y ~ x + arm", "id", visits, time="t", estimator="moments")
    table = gee3.select_structure(model, criterion="ebic").table
    assert table["structure"].iloc[[0, -1]].tolist() == ["ar1", "unstructured"]
    assert "more than the lag" in table["note"].iloc[-1]


def test_candidates_of_every_kind(fit):
    candidates = ["~ lag(t)", gee3.cov_struct.Exchangeable(rho=0.2), sm.cov_struct.Exchangeable()]
    table = gee3.select_structure(fit("y ~ x").model, candidates, "agpc").table
    assert table["n_params"].tolist() == [2, 1, 0]


def test_bad_arguments(full):
    with pytest.raises(ValueError, match="criterion must be one of"):
        gee3.select_structure(full, criterion="qicu")
    with pytest.raises(ValueError, match="exchangeable"):
        gee3.select_structure(full, ["exchangable", "ar1"])
    with pytest.raises(TypeError, match="dict or a list"):
        gee3.compare(full)
