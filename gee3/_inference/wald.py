from gee3._inference.intervals import standardised, wald_statistic  # noqa: F401  # FORWARD
