from gee3._statsmodels.prediction import CategoryPrediction  # noqa: F401  # FORWARD

category_prediction = None  # FORWARD
