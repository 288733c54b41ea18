from gee3._formula.coding import design_info  # FORWARD
