import numpy as np
import pytest

import gee3
from gee3.geepack import geeglm, geese

COUNTS = {"formula": "seizures ~ treatment + log_base", "id": "patient", "family": "poisson"}
TIGHT = {"epsilon": 1e-11, "maxit": 500}


@pytest.mark.parametrize("kind", ["jack", "j1s", "fij"])
@pytest.mark.filterwarnings("ignore:scale_fix=True holds")
@pytest.mark.parametrize("name", ["ar1", "independence", "fixed", "scale_fix"])
def test_jackknives_match_geepack(name, kind, studies, geepack_gives):
    options = {
        "ar1": {"corstr": "ar1"},
        "independence": {},
        "fixed": {"corstr": "fixed", "zcor": 0.5 / studies.gap_lags},
        "scale_fix": {"corstr": "exchangeable", "scale_fix": True, "scale_value": 7},
    }[name]
    results = geeglm(**COUNTS, **TIGHT, **options, data=studies.gaps, std_err=kind)
    expected = geepack_gives["jackknives"][name][kind]
    np.testing.assert_allclose(results.bse, expected["mean"], rtol=1e-7)
    # Only "jack" uses the slope's lower blocks, where geepack's derivatives are not exact.
    for equation, part in (("scale", results.scale_results), ("corr", results.corr_results)):
        if part is not None and kind != "jack":
            np.testing.assert_allclose(part.bse, expected[equation], rtol=1e-7)


def test_the_most_exact_flag_decides_and_the_others_stay_at_hand(studies, geepack_gives):
    results = geese(**COUNTS, **TIGHT, data=studies.gaps, jack=True, fij=True)
    expected = geepack_gives["jackknives"]["independence"]
    np.testing.assert_allclose(results.bse, expected["fij"]["mean"], rtol=1e-7)
    other = results.get_robustcov_results("jack")
    np.testing.assert_allclose(other.bse, expected["jack"]["mean"], rtol=1e-7)


def test_geepacks_jackknife_sides_with_the_exact_sandwich(studies, geepack_gives):
    formula = "wheeze ~ age + mother_smokes"
    results = geeglm(formula, "binomial", studies.wheeze, id="child", corstr="exchangeable")
    theirs = geepack_gives["wheeze_se"]
    for equation, part in (("scale", results.scale_results), ("corr", results.corr_results)):
        ours, refitted = part.bse.iloc[0], theirs[f"{equation}_fij"]
        assert abs(ours - refitted) < 0.05 * abs(theirs[equation] - refitted)


def test_too_few_clusters_are_refused(studies):
    few = {"formula": "seizures ~ visit", "id": "patient", "subset": "patient < 4"}
    with pytest.raises(gee3.FitError, match="3 clusters and 3 parameters"):
        geeglm(**few, data=studies.epilepsy, std_err="jack")
