from gee3._fitted.wording import (
    equation_notes,  # noqa: F401  # FORWARD
    family_name,  # noqa: F401  # FORWARD
)
