from gee3._design.conflicts import CORR_QIC  # FORWARD
from gee3._design.conflicts import FIRTH  # FORWARD
from gee3._design.conflicts import NEEDS_ROWS  # FORWARD
from gee3._design.conflicts import ONE_MEAN  # FORWARD
from gee3._design.conflicts import RESIDUAL_CRITERIA  # FORWARD
from gee3._design.conflicts import refuse_conflicts  # FORWARD
