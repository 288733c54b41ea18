from gee3._statsmodels.choosing import Selection  # noqa: F401  # FORWARD
