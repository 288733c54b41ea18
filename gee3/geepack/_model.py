"""The dialect that reads formulas, weights and correlation design as geepack does."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gee3._design.arguments import Arguments
from gee3._design.odds_ratios import with_association
from gee3._design.pairs.binding import Binding
from gee3._design.regressions import array_design
from gee3._design.settings import choose
from gee3._engine.algebra.weights import Weights, weighted
from gee3._engine.responses.response import inverse_link
from gee3._engine.structures.cells import Cells, CorrelationFunction
from gee3._engine.structures.correlation import Correlation
from gee3._engine.structures.listed import PairTable
from gee3._errors import DataError, Note, show
from gee3._fitted.model import DIALECTS, Dialect, Model, in_memory
from gee3._formula.expressions import SAVED_READING
from gee3._formula.r.expression import RExpression
from gee3._formula.r.functions import BY_PYTHON_NAME
from gee3._formula.r.reader import RFormula
from gee3._saving import TREE
from gee3._saving.formulas import EXPRESSION_KEYS
from gee3._saving.tree import by_keywords
from gee3._types import FloatArray
from gee3.cov_struct._base import Described, Structure, TimedPairs
from gee3.geepack._jackknives import JACKKNIVES
from gee3.geepack._reading import RPreparation
from gee3.geepack._respelling import FUNCTIONS
from gee3.geepack._zcor import in_engine_order, one_for_each_pair

# Stands for 0: geepack keeps such a row in its cluster's matrix, its counts and its QIC.
_LEAST_WEIGHT = 1e-200
# What the messages of gee3.gee say, and what a caller of geeglm or geese has to write.
_WORDS = {
    r"^groups\b": "id",
    r"^time\b": "waves",
    r"\btime=": "waves=",
    r"`time`": "`waves`",
    r"\bcov_struct=(?='(ar1|exchangeable|unstructured|independence)')": "corstr=",
    r"\bmissing='drop'": "na_action='na.omit'",
    r"(give )?a corr_formula( in its place)?": "call gee3.gee with a corr_formula",
}


@dataclass(frozen=True)
class FixedByPair(Structure):
    """``corstr="fixed"``: the correlations are those of the argument ``fixed_zcor``."""

    def _describe(self, pairs: TimedPairs, link: Any) -> Described:
        raise DataError(
            "corstr='fixed' gives correlations only to the pairs of rows that were fitted. For one "
            "cluster's matrix, name the cluster in working_correlation()."
        )


class _Preparation(RPreparation):
    def weight(self, name: str) -> FloatArray | None:
        values = super().weight(name)
        is_kept = name == "weights" and not self.categorical
        return values.clip(_LEAST_WEIGHT) if is_kept and values is not None else values

    def precision(self) -> FloatArray | None:
        return self.weight("var_weights")

    def weights(self) -> Weights:
        """The trials of a ``cbind`` response are weights too. ``ordgee`` has case weights."""
        if self.categorical:
            return super().weights()
        given, trials = self.weight("weights"), self.endog.trials
        values = trials if given is None else weighted(given, trials)
        if values is None:
            return Weights(self.precision())
        return Weights(self.precision(), values.clip(_LEAST_WEIGHT), None, values, values, values)

    def correlation(self) -> Correlation | None:
        if self.clusters.layout.clusters.largest == 1 and SAVED_READING not in self.arguments.scope:
            # With no pairs, every structure is independence, and geepack fits it as that.
            self.arguments = replace(
                self.arguments, cov_struct="independence", exog_corr=None, fixed_zcor=None
            )
            self.choices = with_association(choose(self.arguments), self.arguments)
            self.plan = replace(self.plan, structure=self.choices.structure)
        structure, zcor = self.plan.structure, self.arguments.exog_corr
        if isinstance(structure, FixedByPair):
            return self._fixed(self.arguments.fixed_zcor)
        if zcor is None:
            return super().correlation()
        values, name = np.asarray(zcor), "zcor"
        if self.categorical:
            values, name = one_for_each_pair(values, len(self.categorical.levels)), "z, by pairs,"
        values = in_engine_order(values, self.rows, self.clusters, structure is None, name)
        given = array_design(
            pd.DataFrame(zcor), values, "correlation", None, self.plan.kept_columns
        )
        binding = Binding(
            self.plan, self.rows, self.clusters, self.arguments.max_pairs, None, given
        )
        correlation, self.plan = binding.correlation(), binding.plan
        return correlation

    def _fixed(self, zcor: FloatArray) -> Correlation:
        values = in_engine_order(zcor, self.rows, self.clusters, by_pair=True)
        rho = inverse_link(self.plan.link, values)[0]
        if not (valid := np.abs(rho) < 1).all():
            raise DataError(f"zcor holds {show(rho[~valid][0])}, which is not between -1 and 1.")
        table = PairTable.of_all_pairs(self.clusters.layout.clusters)
        return Correlation([], CorrelationFunction(self.plan.link), Cells.fixed(rho), table)


def _in_geepacks_words(message: str) -> str:
    for pattern, words in _WORDS.items():
        message = re.sub(pattern, words, message)
    return message


def _build(arguments: Arguments, notes: list[Note]) -> Model:
    """Builds the model, with errors and warnings that name geepack's arguments."""
    try:
        model = in_memory(_Preparation, arguments, notes)
    except DataError as error:
        error.args = (_in_geepacks_words(str(error)),)
        raise
    finally:
        notes[:] = [note._replace(message=_in_geepacks_words(note.message)) for note in notes]
    kept = [note._replace(message=_in_geepacks_words(note.message)) for note in model.outline.notes]
    return replace(model, outline=replace(model.outline, notes=tuple(kept)))


DIALECTS["geepack"] = Dialect(_build, JACKKNIVES, FUNCTIONS | BY_PYTHON_NAME)
TREE.add(by_keywords("geepack.fixed", FixedByPair))
TREE.add(by_keywords("r.formula", RFormula, "responses terms offsets by_degree"))
TREE.add(by_keywords("r.expression", RExpression, f"{EXPRESSION_KEYS} source"))
