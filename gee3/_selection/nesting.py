"""Whether two fits can be compared, and where a smaller one lies in a larger model.

Nesting is judged by fitted values and never by names: patsy may recode a factor when a term leaves,
and a linear trend is nested in a factor though they step_length no column.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gee3._engine.algebra.nesting import examples, subgroups
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.design import Design, Settings
from gee3._engine.equations.state import State
from gee3._engine.problem import Problem
from gee3._engine.responses.response import inverse_link
from gee3._engine.solve.fit import Fit, complete_start, free_equations
from gee3._engine.solve.solver import Options
from gee3._engine.structures.cells import Cells
from gee3._engine.structures.correlation import check_pair_count
from gee3._engine.structures.kinds import Kinds
from gee3._engine.structures.series import LongSeries
from gee3._errors import DataError, show
from gee3._fitted.covariance import Request
from gee3._fitted.fitted import Fitted
from gee3._fitted.fitting import fit_model
from gee3._fitted.model import Model
from gee3._types import EQUATION_WORDS, Equation, FloatArray, IntArray


def _first_of_cluster(design: Design) -> IntArray:
    """For each row, its cluster's lowest row number, which no relabelling changes."""
    layout = design.layout
    lowest = np.minimum.reduceat(layout.rows(), layout.clusters.starts)
    return layout.unsort(layout.clusters.spread(lowest))


def _row_weights(design: Design) -> FloatArray:
    weights, ones = design.weights, np.ones(len(design.endog))
    arrays = (weights.mean, weights.precision, weights.mean_precision, design.freq_weights)
    return np.array([ones if values is None else values for values in arrays])


def require_same_rows(first: Model, second: Model) -> None:
    """Raise a DataError unless the rows, responses, clusters and weights are the same."""
    one, other = first.design, second.design
    advice = (
        "Fit both to the same frame, after dropping the rows with a missing value in any "
        "variable of either model."
    )
    if len(one.endog) != len(other.endog):
        raise DataError(
            f"The fits use different rows: {len(one.endog):,} and {len(other.endog):,}. {advice}"
        )
    if not first.index.equals(second.index):
        labels = np.array([model.index.to_numpy(object) for model in (first, second)])
        mine, theirs = labels[:, (labels[0] != labels[1]).argmax()]
        raise DataError(
            f"The fits use different rows, or another order: one has row {show(mine)} where the "
            f"other has {show(theirs)}. {advice}"
        )
    for what, values, others in (
        ("responses", one.endog, other.endog),
        ("clusters", _first_of_cluster(one), _first_of_cluster(other)),
        ("weights", _row_weights(one), _row_weights(other)),
    ):
        differs = np.atleast_2d(~np.isclose(values, others, rtol=1e-12, atol=0)).any(axis=0)
        if differs.any():
            raise DataError(
                f"The fits have different {what}, first in row "
                f"{show(first.index[differs.argmax()])}, so they cannot be compared."
            )


def same_variance(fitted: Fitted, other: Design) -> bool:
    """Whether another design's variance function agrees with a fit's, at its fitted means."""
    design = fitted.problem.design
    response = design.settings.response
    mu = inverse_link(response.link, design.mean.value(fitted.fit.params("mean")))[0]
    with np.errstate(all="ignore"):
        theirs = other.settings.response.variance(mu)
    return bool(np.allclose(response.variance(mu), theirs, rtol=1e-9, atol=0))


# A model reproduces another's values when it misses by less than this fraction of their size.
_MATCH = 1e-7
_STEPS = 25

# Values on the rows or the cells, and their Jacobian in the engine's coordinates.
Surface = tuple[FloatArray, FloatArray]


class Embedding(NamedTuple):
    """A smaller fit in a larger model's coordinates.

    directions : for each equation, orthonormal columns along which the smaller model can move.
        Where it is curved, as AR(1) is inside Toeplitz, they are the tangents at its estimate.
    """

    state: State
    directions: dict[Equation, FloatArray]


def _not_nested(cause: str) -> DataError:
    return DataError(
        f"The smaller fit is not nested in the larger: {cause}. Check the order of the two, or "
        "use gee3.compare with its default criteria, which need no nesting."
    )


def _same_pairing(one: Design, other: Design) -> bool:
    assert one.correlation and other.correlation
    mine, theirs = vars(one.correlation.pairing), vars(other.correlation.pairing)
    return (
        mine.keys() == theirs.keys()
        and one.correlation.is_ar1 == other.correlation.is_ar1
        and one.correlation.cells.n == other.correlation.cells.n
        and all(np.array_equal(mine[name], theirs[name]) for name in mine)
        and np.array_equal(one.layout.rows(), other.layout.rows())
    )


def _series_cells(one: Design, other: Design) -> tuple[IntArray, IntArray] | None:
    """For two AR(1) or two banded models of the same series, the cells that decide all pairs."""
    assert one.correlation and other.correlation
    mine, theirs = one.correlation.pairing, other.correlation.pairing
    if not (
        isinstance(mine, LongSeries)
        and isinstance(theirs, LongSeries)
        and one.correlation.is_ar1 == other.correlation.is_ar1
        and np.array_equal(mine.times, theirs.times)
        and np.array_equal(one.layout.rows(), other.layout.rows())
    ):
        return None
    if not one.correlation.is_ar1:
        lags = np.arange(max(mine.width, theirs.width))
        return np.minimum(lags, mine.width), np.minimum(lags, theirs.width)
    shared = np.zeros(one.layout.clusters.n, dtype=np.intp)
    return (
        shared if mine.cell is None else mine.cell,
        shared if theirs.cell is None else theirs.cell,
    )


def _group_codes(design: Design, pairing: Kinds) -> list[IntArray]:
    """For each depth, from the clusters inwards, each stored row's group."""
    groups = [design.layout.unsort(design.layout.clusters.owners())]
    for codes in pairing.groups:
        groups.append(subgroups(groups[-1], [codes]))
    return groups


def _kind_cells(one: Design, other: Design) -> tuple[IntArray, IntArray] | None:
    """For two models of kinds, the cells that some pair has in both. No pair is listed.

    Sort the rows into classes that share their cluster and their kind in both models. With N
    the counts of rows by group and class, N'N counts the pairs that share a group. Differences
    over the depths of both models leave the pairs whose deepest common groups are just these.
    """
    assert one.correlation and other.correlation
    mine, theirs = one.correlation.pairing, other.correlation.pairing
    if not (isinstance(mine, Kinds) and isinstance(theirs, Kinds)):
        return None
    groups, other_groups = _group_codes(one, mine), _group_codes(other, theirs)
    kinds = [np.zeros_like(groups[0]) if p.kind is None else p.kind for p in (mine, theirs)]
    classes = subgroups(groups[0], kinds)
    copies = weighted(np.ones(len(classes)), one.freq_weights)

    @cache
    def pairs_within(depth: int, other_depth: int) -> Any:
        if depth == len(groups) or other_depth == len(other_groups):
            return sparse.csr_array((classes.max() + 1,) * 2)
        shared = subgroups(groups[depth], [other_groups[other_depth]])
        counts = sparse.csr_array((copies, (shared, classes)))
        return counts.T @ counts - sparse.diags_array(counts.sum(axis=0))

    rows = examples(classes)
    own: list[IntArray] = []
    others: list[IntArray] = []
    for d, e in np.ndindex(len(groups), len(other_groups)):
        deeper = pairs_within(d + 1, e) + pairs_within(d, e + 1) - pairs_within(d + 1, e + 1)
        first, second = (rows[side] for side in (pairs_within(d, e) - deeper > 0.5).nonzero())
        for found, pairing, depth, kind, clusters in (
            (own, mine, d, kinds[0], groups[0]),
            (others, theirs, e, kinds[1], other_groups[0]),
        ):
            table = clusters[first] if pairing.cell.shape[-1] > 1 else 0
            found.append(pairing.cell[depth, kind[first], kind[second], table])
    return np.concatenate(own), np.concatenate(others)


def _cells_by_pair(design: Design) -> tuple[Cells, IntArray]:
    """The cells, and each pair's, in an order that depends on neither time nor labels."""
    assert design.correlation
    check_pair_count(design.layout.clusters, design.max_pairs)
    pairs = np.sort(design.layout.pairs(), axis=0)
    order = (pairs[0] * len(design.endog) + pairs[1]).argsort(kind="stable")
    cells, cell = design.correlation.pair_cells(design.layout)
    return cells, cell[order]


def common_cells(one: Design, other: Design) -> tuple[Cells, Cells]:
    """The cells of two correlation models of the same rows, matched one to one."""
    assert one.correlation and other.correlation
    mine, theirs = one.correlation.cells, other.correlation.cells
    if _same_pairing(one, other):
        return mine, theirs
    if places := _series_cells(one, other) or _kind_cells(one, other):
        own, others = places
    else:
        (mine, own), (theirs, others) = _cells_by_pair(one), _cells_by_pair(other)
    both = np.unique(own.astype(np.int64) * theirs.n + others)
    return mine.take(both // theirs.n), theirs.take(both % theirs.n)


def _predictor(problem: Problem, equation: Equation) -> Callable[[FloatArray], Surface]:
    """An equation's linear predictor and its Jacobian, as a function of its coefficients."""
    predictor = getattr(problem.design, equation).take(slice(None), problem.bases[equation])
    size = len(problem.design.endog) * (problem.settings.width if equation == "mean" else 1)
    return lambda params: (
        np.broadcast_to(predictor.value(params).ravel(), size),
        predictor.jacobian(params).reshape(-1, size),
    )


def _correlations(problem: Problem, cells: Cells) -> Callable[[FloatArray], Surface]:
    """The correlations of some cells and their Jacobian, as a function of the coefficients."""
    function, basis = problem.shape.function, problem.bases["corr"]
    if function is None:
        unrelated = np.full(cells.n, float(problem.settings.odds_ratios))
        return lambda params: (unrelated, np.empty((0, cells.n)))
    rebased = cells.rebased(basis) if problem.design.correlation.regression else cells  # type: ignore[union-attr]
    return lambda params: function.evaluate(rebased, params)


def _match(
    target: Surface, surface: Callable[[FloatArray], Surface], params: FloatArray, name: Equation
) -> tuple[FloatArray, FloatArray]:
    """The coefficients at which `surface` has the target's values, by Gauss-Newton steps.

    Also the directions in which they must move to follow the target's Jacobian. If either cannot
    be matched, the target is not nested.
    """
    wanted, wanted_jacobian = target
    values, jacobian = surface(params)
    tolerance = _MATCH * max(np.abs(wanted).max(), np.abs(values).max(), name == "corr")
    settled = False
    for _ in range(_STEPS):
        step = np.linalg.lstsq(jacobian.T, wanted - values)[0]
        settled = np.abs(step).max(initial=0) <= 1e-10 * max(np.abs(params).max(initial=0), 1e-3)
        error = np.linalg.norm(wanted - values)
        for step_length in 0.5 ** np.arange(_STEPS):
            trial = surface(params + step_length * step)
            if settled or np.linalg.norm(wanted - trial[0]) <= error:
                params, (values, jacobian) = params + step_length * step, trial
                break
        if settled:
            break
    directions = np.linalg.lstsq(jacobian.T, wanted_jacobian.T)[0]
    missed = np.linalg.norm(directions.T @ jacobian - wanted_jacobian, axis=1)
    if not (
        settled
        and np.abs(wanted - values).max() <= tolerance
        and (missed <= 10 * _MATCH * np.linalg.norm(wanted_jacobian, axis=1)).all()
    ):
        raise _not_nested(f"its {EQUATION_WORDS[name]} model is not a special case of the other's")
    return params, np.linalg.qr(directions)[0]


def _scale_target(problem: Problem, state: State, larger: Design) -> Surface:
    """The smaller fit's scale, on the larger model's link."""
    size, link = len(larger.endog), larger.settings.scale_link
    if state.scale is None:
        return link(np.full(size, state.constant)), np.empty((0, size))
    eta, jacobian = _predictor(problem, "scale")(state.scale)
    phi, derivative = inverse_link(problem.settings.scale_link, eta)
    return link(phi), jacobian * (derivative * link.deriv(phi))


def _category_model(settings: Settings) -> tuple[Any, ...] | None:
    categories = settings.categories
    if categories is None:
        return None
    return (categories.is_ordinal, categories.reference, categories.reverse)


def _require_same_family(smaller: Fitted, larger: Design, eta: FloatArray) -> None:
    """Raise unless the two models agree in all but their regressions."""
    design = smaller.problem.design
    if design.settings.odds_ratios != larger.settings.odds_ratios:
        raise _not_nested("one has odds ratios, and the other correlations")
    if _category_model(design.settings) != _category_model(larger.settings):
        raise _not_nested("they model the categories differently, or from another reference")
    mine, theirs = (inverse_link(d.settings.response.link, eta)[0] for d in (design, larger))
    if not np.allclose(mine, theirs, rtol=1e-9, atol=0):
        raise _not_nested("their links differ")
    if not same_variance(smaller, larger):
        raise _not_nested("their variance functions differ")
    if design.settings.estimator != larger.settings.estimator:
        raise _not_nested(
            f"they estimate the scale and correlation differently ({design.settings.estimator} "
            f"and {larger.settings.estimator})"
        )
    structures = {
        type(model.statsmodels_structure and model.statsmodels_structure.cov_struct)
        for model in (design, larger)
    }
    if len(structures) > 1:
        raise _not_nested("their statsmodels covariance structures differ")


def embed(smaller: Fitted, larger: Model, larger_fit: Fit | None = None) -> Embedding:
    """The smaller fit in the larger model's coordinates; raises a DataError if it is not nested.

    Without `larger_fit`, the larger model takes the smaller fit's options.
    """
    require_same_rows(smaller.model, larger)
    inner, outer, fit = smaller.problem, larger.problem, smaller.fit
    options = (larger_fit or fit).options
    free = free_equations(outer, options)
    if "scale" not in free and options.scale != fit.options.scale:
        raise _not_nested("they do not fix the scale at the same value")
    if larger_fit is None and not outer.shape.linear_mean:
        larger_fit = fit_model(larger, Options(), Request()).fit
    directions: dict[Equation, FloatArray] = {}

    with np.errstate(all="ignore"):
        target = _predictor(inner, "mean")(fit.state.mean)
        _require_same_family(smaller, outer.design, target[0])
        start = larger_fit.state.mean if larger_fit else np.zeros(outer.bases["mean"].size)
        mean, directions["mean"] = _match(target, _predictor(outer, "mean"), start, "mean")
        state = replace(fit.state, mean=mean, scale=None, corr=None)

        if "scale" in free:
            target = _scale_target(inner, fit.state, outer.design)
            start = np.zeros(outer.bases["scale"].size)
            scale, directions["scale"] = _match(target, _predictor(outer, "scale"), start, "scale")
            state = replace(state, scale=scale)

        present = [
            model.correlation.cells for model in (inner.design, outer.design) if model.correlation
        ]
        if present:
            cells = common_cells(inner.design, outer.design) if len(present) == 2 else present * 2
            begun = larger_fit.state if larger_fit else complete_start(outer, state, options)
            target = _correlations(inner, cells[0])(fit.state["corr"])
            start = np.empty(0) if begun.corr is None else begun.corr
            corr, directions["corr"] = _match(target, _correlations(outer, cells[1]), start, "corr")
            state = replace(state, corr=corr if outer.shape.function else None)
    return Embedding(state, directions)
