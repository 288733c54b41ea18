"""Saving, loading and copying models and fits, and removing their rows."""

import copy
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar, Self

import pandas as pd

from gee3._errors import DataError, FitError, NotApplicableError
from gee3._saving import files, restore, saved_state
from gee3._saving.rowless import bare_fit, bare_outline
from gee3._statsmodels.results_part import ResultsPart

# Beyond these, remove_data keeps no matrix over the times, and no QIC of the correlation.
_MOST_TIMES = 200
_MOST_PAIRS = 2_000_000
_UNAVAILABLE = (ValueError, FitError, NotApplicableError)


class _Saved:
    """Pickles as plain data. Copies share what never changes, such as the rows."""

    _shared: ClassVar[tuple[str, ...]] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (saved_state(self),)

    def _forget(self) -> None:
        """Drop what is made again when it is asked for."""
        for name in vars(self).keys() - set(self._shared):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(self)[name]

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = copy.copy(self)
        other._forget()
        for name, value in vars(other).items():
            if isinstance(value, _Saved | dict | list):
                vars(other)[name] = copy.deepcopy(value, memo)
        return other


class ModelSaving(_Saved):
    """A part of ``GEE3``."""

    _shared = ("_prepared", "_problem")
    # The functions that a front door gives to formulas, which are saved under these names.
    _formula_names: ClassVar[Mapping[str, Any]] = {}

    @property
    def _has_rows(self) -> bool:
        return "_prepared" in vars(self)


class SavingMethods(_Saved, ResultsPart):
    """A part of ``GEE3Results``."""

    def save(self, fname: files.File, remove_data: bool = False) -> None:
        """Write the fit to a file that this and every later release of gee3 can load.

        An interrupted call leaves an existing file as it was. The file is a pickle of plain data.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool, default False
            Saves the fit as `remove_data` would leave it. This object keeps its rows.

        Raises
        ------
        pickle.PicklingError
            If `varfunc` or a function in a formula is a lambda or a local function.
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        files.write(saved, fname)

    @classmethod
    def load(cls, fname: files.File) -> Self:
        """Read a saved fit. Loading runs code, so load only files that you trust.

        Parameters
        ----------
        fname : str, path or binary file

        Returns
        -------
        GEE3Results

        Raises
        ------
        DataError
            If the file holds no fit, has a newer format, or needs a function that is not defined.
        """
        results = files.read(fname)
        if not isinstance(results, cls):
            raise DataError(f"{fname} holds a {type(results).__name__}, not a {cls.__name__}.")
        return results

    def _keep(self) -> None:
        """Compute into `_kept` what must outlive the rows."""
        results = self._whole
        clusters, equations = results.model._prepared.clusters, set(results._fit.free)
        if clusters.layout.clusters.pair_counts.sum() > _MOST_PAIRS:
            equations.discard("corr")
        # Times that rows do not share would be a column of the data.
        if len(pd.unique(clusters.times)) <= min(_MOST_TIMES, len(clusters.times) // 2):
            with suppress(*_UNAVAILABLE):
                results._kept["working correlation"] = results.working_correlation()
        for equation in equations:
            for saturated_term in (True, False):
                with suppress(*_UNAVAILABLE):
                    results._equation_qic(equation, None, "aic", "yf", saturated_term)

    def remove_data(self) -> None:
        """Drop the rows, in place. The model that was fitted, and other fits of it, keep theirs.

        The summary, tests, `qic`, `cic`, `lic`, predictions for new data and, where time alone
        decides it, `working_correlation` still work. Whatever needs the rows says so.
        """
        results = self._whole
        if results.model._has_rows:
            self._keep()
        model = results.model._without_rows(bare_outline(results.model._outline))
        results.model, results._fit = model, bare_fit(results._fit)
        model._latest, model.scaling_factor = results._fit, results._scaling_factor
        results._cache = {}
        self._forget()
