"""Options that do not go together, or make no sense, are refused by name."""

import pytest
import statsmodels.api as sm

import gee3
from gee3.cov_struct import Exchangeable


@pytest.fixture(scope="module")
def data(simulate_visits):
    return simulate_visits(9)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"cov_strct": "ar1"}, TypeError, "Did you mean 'cov_struct'"),
        ({"cov_struct": "exchangable"}, ValueError, "Did you mean 'exchangeable'"),
        ({"cov_struct": Exchangeable}, TypeError, "instance"),
        ({"family": sm.families.Poisson}, TypeError, "instance"),
        ({"corr_link": "fisher"}, ValueError, "Did you mean 'fisherz'"),
        ({"varfunc": 2}, TypeError, "varfunc"),
        ({"estimator": "moments", "scale_formula": "~ z"}, gee3.DataError, "scale_formula"),
        ({"estimator": "moments", "corr_formula": "~ 1"}, gee3.DataError, "corr_formula"),
        ({"estimator": "moments", "corr_link": "fisherz"}, gee3.DataError, "corr_link"),
        (
            {"cov_struct": sm.cov_struct.Exchangeable(), "scale_formula": "~ z"},
            gee3.DataError,
            "CovStruct",
        ),
        ({"cov_struct": sm.cov_struct.GlobalOddsRatio("ordinal")}, gee3.DataError, "ordinal"),
        ({"cov_struct": "toeplitz", "corr_formula": "~ arm"}, gee3.DataError, "corr_formula"),
        ({"cov_struct": "ar1", "corr_formula": "~ lag(t)"}, gee3.DataError, "cluster-level"),
        ({"cov_struct": "exchangeable", "update_dep": False}, gee3.DataError, "update_dep"),
        ({"cov_struct": "exchangeable", "dep_data": "half"}, gee3.DataError, "dep_data"),
        ({"exposure": "w"}, gee3.DataError, "log link"),
        ({"scale_working_corr": Exchangeable()}, ValueError, "given rho"),
        ({"scale_working_corr": Exchangeable(-0.5)}, gee3.DataError, "above -0.25"),
        ({"constraint": "x = 1, 2 * x = 2"}, gee3.DataError, "constraint"),
        ({"constraint": "zz = 1"}, gee3.DataError, "constraint"),
    ],
)
def test_options_of_the_model(data, options, error, words):
    with pytest.raises(error, match=words):
        gee3.gee("y ~ x + z", "id", data, **options)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"cov_type": "bias-reduced"}, ValueError, "Did you mean 'bias_reduced'"),
        ({"cov_type": "bootstrap", "cov_kwds": {"nboot": 5}}, TypeError, "Did you mean 'n_boot'"),
        ({"scale": 1}, gee3.DataError, "scale_formula"),
        ({"scale": "dev"}, ValueError, "scale"),
        ({"ddof_scale": 2}, gee3.DataError, "ddof_scale"),
        ({"ctol": 0}, ValueError, "ctol"),
        ({"start_params": [1, 2, 3]}, gee3.DataError, "needs 2 finite values for the mean, or 4"),
    ],
)
def test_options_of_fit(data, options, error, words):
    with pytest.raises(error, match=words):
        gee3.gee("y ~ x", "id", data, scale_formula="~ z").fit(**options)
