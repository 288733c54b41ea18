from gee3._fitted.wording import ratio_name  # noqa: F401  # FORWARD
from gee3._reporting.labelled import tidy  # noqa: F401  # FORWARD
