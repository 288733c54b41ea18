from gee3._formula.nonlinear.tape import RULES  # FORWARD
