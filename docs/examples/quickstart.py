"""Fit the mean, the scale and the correlation of the epilepsy trial."""

import pandas as pd

import gee3

results = gee3.gee(
    "seizures ~ treatment + log_base",
    "patient",
    gee3.datasets.load_epilepsy(),
    time="visit",
    family="poisson",
    scale_formula="~ center(log_base)",
    corr_formula="~ 0 + C(lag(visit))",
).fit()
print(results.summary())

yan_fine = results.joint_results.bse
luo_pan = results.get_robustcov_results("lp").joint_results.bse
print(pd.DataFrame({"YF": yan_fine, "LP": luo_pan}).round(3))
