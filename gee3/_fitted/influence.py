from gee3._fitted.fitted import mean_influence as mean_changes  # noqa: F401  # FORWARD
