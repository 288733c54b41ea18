from gee3._formula.model_frame import ModelFrame as Settled  # FORWARD
from gee3._formula.model_frame import fill_frame as settle  # FORWARD
from gee3._formula.model_frame import guess_caveats as doubt_notes  # FORWARD
from gee3._formula.model_frame import some_rows  # FORWARD
