from gee3._formula.model_frame import ModelFrame as Settled  # noqa: F401  # FORWARD
from gee3._formula.model_frame import fill_frame as settle  # noqa: F401  # FORWARD
from gee3._formula.model_frame import guess_caveats as doubt_notes  # noqa: F401  # FORWARD
from gee3._formula.model_frame import some_rows  # noqa: F401  # FORWARD
