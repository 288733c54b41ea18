from gee3._formula.missing import differing  # FORWARD
from gee3._formula.missing import missing_in as gaps_of  # FORWARD
from gee3._formula.missing import spread  # FORWARD
