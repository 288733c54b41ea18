from gee3._reporting.curves import Panel, Trace, note_held  # noqa: F401  # FORWARD
