"""Models that differ from a given one in some arguments, terms or columns."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from gee3._design.arguments import Arguments
from gee3._design.outline import Outline
from gee3._design.prepare import Prepared
from gee3._design.reading import FORMULA_NAMES
from gee3._errors import DataError
from gee3._stack import caller_names
from gee3._types import Equation

_DESIGN_NAMES: dict[Equation, tuple[str, ...]] = {
    "mean": ("formula", "exog", "drop_cols"),
    "scale": ("scale_formula", "exog_scale"),
    "corr": ("corr_formula", "exog_corr", "cov_struct"),
}


class ModelVariants:
    """A part of ``GEE3``."""

    _prepared: Prepared
    _outline: Outline

    @property
    def _arguments(self) -> Arguments:
        return self._prepared.arguments

    @classmethod
    def _of(cls, arguments: Arguments, warn: bool = True) -> Self:
        raise NotImplementedError

    def _changed(self, changes: Mapping[str, Any]) -> Arguments:
        old = self._arguments
        old.check(changes)
        columns = {
            name: kept
            for name, kept in old.columns.items()
            if not changes.keys() & set(_DESIGN_NAMES[name])
        }
        within = None if changes.keys() & {"data", "subset", "endog"} else old.within
        scope = ChainMap(dict(old.scope), caller_names())  # type: ignore[arg-type]
        return replace(old, **changes, columns=columns, within=within, scope=scope)

    def update(self, **changes: Any) -> Self:
        """A new model with some arguments replaced. This one does not change.

        Parameters
        ----------
        **changes
            Any arguments of the constructor, by name. None removes an optional one.

        Returns
        -------
        GEE3
        """
        reorders = changes.keys() & {"groups", "time"} and "exog_corr" not in changes
        if reorders and self._arguments.exog_corr is not None:
            raise DataError("The rows of exog_corr follow groups and time, so pass it again too.")
        return self._of(self._changed(changes))

    def _on_same_rows(
        self, changes: Mapping[str, Any], columns: Mapping[Equation, list[str]]
    ) -> Self:
        arguments, within = self._changed(changes), self._prepared.rows.choice
        kept = arguments.columns | dict(columns)
        return self._of(replace(arguments, columns=kept, within=within), warn=False)

    def _same_rows(self, **changes: Any) -> Self:
        return self._on_same_rows(changes, {})

    def _with_columns(self, columns: Mapping[Equation, list[str]]) -> Self:
        return self._on_same_rows({}, columns)

    def _with_terms(self, terms: Mapping[Equation, list[str]]) -> Self:
        """The model of some terms, on the same rows. Intercepts stay."""
        outline, changes, columns = self._outline, {}, {}
        for equation, names in terms.items():
            present, coding = outline.terms[equation], outline.codings.get(equation)
            kept = [term for term in present if term.name in names or not term.factors]
            if coding and coding.kept is None:
                factors = {term.factors for term in kept}
                remaining = tuple(term for term in coding.formula.terms if term in factors)
                changes[FORMULA_NAMES[equation]] = coding.formula._replace(terms=remaining).text
            elif len(kept) < len(present):
                columns[equation] = [
                    name for term in kept for name in outline.names[equation][term.columns]
                ]
        return self._on_same_rows(changes, columns)
