"""What a model on a Dask frame takes, and the partitions that it is fitted to."""

from dataclasses import dataclass, replace

import dask.dataframe as dd
import numpy as np

from gee3._design.arguments import Arguments
from gee3._design.prepare import Preparation
from gee3._errors import DataError, show
from gee3._formula.expressions import Expression
from gee3.cov_struct import Nested
from gee3.distributed._grouping import regroup
from gee3.distributed._levels import share_categories
from gee3.distributed._pieces import Pieces

_UNSUPPORTED = {
    "subset": "Filter the frame first, as in frame[frame['age'] > 50]",
    "endog": "Use formula",
    "exog": "Use formula",
    "exog_scale": "Use scale_formula",
    "exog_corr": "Use corr_formula",
    "pair_data": "Describe pairs with the helpers of corr_formula, such as same() and lag()",
    "dep_data": "Use gee3.cov_struct.Nested",
}


@dataclass(frozen=True)
class DaskArguments(Arguments):
    """With `shuffle` false, the user says that no cluster lies in two partitions."""

    shuffle: bool = True


def with_groups_column(arguments: DaskArguments) -> DaskArguments:
    """Check what needs no look at the columns. Ids that are the frame's index become a column."""
    frame, groups = arguments.data, arguments.groups
    if not isinstance(frame, dd.DataFrame):
        raise DataError(
            f"data must be a Dask data frame, not {type(frame).__name__}. For data in memory, use "
            "gee3.gee."
        )
    for name, advice in _UNSUPPORTED.items():
        if getattr(arguments, name) is not None:
            raise DataError(f"{name} cannot be used with a Dask frame. {advice}.")
    if not isinstance(arguments.shuffle, bool | np.bool_):
        raise TypeError(f"shuffle must be True or False, not {show(arguments.shuffle)}.")
    if isinstance(groups, str) and groups == frame.index.name and groups not in frame.columns:
        return replace(arguments, data=frame.reset_index())
    return arguments


def argument_columns(preparation: Preparation) -> dict[str, str]:
    """The column behind each argument that names one. Raises a DataError for an array."""
    if preparation.choices.is_foreign:
        raise DataError(
            f"cov_struct={type(preparation.choices.statsmodels_struct).__name__}() of statsmodels "
            "cannot be used with a Dask frame, because it reads all rows. Use a structure from "
            "gee3.cov_struct."
        )
    columns = {}
    for name, value in preparation.per_row_arguments().items():
        is_number = isinstance(value, int | float | np.number) and name != "groups"
        if isinstance(value, str):
            preparation.table.whole_column(value, name)
            columns[name] = value
        elif value is not None and not is_number:
            raise DataError(
                f"With a Dask frame, {name} must be a column's name, not {type(value).__name__}. "
                "Add it to the frame with assign()."
            )
    return columns


def partitions(
    arguments: DaskArguments, preparation: Preparation, expressions: list[Expression]
) -> Pieces:
    """The columns that the model reads, with shared categories, and shuffled if that is asked."""
    plan, named = preparation.plan, argument_columns(preparation)
    groups, nested = named.pop("groups"), isinstance(plan.structure, Nested)
    # Only the other columns have levels that may name coefficients, or order rows.
    ids = {groups, *(plan.variables if nested else ())}
    coded = expressions[len(plan.inputs) :] if nested else expressions
    others = {name for part in coded for name in part.variables} | set(named.values())
    frame = arguments.data[[name for name in arguments.data.columns if name in ids | others]]
    frames = share_categories(Pieces.of(frame), frame._meta[sorted(others)])
    return regroup(frames, groups, ids - others) if arguments.shuffle else frames
