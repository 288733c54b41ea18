from gee3._design.settings import FAMILY_CALL  # FORWARD
from gee3._design.settings import MEAN_LINKS  # FORWARD
