"""The screened search against the exhaustive one."""

import numpy as np
import pytest

import gee3
from gee3._selection.candidates import Parent
from gee3._selection.screening import Approximation
from gee3._selection.space import Space


@pytest.mark.parametrize("criterion", ["lic", "qic"])
def test_same_winner_from_fewer_fits(fit, criterion):
    large = fit("y ~ x * site + noise + w + t + arm", scale_formula="~ 1", cov_struct="ar1")
    screened, exhaustive = (
        gee3.select(large, criterion, search=search, penalty="aic")
        for search in ("screened", "exhaustive")
    )
    assert screened.table.iloc[0].tolist() == exhaustive.table.iloc[0].tolist()
    assert len(screened.table) < len(exhaustive.table) == 80
    assert (screened.search, exhaustive.search) == ("screened", "exhaustive")
    assert f"{len(screened.table)} were fitted exactly" in screened.method


def test_the_misfit_is_exact_for_linear_equations(fit):
    large = fit(
        "y ~ x + noise + arm",
        cov_struct=gee3.cov_struct.Exchangeable(rho=0.4),
        options={"scale": 2},
    )
    space = Space(large._fitted)
    for criterion, qic_of in (("lic", None), ("qic", "mean")):
        approximate = Approximation.of(Parent(large._fitted), space, ("mean",), qic_of, 0.0)
        exact = gee3.select(large, criterion, penalty=0).table.set_index("mean")["value"]
        for choice in space.choices(space.optional):
            expected = exact[space.label("mean", choice)] - exact["x + noise + arm"]
            assert approximate(choice) == pytest.approx(expected, abs=1e-6)


def test_a_large_space_is_screened_by_default(fit, visits):
    rng, names = np.random.default_rng(0), [f"z{k}" for k in range(19)]
    frame = visits.assign(**dict(zip(names, rng.normal(size=(19, 320)), strict=True)))
    large = fit("y ~ x + " + " + ".join(names), frame=frame, cov_struct="ar1")
    selection = gee3.select(large, penalty=15)
    assert (selection.search, selection.terms["mean"]) == ("screened", ["x"])
