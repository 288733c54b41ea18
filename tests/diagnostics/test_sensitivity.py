import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gee3

STRUCTURES = {
    "exchangeable": sm.cov_struct.Exchangeable,
    "ar1": lambda: sm.cov_struct.Autoregressive(grid=True),
}


@pytest.mark.parametrize("own", [True, False])
@pytest.mark.parametrize("name", STRUCTURES)
def test_refits_match_statsmodels_and_leave_the_fit_alone(name, own):
    arguments = "seizures ~ visit + treatment", "patient", gee3.datasets.load_epilepsy()
    options = {"family": sm.families.Poisson()}
    peer = sm.GEE.from_formula(*arguments, cov_struct=STRUCTURES[name](), **options).fit(ctol=1e-9)
    structure = name if own else STRUCTURES[name]()
    results = gee3.gee(*arguments, cov_struct=structure, **options).fit(ctol=1e-10)
    before = results.cov_struct.dep_params
    refits = results.sensitivity_params(0.1, 0.7, 3)
    for actual, expected in zip(refits, peer.sensitivity_params(0.1, 0.7, 3), strict=True):
        assert_allclose(actual.params, expected.params, rtol=1e-7)
        assert_allclose(actual.bse, expected.bse, rtol=1e-7)
    assert_allclose([refit.cov_struct.dep_params for refit in refits], np.linspace(0.1, 0.7, 3))
    assert results.model.fit(ctol=1e-10).cov_struct.dep_params == before


@pytest.mark.parametrize("name", ["three_equations", "independence", "nested"])
def test_other_structures_are_refused(tools, name):
    with pytest.raises(NotImplementedError, match="exchangeable or autoregressive"):
        tools.fit(name).params_sensitivity(0.1, 0.5, 2)
