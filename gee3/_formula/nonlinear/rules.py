from gee3._formula.nonlinear.tape import RULES  # noqa: F401  # FORWARD
