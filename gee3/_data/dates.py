from gee3._data.columns import are_periods  # FORWARD
