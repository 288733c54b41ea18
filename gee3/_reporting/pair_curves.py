from gee3._reporting.curves import kinds_of_pair  # noqa: F401  # FORWARD
