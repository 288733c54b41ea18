from gee3._design.specification import Counts  # FORWARD
from gee3._design.specification import Dropout  # FORWARD
from gee3._design.specification import NonlinearMean  # FORWARD
from gee3._design.specification import Outline  # FORWARD
from gee3._design.specification import WeightRange  # FORWARD
