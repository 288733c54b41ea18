from gee3._formula.missing import differing  # noqa: F401, I001  # FORWARD
from gee3._formula.missing import missing_in as gaps_of  # noqa: F401  # FORWARD
from gee3._formula.missing import spread  # noqa: F401  # FORWARD
