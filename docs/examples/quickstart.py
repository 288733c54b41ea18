"""Fit the mean, the scale and the correlation of the epilepsy trial."""

import statsmodels.api as sm

import gee3

results = gee3.gee(
    "seizures ~ treatment + log_base",
    "patient",
    gee3.datasets.load_epilepsy(),
    time="visit",
    family=sm.families.Poisson(),
    scale_formula="~ treatment",
    corr_formula="~ 0 + C(lag(visit))",
).fit(cov_type="small_sample")
print(results.summary())
