"""The members that code written for statsmodels' GEE expects of a model.

statsmodels builds them all in its constructor, which takes longer than a whole fit does here. So
each is computed only when it is asked for.
"""

from collections import OrderedDict
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import statsmodels
from statsmodels.base.data import handle_data
from statsmodels.genmod.generalized_estimating_equations import GEE

from gee3._data.alignment import by_name
from gee3._design.conflicts import ONE_MEAN
from gee3._engine.algebra.linalg import OutOfRange
from gee3._engine.equations.quasi import information
from gee3._engine.equations.state import State
from gee3._engine.responses.response import inverse_link
from gee3._engine.solve.fit import Fit
from gee3._errors import DataError, NotApplicableError, check_positive
from gee3._fitted import dependence
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._fitted.new_rows import new_rows, predicted
from gee3._fitted.values import observed_only, predicted_categories
from gee3._fitted.variants import variant
from gee3._formula.coding import Coding, design_info
from gee3._selection.hypotheses import score_test
from gee3._statsmodels.refusals import MODEL_REFUSALS, refusing
from gee3._types import FloatArray

_SPEC_NAME = "design_info" if statsmodels.__version__.startswith("0.14") else "model_spec"


class _Term(patsy.Term):
    """A term that prints as its name, as formulaic's terms do."""

    def __str__(self) -> str:
        return self.name()


class _ModelSpec(patsy.DesignInfo):
    """patsy's ``DesignInfo``, with some members of formulaic's ``ModelSpec``.

    statsmodels' tools expect one or the other, depending on a global option that the user sets.
    """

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
        """The coding matrix of each factor that has a main effect."""
        return {
            factor: SimpleNamespace(get_coding_matrix=lambda reduced_rank, m=contrast.matrix: m)
            for term, subterms in self.term_codings.items()
            for subterm in (subterms if len(term.factors) == 1 else ())
            for factor, contrast in subterm.contrast_matrices.items()
        }


def _model_spec(coding: Coding) -> patsy.DesignInfo:
    info = design_info(coding)
    terms = OrderedDict((_Term(term.factors), parts) for term, parts in info.term_codings.items())
    return _ModelSpec(info.column_names, info.factor_infos, terms)


def score_test_dict(larger: Model, smaller: Fitted) -> dict[str, float]:
    """The score test of a smaller fit against a larger model, under statsmodels' keys."""
    test = score_test(larger, smaller)
    return {"statistic": test.chi2, "df": test.df, "p-value": test.pvalue}


def constraint_score_test(fitted: Fitted) -> dict[str, float]:
    """The score test of a constrained fit against the same model without the constraint."""
    if not fitted.specification.counts.constraints:
        raise ValueError(
            "score_test tests a constraint, and the model has none. Use anova(test='score')."
        )
    return score_test_dict(variant(fitted.model, constraint=None), fitted)


def _argument(name: str) -> Any:
    return property(
        lambda self: getattr(self._model.arguments, name), doc=f"The argument `{name}`."
    )


def _column_name(name: str) -> Any:
    return property(
        lambda self: self._model.specification.given.get(name) or name,
        doc=f"The column of `{name}`.",
    )


def _by_cluster(name: str) -> Any:
    def split(self: Any) -> list[Any] | None:
        values = getattr(self, name)
        return None if values is None else self.cluster_list(values)

    split.__doc__ = f"`{name.strip('_')}`, as one array for each cluster."
    return cached_property(split)


def _read_only(values: FloatArray) -> FloatArray:
    view = values.view()
    view.flags.writeable = False
    return view


@refusing(MODEL_REFUSALS)
class ModelMembers(GEE):
    """A part of ``GEE3``. Arrays have one entry for each row that is used, in the input's order."""

    _model: Model
    _latest: Fitted | None = None

    missing, update_dep, constraint = map(_argument, ("missing", "update_dep", "constraint"))
    offset_name, exposure_name = map(_column_name, ("offset", "exposure"))
    var_weights_name, freq_weights_name = map(_column_name, ("var_weights", "freq_weights"))
    endog_li, exog_li, time_li = map(_by_cluster, ("endog", "exog", "time"))
    offset_li, weights_li = map(_by_cluster, ("_offset_exposure", "weights"))
    scaling_factor = 1.0

    def _by_row(self, values: Any) -> Any:
        """One entry for each row of the input, although `ungroup` splits a row in two."""
        return None if values is None else self._model.to_input_rows(values)

    def _numbers(self, name: str) -> FloatArray | None:
        return self._by_row(self._model.require_rows().rows.numbers(name))

    @property
    def family(self) -> Any:
        """A copy of the family; for an ordinal response, that of its indicators."""
        categories = self._model.specification.categories
        if categories and not categories.is_ordinal:
            raise NotApplicableError("A nominal model is multinomial, and has no family.")
        return self._model.specification.choices.settings.response.family

    @property
    def formula(self) -> str:
        """The mean's formula."""
        if "mean" not in self._model.specification.formulas:
            raise NotApplicableError("A model of arrays has no formula.")
        return self._model.specification.formulas["mean"]

    @cached_property
    def cov_struct(self) -> Any:
        """A copy of the working structure; None for a correlation regression.

        As in statsmodels, once the model is fitted its ``dep_params`` and ``summary()`` describe
        the latest fit. All its fits share the model, so read one fit's estimates from
        ``results.cov_struct``. The object that was passed as ``cov_struct`` never changes.
        """
        return dependence.model_structure(self._model, self._latest, self)

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self._model.specification.endog_name

    @property
    def exog_names(self) -> list[str]:
        """The names of the mean's coefficients."""
        return list(self._model.specification.names["mean"])

    @property
    def nobs(self) -> int:
        """The number of rows that are used, with their copies under `freq_weights` or `ungroup`."""
        return self._model.specification.counts.rows

    wnobs = nobs

    @property
    def num_group(self) -> int:
        """The number of clusters."""
        return self._model.specification.counts.clusters

    @property
    def _n_free(self) -> int:
        return len(self.exog_names) - self._model.specification.counts.constraints

    @property
    def df_model(self) -> int:
        """As in statsmodels' GEE: the mean's free coefficients, less one."""
        return self._n_free - 1

    @property
    def df_resid(self) -> int:
        """The rows less the mean's free coefficients. Tests do not use it."""
        return self.nobs - self._n_free

    @property
    def k_constant(self) -> int:
        """1 if the mean's design spans a constant, and else 0."""
        if self._model.specification.nonlinear:
            return 0
        return (
            1
            if any(not term.factors for term in self._model.specification.terms["mean"])
            else self.data.k_constant
        )

    @property
    def endog(self) -> FloatArray:
        """The response; proportions for successes and failures, and NaN at a missed visit.

        An ordinal or nominal response is its category's position, from 0.
        """
        return _read_only(self._by_row(observed_only(self._model, self._model.design.endog)))

    @property
    def exog(self) -> FloatArray:
        """The mean's design."""
        self._model.require("model.exog")
        design = self._model.design
        return _read_only(self._by_row(design.mean.jacobian(design.mean_start).T))  # type: ignore[arg-type]

    @property
    def groups(self) -> Any:
        """Each row's cluster."""
        return self._by_row(np.array(self._model.require_rows().rows.arguments["groups"]))

    @property
    def group_labels(self) -> Any:
        """The clusters' labels, sorted."""
        return self._model.clusters.labels.to_numpy()

    @cached_property
    def group_indices(self) -> dict[Any, Any]:
        """Each cluster's rows, in the order in which the model takes them."""
        return dict(
            zip(self.group_labels, self.cluster_list(np.arange(len(self.endog))), strict=True)
        )

    def cluster_list(self, array: Any) -> list[Any]:
        """Split an array with one entry for each row into one array for each cluster."""
        model, array = self._model, np.asarray(array)
        layout, n_rows = model.design.layout, len(model.input_index)
        if len(array) != n_rows:
            raise DataError(f"array has {len(array):,} entries for {n_rows:,} rows.")
        rows, starts = (
            model.from_input_rows(np.arange(n_rows))[layout.rows()],
            layout.clusters.starts,
        )
        if len(rows) > n_rows:  # under `ungroup`, a row's successes and failures were split
            return [array[pd.unique(part)] for part in np.split(rows, starts[1:])]
        return np.split(array[rows], starts[1:])

    @property
    def time(self) -> FloatArray:
        """Each row's time, or its position in the cluster, as one column."""
        return _read_only(self._by_row(self._model.clusters.times)[:, None])

    @property
    def dep_data(self) -> Any:
        """What a statsmodels structure reads."""
        return (
            self._model.design.statsmodels_structure
            and self._model.design.statsmodels_structure.dep_data
        )

    @property
    def offset(self) -> FloatArray | None:
        """The argument `offset`."""
        return self._numbers("offset")

    @property
    def exposure(self) -> FloatArray | None:
        """As in statsmodels, the log of the exposure."""
        exposure = self._numbers("exposure")
        return None if exposure is None else np.log(exposure)

    @property
    def _offset_exposure(self) -> FloatArray | None:
        return self._by_row(getattr(self._model.design.mean, "offset", None))

    @property
    def weights(self) -> FloatArray | None:
        """The case weights."""
        return self._numbers("weights")

    def _or_ones(self, values: FloatArray | None) -> FloatArray:
        return np.ones(len(self.endog)) if values is None else values.copy()

    @property
    def var_weights(self) -> FloatArray:
        """The precision weights."""
        return self._or_ones(self._numbers("var_weights"))

    iweights = var_weights

    @property
    def freq_weights(self) -> FloatArray:
        """The argument `freq_weights`, or else ones. Case weights are in `weights`."""
        return self._or_ones(self._numbers("freq_weights"))

    @property
    def n_trials(self) -> FloatArray:
        """Successes plus failures, or else ones."""
        model = self._model
        if model.specification.ungroup:
            totals = np.bincount(
                model.from_input_rows(np.arange(len(self.endog))), model.frequencies
            )
            return totals / self.freq_weights
        return self._or_ones(model.require_rows().trials)

    @cached_property
    def data(self) -> Any:
        """statsmodels' record of the data. Its ``frame`` has only the rows that are used."""
        self._model.require("model.data")
        specification, endog, exog = self._model.specification, self.endog, self.exog
        if specification.labelled:
            index = self._model.input_index
            endog, exog = (
                pd.Series(endog, index, name=self.endog_names),
                pd.DataFrame(exog, index, self.exog_names),
            )
        data = handle_data(endog, exog, "none", self._model.arguments.hasconst)
        data.xnames, data.ynames = self.exog_names, self.endog_names
        if "mean" in specification.formulas:
            frame = self._model.frame
            if specification.ungroup and frame is not None:
                frame = frame.take(self._by_row(np.arange(len(frame))))
            data.formula, data.frame = self.formula, frame
            coding = specification.codings.get("mean")
            if coding and coding.kept is None:
                setattr(data, _SPEC_NAME, _model_spec(coding))
        return data

    def _latest_fitted(self) -> Fitted:
        if self._latest is None:
            raise NotApplicableError("The model has not been fitted yet. Call its fit() first.")
        return self._latest

    def _last_fit(self) -> Fit:
        return self._latest_fitted().fit

    @property
    def score_test_results(self) -> dict[str, float]:
        """The score test of `constraint` in the latest fit, as ``results.score_test()`` gives."""
        if not self._model.specification.counts.constraints:
            raise NotApplicableError(
                "score_test_results tests a constraint, and the model has none. Use "
                "compare_score_test(smaller_fit), or anova(test='score') of the results."
            )
        return constraint_score_test(self._latest_fitted())

    def qic(
        self, params: Any, scale: float, cov_params: Any, n_step: int | None = None
    ) -> tuple[float, float, float]:
        """The quasi-likelihood, QIC and QICu at given coefficients of the mean.

        Parameters
        ----------
        params : array_like
        scale : float
            One scale for all rows. ``results.qic`` also takes a scale for each row.
        cov_params : array_like
            The covariance of `params`, usually the sandwich.
        n_step : int, optional
            Accepted as in statsmodels, and not needed.

        Returns
        -------
        tuple of float
            ``(Q, qic, qicu)``, as ``GEE3Results.qic`` defines them.
        """
        check_positive("scale", scale)
        if self._model.specification.categories and scale != 1:
            raise DataError("An ordinal or nominal model has a scale of 1. Pass scale=1.")
        sums, names = self._model.sums, self.exog_names
        basis, size = sums.bases["mean"], len(names)
        if isinstance(cov_params, pd.DataFrame):
            cov_params = by_name(by_name(cov_params, names, "cov_params").T, names, "cov_params").T
        params = np.asarray(by_name(params, names, "params"), dtype=float)
        cov = np.asarray(cov_params, dtype=float)
        if params.shape != (size,) or cov.shape != (size, size):
            raise DataError(
                f"The mean has {size} coefficients, but params has the shape {params.shape} and "
                f"cov_params the shape {cov.shape}."
            )
        state = State(basis.to_engine(params))
        if self._n_free < size and not np.allclose(basis.to_user(state.mean), params):
            raise DataError("params does not satisfy the model's constraint.")
        try:
            quasi, matrix = sums.total(information, state, "mean", True, float(scale))
        except OutOfRange:
            raise DataError("params gives some row a mean outside the family's range.") from None
        cic = float(np.trace(matrix @ basis.inverse @ cov @ basis.inverse.T))
        return quasi, -2 * quasi + 2 * cic, -2 * quasi + 2 * basis.size

    @property
    def scaletype(self) -> float | None:
        """The fixed scale of the latest fit, if it had one."""
        return self._last_fit().options.scale

    @property
    def ddof_scale(self) -> float:
        """The degrees of freedom that moment estimates lose, in the latest fit."""
        ddof = self._last_fit().options.ddof_scale
        return self._n_free if ddof is None else ddof

    def estimate_scale(self) -> float:
        """The scale of the latest fit, or its average if it has a regression."""
        return self._last_fit().average_scale

    def update_cached_means(self, mean_params: Any) -> None:
        """Set `cached_means` to the means at these coefficients."""
        self._model.require(ONE_MEAN)
        eta = self._model.design.mean.value(np.asarray(mean_params, dtype=float))
        eta = self._by_row(eta)
        mu = inverse_link(self.family.link, eta)[0]
        self.__dict__["cached_means"] = list(
            zip(self.cluster_list(mu), self.cluster_list(eta), strict=True)
        )

    @cached_property
    def cached_means(self) -> Any:
        """Each cluster's means and linear predictors in the latest fit."""
        if self._latest is not None:
            self.update_cached_means(self._latest.fit.params("mean"))
        return vars(self).get("cached_means")

    def _get_init_kwds(self) -> dict[str, Any]:
        """The keywords with which statsmodels' tools rebuild a model.

        They cannot describe the scale and correlation models, so `like` carries the whole model.
        """
        keywords = {"groups": self.groups, "like": self._model}
        return keywords | ({"formula": self.formula} if hasattr(self, "formula") else {})

    def mean_deriv(self, exog: Any, lin_pred: Any) -> FloatArray:
        """The derivative of the means in the coefficients, as in statsmodels."""
        self._model.require(ONE_MEAN)
        return super().mean_deriv(exog, lin_pred)

    def mean_deriv_exog(self, exog: Any, params: Any, offset_exposure: Any = None) -> FloatArray:
        """The derivative of the means in the design's columns, as in statsmodels."""
        self._model.require(ONE_MEAN)
        return super().mean_deriv_exog(exog, params, offset_exposure)

    def initialize(self) -> None:
        """Nothing is left to do: the constructor prepares the model."""

    def predict(
        self,
        params: Any,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        which: str = "mean",
    ) -> FloatArray:
        """The mean at given coefficients, for rows of the design. See ``GEE3Results.predict``."""
        rows = new_rows(self._model, "mean", exog, False, offset, exposure)
        params = by_name(params, self._model.specification.names["mean"], "params")
        if self._model.specification.categories:
            params = np.asarray(params, dtype=float)
            return predicted_categories(self._model.specification, rows, params, which).to_numpy()
        eta = rows.value(np.asarray(params))  # get_margeff differentiates by complex steps
        values = predicted(self._model.response, eta, which)
        return self._by_row(values) if exog is None else values
