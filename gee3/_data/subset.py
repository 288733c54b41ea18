from gee3._data.alignment import subset_positions  # FORWARD
