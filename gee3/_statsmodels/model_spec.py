"""A coding as statsmodels' tools read it, whichever formula engine they are set to."""

from collections import OrderedDict
from types import SimpleNamespace
from typing import Any

import patsy

from gee3._formula.coding import Coding
from gee3._formula.design_info import design_info


class _Term(patsy.Term):
    def __str__(self) -> str:
        return self.name()


class _ModelSpec(patsy.DesignInfo):
    """patsy's ``DesignInfo``, with the members of formulaic's ``ModelSpec`` that the tools use."""

    get_slice = patsy.DesignInfo.slice

    @property
    def model_spec(self) -> "_ModelSpec":
        return self

    @property
    def encoder_state(self) -> dict[Any, Any]:
        infos = self.factor_infos.items()
        return {factor: (info.type, {"categories": info.categories}) for factor, info in infos}

    @property
    def structure(self) -> list[Any]:
        slices = self.term_slices.items()
        return [SimpleNamespace(term=term, columns=self.column_names[at]) for term, at in slices]

    @property
    def factor_contrasts(self) -> dict[Any, Any]:
        """Of the main effects."""
        return {
            factor: SimpleNamespace(get_coding_matrix=lambda reduced_rank, m=contrast.matrix: m)
            for term, subterms in self.term_codings.items()
            for subterm in (subterms if len(term.factors) == 1 else ())
            for factor, contrast in subterm.contrast_matrices.items()
        }


def model_spec(coding: Coding) -> patsy.DesignInfo:
    info = design_info(coding)
    terms = OrderedDict((_Term(term.factors), parts) for term, parts in info.term_codings.items())
    return _ModelSpec(info.column_names, info.factor_infos, terms)
