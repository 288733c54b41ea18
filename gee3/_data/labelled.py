from gee3._data.alignment import by_name  # FORWARD
from gee3._data.alignment import position_notes  # FORWARD
from gee3._data.alignment import warn_of_misplaced  # FORWARD
