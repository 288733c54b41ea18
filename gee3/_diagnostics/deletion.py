from gee3._diagnostics.influence import row_leverage  # noqa: F401  # FORWARD
