"""`fit_regularized`: a SCAD or lasso fit of the mean, at a given or a cross-validated weight."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gee3._design.conflicts import REGULARIZED
from gee3._design.specification import Specification
from gee3._engine.algebra.threads import one_thread
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.quasi import quasi_likelihood
from gee3._engine.equations.state import State
from gee3._engine.problem import Problem, require_pairs
from gee3._engine.responses.response import inverse_link
from gee3._engine.solve.fit import resolve_scale
from gee3._engine.solve.fitting import solve
from gee3._engine.solve.scad import Path, Scad, sparse_basis
from gee3._engine.solve.solver import Options
from gee3._errors import Caveat, DataError, FitError, did_you_mean, is_number, show, show_some
from gee3._fitted.covariance import Request
from gee3._fitted.fitted import Fitted
from gee3._fitted.fitting import reported_fit
from gee3._fitted.model import Model
from gee3._progress import progress
from gee3._types import BoolArray, FloatArray, IntArray

_SELECTION = Caveat(
    "The standard errors, intervals and tests ignore that the data chose the columns and shrank "
    "their coefficients."
)


def _kept_columns(specification: Specification, keep: Any) -> BoolArray:
    """The intercept, and the terms or columns that `keep` names."""
    names, terms = specification.names["mean"], specification.terms["mean"]
    places = {name: [k] for k, name in enumerate(names)} | {t.name: list(t.places) for t in terms}
    given = [] if keep is None else list(keep) if np.ndim(keep) else [keep]
    kept = np.zeros(len(names), dtype=bool)
    for name in [term.name for term in terms if not term.factors] + given:
        if name not in places:
            raise DataError(
                f"keep names {show(name)}, which is no term or column of the mean "
                f"({show_some([term.name for term in terms], 8)}).{did_you_mean(name, places)}"
            )
        kept[places[name]] = True
    if kept.all():
        raise DataError("Every column of the mean is kept, so none can be penalised. Use fit().")
    return kept


def _checked_weights(pen_wt: Any) -> list[float]:
    """The distinct weights, from the largest down."""
    given = list(pen_wt) if np.ndim(pen_wt) == 1 else [pen_wt]
    if not given or not all(is_number(value) and 0 <= value < np.inf for value in given):
        raise ValueError(
            f"pen_wt must be a number of at least 0, a list of such, or None, not {show(pen_wt)}."
        )
    return sorted(set(map(float, given)), reverse=True)


def _on_coordinates(problem: Problem, chosen: BoolArray) -> Problem:
    return problem.restricted({"mean": np.eye(len(chosen))[:, chosen]})


def _first_state(problem: Problem, options: Options, kept: BoolArray) -> State:
    """The plain fit of the kept coordinates, with 0 in the others."""
    params = np.zeros(len(kept))
    if not kept.any():
        return State(params)
    fit = solve(_on_coordinates(problem, kept), replace(options, penalty=None))
    if not fit.converged:
        raise FitError(f"The fit of the kept columns alone failed: {fit.trouble}.")
    params[kept] = fit.state.mean
    return replace(fit.state, mean=params)


def _held_out_deviances(problem: Problem, clusters: IntArray, states: list[State]) -> list[float]:
    """At each state, the deviance -2 Q of some clusters' rows, with a scale of 1."""
    design = problem.design
    response, rows = design.settings.response, design.layout.rows_of(clusters)[1]
    predictor, weights = design.mean.take(rows, problem.bases["mean"]), design.weights.take(rows)
    counts = _row_counts(problem)[rows]
    deviances = []
    for state in states:
        mu = inverse_link(response.link, predictor.value(state.mean))[0]
        quasi = quasi_likelihood(response.variance, design.endog[rows], mu)
        deviances.append(-2 * weighted(quasi, weights.precision)[counts > 0] @ counts[counts > 0])
    return deviances


def _row_counts(problem: Problem) -> FloatArray:
    """How much each row counts: its case weight times its frequency."""
    design = problem.design
    return weighted(weighted(np.ones(len(design.endog)), design.weights.mean), design.freq_weights)


def _cross_validated(
    problem: Problem, whole: Path, weights: list[float], standardize: bool, folds: Any, rng: Any
) -> tuple[FloatArray, str]:
    """The held-out deviance per row at each weight that every fold reaches, and why any stopped."""
    n, ending = problem.n_clusters, ""
    if not isinstance(folds, int | np.integer) or not 2 <= folds <= n:
        raise ValueError(
            f"folds must be a whole number from 2 to the {n} clusters, not {show(folds)}."
        )
    fold_of = np.random.default_rng(rng).permutation(n) % folds
    totals = np.zeros(len(weights))
    for fold in progress(range(folds), "Cross-validation"):
        held_out = np.flatnonzero(fold_of == fold)
        try:
            part = Problem(problem.design.resample(np.flatnonzero(fold_of != fold)), problem.bases)
            require_pairs(part)
            path = Path(part, whole.options, whole.first, standardize)
            states = [root.state for root in path.follow(weights[: len(totals)])]
            if not states:
                raise FitError(f"At the largest pen_wt, {path.ending}.")
        except (DataError, FitError) as error:
            raise FitError(
                f"The fit without fold {fold} (clusters "
                f"{show_some(problem.design.labels[held_out])}) failed. {error}"
            ) from None
        ending = path.ending or ending
        totals = totals[: len(states)] + _held_out_deviances(problem, held_out, states)
    return totals / _row_counts(problem).sum(), ending


def fit_regularized(
    model: Model,
    options: Options,
    pen_wt: Any,
    scad_param: float,
    keep: Any,
    standardize: bool,
    folds: int,
    rng: Any,
) -> Fitted:
    """The fit is held as one of its non-zero columns alone, and so is its sandwich."""
    model.require(REGULARIZED, *["constraint"] * bool(model.specification.counts.constraints))
    if not (is_number(scad_param) and scad_param > 2):
        raise ValueError(
            f"scad_param must be a number above 2, or np.inf for the lasso, not {show(scad_param)}."
        )
    weights = None if pen_wt is None else _checked_weights(pen_wt)
    kept, bases = _kept_columns(model.specification, keep), model.problem.bases
    basis = sparse_basis(bases["mean"], kept)
    problem = Problem(model.design, bases | {"mean": basis})
    # These units make s 1 in the user's coordinates, and 0 for the kept columns.
    units = basis.matrix[~kept].sum(axis=0)
    options = resolve_scale(problem, replace(options, penalty=Scad(0.0, scad_param, units)))

    # The solver checks its own ranges.
    with np.errstate(all="ignore"), one_thread(problem.shape.single_threaded):
        path = Path(problem, options, _first_state(problem, options, units == 0), standardize)
        weights = weights or path.default_weights().tolist()
        roots = list(progress(path.follow(weights), "Penalties", len(weights)))
        states = [root.state for root in roots]
        if not states:
            separation = (
                " If a column separates the responses, SCAD lets its coefficient grow without end; "
                "the lasso, scad_param=np.inf, does not."
            ) * bool(np.isfinite(scad_param) and np.isfinite(model.response.low))
            raise FitError(
                f"The path of fits does not reach pen_wt={weights[0]:g}: {path.ending}. Use a "
                f"larger weight. From {path.largest:.4g} up, every penalised coefficient is 0."
                + separation
            )
        best, results, caveats = 0, {}, []
        if pen_wt is None or np.ndim(pen_wt):
            deviance, ending = _cross_validated(
                problem, path, weights[: len(states)], standardize, folds, rng
            )
            if not np.isfinite(deviance).any():
                raise FitError("The held-out deviance is never finite. Pass one pen_wt.")
            reached, best = len(deviance), int(np.nanargmin(deviance))
            sizes = [path.penalty.n_coefficients(problem, state) for state in states[:reached]]
            index = pd.Index(weights[:reached], name="pen_wt")
            results["path"] = pd.DataFrame({"n_nonzero": sizes, "deviance": deviance}, index)
            if reached < len(weights) and (pen_wt is not None or best == reached - 1):
                message = (
                    f"The path ends at pen_wt={weights[reached - 1]:.4g}, so no smaller weight "
                    f"was judged. Beyond it, {ending or path.ending}."
                )
                caveats.append(Caveat(message, ConvergenceWarning))

    state, chosen = states[best], path.penalty.chosen(states[best])
    penalty = Scad(weights[best], float(scad_param), path.penalty.units[chosen])
    smaller = _on_coordinates(problem, chosen)
    options = replace(options, penalty=penalty, ddof_scale=roots[best].ddof_scale)
    fit = solve(smaller, options, state.moved("mean", state.mean[chosen]))
    fitted = reported_fit(replace(model, held=smaller), fit, Request(), caveats)
    fitted.kept.update(results)
    return replace(fitted, own_caveats=(*fitted.own_caveats, _SELECTION), known=fitted.covariance)
