from gee3._design.regressions import linear_hypothesis  # FORWARD
