from gee3._formula.coding import design_info  # noqa: F401  # FORWARD
