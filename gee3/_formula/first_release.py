from gee3._formula.expressions import SAVED_READING

AS_RELEASED = SAVED_READING  # FORWARD
