"""cloudpickle, and so joblib and Dask, carry a script's own functions to other processes."""

import subprocess
import sys

import pytest

pytest.importorskip("joblib")

SCRIPT = """
import joblib
import numpy as np
import gee3

def halved(x):
    return x / 2

def estimates(model, results):
    return model.fit().params, results.predict(model.data.frame)

doubled = lambda x: 2 * x
data = gee3.datasets.load_epilepsy()
formula = "seizures ~ halved(log_base) + doubled(visit)"
model = gee3.gee(formula, "patient", data, varfunc=lambda mu: 1 + np.abs(mu) / 50)
results = model.fit()
((params, predicted),) = joblib.Parallel(2)([joblib.delayed(estimates)(model, results)])
np.testing.assert_allclose(params, results.params)
np.testing.assert_allclose(predicted, results.fittedvalues)
"""


def test_joblib_carries_the_functions_of_a_script():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)
