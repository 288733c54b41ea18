from gee3._reporting.summary import (
    _SecondSummary,  # noqa: F401  # FORWARD
    second_summary,  # noqa: F401  # FORWARD
)
