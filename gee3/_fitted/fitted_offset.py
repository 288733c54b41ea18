from gee3._fitted.new_rows import offset_for  # FORWARD
