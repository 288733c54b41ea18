from gee3._formula.expressions import SAVED_READING as AS_RELEASED  # noqa: F401  # FORWARD
