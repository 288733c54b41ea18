from gee3._reporting.paper import PaperTable  # noqa: F401  # FORWARD
