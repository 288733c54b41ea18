from gee3._saving import Saved  # noqa: F401  # FORWARD
