"""R's ``predict`` gives new rows the offset that the model was fitted with."""

from typing import Any

from gee3._data.table import as_frame
from gee3._errors import Note, show
from gee3._fitted.model import Model


def offset_for(model: Model, exog: Any, transform: bool, offset: Any) -> Any:
    """The offset of a prediction: the caller's, or for a geepack fit the column that it named."""
    given = model.outline.given
    is_frame = exog is not None and transform
    if offset is not None or model.dialect != "geepack" or "offset" not in given or not is_frame:
        return offset
    name = given["offset"]
    if name is not None and name in as_frame(exog, "exog"):
        return name
    cause = "was given as an array" if name is None else f"{show(name)} is not in the new data"
    Note(
        f"The model's offset {cause}, so these predictions have none. Pass offset= to predict, "
        "or offset=0 if that is meant."
    ).warn()
    return None
