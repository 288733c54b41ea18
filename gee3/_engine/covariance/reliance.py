from gee3._engine.covariance.leverages import unit_leverages as reliances  # noqa: F401  # FORWARD
