from gee3._design.specification import Prepared  # FORWARD
