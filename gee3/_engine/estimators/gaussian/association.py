from gee3._engine.estimators.gaussian import Gaussian  # noqa: F401  # FORWARD
