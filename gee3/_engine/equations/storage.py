"""Chooses how a fit stores R, where that depends on more than the correlation model."""

from dataclasses import replace

import numpy as np

from gee3._engine.algebra.nesting import examples, subgroups
from gee3._engine.equations.design import Design
from gee3._engine.responses.categories import Stacked
from gee3._engine.responses.predictor import Linear
from gee3._engine.structures.correlation import Correlation
from gee3._engine.structures.kinds import IdenticalRows, Kinds
from gee3._engine.structures.listed import PairTable
from gee3._errors import DataError, NotApplicableError, show
from gee3._types import FloatArray, IntArray

# Up to this size, pairs of uneven weight are listed, since one shared matrix is as quick.
_SHORT = 128
# Sets of identical rows are looked for beyond this many pairs for each row, and are used if they
# leave at most this fraction of the pairs.
_PAIRS_PER_ROW = 8
_WORTH_COLLAPSING = 0.25


def stored_correlation(design: Design, uses_mean: bool, own_cells: bool) -> Correlation | None:
    """The design's correlation model, in the form in which its batches store it.

    With `uses_mean` a pair's correlation depends on its two means, as under odds ratios. With
    `own_cells` every pair is to be a cell of its own.
    """
    correlation = design.correlation
    if correlation is None:
        return None
    own_cells = own_cells or design.settings.corr_working is not None
    if uses_mean and not own_cells:
        correlation = _under_odds_ratios(design, correlation)
        if isinstance(correlation.pairing, IdenticalRows):
            return correlation
    if not (own_cells or uses_mean or _depends_on_order(design, correlation)):
        return correlation
    if design.freq_weights is not None:
        raise NotApplicableError(
            "This needs the pairs of rows one by one, and freq_weights and ungroup keep only the "
            "counts of the rows. Fit the expanded rows instead."
        )
    correlation = correlation.listed(design.layout, design.max_pairs)
    assert isinstance(correlation.pairing, PairTable)
    table = replace(correlation.pairing, own_cells=own_cells, uses_mean=uses_mean)
    return replace(correlation, pairing=table)


def _depends_on_order(design: Design, correlation: Correlation) -> bool:
    """Whether the equations depend on the order of rows, which sums by kind ignore."""
    pairing, working = correlation.pairing, design.settings.scale_working
    if not isinstance(pairing, Kinds):
        return False
    reorders, clusters = pairing.cell[..., 0].size > 1, design.layout.clusters
    if not design.weights.pairs_are_symmetric:
        is_short = clusters.largest <= _SHORT and clusters.pair_counts.sum() <= design.max_pairs
        return bool(reorders or is_short)
    return reorders and working is not None and working.is_ar1


def _row_values(design: Design, kinds: Kinds) -> dict[str, FloatArray] | None:
    """All that tells a cluster's rows apart under odds ratios, by name; None if that is unknown."""
    if not isinstance(design.mean, Linear | Stacked):
        return None
    columns, names = design.mean.design, design.names["mean"]
    if design.settings.categories:  # a column has a coefficient in each predictor
        names = [names[slot] for slot in design.settings.categories.slots[0]]
    values = {f"the mean's column {show(name)}": v for name, v in zip(names, columns, strict=True)}
    values |= {f"the groups of depth {k} in corr_formula": v for k, v in enumerate(kinds.groups, 1)}
    others = {
        "the variables of corr_formula": kinds.kind,
        "the offset": None if design.mean.offset is None else np.atleast_2d(design.mean.offset)[0],
        "the weights": design.weights.mean,
        "the response": design.endog,
    }
    return values | {name: column for name, column in others.items() if column is not None}


def _identical_rows(design: Design, kinds: Kinds) -> tuple[IdenticalRows | None, str]:
    """The pairing by sets of identical rows, and the variable that splits the sets the most."""
    values, layout = _row_values(design, kinds), design.layout
    if values is None or not design.weights.pairs_are_symmetric:
        return None, ""
    rows, owners = layout.rows(), layout.clusters.owners()
    code, example, cause, most = owners, layout.clusters.starts, "", 1.0
    for name, column in values.items():
        column = column[rows]
        if (column != column[example][code]).any():
            code = subgroups(code, [_codes(column)])
            before, example = len(example), examples(code)
            most, cause = max((most, cause), (len(example) / before, name))
    stored = np.zeros(len(design.endog), dtype=np.intp)
    n_sets = np.bincount(owners[example])
    stored[rows] = code - layout.clusters.spread(n_sets.cumsum() - n_sets)
    return IdenticalRows(**vars(kinds), code=stored, n_sets=n_sets), cause


def _codes(values: FloatArray) -> IntArray:
    """Codes from 0 for equal values. Indicators, the commonest columns, need no sorting."""
    is_high = values == values.max()
    if (is_high | (values == values.min())).all():
        return is_high.astype(np.intp)
    return np.unique(values, return_inverse=True)[1]


def _under_odds_ratios(design: Design, correlation: Correlation) -> Correlation:
    """The model by sets of identical rows if that saves work, and else as it is.

    Refuses too many 2 x 2 tables, before anything is allocated.
    """
    clusters, width, cause = design.layout.clusters, design.settings.width, ""
    pairs = listed = int(clusters.pair_counts.sum())
    is_forced = design.freq_weights is not None or listed * width**2 > design.max_pairs
    if isinstance(correlation.pairing, Kinds) and (
        is_forced or listed > _PAIRS_PER_ROW * clusters.total
    ):
        pairing, cause = _identical_rows(design, correlation.pairing)
        if pairing:
            collapsed = int((pairing.n_sets * (pairing.n_sets - 1) // 2).sum())
            if is_forced or collapsed <= _WORTH_COLLAPSING * listed:
                correlation, pairs = replace(correlation, pairing=pairing), collapsed
    if pairs * width**2 > design.max_pairs:
        each = f", each of which counts {width**2} times for its categories" * (width > 1)
        because = cause and f" Identical rows count as one, but {cause} has too many values."
        raise DataError(
            f"Odds ratios need the pairs of rows one by one. There are {pairs:,} (the largest "
            f"cluster has {clusters.largest:,} rows){each}: more than "
            f"max_pairs={design.max_pairs:,.0f}, so they may not fit in memory.{because} Working "
            "independence lists no pairs, and its sandwich errors still hold. "
            + "Exchangeable and nested correlations list none either. "
            * (not design.settings.categories)
            + "With memory to spare, raise max_pairs."
        )
    return correlation
