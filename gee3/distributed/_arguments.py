"""What a model on a Dask frame takes, and the partitions that it is fitted to."""

from dataclasses import replace

import dask.dataframe as dd
import numpy as np

from gee3._design.arguments import Arguments
from gee3._design.options import DASK, refuse_conflicts
from gee3._design.prepare import Preparation
from gee3._errors import DataError, show
from gee3._formula.expressions import Expression
from gee3.cov_struct import Nested
from gee3.distributed._grouping import regroup
from gee3.distributed._levels import share_categories
from gee3.distributed._pieces import Pieces


def with_groups_column(arguments: Arguments) -> Arguments:
    """Check what needs no look at the columns. Ids that are the frame's index become a column."""
    frame, groups = arguments.data, arguments.groups
    if not isinstance(frame, dd.DataFrame):
        raise DataError(
            f"data must be a Dask data frame, not {type(frame).__name__}. For data in memory, use "
            "gee3.gee."
        )
    refuse_conflicts(arguments.given(), {DASK})
    if not isinstance(arguments.shuffle, bool | np.bool_):
        raise TypeError(f"shuffle must be True or False, not {show(arguments.shuffle)}.")
    if isinstance(groups, str) and groups == frame.index.name and groups not in frame.columns:
        return replace(arguments, data=frame.reset_index())
    return arguments


def argument_columns(preparation: Preparation) -> dict[str, str]:
    """The column behind each argument that names one. Raises a DataError for an array."""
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
    arguments: Arguments, preparation: Preparation, expressions: list[Expression]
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
