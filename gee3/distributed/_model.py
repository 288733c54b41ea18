"""The model of a Dask frame, and its constructor."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from gee3._design.arguments import Arguments
from gee3._engine.problem import require_pairs
from gee3._errors import Caveat, DataError, NotApplicableError
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import FRONT_ENDS, FrontEnd, Model
from gee3._selection.information import qic_parts
from gee3._statsmodels.model import GEE3, model_from_keywords
from gee3.distributed._agreeing import Agreeing, with_groups_column
from gee3.distributed._sums import distribute


@contextmanager
def _naming_byte_order() -> Iterator[None]:
    """Dask reports such a column as native, and then fails to pick it from a partition."""
    try:
        yield
    except ValueError as error:
        if "Big-endian buffer" not in str(error):
            raise
        raise DataError(
            "The Dask frame has a big-endian column, which Dask cannot handle under pandas 2. "
            "Convert it with astype as each partition is read, or use pandas 3."
        ) from error


@_naming_byte_order()
def _build(arguments: Arguments, caveats: list[Caveat]) -> Model:
    agreeing = Agreeing(with_groups_column(arguments))
    try:
        agreeing.run()
        specification, sums = distribute(agreeing)
        require_pairs(sums)
    finally:
        caveats += agreeing.caveats
    return Model(
        specification, "dask", replace(arguments, scope=agreeing.whole.used_scope()), held=sums
    )


def _keep_criteria(fitted: Fitted) -> None:
    """Compute the summary's criteria now, while the workers still hold the rows."""
    with suppress(NotApplicableError):
        qic_parts(fitted, keep=True)


FRONT_ENDS["dask"] = FrontEnd(
    _build, why_no_rows="The rows of a Dask frame stay on the workers", after_fit=_keep_criteria
)


def gee(
    formula: str,
    groups: str,
    data: Any,
    subset: None = None,
    time: str | None = None,
    offset: str | None = None,
    exposure: str | None = None,
    *,
    shuffle: bool = True,
    eval_env: Any = None,
    **kwargs: Any,
) -> GEE3:
    """Build the model of ``gee3.gee`` on a Dask frame, which may be larger than memory.

    The work goes to the current ``dask.distributed.Client``, or without one to Dask's local
    scheduler. Workers keep the rows, and send back only sums, counts and factor levels.

    Parameters
    ----------
    formula : str
        As in ``gee3.gee``. Every formula's expressions must work row by row, apart from
        ``center``, ``standardize``, ``poly``, and splines with given ``knots``.
    groups : str
        The column of each row's cluster, or the name of the frame's index.
    data : dask.dataframe.DataFrame
    subset : None
        Filter the frame instead.
    time, offset, exposure : str, optional
        Names of columns, as are the weights, ``freq_weights`` and ``scale_offset``.
    shuffle : bool, default True
        Brings each cluster into one partition. False says that this is so already; that is
        checked from the ids alone.
    eval_env : mapping, optional
        The names that formulas may use, in the place of the caller's.
    **kwargs
        The other keywords of ``gee3.gee``, but for ``pair_data``, ``dep_data`` and those that take
        a design as an array. ``max_pairs`` applies to each partition.

    Returns
    -------
    GEE3
        Its results have the summary, tests, criteria and predictions for new data. Members that
        need the rows, such as residuals, say so.

    Raises
    ------
    DataError
        If the input cannot be fitted, a cluster is split although `shuffle` is false, or an
        expression could give each partition an answer of its own.

    Examples
    --------
    >>> import dask.dataframe as dd, gee3.distributed
    >>> frame = dd.from_pandas(gee3.datasets.load_epilepsy(), npartitions=4)
    >>> model = gee3.distributed.gee("seizures ~ treatment", "patient", frame, cov_struct="ar1")
    >>> model.num_group
    59
    """
    keywords = {"formula": formula, "groups": groups, "data": data, "subset": subset, "time": time}
    keywords |= {"offset": offset, "exposure": exposure, "shuffle": shuffle} | kwargs
    return model_from_keywords(keywords | {"eval_env": eval_env}, front_end="dask")
