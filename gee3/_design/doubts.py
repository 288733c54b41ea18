from gee3._design.text import parted_twins  # FORWARD
