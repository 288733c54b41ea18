from gee3._engine.algebra.leverage import SlopeColumns as Column  # noqa: F401  # FORWARD
from gee3._engine.algebra.leverage import diagonals, stacked_product  # noqa: F401  # FORWARD
