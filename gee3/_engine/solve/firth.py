from gee3._engine.solve.penalties import Firth  # noqa: F401  # FORWARD
