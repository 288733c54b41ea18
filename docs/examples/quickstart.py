"""Fit the mean, the scale and the correlation of the epilepsy trial."""

import gee3

results = gee3.gee(
    "seizures ~ treatment + log_base",
    "patient",
    gee3.datasets.load_epilepsy(),
    time="visit",
    family="poisson",
    scale_formula="~ log_base",
    corr_formula="~ 0 + C(lag(visit))",
).fit(cov_type="small_sample")
print(gee3.table(results, exponentiate=True))
