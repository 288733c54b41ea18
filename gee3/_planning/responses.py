from gee3._planning.simulation import simulate, simulator_of  # noqa: F401  # FORWARD
