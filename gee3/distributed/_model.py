"""The model of a Dask frame, and its constructor."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from gee3._design.arguments import Arguments
from gee3._design.outline import Outline
from gee3._engine.equations.problem import Sums, require_pairs
from gee3._engine.solve.covariance import ESTIMATORS
from gee3._engine.solve.solver import Options
from gee3._errors import NotApplicableError, show, show_some
from gee3._stack import caller_names
from gee3._statsmodels.model import GEE3
from gee3._statsmodels.results import GEE3Results
from gee3.distributed._agreeing import Agreeing
from gee3.distributed._arguments import DaskArguments, with_groups_column
from gee3.distributed._sums import DaskSums, distribute

# The others go back to each cluster.
_COV_TYPES = ("robust", "yf", "lp", "naive", "df_adjusted")


class DaskGEE3(GEE3):
    """A ``GEE3`` whose rows stay on Dask's workers. ``gee3.distributed.gee`` makes it."""

    _arguments_class = DaskArguments
    _why_no_rows = "The rows of a Dask frame stay on the workers"
    _given: DaskArguments
    _held: DaskSums

    def _build(self, arguments: Arguments, warn: bool = True) -> None:
        assert isinstance(arguments, DaskArguments)
        agreeing = Agreeing(with_groups_column(arguments))
        try:
            agreeing.run()
            self._outline, self._held = distribute(agreeing)
            require_pairs(self._held)
            self._given = replace(arguments, scope=agreeing.whole.used_scope())
        finally:  # a warning often explains the error that follows it
            for note in agreeing.notes if warn else ():
                note.warn()

    @classmethod
    def _without_rows(cls, outline: Outline) -> Any:
        """Nothing of Dask is left in it."""
        return GEE3._without_rows(outline)

    @property
    def _sums(self) -> Sums:
        return self._held

    @property
    def _arguments(self) -> Arguments:
        return self._given

    def _solve(
        self, options: Options, start: Any, cov_type: str, *rest: Any, **keywords: Any
    ) -> GEE3Results:
        if cov_type in ESTIMATORS and cov_type not in _COV_TYPES:
            raise NotApplicableError(
                f"cov_type={show(cov_type)} needs the rows, and those of a Dask frame stay on the "
                f"workers. Use one of {show_some(_COV_TYPES)}."
            )
        results = super()._solve(options, start, cov_type, *rest, **keywords)
        with suppress(NotApplicableError):
            results.cic()  # its sums are kept, so the summary outlives the cluster
        return results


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
        Names of columns, as are the weights and ``scale_offset``.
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
    return DaskGEE3._of(DaskArguments.of(keywords, caller_names(eval_env)))
